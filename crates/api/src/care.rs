//! The admin API's bodies for usage, quotas, scrubs and backups.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use lofleet_wire::{Digest, PubKey};
use serde::{Deserialize, Serialize};

use crate::S3Config;

/// How `lofleet admin check` says that a database or a bucket holds a community's data.
pub const IN_USE_EXIT_CODE: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Usage {
    /// The largest first.
    pub members: Vec<MemberUsage>,
    pub overlays: Vec<OverlayUsage>,
    pub subscriptions: u64,
    pub packs: u64,
    /// With those that wait to be deleted.
    pub pack_bytes: u64,
    /// The part of that which is blocks in use.
    pub live_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberUsage {
    pub key: PubKey,
    /// `None` for someone who has been removed.
    pub name: Option<String>,
    pub bytes: u64,
    pub quota: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OverlayUsage {
    pub id: Digest,
    pub bytes: u64,
    pub quota: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Quota {
    /// `None` brings the broker's default back.
    pub bytes: Option<u64>,
}

/// One call erases for a few seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Erased {
    pub done: bool,
}

/// Where backups are kept.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Location {
    Folder(PathBuf),
    S3(S3Config),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewBackup {
    pub to: Location,
    /// Delete older backups beyond this many. The default is to keep all.
    pub keep: Option<NonZeroUsize>,
}

/// One run of a scrub or a backup. Any replica can tell how it is going.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run<T> {
    pub id: u64,
    #[serde(flatten)]
    pub state: RunState<T>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "camelCase")]
pub enum RunState<T> {
    Running,
    Done { report: T },
    Failed { error: String },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ScrubReport {
    pub packs: u64,
    pub bytes: u64,
    pub blocks: u64,
    pub events: u64,
    pub damaged_packs: u64,
    pub damaged_blocks: u64,
    pub damaged_logs: u64,
    /// Objects among the packs that the database does not list. They are left alone.
    pub unknown_objects: u64,
}

/// What a backup, a restore or a move did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CopyReport {
    pub backup: Option<String>,
    pub rows: u64,
    pub packs: u64,
    /// What the destination did not have already.
    pub copied_packs: u64,
    pub copied_bytes: u64,
    /// Missing or damaged at the source.
    pub damaged_packs: u64,
}
