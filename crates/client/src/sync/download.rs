//! Fetches the blocks that the replica lacks, level by level, so nothing is fetched twice.

use std::collections::HashMap;

use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{BlockGet, BrokerOverlayResult, Digest, OverlayOp, ResultCode};

use super::session::{Session, accepted, unasked};
use crate::replica::blocks::{Batch, Walk};
use crate::replica::{Stored, events};
use crate::{BrokerError, FileRef, Repository, SyncError};

/// The most unanswered gets. Their answers wait in the broker and the network, not in our memory.
const MAX_GETS: usize = 16;
/// Less than the bytes that any block of a large file holds on average.
const LEAST_BYTES_PER_BLOCK: u64 = 64 * 1024;

/// Splits files into runs whose blocks fit one walk.
fn runs(files: &[FileRef]) -> Vec<Vec<Digest>> {
    let (mut runs, mut room) = (Vec::<Vec<Digest>>::new(), 0);
    for file in files {
        let blocks = file.length() / LEAST_BYTES_PER_BLOCK + 3;
        match runs.last_mut() {
            Some(run) if blocks <= room => run.push(file.id()),
            _ => {
                runs.push(vec![file.id()]);
                room = MAX_TREE_BLOCKS as u64;
            }
        }
        room = room.saturating_sub(blocks);
    }
    runs
}

pub(super) async fn has_all(repository: &Repository, files: &[FileRef]) -> Stored<bool> {
    for run in runs(files) {
        let mut walk = Walk::default();
        walk.add(run);
        walk.run(&mut *repository.replica().read().await?, repository.stored.row).await?;
        if !walk.absent.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

impl Session<'_> {
    pub(super) async fn download_files(&mut self, files: &[FileRef]) -> Result<(), SyncError> {
        for run in runs(files) {
            self.download_trees(run).await?;
        }
        Ok(())
    }

    pub(super) async fn download_history(&mut self) -> Result<(), SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let mut after = 0;
        loop {
            let page = events::not_whole(&mut *replica.read().await?, repo, after).await?;
            if page.is_empty() {
                return Ok(());
            }
            for (row, event) in page {
                after = row;
                if self.download_trees(event.needs().iter().map(|need| need.id).collect()).await? {
                    events::mark_whole(&mut *replica.read().await?, row).await?;
                }
            }
        }
    }

    /// Says whether the replica now has the whole of each tree.
    pub(super) async fn download_trees(&mut self, roots: Vec<Digest>) -> Result<bool, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (mut walk, missing) = (Walk::default(), self.tally.downloaded.missing_blocks);
        walk.add(roots);
        loop {
            walk.run(&mut *replica.read().await?, repo).await?;
            if walk.absent.is_empty() {
                return Ok(!walk.is_cut_short && self.tally.downloaded.missing_blocks == missing);
            }
            // What arrived is kept even if the connection is then lost.
            let mut batch = Batch::default();
            let outcome = self.fetch_absent(&mut walk, &mut batch).await;
            batch.flush(replica, repo).await?;
            outcome?;
        }
    }

    /// Fetches the walk's absent blocks, and adds their children to it.
    async fn fetch_absent(&mut self, walk: &mut Walk, batch: &mut Batch) -> Result<(), SyncError> {
        // For each request, the block that it has yet to bring.
        let mut unanswered = HashMap::new();
        loop {
            while unanswered.len() < MAX_GETS
                && let Some(id) = walk.absent.pop()
            {
                let get = BlockGet { id, include_children: false, topic: None };
                unanswered.insert(self.start(OverlayOp::BlockGet(get)), Some(id));
            }
            if unanswered.is_empty() {
                return Ok(());
            }
            let mut response = self.response().await?;
            let wanted = unanswered.remove(&response.id).ok_or_else(unasked)?;
            match response.result {
                ResultCode::STREAM_ITEM => {
                    let Some(BrokerOverlayResult::Block(block)) = response.content.take() else {
                        return Err(unasked());
                    };
                    if wanted != Some(block.id()) {
                        return Err(BrokerError::Protocol("a block does not match its id").into());
                    }
                    unanswered.insert(response.id, None);
                    walk.add(block.children.iter().copied());
                    self.tally.downloaded.bytes += block.bytes().len() as u64;
                    batch
                        .push(self.repository.replica(), self.repository.stored.row, block)
                        .await?;
                }
                ResultCode::STREAM_END | ResultCode::NOT_FOUND | ResultCode::DAMAGED => {
                    self.tally.downloaded.missing_blocks += u64::from(wanted.is_some());
                }
                _ => return Err(accepted(response).err().unwrap_or_else(unasked)),
            }
        }
    }
}
