//! What can go wrong, by kind of operation.

use std::io;
use std::path::PathBuf;

use lofleet_wire::{BrokerUrl, Digest, PubKey, ResultCode};

use crate::devices::MIN_PASSWORD_CHARS;
use crate::steps::tickets::MAX_NAME_BYTES;

/// A cause whose type is not part of this library's interface.
pub(crate) type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Why the home folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    #[error("cannot use {path}")]
    #[non_exhaustive]
    File { path: PathBuf, source: io::Error },
    #[error("{path} does not hold a key; restore it from a backup")]
    #[non_exhaustive]
    BadKey { path: PathBuf, source: Cause },
    #[error("the format of {0} needs a newer version of Lofleet")]
    NewerKey(PathBuf),
    #[error("the replica has format {0}, which needs a newer version of Lofleet")]
    NewerFormat(i64),
    #[error("the repository is no longer in this home")]
    Forgotten,
    #[error("the home folder's disk is full; free some room on it")]
    Full,
    #[error("cannot use the replica in the home folder")]
    Database(#[source] Cause),
    #[error("the replica in the home folder is damaged")]
    Damaged(#[source] Cause),
    #[error(
        "{path} is damaged, and rebuilding it failed. If the disk is full, make room for a copy of it. Otherwise \
         restore a backup of the home; or move the file away, log in and join again, which with several devices \
         is `lofleet device pair` or `recover`"
    )]
    #[non_exhaustive]
    BeyondMending { path: PathBuf, source: Cause },
}

const MENDING: &str = "some of its pages are lost; run the command again while no other uses this home, \
    and it is rebuilt";

#[doc(hidden)]
impl From<rusqlite::Error> for StorageError {
    fn from(error: rusqlite::Error) -> Self {
        match error {
            rusqlite::Error::FromSqlConversionFailure(.., cause) => Self::Damaged(cause),
            error if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull) => Self::Full,
            error if lofleet_pages::is_damage(&error) => Self::Damaged(MENDING.into()),
            error => Self::Database(error.into()),
        }
    }
}

/// Why a broker did not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BrokerError {
    #[error("cannot reach the broker at {url}")]
    #[non_exhaustive]
    Unreachable { url: Box<BrokerUrl>, source: Cause },
    #[error(
        "cannot make a trusted TLS connection to {url}; for a private authority, log in with --ca-file"
    )]
    #[non_exhaustive]
    Tls { url: Box<BrokerUrl>, source: Cause },
    /// Whatever was being sent may or may not have arrived. Sending it again is harmless.
    #[error("lost the connection to the broker")]
    Disconnected(#[source] Cause),
    #[error(
        "the broker at {url} has the key {found}, not {expected}; if it was replaced on purpose, \
         log in with a new invitation or with --broker-key"
    )]
    #[non_exhaustive]
    WrongKey { url: Box<BrokerUrl>, expected: PubKey, found: PubKey },
    #[error("the broker answered {code}{}{detail}", if detail.is_empty() { "" } else { ": " })]
    #[non_exhaustive]
    Refused { code: ResultCode, detail: String },
    #[error("the broker broke the protocol: {0}")]
    Protocol(&'static str),
    #[error("the broker's message cannot be read")]
    Undecodable(#[source] Cause),
}

impl BrokerError {
    /// Whether the same request may well succeed later, with nobody changing anything.
    pub fn is_temporary(&self) -> bool {
        match self {
            Self::Unreachable { .. } | Self::Disconnected(_) => true,
            Self::Refused { code, .. } => [
                ResultCode::STORAGE_FAILED,
                ResultCode::BROKER_FAILED,
                ResultCode::TASK_FAILED,
                ResultCode::CLOSING,
                ResultCode::BLOCKS_MISSING,
            ]
            .contains(code),
            _ => false,
        }
    }
}

/// Why an exchange with a broker did not finish. What is queued stays queued.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SyncError {
    #[error("no broker is known; run `lofleet login` first")]
    NoBroker,
    #[error(
        "an owner has revoked you from this repository, or you have left it or removed this device; your copy stays as it is"
    )]
    Revoked,
    #[error("an owner has deleted this repository; your copy stays as it is")]
    Deleted,
    #[error("an owner has moved this repository to {}; log in there, with an invitation from its admin", list(.0))]
    Moved(Vec<BrokerUrl>),
    /// All else has been sent. See [`crate::Repository::held_files`].
    #[error(
        "a file does not fit: your quota and the broker's disk leave room for {bytes_left} bytes"
    )]
    #[non_exhaustive]
    NoRoom { bytes_left: u64 },
    #[error("cannot bring the repository's members or keys up to date")]
    Upkeep(#[source] Cause),
    /// See [`crate::Client::unlock`].
    #[error("this needs your password")]
    Locked,
    #[error(transparent)]
    Broker(#[from] BrokerError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

pub(crate) fn list(urls: &[BrokerUrl]) -> String {
    Some(Vec::from_iter(urls.iter().map(BrokerUrl::to_string)).join(" or "))
        .filter(|all| !all.is_empty())
        .unwrap_or_else(|| "another broker".into())
}

impl SyncError {
    /// Whether the broker is away for now, as opposed to refusing.
    pub fn is_temporary(&self) -> bool {
        matches!(self, Self::Broker(error) if error.is_temporary())
    }

    /// Whether a quota or a disk has no room for what is queued. The broker has still been read.
    pub fn is_full(&self) -> bool {
        let full = [ResultCode::QUOTA_EXCEEDED, ResultCode::STORAGE_FULL];
        matches!(self, Self::NoRoom { .. })
            || matches!(self, Self::Broker(BrokerError::Refused { code, .. }) if full.contains(code))
    }
}

/// Why a repository cannot be found, made or joined.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RepositoryError {
    #[error("there is no repository named {0:?}; `lofleet repo list` shows yours")]
    NotFound(String),
    #[error("the name {0:?} is taken; choose another")]
    NameTaken(String),
    #[error(
        "{0:?} cannot be a name; choose 1 to {MAX_NAME_BYTES} bytes with no slash, \
         control character or space at either end, and not `.` or `..`"
    )]
    BadName(String),
    #[error("cannot use the link")]
    BadLink(#[source] Cause),
    #[error("the repository has no branch named {0:?}")]
    NoBranch(String),
    /// See [`crate::Client::unlock`].
    #[error("this needs your password")]
    Locked,
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Why nothing was committed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WriteError {
    #[error(
        "the repository's latest state has not arrived yet; sync it, once whoever invited you has"
    )]
    NotArrived,
    #[error("you may not write to this repository; if you were just invited, sync it first")]
    NotWriter,
    #[error("only an owner of the repository may do that")]
    NotOwner,
    #[error(
        "an owner has revoked you from this repository, or you have left it or removed this device"
    )]
    Revoked,
    #[error("{0} is not a member of the repository; `lofleet repo members` shows who is")]
    NotMember(PubKey),
    #[error("{0} may only read the repository; invite them as a writer first")]
    OnlyReads(PubKey),
    #[error("you cannot revoke yourself; `lofleet repo leave` takes you out")]
    OwnRevocation,
    #[error(
        "only a longer-serving owner may do that; `lofleet repo members` lists the longest-serving first"
    )]
    Outranked,
    #[error("you are the last owner; make someone else an owner first, or delete the repository")]
    LastOwner,
    #[error("an owner has removed or demoted them meanwhile; do it again if you still mean it")]
    RemovedMeanwhile,
    #[error("the decision is not valid")]
    Invalid(#[source] Cause),
    #[error("an owner has deleted this repository")]
    Deleted,
    /// See [`crate::Client::unlock`].
    #[error("this needs your password")]
    Locked,
    #[error(
        "no link in `lofleet repo links` has the id {0}; one that version 0.1 made ends at the next `lofleet repo compact`"
    )]
    NoLink(Digest),
    #[error("{0} of this device's changes are on no broker, and would be lost")]
    Unsent(u64),
    #[error(transparent)]
    Sync(SyncError),
    #[error("the branch has been removed")]
    BranchRemoved,
    #[error("the main branch cannot be removed")]
    MainBranch,
    #[error("a private branch has no private branches of its own")]
    Nested,
    #[error(
        "the repository does not allow sharing; an owner can run `lofleet repo sharing NAME on`"
    )]
    SharingOff,
    #[error("the application refuses the change: {0}")]
    Rejected(String),
    #[error("a compaction or a removal came in between; try again")]
    Outdated,
    #[error("cannot download the files that are to be kept")]
    Download(#[source] SyncError),
    #[error("a repository has 1 to {} brokers", crate::replica::brokers::MAX_HOSTS)]
    BrokerCount,
    #[error("a link names a broker, and none is known; run `lofleet login` first")]
    NoBroker,
    #[error("{0} is not a valid public key; ask for the output of `lofleet id` again")]
    UnusableKey(PubKey),
    #[error("cannot read the content")]
    Source(#[source] io::Error),
    #[error("the content changed its length while it was read")]
    LengthChanged,
    #[error("a limit is reached")]
    TooLarge(#[source] Cause),
    #[error("the replica lacks block {0} of a file that the commit refers to")]
    MissingBlock(Digest),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Why a file's content cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    #[error("the content is not in the replica; sync once the broker can supply it")]
    NotDownloaded,
    #[error("the file has expired")]
    Expired,
    #[error("the content is not a valid file")]
    Malformed(#[source] Cause),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Why a shared file was not fetched.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FetchError {
    #[error("cannot use the link")]
    BadLink(#[source] Cause),
    #[error("the link has expired; ask for a new one")]
    Expired,
    #[error(
        "the link has expired or was withdrawn, or its sender is out or has yet to sync; ask for a new one"
    )]
    Denied,
    #[error("the broker does not have the file; its sender has yet to sync, or it was deleted")]
    NotThere,
    /// The spool is of no further use.
    #[error("the content is not the file that the link names")]
    Malformed(#[source] Cause),
    #[error("cannot keep what is downloaded")]
    Spool(#[source] io::Error),
    #[error(transparent)]
    Broker(#[from] BrokerError),
}

/// Why a device was not added or removed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeviceError {
    #[error("the password is wrong")]
    WrongPassword,
    #[error("the password needs at least {MIN_PASSWORD_CHARS} characters")]
    ShortPassword,
    /// See [`crate::Client::unlock`].
    #[error("this needs your password")]
    Locked,
    #[error("devices are not set up; run `lofleet device setup` first")]
    NotSetUp,
    #[error("devices are set up already; `lofleet device list` shows them")]
    AlreadySetUp,
    #[error("this home belongs to another user already; choose an empty folder with --home")]
    HomeInUse,
    #[error("cannot use the pairing code")]
    BadCode(#[source] Cause),
    #[error(transparent)]
    BadPhrase(Cause),
    #[error("a device's name has 1 to {MAX_NAME_BYTES} bytes, with no slash or control character")]
    BadName,
    #[error(
        "the broker does not have your devices' data; sync on a device that has, or name another broker"
    )]
    NotOnBroker,
    #[error("{0} is none of your devices; `lofleet device list` shows them")]
    Unknown(PubKey),
    #[error("a device cannot remove itself; use another one")]
    ThisDevice,
    #[error(transparent)]
    Sync(#[from] SyncError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}
