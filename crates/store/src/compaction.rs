//! Carries out the compactions that a repository's owners have decided on.
//!
//! Each that is not void has a row. One that lacks a part awaits it and costs nothing, for good if a
//! later compaction has dropped the part. Once its parts and their bodies are here, it drops what
//! they replace, in steps under the overlay's lock. A dropped event keeps its place and its running
//! hash, so cursors stay good.

mod replace;

use std::collections::BTreeSet;
use std::time::Duration;

use lofleet_membership::Roster;
use lofleet_wire::{Bytes, COMMITS, Digest, Event, Raw, Wire};

use crate::clock::{NEVER, expiry};
use crate::ledger::Ledger;
use crate::lookups::select_events;
use crate::sql::{Connection, query, values};
use crate::store::Inner;
use crate::{Failure, Overlay, Store, Topic, succession, trees};

/// How often the collector looks for bodies that no fetch has told of.
const WAIT_FOR_BODIES: Duration = Duration::from_secs(60);
/// For each overlay. Beyond this, the oldest compactions' are forgotten, and a peer that has been
/// away since before those can bring back what they dropped.
const MAX_REPLACED_MARKS: i64 = 262_144;
/// In `awaits`, and in `next_part`.
const NONE: i64 = -1;

/// Selects those of the listed lookup numbers that a compaction has replaced.
pub(crate) const REPLACED: &str =
    "SELECT lookup FROM replaced WHERE overlay = $1 AND lookup IN {list}";

/// A compaction that is due.
struct Job {
    id: Digest,
    sequence: i64,
    parts: Vec<Digest>,
    next_part: usize,
    next_mark: usize,
}

/// Brings the rows in line with a change of the roster. Says whether one that had begun to drop
/// events has turned void.
pub(crate) async fn note(
    store: &Inner,
    transaction: &mut Connection,
    overlay: Overlay,
    [before, after]: [&Roster; 2],
) -> Result<bool, Failure> {
    if before.compactions == after.compactions {
        return Ok(false);
    }
    let [old, new] = [before, after].map(|roster| {
        let standing = roster.compactions.values().filter(|it| !it.is_void);
        BTreeSet::from_iter(standing.map(|it| &it.parts))
    });
    let (commits, mut must_refill) = (store.ids.topic(overlay, COMMITS), false);
    for parts in old.difference(&new) {
        let delete = "DELETE FROM compactions WHERE overlay = $1 AND id = $2 \
                      RETURNING sequence, next_part";
        let delete = query!(delete, overlay.id, Digest::of(&parts.to_bytes()));
        let Some((sequence, next_part)) = transaction.first::<(i64, i64)>(delete).await? else {
            continue;
        };
        let marked = "SELECT lookup FROM replaced WHERE overlay = $1 AND sequence = $2 LIMIT 1";
        if next_part != 0
            || transaction.first::<i64>(query!(marked, overlay.id, sequence)).await?.is_some()
        {
            let forget = "DELETE FROM replaced WHERE overlay = $1 AND sequence = $2";
            transaction.run(query!(forget, overlay.id, sequence)).await?;
            transaction.run(query!("DELETE FROM places WHERE topic = $1", commits.id)).await?;
            must_refill = true;
        }
    }
    let last = "SELECT coalesce(max(sequence), 0) FROM compactions WHERE overlay = $1";
    let mut sequence: i64 = transaction.first(query!(last, overlay.id)).await?.unwrap_or(0);
    let mut rows = Vec::new();
    for it in after.compactions.values().filter(|it| !it.is_void && !old.contains(&it.parts)) {
        let (awaits, body) =
            (lacking_part(store, transaction, commits, &it.parts).await?, it.parts.to_bytes());
        let (due, none) = (if awaits.is_some() { NEVER } else { 0 }, 0_i64);
        sequence += 1;
        rows.push(values![
            overlay.id,
            Digest::of(&body),
            sequence,
            due,
            awaits.unwrap_or(NONE),
            none,
            none,
            none,
            &body
        ]);
    }
    transaction
        .run(query!("INSERT INTO compactions {rows} ON CONFLICT DO NOTHING").rows(rows))
        .await?;
    Ok(must_refill)
}

/// Makes due the compactions that await any of these events, and gives those that were awaited.
pub(crate) async fn wake(
    transaction: &mut Connection,
    lookups: Vec<i64>,
) -> Result<Vec<i64>, Failure> {
    let update =
        "UPDATE compactions SET due = 0 WHERE awaits >= 0 AND awaits IN {list} RETURNING awaits";
    transaction.all(query!(update).list(lookups)).await
}

/// The lookup number of the last part that the log lacks. That one is likely to come last.
async fn lacking_part(
    store: &Inner,
    transaction: &mut Connection,
    commits: Topic,
    parts: &[Digest],
) -> Result<Option<i64>, Failure> {
    let lookups = Vec::from_iter(parts.iter().map(|id| store.ids.lookup(commits, id, id)));
    let select =
        query!(select_events!("l.lookup", "l.lookup IN {list} AND l.topic = $1"), commits.id);
    let found =
        BTreeSet::<i64>::from_iter(transaction.all(select.list(lookups.iter().copied())).await?);
    Ok(lookups.into_iter().rfind(|lookup| !found.contains(lookup)))
}

impl Store {
    /// One step of the first compaction that is due and has a sequence beyond `after`, which moves
    /// past those that must wait. Says whether there was any.
    pub(crate) async fn compact_some(
        &self,
        overlay: Overlay,
        after: &mut i64,
    ) -> Result<bool, Failure> {
        let select = "SELECT id, sequence, next_part, next_mark, body FROM compactions \
            WHERE overlay = $1 AND due < 9223372036854775807 AND sequence + 0 > $2 \
            ORDER BY sequence + 0 LIMIT 1";
        let mut transaction = self.0.sql.begin().await?;
        let mut ledger = Ledger::lock_ids(&mut transaction, [overlay.id]).await?;
        let row = transaction.first::<(_, _, u64, u64, Bytes)>(query!(select, overlay.id, *after));
        let Some((id, sequence, next_part, next_mark, parts)) = row.await? else {
            return transaction.roll_back().await.map(|()| false);
        };
        let parts = Wire::from_bytes(parts).map_err(|_| Failure::BadRow)?;
        let (next_part, next_mark) = (next_part as usize, next_mark as usize);
        let mut job = Job { id, sequence, parts, next_part, next_mark };
        let commits = self.topic(overlay, COMMITS);
        let is_new = (next_part, next_mark) == (0, 0);
        if is_new && self.put_off(&mut transaction, commits, &job).await? {
            *after = sequence;
        } else {
            let marks = self.replace_some(&mut transaction, &mut ledger, commits, &mut job).await?;
            save(&mut transaction, overlay, &job, marks).await?;
        }
        ledger.save(&mut transaction, self.0.clock).await?;
        transaction.commit().await.map(|()| true)
    }

    /// Makes a compaction wait if it lacks a part or a body, and says whether it does.
    async fn put_off(
        &self,
        transaction: &mut Connection,
        commits: Topic,
        job: &Job,
    ) -> Result<bool, Failure> {
        let (due, awaits) = match lacking_part(&self.0, transaction, commits, &job.parts).await? {
            Some(lookup) => (NEVER, lookup),
            // A client sends a part again once it has put what was missing.
            None => match self.lacking_body(transaction, commits, &job.parts).await? {
                Some(id) => {
                    (self.0.clock.after(WAIT_FOR_BODIES), self.0.ids.lookup(commits, &id, &id))
                }
                None => return Ok(false),
            },
        };
        let update = "UPDATE compactions SET due = $3, awaits = $4 \
                      WHERE overlay = $1 AND id = $2";
        transaction.run(query!(update, commits.overlay.id, job.id, due, awaits)).await?;
        Ok(true)
    }

    /// A part whose bodies are not here whole.
    async fn lacking_body(
        &self,
        transaction: &mut Connection,
        commits: Topic,
        parts: &[Digest],
    ) -> Result<Option<Digest>, Failure> {
        let now = self.0.clock.now();
        for id in BTreeSet::from_iter(parts) {
            let Some(part) = self.part(transaction, commits, id).await? else {
                return Ok(Some(*id));
            };
            let bodies = part.needs().iter().filter(|it| it.is_body && expiry(it.expiry) > now);
            let roots = Vec::from_iter(bodies.map(|need| need.id));
            let tree = trees::walk(transaction, commits.overlay.id, &roots, Some(now)).await?;
            if tree.missing.is_some() || tree.cut_short {
                return Ok(Some(*id));
            }
        }
        Ok(None)
    }

    async fn part(
        &self,
        transaction: &mut Connection,
        commits: Topic,
        id: &Digest,
    ) -> Result<Option<Raw<Event>>, Failure> {
        let select = select_events!("body", "l.lookup = $2 AND l.topic = $1");
        let select = query!(select, commits.id, self.0.ids.lookup(commits, id, id));
        let mut bodies = transaction.all::<Bytes>(select).await?.into_iter();
        Ok(bodies.find(|body| Digest::of(body) == *id).and_then(|body| Raw::from_bytes(body).ok()))
    }
}

/// Records how far a compaction has come, and the `marks` that it has added.
async fn save(
    transaction: &mut Connection,
    overlay: Overlay,
    job: &Job,
    marks: usize,
) -> Result<(), Failure> {
    let Job { id, next_part, next_mark, .. } = *job;
    if next_part < job.parts.len() {
        let update = "UPDATE compactions SET due = 0, awaits = $3, marks = marks + $4, \
                      next_part = $5, next_mark = $6 WHERE overlay = $1 AND id = $2";
        return transaction
            .run(query!(update, overlay.id, id, NONE, marks, next_part, next_mark))
            .await;
    }
    let update = "UPDATE compactions SET due = $5, awaits = $3, marks = marks + $4, \
                  next_part = $3, body = $6 WHERE overlay = $1 AND id = $2";
    transaction.run(query!(update, overlay.id, id, NONE, marks, NEVER, [])).await?;
    trim(transaction, overlay.id, job.sequence).await?;
    succession::release(transaction, overlay.id).await
}

/// Forgets the marks of the oldest compactions, but never those of `latest` or a later one.
async fn trim(transaction: &mut Connection, overlay: i64, latest: i64) -> Result<(), Failure> {
    let select = "SELECT coalesce(max(sequence), 0) FROM ( \
            SELECT sequence, sum(marks) OVER (ORDER BY sequence DESC) AS total FROM compactions \
            WHERE overlay = $1 AND marks > 0 \
        ) AS totals WHERE total > $2 AND sequence < $3";
    let oldest = transaction.first::<i64>(query!(select, overlay, MAX_REPLACED_MARKS, latest));
    if let Some(sequence @ 1..) = oldest.await? {
        for change in [
            "DELETE FROM replaced WHERE overlay = $1 AND sequence <= $2",
            "UPDATE compactions SET marks = 0 WHERE overlay = $1 AND sequence <= $2 AND marks > 0",
        ] {
            transaction.run(query!(change, overlay, sequence)).await?;
        }
    }
    Ok(())
}

/// Whether any compaction has been carried out in an overlay.
pub(crate) async fn has_any(transaction: &mut Connection, overlay: i64) -> Result<bool, Failure> {
    let select = "SELECT sequence FROM compactions WHERE overlay = $1 AND next_part = $2 LIMIT 1";
    Ok(transaction.first::<i64>(query!(select, overlay, NONE)).await?.is_some())
}
