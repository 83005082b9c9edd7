//! Opens, restores or moves the store that a configuration names.

use std::sync::Arc;

use lofleet_api::{BrokerConfig, CopyReport, Location, S3Config, Secret, StorageConfig};
use lofleet_store::{
    Bucket, Clock, Collection, Config, Copied, CopyError, Database, Observer, OpenError, Place,
    Quotas, Storage, Store,
};
use lofleet_wire::PubKey;
use prometheus::Registry;
use tokio::task::JoinSet;

use crate::StartError;

pub(crate) async fn open(
    config: &BrokerConfig,
    clock: Clock,
    observer: Arc<dyn Observer>,
    registry: &Registry,
    tasks: &mut JoinSet<()>,
) -> Result<(Store, Secret), StartError> {
    let (path, is_new) = (config.storage.secret_path(), lacks_secret(&config.storage));
    if is_new {
        make_secret(&config.storage)?;
    }
    let secret = Secret::read(&path)?;
    let store = Config {
        storage: storage(&config.storage, &secret),
        quotas: Quotas {
            member: config.limits.member_quota,
            overlay: config.limits.overlay_quota,
            public: Some(config.distribution.quota),
        },
        collection: Collection { interval: config.collect_interval, grace: config.collect_grace },
        cache_bytes: config.limits.cache_bytes,
        clock,
    };
    match Store::open(store, observer, registry, tasks).await {
        Ok(store) => Ok((store, secret)),
        Err(error @ (OpenError::WrongSecret | OpenError::EmptyDatabase(_))) if is_new => {
            // Nothing was stored under it, and it must not be taken for the real one.
            let _ = std::fs::remove_file(&path);
            let is_lost = matches!(error, OpenError::WrongSecret);
            Err(if is_lost { StartError::SecretLost(path) } else { error.into() })
        }
        Err(error) => Err(error.into()),
    }
}

fn lacks_secret(config: &StorageConfig) -> bool {
    config.secret_file.is_none() && !config.secret_path().exists()
}

fn make_secret(config: &StorageConfig) -> Result<(), StartError> {
    if config.database.is_some() {
        return Err(StartError::SecretNotShared);
    }
    let text = format!("{}\n", Secret::generate().to_hex());
    let written = lofleet_store::write_durably(&config.secret_path(), text.as_bytes());
    Ok(written.map_err(|source| OpenError::Folder { path: config.data.clone(), source })?)
}

/// The key that this broker has, or will have when it first starts.
pub fn key(config: &StorageConfig) -> Result<PubKey, StartError> {
    if lacks_secret(config) {
        if lofleet_store::has_database(&config.data) {
            return Err(StartError::SecretLost(config.secret_path()));
        }
        make_secret(config)?;
    }
    Ok(Secret::read(&config.secret_path())?.broker_key())
}

/// Fills an empty store from the backup of that name, or else from the newest.
pub async fn restore(
    from: &Location,
    backup: Option<&str>,
    to: &StorageConfig,
    secret: &Secret,
    only_if_whole: bool,
) -> Result<CopyReport, CopyError> {
    lofleet_store::restore(&place(from), backup, &storage(to, secret), only_if_whole)
        .await
        .map(report)
}

/// Moves the embedded store of a stopped broker into an empty one.
pub async fn move_store(
    from: &StorageConfig,
    to: &StorageConfig,
    secret: &Secret,
    only_if_whole: bool,
) -> Result<CopyReport, CopyError> {
    let packs = storage(from, secret).packs;
    lofleet_store::relocate(&from.data, &packs, &storage(to, secret), only_if_whole)
        .await
        .map(report)
}

/// Whether no community has used the database or the bucket that `config` names.
pub async fn is_vacant(config: &StorageConfig) -> Result<bool, OpenError> {
    let database = config.database.clone().map(Database::Postgres);
    let packs = config.s3.clone().map(|bucket| place(&Location::S3(bucket)));
    lofleet_store::is_vacant(database.as_ref(), packs.as_ref()).await
}

pub(crate) fn report(copied: Copied) -> CopyReport {
    let Copied { backup, rows, packs, copied_packs, copied_bytes, damaged_packs } = copied;
    CopyReport { backup, rows, packs, copied_packs, copied_bytes, damaged_packs }
}

fn storage(StorageConfig { data, database, s3, .. }: &StorageConfig, secret: &Secret) -> Storage {
    Storage {
        database: database
            .clone()
            .map_or_else(|| Database::Embedded(data.clone()), Database::Postgres),
        packs: place(&s3.clone().map_or_else(|| Location::Folder(data.clone()), Location::S3)),
        key: secret.storage_key(),
    }
}

pub(crate) fn place(location: &Location) -> Place {
    match location.clone() {
        Location::Folder(path) => Place::Folder(path),
        Location::S3(S3Config { bucket, prefix, endpoint, path_style, region, credentials }) => {
            let folders = prefix.split('/').filter(|folder| !folder.is_empty());
            Place::Bucket(Bucket {
                name: bucket,
                prefix: folders.map(|folder| format!("{folder}/")).collect(),
                endpoint,
                path_style,
                region,
                credentials: credentials.map(|keys| (keys.access_key_id, keys.secret_access_key)),
            })
        }
    }
}
