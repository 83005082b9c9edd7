//! Works out commits, changes and views again from the events that a damaged replica has kept.
//!
//! What is missing comes at the next sync, which reads each log from its start. An unsent commit of this device
//! that builds on something missing is parked until then. What was shown stays, as [`standins`].

use lofleet_repo::{Body, Commit, unix_millis};
use lofleet_wire::{Event, Mark, PubKey, Raw, Wire};

use super::Work;
use super::receive::Opened;
use crate::replica::commits::{self, Origin};
use crate::replica::outbox::{self, Log};
use crate::replica::repos::{Column, Refusal};
use crate::replica::standins::{self, Intact};
use crate::replica::{Stored, Tx, W, brokers, intents, repos};

/// An event of commits that no broker has is left out, since its commits are parked and are sealed again.
const SET_ASIDE: &str = "CREATE TABLE old_events AS
        SELECT repo, id, is_shared, bytes FROM events WHERE is_shared OR state = 0 ORDER BY row;
    INSERT INTO parked SELECT NULL, repo, author, replaces, unsent
        FROM commits LEFT JOIN parts ON commit_row = row WHERE unsent NOTNULL ORDER BY row;
    DELETE FROM outbox; DELETE FROM heads; DELETE FROM commits; DELETE FROM events;
    UPDATE repos SET counted = NULL, is_due = 1;
    INSERT OR IGNORE INTO replayed SELECT DISTINCT repo FROM hosts;";
const FINISH: &str = "UPDATE events SET is_shared = 0
        WHERE (id, repo) IN (SELECT id, repo FROM old_events WHERE NOT is_shared);
    DROP TABLE old_events;";
/// Moves each view to start at `?1`.
const MOVE_VIEWS: [&str; 3] = [
    "UPDATE views SET position = position + ?1 - (SELECT start FROM branches WHERE row = branch)",
    "UPDATE branches SET start = ?1, end = end + ?1 - start",
    "INSERT OR REPLACE INTO rebuilds SELECT row, ?1 FROM repos",
];
/// No host has this row.
const NO_HOST: i64 = 0;

pub(crate) fn all(tx: &mut Tx, intact: Intact) -> Stored<()> {
    let db = tx.db;
    let last = db.value::<i64>("SELECT max(end) FROM branches", [])?.unwrap_or(0);
    standins::make(db, intact)?;
    db.script(SET_ASIDE)?;
    // The user repository goes last, since its entries add and remove the others.
    for repo in repos::all(db)?.into_iter().rev() {
        tx.on(repo.row, |work| work.replay())?;
    }
    db.script(FINISH)?;
    // No position that an application has kept lies in the new views, so each starts over.
    let end = db.value::<i64>("SELECT max(end) FROM branches", [])?.unwrap_or(0);
    let start = (unix_millis(tx.now) as i64).max(last.max(end) + 1);
    MOVE_VIEWS.iter().try_for_each(|sql| db.run(sql, [start]).map(drop))
}

impl Work<'_, '_> {
    fn replay(&mut self) -> Stored<()> {
        let (db, repo) = (self.db, self.repo.row);
        // Someone who is out is shown nothing new, so a broker's word of that must come last again.
        let refusal = Column::Refusal.get::<Refusal>(db, repo)?;
        Column::Refusal.set::<Refusal>(db, repo, None)?;
        self.settle()?;
        for row in db.column::<i64>("SELECT rowid FROM old_events WHERE repo = ?", [repo])? {
            let sql = "SELECT bytes FROM old_events WHERE rowid = ?";
            // One that cannot be decoded is as lost as one that cannot be read.
            let event = db.value::<Vec<u8>>(sql, [row])?.map(Raw::<Event>::from_bytes);
            self.receive(event.and_then(Result::ok).as_slice(), NO_HOST)?;
        }
        self.settle()?;
        self.unpark(false)?;
        Column::Refusal.set(db, repo, refusal.as_ref())?;
        self.settle()?;
        for host in brokers::hosts(db, repo)? {
            Log::BOTH.into_iter().try_for_each(|log| outbox::forget_log(db, host.row, log))?;
        }
        Ok(())
    }

    /// After catching up with a broker.
    pub(super) fn end_replay(&mut self) -> Stored<()> {
        let (db, repo) = (self.db, self.repo.row);
        let awaits_body = "SELECT 1 FROM events WHERE repo = ? AND state = 4";
        if db.run("DELETE FROM replayed WHERE repo = ?", [repo])? > 0
            && db.value::<i64>(awaits_body, [repo])?.is_none()
            && let count @ 1.. = standins::count_alone(db, repo)?
        {
            let reason = format!(
                "since this home was damaged, it cannot send {count} changes that the broker lacks too; they \
                 stay here, and `lofleet repo copy` or an owner's compaction on this device shares them"
            );
            tracing::warn!("{reason}");
            intents::note_abandoned(db, repo, &reason, self.tx.now)?;
        }
        self.unpark(true)
    }

    /// Queues the parked commits whose parents are here. Once `has_caught_up`, a parent that is still missing was
    /// lost before it was sent, so the commit is made again on the heads, where others can take it.
    fn unpark(&mut self, has_caught_up: bool) -> Stored<()> {
        let (db, repo) = (self.db, self.repo.row);
        let sql = "SELECT row, author, replaces, unsent FROM parked WHERE repo = ? ORDER BY row";
        for (row, W(author), replaces, W(mut commit)) in
            db.all::<(i64, W<PubKey>, Option<W<Vec<Mark>>>, W<Commit>)>(sql, [repo])?
        {
            let id = commit.id(&author);
            if commits::find(db, repo, &id)?.is_none() {
                let mut has_parents = true;
                for parent in &commit.parents {
                    has_parents &= self.state.snapshots.stand_for(parent)
                        || commits::find(db, repo, parent)?.is_some();
                }
                if !has_parents && !has_caught_up {
                    continue;
                } else if !has_parents {
                    commit.parents = commits::heads(db, repo, &commit.branch())?;
                    commit.origin = commit.origin.or(Some(id));
                }
                self.queue_again(author, commit, &replaces.map(|it| it.0).unwrap_or_default())?;
            }
            db.run("DELETE FROM parked WHERE row = ?", [row])?;
        }
        Ok(())
    }

    fn queue_again(&mut self, author: PubKey, commit: Commit, replaces: &Vec<Mark>) -> Stored<()> {
        let body = match &commit.body {
            Body::Inline(bytes) => Ok(Some(bytes.clone())),
            Body::Object(object) => self.read_body(object, commit.kind)?,
        };
        let Ok(body) = body else {
            let reason = "damage to this home has lost a large change that was not yet sent";
            tracing::warn!("{reason}");
            return intents::note_abandoned(self.db, self.repo.row, reason, self.tx.now);
        };
        self.tx.has_queued = true;
        self.apply(Opened { id: commit.id(&author), author, commit, body }, Origin::Own, replaces)?;
        self.finish()
    }
}
