//! How a broker is configured.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use lofleet_wire::{BrokerUrl, PubKey};
use serde::{Deserialize, Serialize};

/// It has no `Debug`, since it may hold passwords.
#[derive(Clone)]
pub struct BrokerConfig {
    pub storage: StorageConfig,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// Keys to enrol as admins at start-up.
    pub admins: Vec<PubKey>,
    /// Keys to enrol as members at start-up.
    pub members: Vec<PubKey>,
    pub tls: Option<TlsFiles>,
    /// The addresses that clients dial. Invitations list them in this order.
    pub public_urls: Vec<BrokerUrl>,
    pub peers: crate::PeerConfig,
    pub distribution: crate::distribution::Config,
    pub limits: Limits,
    pub collect_interval: Duration,
    /// How long a pack that nothing needs is kept.
    pub collect_grace: Duration,
}

#[derive(Clone)]
pub struct StorageConfig {
    /// Holds whichever of the database, the packs and the secret is not placed elsewhere, and
    /// the swarm's cache.
    pub data: PathBuf,
    /// A PostgreSQL URL.
    pub database: Option<String>,
    pub s3: Option<S3Config>,
    pub secret_file: Option<PathBuf>,
}

impl StorageConfig {
    pub fn secret_path(&self) -> PathBuf {
        self.secret_file.clone().unwrap_or_else(|| self.data.join(crate::Secret::FILE_NAME))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// In bytes, for those with no quota of their own.
    pub member_quota: Option<u64>,
    pub overlay_quota: Option<u64>,
    /// For each account, on each replica.
    pub requests_per_second: NonZeroU32,
    pub connections: usize,
    pub cache_bytes: u64,
    pub token_lifetime: Duration,
}

/// PEM files for the client port.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct S3Config {
    pub bucket: String,
    /// A folder within the bucket.
    #[serde(default)]
    pub prefix: String,
    /// `None` means AWS.
    pub endpoint: Option<String>,
    /// Whether the bucket goes in the path and not the host name. The default is to do so with a
    /// custom endpoint.
    pub path_style: Option<bool>,
    pub region: Option<String>,
    /// The default is the AWS default chain.
    pub credentials: Option<S3Credentials>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct S3Credentials {
    pub access_key_id: String,
    pub secret_access_key: String,
}

/// Bytes, from text such as `10GB` or `10Gi`. SQL can hold the result.
pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    let bytes = text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    bytes.filter(|it| i64::try_from(*it).is_ok()).ok_or("expected a size, such as 500MB or 10GiB")
}
