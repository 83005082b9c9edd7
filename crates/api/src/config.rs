//! How a broker is configured.

use std::net::SocketAddr;
use std::path::PathBuf;

use lofleet_wire::{BrokerUrl, PubKey};

#[derive(Clone, Debug)]
pub struct BrokerConfig {
    /// Holds whichever of the database, the packs and the secret is not placed elsewhere.
    pub data: PathBuf,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// Keys to enrol as admins at start-up.
    pub admins: Vec<PubKey>,
    /// Keys to enrol as members at start-up.
    pub members: Vec<PubKey>,
    pub tls: Option<TlsFiles>,
    /// The addresses that clients dial. Invitations list them in this order.
    pub public_urls: Vec<BrokerUrl>,
    pub s3: Option<S3Config>,
    pub secret_file: Option<PathBuf>,
}

/// PEM files for the client port.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug)]
pub struct S3Config {
    pub bucket: String,
    /// `None` means AWS.
    pub endpoint: Option<String>,
    /// Whether the bucket goes in the path and not the host name. The default is to do so with a
    /// custom endpoint.
    pub path_style: Option<bool>,
}
