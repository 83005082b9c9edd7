//! Files that are still on the far side of a radio link, and asking for them.

use std::collections::HashMap;
use std::time::Duration;

use lofleet_wire::limits::MAX_IDS_PER_REQUEST;
use lofleet_wire::{BrokerOverlayResult, Digest, OverlayOp, ResultCode, Waiting, WaitingReq};

use super::session::{Session, accepted, unasked};
use super::{Job, download};
use crate::replica::blocks::Walk;
use crate::{FileRef, Repository, SyncError};

/// What a repository's broker says of its links through a gateway.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MeshStatus {
    /// Whether such a link is being made, or has commits yet to carry.
    pub is_catching_up: bool,
    /// The files that only a radio link could bring now, by [`FileRef::id`].
    pub waiting: HashMap<Digest, WaitingFile>,
    pace: Option<lofleet_wire::Pace>,
}

/// A file that has yet to cross a radio link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WaitingFile {
    /// Whether it is queued for the radio. If not, it waits for a fast path.
    pub is_queued: bool,
    pub received_bytes: u64,
}

impl MeshStatus {
    /// How long `bytes` take if nothing else is queued. `None` while there is no radio link.
    pub fn estimate(&self, bytes: u64) -> Option<Duration> {
        Some(self.pace?.estimate(bytes))
    }
}

impl Repository {
    /// Asks the broker which of these files have yet to cross a radio link. It starts no transfer,
    /// and leaves out the files that the replica has.
    pub async fn mesh_status(&self, files: &[FileRef]) -> Result<MeshStatus, SyncError> {
        self.ask_about(files, false).await
    }

    /// The same, but the broker also queues them for the radio, whatever their size. The request
    /// stands until they have arrived, and [`Self::download`] then gets them.
    pub async fn request_over_radio(&self, files: &[FileRef]) -> Result<MeshStatus, SyncError> {
        self.ask_about(files, true).await
    }

    async fn ask_about(&self, files: &[FileRef], is_asking: bool) -> Result<MeshStatus, SyncError> {
        if self.peers().await?.is_empty() && !is_asking {
            return Ok(MeshStatus::default());
        }
        let roots = files
            .iter()
            .filter(|file| self.is_alive(file.object.expiry))
            .map(|file| vec![file.id()]);
        let ids = download::lacking(self, roots.collect()).await?.0.concat();
        let mut outcome = Err(SyncError::NoBroker);
        for host in self.hosts().await? {
            outcome = self.run(&host, Job::Mesh { ids: &ids, is_asking }).await.map(|it| it.mesh);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

impl Session<'_> {
    pub(super) async fn mesh(
        &mut self,
        ids: &[Digest],
        is_asking: bool,
    ) -> Result<MeshStatus, SyncError> {
        let mut mesh = MeshStatus::default();
        for ids in ids.chunks(MAX_IDS_PER_REQUEST).chain(ids.is_empty().then_some(ids)) {
            let answer = self
                .request(OverlayOp::Waiting(WaitingReq { ids: ids.to_vec(), is_asking }))
                .await?;
            // The invitation is among what has yet to cross.
            if answer.result == ResultCode::NOT_MEMBER {
                return Ok(MeshStatus { is_catching_up: true, ..mesh });
            }
            let Some(BrokerOverlayResult::Waiting(Waiting { pace, is_catching_up, objects })) =
                accepted(answer)?
            else {
                return Err(unasked());
            };
            (mesh.pace, mesh.is_catching_up) = (pace, is_catching_up);
            mesh.waiting.extend(objects.iter().take(ids.len()).map(|it| {
                (it.id, WaitingFile { is_queued: it.is_queued, received_bytes: it.received_bytes })
            }));
        }
        Ok(mesh)
    }

    /// Like [`Self::download_trees`], but what has yet to cross a radio link is not counted as missing.
    pub(super) async fn download_files(
        &mut self,
        mut roots: Vec<Digest>,
    ) -> Result<bool, SyncError> {
        let before = self.tally.downloaded.missing_blocks;
        let is_whole = self.download_trees(roots.clone()).await?;
        if self.tally.downloaded.missing_blocks == before
            || self.repository.peers().await?.is_empty()
        {
            return Ok(is_whole);
        }
        let waiting = self.mesh(&roots, false).await?.waiting;
        if !waiting.is_empty() {
            roots.retain(|root| !waiting.contains_key(root));
            let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
            let absent = Walk::new(roots).run_in(replica, repo).await?.absent;
            self.tally.downloaded.missing_blocks = before + absent.len() as u64;
            self.tally.mesh.waiting.extend(waiting);
            self.tally.downloaded.waiting_files = self.tally.mesh.waiting.len() as u64;
        }
        Ok(false)
    }
}
