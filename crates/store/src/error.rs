//! Why the store could not do something.

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use lofleet_wire::{Digest, HistoryTooLarge, limits};

pub(crate) type Cause = Arc<dyn Error + Send + Sync>;

/// A fault of the database or of the packs' place. A write may or may not have happened.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("the database failed")]
    Database(#[source] Cause),
    #[error("the database holds a value of the wrong form")]
    BadRow,
    #[error("the database did not answer in time")]
    DatabaseTimeout,
    #[error("cannot {action} {object}")]
    Objects { action: &'static str, object: String, source: Cause },
    #[error("the broker's storage is full")]
    Full,
    #[error("an upload took so long that its pack was given up")]
    PackGivenUp,
    #[error("a block kept moving while it was read")]
    Unsettled,
    #[error("an overlay's decisions are damaged, or changed while they were read")]
    UnreadableDecisions,
    #[error("other replicas kept adding decisions to the overlay")]
    Contended,
    #[error("another replica has taken over this job")]
    LeaseLost,
    #[error("cannot read a blob that was put aside on the broker's disk")]
    Spool(#[source] Cause),
    #[error("the store has stopped")]
    Stopped,
}

impl From<sqlx::Error> for Failure {
    fn from(error: sqlx::Error) -> Self {
        const POSTGRES_DISK_FULL: &str = "53100";
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some(POSTGRES_DISK_FULL) => Self::Full,
            _ => Self::Database(Arc::new(error)),
        }
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::DiskFull) => Self::Full,
            _ => Self::Database(Arc::new(error)),
        }
    }
}

/// All but [`Self::Failed`] are refusals: nothing was written.
#[derive(Clone, Debug, thiserror::Error)]
pub enum WriteError {
    #[error("the event needs block {0}, which the broker does not have")]
    BlockMissing(Digest),
    #[error(
        "the trees have more than {} blocks or {} levels",
        limits::MAX_TREE_BLOCKS,
        limits::MAX_TREE_DEPTH
    )]
    TreeTooLarge,
    #[error("the event has expired already")]
    Expired,
    #[error("the {0}'s quota of {1} bytes is used up; delete something, or ask an admin for more")]
    OverQuota(&'static str, u64),
    #[error("too many large trees came at once; send it again")]
    Busy,
    #[error("the limit is {0} {1}")]
    TooMany(usize, &'static str),
    #[error("the broker does not have block {0}")]
    NotFound(Digest),
    #[error("the repository's members have changed; read its decisions, and send it again")]
    Stale,
    #[error("the broker has none of this repository's decisions; send those first")]
    NotGoverned,
    #[error("this repository takes no events of an older format; install a newer Lofleet")]
    Governed,
    #[error("this repository has been upgraded; install the new Lofleet to go on using it")]
    Frozen,
    #[error("an owner has deleted this repository")]
    Deleted,
    /// Only for what a peer sends.
    #[error("a compaction has replaced the event")]
    Replaced,
    #[error(transparent)]
    Failed(#[from] Failure),
}

/// Why none of a batch of decisions was stored.
#[derive(Clone, Debug, thiserror::Error)]
pub enum DecideError {
    #[error(transparent)]
    Invalid(#[from] lofleet_membership::Invalid),
    #[error("you have been removed, and only a member can bring a removed signer's decisions")]
    Removed,
    #[error("only a member can bring a removed signer's decisions; bring your invitation first")]
    NotMember,
    #[error(transparent)]
    Failed(#[from] Failure),
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the stored copy of block {0} is damaged")]
    BlockDamaged(Digest),
    #[error("the stored copy of event {0} of this topic is damaged")]
    EventDamaged(u64),
    #[error("this log is not the one that the cursor came from")]
    CursorMismatch,
    #[error("the broker does not have block {0}")]
    NotFound(Digest),
    #[error(transparent)]
    HistoryTooLarge(#[from] HistoryTooLarge),
    #[error(transparent)]
    Failed(#[from] Failure),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot use the folder {path}")]
    Folder { path: PathBuf, source: io::Error },
    #[error("another broker is using the folder {0}")]
    InUse(PathBuf),
    #[error("the database has format {0}, which needs a newer version of Lofleet")]
    NewerFormat(i64),
    #[error("the format of the packs in {0} needs a newer version of Lofleet")]
    NewerPacks(String),
    #[error("the secret is not the one that this database was made with")]
    WrongSecret,
    #[error(
        "the database is empty, but {0} holds a community's packs; use that community's database, \
         or restore a backup. Nothing was deleted"
    )]
    EmptyDatabase(String),
    #[error("{0} does not hold the packs of this database; check the data folder and --s3-bucket")]
    WrongPlace(String),
    #[error("no certificate authority is installed to check S3 with; set SSL_CERT_FILE")]
    NoAuthorities,
    #[error(
        "the database's URL must look like postgres://USER:PASSWORD@HOST/NAME, with any special \
         character in the password percent-encoded"
    )]
    BadDatabaseUrl,
    #[error("a restore or a move into this database did not finish; run it again")]
    Unfinished,
    #[error("this community has been moved to PostgreSQL; start the broker with --database")]
    Moved,
    #[error(transparent)]
    Failed(#[from] Failure),
}

/// Why a backup, a restore or a move did not finish. Its source is unharmed.
#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    #[error("{0} is in use; choose an empty one")]
    Occupied(String),
    /// What a second run of a finished restore or move ends with.
    #[error("the database is in use by this community already; choose an empty one")]
    Done,
    #[error("{0} holds backups that were made with another secret")]
    OtherSecret(String),
    #[error("{0} holds no finished backup")]
    NoBackup(String),
    #[error("there is no backup {0:?}; the oldest is {1} and the newest {2}")]
    UnknownBackup(String, String, String),
    #[error("{0} of the backup is missing or damaged")]
    Damaged(String),
    #[error(
        "{0} packs are missing or damaged; to go on without their blocks, set \
         LOFLEET_ONLY_IF_WHOLE=false"
    )]
    Incomplete(u64),
    #[error("the backup has a format that needs a newer version of Lofleet")]
    NewerFormat,
    #[error("{0} holds no community to move")]
    NothingToMove(PathBuf),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Failed(#[from] Failure),
}
