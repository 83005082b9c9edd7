//! The JSON bodies of the admin API, and its routes.

use lofleet_wire::{Digest, Peer, PubKey};
use serde::{Deserialize, Serialize};

pub mod routes {
    pub const READY: &str = "/readyz";
    pub const STATUS: &str = "/admin/v0/status";
    pub const MEMBERS: &str = "/admin/v0/members";
    pub const LISTED_MEMBERS: &str = "/admin/v0/listed-members";
    pub const LISTED_OVERLAYS: &str = "/admin/v0/listed-overlays";
    pub const INVITATIONS: &str = "/admin/v0/invitations";
    pub const USAGE: &str = "/admin/v0/usage";
    pub const OVERLAYS: &str = "/admin/v0/overlays";
    pub const HOSTED: &str = "/admin/v0/hosted";
    pub const GLOBAL: &str = "/admin/v0/global";
    pub const BLOBS: &str = "/admin/v0/blobs";
    pub const SCRUB: &str = "/admin/v0/scrub";
    pub const BACKUP: &str = "/admin/v0/backup";
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The key that clients pin.
    pub key: PubKey,
    pub version: String,
    /// The addresses that invitations list.
    pub urls: Vec<String>,
    /// Where other brokers dial this one.
    #[serde(default)]
    pub peers: Vec<Peer>,
    /// What it signs its Nostr events with, if it distributes public data.
    #[serde(default, rename = "nostrKey")]
    pub nostr_key: Option<crate::distribution::NostrKey>,
    /// All members, admins included.
    pub members: u64,
    pub admins: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub key: PubKey,
    pub name: String,
    #[serde(default)]
    pub admin: bool,
}

/// An entry of the declared list of members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedMember {
    #[serde(flatten)]
    pub member: Member,
    /// In bytes. It stands in for any that an admin has set.
    #[serde(default)]
    pub quota: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewInvitation {
    /// The name of the member who redeems it.
    pub name: String,
    #[serde(default)]
    pub admin: bool,
    /// The default is a week.
    #[serde(default)]
    pub valid_for_seconds: Option<u64>,
    /// A TLS key for the client to trust. The default is that of the broker's own certificate, if
    /// it is self-signed.
    #[serde(default)]
    pub tls_key: Option<Digest>,
}

/// An invitation that has been neither used nor cancelled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenInvitation {
    pub id: Digest,
    pub name: String,
    pub admin: bool,
    /// Unix time.
    pub expires: u64,
}

/// A member as the broker knows them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    #[serde(flatten)]
    pub member: Member,
    /// Whether the declared list names them.
    pub listed: bool,
    pub devices: Vec<PubKey>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct IssuedInvitation {
    /// What the new member gives to `lofleet login`. The broker keeps only a hash of it.
    pub invitation: String,
    /// Unix time.
    pub expires: u64,
}

/// The body of every answer that is not a success.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
}
