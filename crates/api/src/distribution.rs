//! Which public data a broker keeps and serves: its [`Config`], and the names that go in it.

mod addresses;
mod names;

use std::net::SocketAddr;
use std::time::Duration;

use lofleet_wire::Sha256;
use serde::{Deserialize, Serialize};

pub use self::addresses::{RelayUrl, SeedAddress, WebUrl};
pub use self::names::{Channel, Followed, Label, NostrKey, Registry};
use crate::Allowed;

#[derive(Clone, Debug, Default)]
pub struct Config {
    /// Who may store blobs by Blossom.
    pub uploaders: Vec<NostrKey>,
    pub releases: Vec<Followed>,
    /// The pause between two looks for new releases.
    pub follow_interval: Duration,
    pub registries: Vec<Registry>,
    /// Whose word on an image's tag counts while its registry is down.
    pub trusted_brokers: Vec<NostrKey>,
    /// Whose films are served.
    pub video_publishers: Vec<NostrKey>,
    pub relays: Vec<RelayUrl>,
    pub seed_listen: Option<SocketAddr>,
    pub seed_addresses: Vec<SeedAddress>,
    /// Bounds the addresses that strangers and uploaders give.
    pub allowed: Vec<Allowed>,
    /// In bytes, for all public data together.
    pub quota: u64,
    /// How long a fetched blob stays after its last use.
    pub retention: Duration,
}

impl Config {
    pub fn is_on(&self) -> bool {
        !(self.uploaders.is_empty()
            && self.releases.is_empty()
            && self.registries.is_empty()
            && self.video_publishers.is_empty()
            && self.seed_listen.is_none())
    }
}

/// A public blob, as the admin API lists it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HeldBlob {
    pub sha256: Sha256,
    pub size: u64,
    pub media_type: String,
    /// `cache`, `pin`, `release`, or an uploader's key.
    pub holders: Vec<String>,
    /// The film or release that it belongs to.
    #[serde(default)]
    pub part_of: Option<String>,
}
