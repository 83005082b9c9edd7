//! Sends the outbox: for each event the blocks that the broker lacks, and then the event.
//!
//! Later commits build on an event, so it goes even if some of its files cannot. Those follow.

use std::collections::HashMap;

use lofleet_wire::{Need, OverlayOp, Publish, ResultCode};

use super::session::{Session, accepted_cursor, unasked};
use crate::replica::blocks::Walk;
use crate::replica::outbox::{self, Log, Outgoing};
use crate::replica::{Db, Stored, commits, events, held};
use crate::{Hold, Meter, Stage, StorageError, SyncError};

/// An event, and whether the broker is to take it without some of its files.
type Ready = (Outgoing, bool);

impl Session<'_> {
    /// Returns once the log has delivered back all that was sent. `known` decisions of the broker's had
    /// been read when the page was made, and it gives `false` if the broker has more that matter.
    pub(super) async fn publish(
        &mut self,
        page: Vec<Outgoing>,
        known: u64,
    ) -> Result<bool, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (mut ready, mut total_bytes) = (Vec::new(), 0);
        for outgoing in &page {
            let walk = Walk::new(self.repository.living_needs(&outgoing.event));
            total_bytes += walk.run_in(replica, repo).await?.present_bytes();
        }
        let meter = self.repository.client.progress().start(Stage::Sending, Some(total_bytes));
        for outgoing in page {
            if outgoing.event.needs().is_empty() {
                ready.push((outgoing, false));
                continue;
            }
            // Earlier commits need not wait for this one's upload.
            if !self.send_events(std::mem::take(&mut ready), known).await? {
                return Ok(false);
            }
            let lacks_files = self.upload_needs(&outgoing, &meter).await?;
            ready.push((outgoing, lacks_files));
        }
        self.send_events(ready, known).await
    }

    /// Notes the files that stay behind, and says whether the broker may lack any.
    async fn upload_needs(
        &mut self,
        outgoing: &Outgoing,
        meter: &Meter,
    ) -> Result<bool, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (needs, row, host) = (outgoing.event.needs().to_vec(), outgoing.row, self.host.row);
        let given_up = replica.read(move |db| held::given_up(db, repo)).await?;
        let mut roots = Vec::from_iter(self.repository.living_needs(&outgoing.event));
        roots.retain(|root| !given_up.contains(root));
        let body = needs.iter().find(|need| need.is_body).map(|need| need.id);
        let mut uploaded = self.upload_objects(roots.clone(), body, meter).await?;
        if let Some(body) = body.filter(|body| uploaded.short.get(body) == Some(&Hold::Damaged)) {
            replica.write(move |tx| commits::rebuild_body(tx.db, repo, row)).await?;
            uploaded.short.remove(&body);
            uploaded.short.extend(self.upload_objects(vec![body], Some(body), meter).await?.short);
        }
        self.note_no_room(uploaded.short.values());
        if body.is_some_and(|body| uploaded.short.get(&body) == Some(&Hold::NoRoom)) {
            return Err(self.full.take().unwrap_or_else(unasked));
        }
        self.offered.extend(uploaded.short.keys());
        let lacks_files =
            uploaded.is_unsure || !uploaded.short.is_empty() || roots.len() < needs.len();
        let note = replica.write(move |tx| {
            // Another process may have cancelled one during its upload.
            let given_up = &given_up | &held::given_up(tx.db, repo)?;
            for need in needs.iter().filter(|need| !given_up.contains(&need.id)) {
                let hold = uploaded.short.get(&need.id).copied();
                let hold = hold.or((!roots.contains(&need.id)).then_some(Hold::Expired));
                note_need(tx.db, [repo, host, row], need, hold)?;
            }
            Ok::<_, StorageError>(lacks_files)
        });
        Ok(note.await?)
    }

    async fn send_events(
        &mut self,
        events: Vec<Ready>,
        known_decisions: u64,
    ) -> Result<bool, SyncError> {
        let read = self.followed.get(&Log::Commits).map_or(0, |cursor| cursor.position);
        let mut unanswered = HashMap::new();
        for (Outgoing { row, event }, lacks_files) in events {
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
                    .map(|&(row, _)| events::count_commits(tx.db, row))
                    .sum::<Stored<u64>>()
            });
            self.tally.sent += confirm.await?;
        }
        outcome
    }
}

/// A file is this device's to answer for if it is in a change that no broker has had. A compaction also
/// lists those of others, which may be missing everywhere.
fn note_need(
    db: &Db,
    [repo, host, event]: [i64; 3],
    need: &Need,
    hold: Option<Hold>,
) -> Stored<()> {
    let id = &need.id;
    let Some(hold) = hold else { return held::mark_supplied(db, repo, host, id) };
    if hold != Hold::Expired {
        held::add_lacking(db, host, id)?;
    }
    match events::is_unsent_part(db, event)? {
        Some(is_part) if !need.is_body && (!is_part || hold == Hold::NoRoom) => {
            held::set(db, repo, id, hold, need.expiry)
        }
        _ => Ok(()),
    }
}
