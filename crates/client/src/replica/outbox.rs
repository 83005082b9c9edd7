//! What each broker has and lacks: cursors, and the outbox.

use lofleet_wire::limits::{MAX_DECISION_BYTES, MAX_DECISIONS_PER_REQUEST};
use lofleet_wire::{COMMITS, Cursor, DECISIONS, Event, PubKey, Raw};
use rusqlite::params;

use super::{Db, Stored, W, blob, held};

/// A page of commits ends at either bound.
pub(crate) const PAGE_EVENTS: usize = 512;
pub(crate) const PAGE_BYTES: usize = 4 * 1024 * 1024;

/// An event is passed on only while it holds a commit that counts.
const IS_DUE: &str =
    "EXISTS (SELECT 1 FROM commits WHERE commits.event = events.row AND counts AND dropped ISNULL)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Log {
    Decisions,
    Commits,
}

impl Log {
    pub(crate) const BOTH: [Self; 2] = [Self::Decisions, Self::Commits];

    pub(crate) fn topic(self) -> PubKey {
        [DECISIONS, COMMITS][self as usize]
    }

    fn column(self) -> &'static str {
        ["decisions", "commits"][self as usize]
    }
}

#[derive(Clone)]
pub(crate) struct Outgoing {
    pub(crate) row: i64,
    pub(crate) event: Raw<Event>,
}

pub(crate) fn cursor(db: &Db, host: i64, log: Log) -> Stored<Cursor> {
    let sql = format!("SELECT {} FROM hosts WHERE row = ?", log.column());
    Ok(db.value::<W<_>>(&sql, [host])?.map_or(Cursor::START, |cursor| cursor.0))
}

pub(crate) fn set_cursor(db: &Db, host: i64, log: Log, cursor: &Cursor) -> Stored<()> {
    let sql = format!("UPDATE hosts SET {} = ? WHERE row = ?", log.column());
    db.run(&sql, params![blob(cursor), host]).map(drop)
}

/// Forgets what a log had, so that all which its replay does not bring is sent again.
pub(crate) fn forget_log(db: &Db, host: i64, log: Log) -> Stored<()> {
    let sql = "INSERT OR REPLACE INTO outbox SELECT ?1, row FROM events
        WHERE repo = (SELECT repo FROM hosts WHERE row = ?1) AND (state = 0) = ?2";
    db.run(sql, params![host, log == Log::Decisions])?;
    db.run("UPDATE hosts SET has_inherited = 0 WHERE row = ?", [host])?;
    set_cursor(db, host, log, &Cursor::START)
}

/// Notes that a broker's log has an event before the stored cursor.
pub(crate) fn confirm(db: &Db, host: i64, event: i64) -> Stored<()> {
    db.run("DELETE FROM outbox WHERE host = ? AND event = ?", [host, event])?;
    mark_shared(db, event)
}

pub(crate) fn mark_shared(db: &Db, event: i64) -> Stored<()> {
    if db.run("UPDATE events SET is_shared = 1 WHERE row = ? AND NOT is_shared", [event])? > 0 {
        db.run("UPDATE commits SET unsent = NULL, body_key = NULL WHERE event = ?", [event])?;
    }
    Ok(())
}

/// Has it sent to every broker once more.
pub(crate) fn refill(db: &Db, repo: i64, event: i64) -> Stored<()> {
    db.run("UPDATE events SET is_refilled = 1 WHERE row = ?", [event])?;
    let sql = "INSERT OR REPLACE INTO outbox SELECT row, ? FROM hosts WHERE repo = ?";
    db.run(sql, [event, repo]).map(drop)
}

/// As many of these as one request takes.
pub(crate) fn request_of(decisions: Vec<(i64, Raw<Event>)>) -> Vec<Outgoing> {
    let mut bytes = 0;
    let fits = |(_, event): &(_, Raw<Event>)| {
        bytes += event.bytes().len();
        bytes <= MAX_DECISION_BYTES
    };
    decisions.into_iter().take_while(fits).map(|(row, event)| Outgoing { row, event }).collect()
}

/// The next decisions that a broker lacks.
pub(crate) fn decisions(db: &Db, host: i64) -> Stored<Vec<Outgoing>> {
    let sql = "SELECT row, bytes FROM outbox CROSS JOIN events ON row = event
        WHERE host = ? AND state = 0 ORDER BY event LIMIT ?";
    let rows = db.all(sql, [host, MAX_DECISIONS_PER_REQUEST as i64])?;
    Ok(request_of(rows.into_iter().map(|(row, W(event))| (row, event)).collect()))
}

/// The next events of commits after row `after` that a broker lacks.
pub(crate) fn commits(db: &Db, host: i64, after: i64) -> Stored<Vec<Outgoing>> {
    let sql = format!(
        "SELECT row, bytes FROM outbox CROSS JOIN events ON row = outbox.event
        WHERE host = ? AND outbox.event > ? AND {IS_DUE} ORDER BY outbox.event"
    );
    let (mut page, mut bytes) = (Vec::new(), 0);
    db.scan(&sql, [host, after], |(row, W(event)): (_, W<Raw<Event>>)| {
        bytes += event.bytes().len();
        page.push(Outgoing { row, event });
        page.len() < PAGE_EVENTS && bytes < PAGE_BYTES
    })?;
    Ok(page)
}

/// Whether a broker lacks anything that it should be sent.
pub(crate) fn has_due(db: &Db, host: i64) -> Stored<bool> {
    let sql = format!(
        "SELECT 1 FROM outbox CROSS JOIN events ON events.row = outbox.event JOIN hosts ON hosts.row = host
        WHERE host = ? AND (state = 0 OR (usage = 0 AND {IS_DUE}))"
    );
    Ok(db.value::<i64>(&sql, [host])?.is_some())
}

/// How many of this device's files are still to follow their commits.
pub(crate) fn held(db: &Db, repo: i64) -> Stored<u64> {
    Ok(db.value::<i64>(&format!("SELECT count(*) FROM ({})", held::OWED), [repo])?.unwrap_or(0)
        as u64)
}

/// How many of this device's commits and decisions are on no broker yet.
pub(crate) fn queued(db: &Db, repo: i64) -> Stored<u64> {
    let sql = "SELECT (SELECT count(*) FROM commits INDEXED BY unsent_commits
            WHERE repo = ?1 AND unsent NOTNULL AND counts AND dropped ISNULL)
        + (SELECT count(*) FROM events INDEXED BY unshared_events
            WHERE repo = ?1 AND NOT is_shared AND state = 0)
        + (SELECT count(*) FROM parked WHERE repo = ?1)
        + (SELECT count(*) FROM intents WHERE repo = ?1)";
    Ok(db.value::<i64>(sql, [repo])?.unwrap_or(0) as u64)
}

/// Whether a broker lacks a decision, a commit of this device that counts, or a file that is here.
pub(crate) fn has_own(db: &Db, repo: i64, host: i64) -> Stored<bool> {
    let sql = "SELECT 1 FROM outbox CROSS JOIN events ON row = outbox.event WHERE host = ?
        AND (state = 0 OR EXISTS (SELECT 1 FROM commits
            WHERE commits.event = events.row AND is_own AND counts AND dropped ISNULL))";
    Ok(queued(db, repo)? > 0
        || !held::to_supply(db, repo, host)?.is_empty()
        || db.value::<i64>(sql, [host])?.is_some())
}
