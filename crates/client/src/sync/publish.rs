//! Sends the outbox: for each event the blocks that the broker lacks, and then the event.

use std::collections::{HashMap, HashSet};

use lofleet_wire::limits::{MAX_BYTES_IN_FLIGHT, MAX_IDS_PER_REQUEST, MAX_REQUESTS_IN_FLIGHT};
use lofleet_wire::{
    BlockPut, BrokerOverlayResult, Digest, Event, IdList, OverlayOp, Publish, ResultCode,
};

use super::download::living_needs;
use super::session::{Session, accepted, accepted_cursor, unasked};
use crate::replica::Stored;
use crate::replica::blocks::{self, Walk};
use crate::replica::outbox::{self, Log, Outgoing};
use crate::{Meter, Stage, SyncError};

/// Enough unanswered puts to share the broker's flushes, and within its limits.
const MAX_PUT_BYTES: usize = MAX_BYTES_IN_FLIGHT / 2;
const MAX_PUTS: usize = MAX_REQUESTS_IN_FLIGHT / 2;

impl Session<'_> {
    /// Returns once the log has delivered back all that was sent. `known` decisions of the broker's had
    /// been read when the page was made, and it gives `false` if the broker has more that matter.
    pub(super) async fn publish(
        &mut self,
        page: Vec<Outgoing>,
        known: u64,
    ) -> Result<bool, SyncError> {
        let (mut ready, mut total_bytes) = (Vec::new(), 0);
        for outgoing in &page {
            total_bytes += self.walk_needs(&outgoing.event).await?.present_bytes();
        }
        let meter = self.repository.client.progress().start(Stage::Sending, Some(total_bytes));
        for outgoing in page {
            if outgoing.event.needs().is_empty() {
                ready.push(outgoing);
                continue;
            }
            // Earlier commits need not wait for this one's upload.
            if !self.send_events(std::mem::take(&mut ready), known, false).await? {
                return Ok(false);
            }
            if self.upload_needs(&outgoing.event, &meter).await? {
                self.set_gap(&outgoing, false).await?;
                ready.push(outgoing);
            } else if !self.send_lacking(outgoing, known).await? {
                return Ok(false);
            }
        }
        self.send_events(ready, known, false).await
    }

    /// Others' commits may build on one whose files neither this replica nor the broker has, so it goes
    /// without them. They follow once they are here.
    async fn send_lacking(&mut self, outgoing: Outgoing, known: u64) -> Result<bool, SyncError> {
        self.set_gap(&outgoing, false).await?;
        match self.send_events(vec![outgoing.clone()], known, false).await {
            Err(SyncError::Broker(crate::BrokerError::Refused {
                code: ResultCode::BLOCKS_MISSING | ResultCode::LIMIT_EXCEEDED,
                ..
            })) => {
                if !self.mark_log(known).await? {
                    return Ok(false);
                }
                self.set_gap(&outgoing, true).await?;
                self.send_events(vec![outgoing], known, true).await
            }
            outcome => outcome,
        }
    }

    /// A restored log that is refilled in its old order matches the old cursors, and whoever has the missing
    /// files would notice nothing. With one new event before the gap, they compare all of the log.
    async fn mark_log(&mut self, known_decisions: u64) -> Result<bool, SyncError> {
        if self.has_marked_log {
            return Ok(true);
        }
        let marker = self.repository.write(|work| Ok::<_, SyncError>(work.seal_marker()));
        let Some(event) = marker.await? else { return Ok(false) };
        let publish = Publish { event, known_decisions, lacks_files: false };
        let response = self.request(OverlayOp::Publish(publish)).await?;
        if matches!(response.result, ResultCode::STALE | ResultCode::MOVED) {
            return Ok(false);
        }
        accepted(response)?;
        self.has_marked_log = true;
        Ok(true)
    }

    async fn set_gap(&self, outgoing: &Outgoing, has_gap: bool) -> Stored<()> {
        let (replica, host, row) = (self.repository.replica(), self.host.row, outgoing.row);
        if !has_gap && !replica.read(move |db| outbox::has_gap(db, host, row)).await? {
            return Ok(());
        }
        replica.write(move |tx| outbox::set_gap(tx.db, host, row, has_gap)).await
    }

    async fn send_events(
        &mut self,
        events: Vec<Outgoing>,
        known_decisions: u64,
        lacks_files: bool,
    ) -> Result<bool, SyncError> {
        let read = self.followed.get(&Log::Commits).map_or(0, |cursor| cursor.position);
        let mut unanswered = HashMap::new();
        for Outgoing { row, event } in events {
            unanswered.insert(
                self.start(OverlayOp::Publish(Publish { event, known_decisions, lacks_files })),
                row,
            );
        }
        let (mut sent, mut end, mut outcome) = (Vec::new(), None, Ok(true));
        while !unanswered.is_empty() {
            let response = self.response().await?;
            let row = unanswered.remove(&response.id).ok_or_else(unasked)?;
            if matches!(response.result, ResultCode::STALE | ResultCode::MOVED) {
                outcome = outcome.map(|_| false);
                continue;
            }
            match accepted_cursor(response) {
                Ok(cursor) => {
                    sent.push((row, cursor.position > read));
                    end = end.into_iter().chain([cursor]).max_by_key(|cursor| cursor.position);
                }
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        if let Some(end) = end {
            self.reach(Log::Commits, end).await?;
            let (replica, host) = (self.repository.replica(), self.host.row);
            // The log may have had some all along, in which case no delivery confirms them.
            let confirm = replica.write(move |tx| {
                sent.iter().try_for_each(|&(row, _)| outbox::confirm(tx.db, host, row))?;
                sent.iter()
                    .filter(|(_, is_new)| *is_new)
                    .map(|&(row, _)| crate::replica::events::count_commits(tx.db, row))
                    .sum::<Stored<u64>>()
            });
            self.tally.sent += confirm.await?;
        }
        outcome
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
                // It has expired on the way.
                if response.result == ResultCode::BAD_VALUE {
                    had_all = false;
                } else {
                    accepted(response)?;
                }
                bytes -= size;
                meter.advance(size as u64);
                self.tally.uploaded_blocks += 1;
            }
        }
    }
}
