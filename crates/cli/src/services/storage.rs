//! The flags that say where a broker keeps its data, which `lofleet admin` shares with it.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Context;
use lofleet_api::{S3Config, Secret, StorageConfig};

use crate::values;

/// Where a broker keeps its secret and listens for its admin.
#[derive(clap::Args)]
pub(crate) struct Place {
    /// The broker's data folder [default: ~/.local/share/lofleet/broker]
    #[arg(long, global = true, env = "LOFLEET_DATA", value_name = "DIR")]
    pub(crate) data: Option<PathBuf>,
    /// The broker's secret, 64 hex digits, or its recovery kit [default: `secret` in the data folder]
    #[arg(long, global = true, env = "LOFLEET_SECRET_FILE", value_name = "FILE")]
    pub(crate) secret_file: Option<PathBuf>,
    /// The broker's address for health checks, metrics and the admin API
    #[arg(long, global = true, env = "LOFLEET_ADMIN_LISTEN", value_name = "ADDR")]
    #[arg(default_value = "127.0.0.1:3013", value_parser = values::socket_address)]
    pub(crate) admin_listen: SocketAddr,
}

impl Place {
    pub(crate) fn secret_path(&self) -> anyhow::Result<PathBuf> {
        self.secret_file.clone().map_or_else(|| Ok(self.data()?.join(Secret::FILE_NAME)), Ok)
    }

    pub(crate) fn data(&self) -> anyhow::Result<PathBuf> {
        let data = self.data.clone().or_else(|| crate::default_folder("broker"));
        data.context("there is no home folder; pass --data")
    }
}

/// What a broker uses in place of its data folder.
#[derive(clap::Args)]
pub(crate) struct Services {
    /// Keep metadata in this PostgreSQL database: postgres://USER:PASSWORD@HOST/NAME
    #[arg(long, env = "LOFLEET_DATABASE", value_name = "URL", hide_env_values = true)]
    database: Option<String>,
    /// Keep packs in this bucket; credentials come by the AWS default chain
    #[arg(long, env = "LOFLEET_S3_BUCKET", value_name = "BUCKET", value_parser = bucket)]
    s3_bucket: Option<String>,
    /// The object store's address [default: AWS]
    #[arg(long, env = "LOFLEET_S3_ENDPOINT", value_name = "URL", requires = "s3_bucket")]
    #[arg(value_parser = endpoint)]
    s3_endpoint: Option<String>,
    /// Its region [default: by the AWS default chain]
    #[arg(long, env = "LOFLEET_S3_REGION", value_name = "REGION", requires = "s3_bucket")]
    s3_region: Option<String>,
    /// Put the bucket in the path, not the host name [default: true with --s3-endpoint]
    #[arg(long, env = "LOFLEET_S3_PATH_STYLE", value_name = "BOOL", requires = "s3_bucket")]
    s3_path_style: Option<bool>,
}

pub(crate) fn bucket(text: &str) -> Result<String, &'static str> {
    let name = text.trim().trim_start_matches("s3://").trim_end_matches('/');
    let is_plain = !name.is_empty() && !name.contains(['/', ' ']);
    is_plain.then(|| name.into()).ok_or("expected a bucket's name alone, with no address or folder")
}

pub(crate) fn endpoint(text: &str) -> Result<String, &'static str> {
    let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
    let scheme = scheme.to_ascii_lowercase();
    let is_web = ["http", "https"].contains(&&*scheme);
    is_web.then(|| format!("{scheme}://{rest}")).ok_or("it must start with http:// or https://")
}

impl Services {
    pub(crate) fn config(self, place: &Place) -> anyhow::Result<StorageConfig> {
        let Self {
            database,
            s3_bucket,
            s3_endpoint: endpoint,
            s3_region: region,
            s3_path_style: path_style,
        } = self;
        let needs_folder = database.is_none() || s3_bucket.is_none() || place.secret_file.is_none();
        Ok(StorageConfig {
            data: if needs_folder { place.data()? } else { place.data().unwrap_or_default() },
            database,
            s3: s3_bucket.map(|bucket| S3Config {
                bucket,
                endpoint,
                region,
                path_style,
                ..S3Config::default()
            }),
            secret_file: place.secret_file.clone(),
        })
    }
}
