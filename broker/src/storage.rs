//! Opens the store that a configuration names, with its secret.

use std::sync::Arc;
use std::time::SystemTime;

use lofleet_api::{BrokerConfig, S3Config, Secret};
use lofleet_store::{Bucket, Clock, Config, Database, Observer, OpenError, Place, Store};
use prometheus::Registry;
use tokio::task::JoinSet;

use crate::StartError;

pub(crate) async fn open(
    config: &BrokerConfig,
    observer: Arc<dyn Observer>,
    registry: &Registry,
    tasks: &mut JoinSet<()>,
) -> Result<(Store, Secret), StartError> {
    let path = config.secret_file.clone().unwrap_or_else(|| config.data.join(Secret::FILE_NAME));
    let is_new = config.secret_file.is_none() && !path.exists();
    if is_new {
        let text = format!("{}\n", Secret::generate().to_hex());
        let written = lofleet_store::write_durably(&path, text.as_bytes());
        written.map_err(|source| OpenError::Folder { path: config.data.clone(), source })?;
    }
    let secret = Secret::read(&path)?;
    let store = Config {
        database: Database::Embedded(config.data.clone()),
        packs: config.s3.as_ref().map_or_else(|| Place::Folder(config.data.clone()), bucket),
        key: secret.storage_key(),
        clock: Clock(SystemTime::now),
    };
    match Store::open(store, observer, registry, tasks).await {
        Ok(store) => Ok((store, secret)),
        Err(OpenError::WrongSecret) if is_new => {
            // Nothing was stored under it, and it must not be taken for the real one.
            let _ = std::fs::remove_file(&path);
            Err(StartError::SecretLost(path))
        }
        Err(error) => Err(error.into()),
    }
}

fn bucket(S3Config { bucket, endpoint, path_style }: &S3Config) -> Place {
    Place::Bucket(Bucket {
        name: bucket.clone(),
        endpoint: endpoint.clone(),
        path_style: *path_style,
    })
}
