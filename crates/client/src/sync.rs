//! Exchanges with a repository's broker.
//!
//! All progress is recorded in the replica as it is made, and every request may be repeated, so
//! after a lost connection an exchange simply starts again and finds less to do.

mod download;
mod follow;
mod publish;
mod retry;
mod session;
mod watch;

use self::retry::Retry;
use self::session::Session;
pub use self::watch::{Update, Watch};
use crate::{FileRef, Repository, SyncError};

/// What [`Repository::sync`] did, in commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Synced {
    pub received: u64,
    pub sent: u64,
}

/// What a download did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Downloaded {
    pub bytes: u64,
    /// Blocks that neither the replica nor the broker has. Their files cannot be read.
    pub missing_blocks: u64,
}

#[derive(Default)]
struct Tally {
    synced: Synced,
    downloaded: Downloaded,
    uploaded_blocks: u64,
}

impl Tally {
    /// Grows whenever something is achieved.
    fn progress(&self) -> u64 {
        self.synced.received + self.synced.sent + self.downloaded.bytes + self.uploaded_blocks
    }
}

#[derive(Clone, Copy)]
enum Job<'a> {
    Sync,
    Download(&'a [FileRef]),
    DownloadAll,
}

impl Repository {
    /// Receives the broker's commits, then sends those that it lacks with their files. The content
    /// of other members' files stays on the broker until it is downloaded.
    pub async fn sync(&self) -> Result<Synced, SyncError> {
        Ok(self.run(Job::Sync).await?.synced)
    }

    /// Brings these files into the replica. It needs no broker if they are here already.
    pub async fn download(&self, files: &[FileRef]) -> Result<Downloaded, SyncError> {
        if download::has_all(self, files).await? {
            return Ok(Downloaded::default());
        }
        Ok(self.run(Job::Download(files)).await?.downloaded)
    }

    /// Brings every file of every commit in the replica into it, old versions too. It can then be
    /// read offline, and can refill a broker that lost data.
    pub async fn download_all(&self) -> Result<Downloaded, SyncError> {
        Ok(self.run(Job::DownloadAll).await?.downloaded)
    }

    async fn run(&self, job: Job<'_>) -> Result<Tally, SyncError> {
        let (mut tally, mut retry) = (Tally::default(), Retry::new());
        loop {
            let before = tally.progress();
            let error = match self.attempt(job, &mut tally, &mut retry).await {
                Ok(()) => return Ok(tally),
                Err(error) => error,
            };
            if tally.progress() > before {
                retry.handle_progress();
            }
            if !error.is_temporary() || retry.is_exhausted() {
                return Err(error);
            }
            tracing::debug!("trying again: {error}");
            retry.pause().await;
        }
    }

    async fn attempt(
        &self,
        job: Job<'_>,
        tally: &mut Tally,
        retry: &mut Retry,
    ) -> Result<(), SyncError> {
        tally.downloaded.missing_blocks = 0;
        let mut session = Session::open(self, tally).await?;
        retry.handle_connected();
        match job {
            Job::Sync => session.exchange().await,
            Job::Download(files) => session.download_files(files).await,
            Job::DownloadAll => session.download_history().await,
        }
    }
}
