//! Sends the outbox: for each event the blocks that the broker lacks, and then the event.

use std::collections::{HashMap, HashSet};

use lofleet_wire::limits::{MAX_BYTES_IN_FLIGHT, MAX_IDS_PER_REQUEST, MAX_REQUESTS_IN_FLIGHT};
use lofleet_wire::{
    BlockPut, BrokerOverlayResult, Digest, Event, IdList, OverlayOp, Raw, ResultCode,
};

use super::session::{Session, accepted, accepted_cursor, unasked};
use crate::SyncError;
use crate::replica::blocks::{self, Walk};
use crate::replica::events;

/// Enough unanswered puts to share the broker's flushes, and within its limits.
const MAX_PUT_BYTES: usize = MAX_BYTES_IN_FLIGHT / 2;
const MAX_PUTS: usize = MAX_REQUESTS_IN_FLIGHT / 2;

impl Session<'_> {
    /// Returns once the log has delivered back all that was sent.
    pub(super) async fn publish(&mut self) -> Result<(), SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let mut after = 0;
        loop {
            let page = events::outbox(&mut *replica.read().await?, repo, after).await?;
            let Some(&(last, _)) = page.last() else { return Ok(()) };
            after = last;
            let mut ready = Vec::new();
            for (_, event) in page {
                if !event.needs().is_empty() {
                    // Earlier commits need not wait for this one's upload.
                    self.send_events(std::mem::take(&mut ready)).await?;
                }
                let is_whole = self.upload_needs(&event).await?;
                ready.push((event, is_whole));
            }
            self.send_events(ready).await?;
        }
    }

    /// Each event comes with whether the replica has all that it needs.
    async fn send_events(&mut self, events: Vec<(Raw<Event>, bool)>) -> Result<(), SyncError> {
        let mut unanswered = HashMap::new();
        for (event, is_whole) in events {
            let topic = *event.topic();
            unanswered.insert(self.start(OverlayOp::Event(event)), (topic, is_whole));
        }
        let mut places = Vec::new();
        while !unanswered.is_empty() {
            let response = self.response().await?;
            let (topic, is_whole) = unanswered.remove(&response.id).ok_or_else(unasked)?;
            if response.result == ResultCode::BLOCKS_MISSING && !is_whole {
                tracing::warn!("the broker lost a commit whose files only other members have");
            } else {
                places.push((topic, accepted_cursor(response)?));
            }
        }
        for (topic, cursor) in places {
            self.reach(&topic, cursor).await?;
            self.tally.synced.sent += 1;
        }
        Ok(())
    }

    /// Says whether the replica has all that the event needs.
    async fn upload_needs(&mut self, event: &Event) -> Result<bool, SyncError> {
        let mut walk = Walk::default();
        walk.add(event.needs().iter().map(|need| need.id));
        walk.run(&mut *self.repository.replica().read().await?, self.repository.stored.row).await?;
        let mut is_whole = walk.absent.is_empty() && !walk.is_cut_short;
        walk.present.reverse();
        for ids in walk.present.chunks(MAX_IDS_PER_REQUEST) {
            let question = OverlayOp::BlocksMissing(IdList { ids: ids.to_vec() });
            let Some(BrokerOverlayResult::Ids(lacking)) = accepted(self.request(question).await?)?
            else {
                return Err(unasked());
            };
            let lacking: HashSet<_> = lacking.into_iter().collect();
            let lacking = ids.iter().copied().filter(|id| lacking.contains(id)).collect();
            is_whole &= self.upload(lacking).await?;
        }
        Ok(is_whole)
    }

    /// Waits for every acknowledgement, and says whether the replica still had every block.
    async fn upload(&mut self, ids: Vec<Digest>) -> Result<bool, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (mut ids, mut had_all) = (ids.into_iter(), true);
        let (mut unanswered, mut bytes) = (HashMap::new(), 0);
        loop {
            let has_room = bytes < MAX_PUT_BYTES && unanswered.len() < MAX_PUTS;
            if has_room && let Some(id) = ids.next() {
                let Some(block) = blocks::get(&mut *replica.read().await?, repo, &id).await? else {
                    had_all = false;
                    continue;
                };
                let size = block.bytes().len();
                unanswered.insert(self.start(OverlayOp::BlockPut(BlockPut { block })), size);
                bytes += size;
            } else if unanswered.is_empty() {
                return Ok(had_all);
            } else {
                let response = self.response().await?;
                bytes -= unanswered.remove(&response.id).ok_or_else(unasked)?;
                accepted(response)?;
                self.tally.uploaded_blocks += 1;
            }
        }
    }
}
