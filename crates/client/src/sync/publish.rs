//! Sends the outbox: for each event the blocks that the broker lacks, and then the event.

use std::collections::{HashMap, HashSet};

use lofleet_wire::limits::{MAX_BYTES_IN_FLIGHT, MAX_IDS_PER_REQUEST, MAX_REQUESTS_IN_FLIGHT};
use lofleet_wire::{BlockPut, BrokerOverlayResult, Digest, Event, IdList, OverlayOp, ResultCode};

use super::download::living_needs;
use super::session::{Session, accepted, accepted_cursor, unasked};
use crate::replica::Stored;
use crate::replica::blocks::{self, Walk};
use crate::replica::outbox::{self, Outgoing};
use crate::{Meter, Stage, SyncError};

/// Enough unanswered puts to share the broker's flushes, and within its limits.
const MAX_PUT_BYTES: usize = MAX_BYTES_IN_FLIGHT / 2;
const MAX_PUTS: usize = MAX_REQUESTS_IN_FLIGHT / 2;

impl Session<'_> {
    /// Returns once the log has delivered back all that was sent.
    pub(super) async fn publish(&mut self, page: Vec<Outgoing>) -> Result<(), SyncError> {
        let (mut ready, mut total_bytes) = (Vec::new(), 0);
        for outgoing in &page {
            total_bytes += self.walk_needs(&outgoing.event).await?.present_bytes();
        }
        let meter = self.repository.client.progress().start(Stage::Sending, Some(total_bytes));
        for outgoing in page {
            // Earlier commits need not wait for this one's upload, and a fork must wait for them.
            if outgoing.is_fork || !outgoing.event.needs().is_empty() {
                self.send_events(std::mem::take(&mut ready)).await?;
            }
            let is_whole = self.upload_needs(&outgoing.event, &meter).await?;
            ready.push((outgoing, is_whole));
        }
        self.send_events(ready).await
    }

    /// Each event comes with whether the replica has all that it needs.
    async fn send_events(&mut self, events: Vec<(Outgoing, bool)>) -> Result<(), SyncError> {
        let mut unanswered = HashMap::new();
        for (Outgoing { row, event, .. }, is_whole) in events {
            let topic = *event.topic();
            unanswered.insert(self.start(OverlayOp::Event(event)), (row, topic, is_whole));
        }
        let (mut places, mut repeated) = (Vec::new(), Vec::new());
        while !unanswered.is_empty() {
            let response = self.response().await?;
            let (row, topic, is_whole) = unanswered.remove(&response.id).ok_or_else(unasked)?;
            if response.result == ResultCode::BLOCKS_MISSING && !is_whole {
                tracing::warn!("the broker lacks a commit whose files only other members have");
                continue;
            }
            let cursor = accepted_cursor(response)?;
            // The log may have had it all along, in which case no delivery confirms it.
            let is_behind =
                self.followed.get(&topic).is_some_and(|it| cursor.position <= it.1.position);
            repeated.extend(is_behind.then_some(row));
            places.push((topic, cursor));
        }
        for (topic, cursor) in places {
            self.reach(&topic, cursor).await?;
            self.tally.sent += 1;
        }
        if !repeated.is_empty() {
            let (replica, host) = (self.repository.replica(), self.host);
            replica
                .write(move |tx| {
                    repeated.iter().try_for_each(|&row| outbox::confirm(tx.db, host, row))
                })
                .await?;
        }
        Ok(())
    }

    async fn walk_needs(&self, event: &Event) -> Stored<Walk> {
        let walk = Walk::new(living_needs(event));
        walk.run_in(self.repository.replica(), self.repository.stored.row).await
    }

    /// Says whether the replica has all that the event needs.
    async fn upload_needs(&mut self, event: &Event, meter: &Meter) -> Result<bool, SyncError> {
        let walk = self.walk_needs(event).await?;
        let mut is_whole = walk.absent.is_empty() && !walk.is_cut_short;
        let blocks = Vec::from_iter(walk.present.into_iter().zip(walk.sizes).rev());
        for blocks in blocks.chunks(MAX_IDS_PER_REQUEST) {
            let ids = blocks.iter().map(|(id, _)| *id).collect();
            let question = OverlayOp::BlocksMissing(IdList { ids });
            let Some(BrokerOverlayResult::Ids(lacking)) = accepted(self.request(question).await?)?
            else {
                return Err(unasked());
            };
            let lacking: HashSet<_> = lacking.into_iter().collect();
            let (lacking, there): (Vec<_>, Vec<_>) =
                blocks.iter().partition(|(id, _)| lacking.contains(id));
            meter.advance(there.iter().map(|(_, size)| u64::from(*size)).sum());
            is_whole &= self.upload(lacking.iter().map(|(id, _)| *id).collect(), meter).await?;
        }
        Ok(is_whole)
    }

    /// Waits for every acknowledgement, and says whether the replica still had every block.
    async fn upload(&mut self, ids: Vec<Digest>, meter: &Meter) -> Result<bool, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (mut ids, mut had_all) = (ids.into_iter(), true);
        let (mut unanswered, mut bytes) = (HashMap::new(), 0);
        loop {
            let has_room = bytes < MAX_PUT_BYTES && unanswered.len() < MAX_PUTS;
            if has_room && let Some(id) = ids.next() {
                let Some(block) = blocks::read(replica, repo, id).await? else {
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
                let size = unanswered.remove(&response.id).ok_or_else(unasked)?;
                accepted(response)?;
                bytes -= size;
                meter.advance(size as u64);
                self.tally.uploaded_blocks += 1;
            }
        }
    }
}
