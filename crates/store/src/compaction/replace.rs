//! One step of a compaction: drops some of the events that a part replaces.

use std::collections::BTreeSet;

use lofleet_wire::{Bytes, Digest, Event, Wire};

use super::Job;
use crate::ledger::{Ledger, UNCHARGED};
use crate::lookups::{self, select_events};
use crate::sql::{Connection, query, values};
use crate::sweep::sweep;
use crate::trees::hold;
use crate::{Failure, Store, Topic, wants};

const MARKS_PER_STEP: usize = 1024;
/// A step reads this much of the events that it drops, and one more.
const BYTES_PER_STEP: u64 = 1024 * 1024;

/// An event's lookup number, position, payer and size.
type Row = (i64, i64, i64, u64);

impl Store {
    /// Moves `job` on, and gives the count of marks that it has passed.
    pub(super) async fn replace_some(
        &self,
        transaction: &mut Connection,
        ledger: &mut Ledger,
        commits: Topic,
        job: &mut Job,
    ) -> Result<usize, Failure> {
        let Some(id) = job.parts.get(job.next_part) else { return Ok(0) };
        // Another compaction may have dropped the part since this one began.
        let part = self.part(transaction, commits, id).await?;
        let marks = part.as_ref().and_then(|it| it.as_v2()).map_or(&[][..], |it| &it.replaces);
        let rest = marks.get(job.next_mark..).unwrap_or_default();
        let next = &rest[..rest.len().min(MARKS_PER_STEP)];
        let own = BTreeSet::from_iter(job.parts.iter().map(Digest::mark));
        let others = next.iter().filter(|mark| !own.contains(*mark));
        let numbers =
            BTreeSet::from_iter(others.map(|it| self.0.ids.mark_lookup(commits.overlay, it)));

        let rows = numbers.iter().map(|&lookup| values![commits.overlay.id, lookup, job.sequence]);
        transaction
            .run(query!("INSERT INTO replaced {rows} ON CONFLICT DO NOTHING").rows(rows))
            .await?;
        let select = select_events!(
            "l.lookup, e.position, payer, CAST(length(body) AS BIGINT)",
            "l.lookup IN {list} AND l.topic = $1"
        );
        let mut found: Vec<Row> = transaction.all(query!(select, commits.id).list(numbers)).await?;
        let (count, mut bytes) = (found.len(), 0);
        found.retain(|&(.., size)| {
            bytes += size;
            bytes - size < BYTES_PER_STEP
        });
        self.drop_events(transaction, ledger, commits, &found).await?;
        if found.len() < count {
            return Ok(0);
        }
        (job.next_part, job.next_mark) = match next.len() == rest.len() {
            true => (job.next_part + 1, 0),
            false => (job.next_part, job.next_mark + next.len()),
        };
        Ok(next.len())
    }

    /// Blanks events and refunds them, and lets go of what they alone need.
    async fn drop_events(
        &self,
        transaction: &mut Connection,
        ledger: &mut Ledger,
        commits: Topic,
        rows: &[Row],
    ) -> Result<(), Failure> {
        let (overlay, positions) = (commits.overlay.id, || rows.iter().map(|row| row.1));
        let select = "SELECT position, body FROM events WHERE topic = $1 AND position IN {list}";
        let mut needs = BTreeSet::new();
        for (position, body) in
            transaction.all::<(i64, Bytes)>(query!(select, commits.id).list(positions())).await?
        {
            let event = Event::from_bytes(body);
            needs.extend(event.iter().flat_map(Event::needs).map(|need| (need.id, position)));
        }
        let blank = "UPDATE events SET body = $2, expiry = 0, payer = $3 \
                     WHERE topic = $1 AND position IN {list}";
        transaction.run(query!(blank, commits.id, [], UNCHARGED).list(positions())).await?;
        rows.iter().for_each(|&(_, _, payer, size)| ledger.refund(overlay, payer, size));
        lookups::remove(transaction, commits.id, 0, &Vec::from_iter(rows.iter().map(|it| it.0)))
            .await?;

        let release = "DELETE FROM holds WHERE overlay = $1 AND kind = $2 \
                       AND (block, holder) IN ({rows})";
        let held = needs.iter().map(|&(id, position)| values![id, position]);
        transaction.run(query!(release, overlay, hold::EVENT).rows(held)).await?;
        let mut roots = Vec::from_iter(needs.into_iter().map(|(id, _)| id));
        roots.dedup();
        transaction.run(query!(wants::UNWANT, overlay).list(roots.iter().copied())).await?;
        sweep(transaction, ledger, overlay, roots, self.0.clock.now()).await
    }
}
