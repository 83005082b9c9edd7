//! Fetches the blocks that the replica lacks, level by level, so nothing is fetched twice.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{
    BlockGet, BrokerOverlayResult, Digest, Event, OverlayOp, Raw, ResultCode, Timestamp,
};

use super::session::{Session, accepted, unasked};
use crate::replica::blocks::{Batch, Walk};
use crate::replica::{Stored, changes, events};
use crate::{BrokerError, FileRef, Repository, SyncError};

/// The most unanswered gets. Their answers wait in the broker and the network, not in our memory.
const MAX_GETS: usize = 16;
/// Less than the bytes that any block of a large file holds on average.
const LEAST_BYTES_PER_BLOCK: u64 = 64 * 1024;

/// Splits files into runs whose blocks fit one walk.
pub(super) fn runs(files: &[FileRef], now: SystemTime) -> Vec<Vec<Digest>> {
    let (mut runs, mut room) = (Vec::<Vec<Digest>>::new(), 0);
    for file in files.iter().filter(|file| !file.has_expired_at(now)) {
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

impl Repository {
    pub(super) fn is_alive(&self, expiry: Option<Timestamp>) -> bool {
        expiry.is_none_or(|expiry| expiry.to_time() > self.client.now())
    }

    pub(super) fn living_needs(&self, event: &Event) -> impl Iterator<Item = Digest> {
        event.needs().iter().filter(|need| self.is_alive(need.expiry)).map(|need| need.id)
    }
}

/// The groups of trees that the replica does not have whole, and how many bytes of all it has.
pub(super) async fn lacking(
    repository: &Repository,
    groups: Vec<Vec<Digest>>,
) -> Stored<(Vec<Vec<Digest>>, u64)> {
    let (mut lacking, mut bytes) = (Vec::new(), 0);
    for group in groups {
        let walk =
            Walk::new(group.clone()).run_in(repository.replica(), repository.stored.row).await?;
        lacking.extend((!walk.absent.is_empty()).then_some(group));
        bytes += walk.present_bytes();
    }
    Ok((lacking, bytes))
}

pub(super) async fn next_not_whole(
    repository: &Repository,
    after: i64,
    only_relayed: bool,
) -> Stored<Option<(i64, Raw<Event>)>> {
    let repo = repository.stored.row;
    repository.replica().read(move |db| events::next_not_whole(db, repo, after, only_relayed)).await
}

impl Session<'_> {
    pub(super) async fn download_groups(
        &mut self,
        groups: &[Vec<Digest>],
    ) -> Result<(), SyncError> {
        for group in groups {
            self.download_files(group.clone()).await?;
        }
        Ok(())
    }

    /// Downloads what the commits need: all, or only those that some broker lacks.
    pub(super) async fn download_history(&mut self, only_relayed: bool) -> Result<(), SyncError> {
        self.download_history_but(only_relayed, &HashSet::new()).await
    }

    pub(super) async fn download_history_but(
        &mut self,
        only_relayed: bool,
        left_out: &HashSet<Digest>,
    ) -> Result<(), SyncError> {
        let (repo, mut after) = (self.repository.stored.row, 0);
        // What an upgraded repository started with has no event until an owner has vouched for it.
        let filter = "repo = ? AND commit_row ISNULL AND source IN (3, 4, 6, 7) AND dropped ISNULL AND attachments != x'00'";
        let loose =
            self.repository.replica().read(move |db| changes::select(db, filter, [repo])).await?;
        for change in loose.iter().filter(|_| !only_relayed) {
            let files =
                change.attachments.iter().filter(|file| self.repository.is_alive(file.expiry));
            let ids = files.map(|file| file.root.id).filter(|id| !left_out.contains(id));
            self.download_files(ids.collect()).await?;
        }
        while let Some((row, event)) = next_not_whole(self.repository, after, only_relayed).await? {
            after = row;
            let (skipped, needs): (Vec<_>, _) =
                self.repository.living_needs(&event).partition(|id| left_out.contains(id));
            if self.download_files(needs).await? && skipped.is_empty() {
                let mark = self.repository.replica().write(move |tx| {
                    tx.has_queued |= only_relayed;
                    events::mark_whole(tx.db, row)
                });
                mark.await?;
            }
        }
        Ok(())
    }

    pub(super) async fn download_blocks(&mut self, ids: &[Digest]) -> Result<(), SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (mut walk, mut batch) = (Walk::default(), Batch::default());
        walk.absent.extend(ids);
        let outcome = self.fetch_absent(&mut walk, &mut batch).await;
        batch.flush(replica, repo).await?;
        outcome
    }

    /// Says whether the replica now has the whole of each tree.
    pub(super) async fn download_trees(&mut self, roots: Vec<Digest>) -> Result<bool, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (mut walk, missing) = (Walk::new(roots), self.tally.downloaded.missing_blocks);
        loop {
            walk = walk.run_in(replica, repo).await?;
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
                    let bytes = block.bytes().len() as u64;
                    self.tally.downloaded.bytes += bytes;
                    self.tally.meter.iter().for_each(|meter| meter.advance(bytes));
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
