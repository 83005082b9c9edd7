//! The arguments that say where backups are kept.

use anyhow::{Context, bail, ensure};
use lofleet_api::{Location, S3Config, S3Credentials};

use crate::lenient;
use crate::services::storage;

#[derive(clap::Args)]
#[group(id = "backup_location")]
pub(super) struct Args {
    /// A folder, or s3://BUCKET[/FOLDER]
    #[arg(value_name = "DIR|s3://BUCKET")]
    place: String,
    /// The address of the backups' object store [default: AWS]
    #[arg(long, env = "LOFLEET_BACKUP_S3_ENDPOINT", value_name = "URL", value_parser = storage::endpoint)]
    backup_s3_endpoint: Option<String>,
    /// Its region
    #[arg(long, env = "LOFLEET_BACKUP_S3_REGION", value_name = "REGION")]
    backup_s3_region: Option<String>,
    /// Put the bucket in the path, not the host name [default: true with an endpoint]
    #[arg(long, env = "LOFLEET_BACKUP_S3_PATH_STYLE", value_name = "BOOL")]
    backup_s3_path_style: Option<bool>,
    /// Its access key [default: the AWS default chain]
    #[arg(
        long,
        env = "LOFLEET_BACKUP_S3_ACCESS_KEY_ID",
        value_name = "ID",
        hide_env_values = true
    )]
    #[arg(requires = "backup_s3_secret_access_key")]
    backup_s3_access_key_id: Option<String>,
    /// That key's secret; the variable keeps it out of process lists
    #[arg(long, env = "LOFLEET_BACKUP_S3_SECRET_ACCESS_KEY", value_name = "SECRET")]
    #[arg(hide_env_values = true, requires = "backup_s3_access_key_id")]
    backup_s3_secret_access_key: Option<String>,
}

impl Args {
    pub(super) fn location(self) -> anyhow::Result<Location> {
        let path = match self.place.trim().split_once("://") {
            Some((scheme, path)) if scheme.eq_ignore_ascii_case("s3") => path,
            Some(_) => bail!(
                "backups go to a folder or s3://BUCKET; an address goes in --backup-s3-endpoint"
            ),
            None if self.place.trim().to_lowercase().starts_with("s3:") => {
                bail!("write a bucket as s3://BUCKET")
            }
            None => {
                ensure!(
                    self.backup_s3_endpoint.is_none()
                        && self.backup_s3_region.is_none()
                        && self.backup_s3_path_style.is_none(),
                    "the --backup-s3 flags are for a bucket, and that is a folder; write a bucket as s3://BUCKET"
                );
                let folder = std::path::absolute(lenient::from_home(self.place.into()));
                return Ok(Location::Folder(folder.context("bad folder")?));
            }
        };
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        let keys = self.backup_s3_access_key_id.zip(self.backup_s3_secret_access_key);
        Ok(Location::S3(S3Config {
            bucket: bucket.into(),
            prefix: prefix.into(),
            endpoint: self.backup_s3_endpoint,
            path_style: self.backup_s3_path_style,
            region: self.backup_s3_region,
            credentials: keys.map(|(id, secret)| S3Credentials {
                access_key_id: id.trim().into(),
                secret_access_key: secret.trim().into(),
            }),
        }))
    }
}
