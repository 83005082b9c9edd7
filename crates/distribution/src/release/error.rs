//! Why a release is refused, or could not be handled.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use lofleet_api::SecretFileError;
use lofleet_api::distribution::{Channel, Label};
use lofleet_wire::PubKey;

use crate::blossom::BlobError;
use crate::{DownloadError, FileError, RelayError};

/// The last second of the year 9999.
const LATEST: u64 = 253_402_300_799;

fn date(seconds: &u64) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(LATEST.min(*seconds)))
}

/// What is wrong with a manifest or a list of keys.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("it is malformed: {0:.200}")]
    Malformed(String),
    #[error("it has the duplicate JSON key {0:.80?}")]
    DuplicateKey(String),
    #[error("it has format {0}, which needs a newer version of Lofleet")]
    NewerFormat(u64),
    #[error("it is unsigned; `lofleet release sign` signs a release")]
    Unsigned,
    #[error("its signature is wrong, so it was changed after it was signed")]
    BadSignature,
    #[error("its list of keys is not signed by the root key")]
    BadKeyList,
    #[error("it belongs to another root key, {0}")]
    OtherRoot(PubKey),
    #[error("it is signed by the revoked key {0}")]
    Revoked(PubKey),
    #[error("it is signed by the key {0}, which the root's newest list does not have")]
    UnknownKey(PubKey),
    #[error("its list of keys expired at {}; `lofleet release keygen` makes a new one, for `sign --keys-file`", date(.0))]
    KeysExpired(u64),
    #[error("it expired at {}", date(.0))]
    Expired(u64),
    #[error("it is for another product, {0}")]
    OtherProduct(Label),
    #[error("it is for another channel, {0}")]
    OtherChannel(Label),
    #[error("it is older than one that was seen before: its sequence is {0}, after {1}")]
    Older(u64, u64),
    #[error("a different manifest with its sequence, {0}, was seen before")]
    Reused(u64),
    #[error("the file name {0:.300?} {1}")]
    Name(String, &'static str),
    #[error("it has more than {0} {1}")]
    TooMany(u64, &'static str),
}

#[derive(Debug, thiserror::Error)]
pub enum ReleaseError {
    #[error("{0} is refused")]
    Refused(String, #[source] Flaw),
    #[error("no manifest was found: {0}")]
    NotFound(String),
    #[error("{0} has changed bytes: it is not the file that was signed")]
    Changed(PathBuf),
    #[error("cannot get {0}")]
    Download(String, #[source] DownloadError),
    #[error("{0} {1}")]
    Unusable(PathBuf, &'static str),
    #[error("the key {0} is not in the list of this root")]
    NotListed(PubKey),
    #[error(
        "the manifest has {0} bytes, which is too many for relays; pack the files into an archive, or publish to servers alone"
    )]
    TooLongForRelays(usize),
    #[error(
        "{0} does not follow {1}, so users would not find the release there; its admin can add it with --follow-release, and --force only uploads the files"
    )]
    NotFollowed(String, Channel),
    #[error(
        "users would find no files, since the manifest names no mirror; pass --server, sign it with --mirror, or pass --force if a seed has them"
    )]
    NoSource,
    #[error("the {step} {how}, so {outcome}")]
    RolledBack { step: &'static str, how: String, outcome: String },
    #[error("others cannot dial an unspecified address; give --seed-address")]
    NoSeedAddress,
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Seed(#[from] SecretFileError),
    #[error(transparent)]
    Upload(#[from] BlobError),
    #[error(transparent)]
    Relay(#[from] RelayError),
    #[error(transparent)]
    Swarm(#[from] lofleet_swarm::StartError),
}

pub(super) fn refused(path: &std::path::Path) -> impl Fn(Flaw) -> ReleaseError {
    move |flaw| ReleaseError::Refused(path.display().to_string(), flaw)
}
