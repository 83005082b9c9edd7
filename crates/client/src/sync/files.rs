//! Brings files into the replica, from whichever broker has them.

use std::collections::HashSet;

use lofleet_wire::Digest;

use super::{Job, Tally, download};
use crate::replica::brokers;
use crate::{Change, FileRef, Repository, Stage, SyncError};

/// What a download did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Downloaded {
    pub bytes: u64,
    /// Blocks that neither the replica nor a broker has. Their files cannot be read.
    pub missing_blocks: u64,
    /// Files that have yet to cross a radio link. Their blocks are not counted as missing.
    pub waiting_files: u64,
}

impl Repository {
    /// Brings these files into the replica. It needs no broker if they are here already.
    pub async fn download(&self, files: &[FileRef]) -> Result<Downloaded, SyncError> {
        let total = files.iter().map(FileRef::length).fold(0, u64::saturating_add);
        self.download_groups(download::runs(files, self.client.now()), Some(total)).await
    }

    /// Brings every file of every commit in the replica into it, old versions too. It can then be
    /// read offline, and can refill a broker that lost data.
    pub async fn download_all(&self) -> Result<Downloaded, SyncError> {
        self.download_all_but(&HashSet::new()).await
    }

    /// The same, but for the files that have these ids, such as those [without room](Self::without_room).
    pub async fn download_all_but(&self, ids: &HashSet<Digest>) -> Result<Downloaded, SyncError> {
        let meter = self.client.progress().start(Stage::Receiving, None);
        self.download_from_any(Job::DownloadAll(ids, &meter)).await
    }

    pub(crate) async fn download_attached(
        &self,
        changes: &[Change],
    ) -> Result<Downloaded, SyncError> {
        let roots = |change: &Change| {
            let kept =
                change.attachments.iter().filter(|file| change.files.contains(&file.root.id));
            kept.filter(|file| self.is_alive(file.expiry)).map(|file| file.root.id).collect()
        };
        self.download_groups(changes.iter().map(roots).collect(), None).await
    }

    async fn download_groups(
        &self,
        groups: Vec<Vec<Digest>>,
        total_bytes: Option<u64>,
    ) -> Result<Downloaded, SyncError> {
        let (lacking, present_bytes) = download::lacking(self, groups).await?;
        if lacking.is_empty() {
            return Ok(Downloaded::default());
        }
        let meter = self.client.progress().start(Stage::Receiving, total_bytes);
        meter.advance(present_bytes);
        self.download_from_any(Job::Download(&lacking, &meter)).await
    }

    /// Tries one broker after another until nothing is missing.
    pub(super) async fn download_from_any(&self, job: Job<'_>) -> Result<Downloaded, SyncError> {
        let (mut outcome, mut bytes) = (Err(SyncError::NoBroker), 0);
        let repo = self.stored.row;
        self.upgrade().await?;
        for host in self.replica().read(move |db| brokers::hosts(db, repo)).await? {
            match self.run(&host, job).await {
                Ok(Tally { downloaded, .. }) => {
                    bytes += downloaded.bytes;
                    outcome = Ok(Downloaded { bytes, ..downloaded });
                    if downloaded.missing_blocks + downloaded.waiting_files == 0 {
                        break;
                    }
                }
                Err(error) => outcome = outcome.or(Err(error)),
            }
        }
        outcome
    }
}
