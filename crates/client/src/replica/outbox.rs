//! What each broker has and lacks: cursors, the outbox, guards and retirements.
//!
//! A commit that this device made and has not sent is held back once its segment has ended, so it
//! never goes out under keys that a revoked member has.

use std::collections::BTreeMap;

use lofleet_wire::{Cursor, Event, PubKey, Raw};
use rusqlite::params;

use super::segments::{self, Segment};
use super::{Db, Stored, W};

/// A page ends at either bound.
const PAGE_EVENTS: usize = 512;
const PAGE_BYTES: usize = 4 * 1024 * 1024;

pub(crate) struct Outgoing {
    pub(crate) row: i64,
    pub(crate) event: Raw<Event>,
    /// Whether it announces a fork, and so must not overtake anything.
    pub(crate) is_fork: bool,
}

pub(crate) fn cursor(db: &Db, host: i64, segment: &Segment) -> Stored<Cursor> {
    let sql = "SELECT cursor FROM logs WHERE host = ? AND segment = ?";
    Ok(db.value::<W<_>>(sql, [host, segment.row])?.map_or(Cursor::START, |cursor| cursor.0))
}

pub(crate) fn set_cursor(db: &Db, host: i64, segment: &Segment, cursor: &Cursor) -> Stored<()> {
    let sql = "INSERT INTO logs (host, segment, cursor) VALUES (?, ?, ?)
               ON CONFLICT DO UPDATE SET cursor = excluded.cursor";
    db.run(sql, params![host, segment.row, super::blob(cursor)]).map(drop)
}

/// Forgets what a log had, so that all which its replay does not bring is sent again. The broker may
/// have lost any guard or retirement too.
pub(crate) fn forget_log(db: &Db, host: i64, segment: &Segment) -> Stored<()> {
    let sql = "INSERT OR IGNORE INTO outbox SELECT ?, row FROM commits WHERE segment = ?";
    db.run(sql, [host, segment.row])?;
    db.run("UPDATE logs SET guards = NULL, is_retired = 0 WHERE host = ?", [host])?;
    set_cursor(db, host, segment, &Cursor::START)
}

/// Notes that a broker's log has a commit before the stored cursor.
pub(crate) fn confirm(db: &Db, host: i64, commit: i64) -> Stored<()> {
    db.run("DELETE FROM outbox WHERE host = ? AND commit_row = ?", [host, commit])?;
    db.run("UPDATE commits SET exposure = 2 WHERE row = ? AND exposure < 2", [commit]).map(drop)
}

/// The next events after row `after` that a broker lacks and may have.
pub(crate) fn page(db: &Db, host: i64, after: i64) -> Stored<Vec<Outgoing>> {
    let sql = "SELECT commit_row, event, type = 5 FROM outbox
               CROSS JOIN commits ON commits.row = commit_row
               CROSS JOIN segments ON segments.row = segment
               WHERE host = ? AND commit_row > ?
                   AND (purpose = 3 OR (purpose IN (1, 2) AND exposure > 0))
               ORDER BY commit_row";
    let (mut page, mut bytes) = (Vec::new(), 0);
    db.scan(sql, [host, after], |(row, W(event), is_fork): (_, W<Raw<Event>>, _)| {
        bytes += event.bytes().len();
        page.push(Outgoing { row, event, is_fork });
        page.len() < PAGE_EVENTS && bytes < PAGE_BYTES
    })?;
    Ok(page)
}

/// How many of this device's commits are on no broker yet.
pub(crate) fn queued(db: &Db, repo: i64) -> Stored<u64> {
    let sql = "SELECT count(*) FROM segments
               CROSS JOIN commits INDEXED BY unshared ON segment = segments.row
               WHERE repo = ?1 AND exposure < 2 AND iif(exposure = 1, purpose BETWEEN 1 AND 3,
                   segment IN (SELECT segment FROM branches WHERE repo = ?1 AND name NOTNULL))";
    Ok(db.value::<i64>(sql, [repo])?.unwrap_or(0) as u64)
}

/// Whether a broker lacks a commit of this device that counts.
pub(crate) fn has_own(db: &Db, host: i64) -> Stored<bool> {
    let sql = "SELECT 1 FROM outbox CROSS JOIN commits ON commits.row = commit_row
               CROSS JOIN segments ON segments.row = segment
               WHERE host = ? AND is_own AND iif(exposure > 0, purpose BETWEEN 1 AND 3,
                   segment IN (SELECT segment FROM branches WHERE name NOTNULL))";
    Ok(db.value::<i64>(sql, [host])?.is_some())
}

/// The followed segments that this device has committed to.
pub(crate) fn written_segments(db: &Db, repo: i64) -> Stored<Vec<Segment>> {
    let sql = "SELECT row FROM segments WHERE repo = ? AND purpose BETWEEN 1 AND 3
               AND EXISTS (SELECT 1 FROM commits WHERE segment = segments.row AND is_own)";
    db.column(sql, [repo])?.into_iter().map(|row| segments::at(db, row)).collect()
}

/// The first event after row `after` whose objects are not all here. With `only_relayed`, it is one
/// that some broker lacks.
pub(crate) fn next_not_whole(
    db: &Db,
    repo: i64,
    after: i64,
    only_relayed: bool,
) -> Stored<Option<(i64, Raw<Event>)>> {
    let sql = "SELECT row, event FROM commits WHERE row = (
                   SELECT min((
                       SELECT row FROM commits AS c INDEXED BY not_whole
                       WHERE segment = segments.row AND NOT is_whole AND row > ?2 AND (NOT ?3 OR EXISTS (
                           SELECT 1 FROM hosts CROSS JOIN outbox ON host = hosts.row
                           WHERE repo = ?1 AND commit_row = c.row))
                       ORDER BY row LIMIT 1))
                   FROM segments WHERE repo = ?1 AND purpose BETWEEN 1 AND 3)";
    Ok(db.first(sql, params![repo, after, only_relayed])?.map(|(row, W(event))| (row, event)))
}

pub(crate) fn mark_whole(db: &Db, row: i64) -> Stored<()> {
    db.run("UPDATE commits SET is_whole = 1 WHERE row = ?", [row]).map(drop)
}

/// The guards that a broker is not known to have.
#[derive(Default)]
pub(crate) struct Unguarded {
    pub(crate) topics_by_key: BTreeMap<PubKey, Vec<PubKey>>,
    segments: Vec<(i64, Vec<PubKey>)>,
}

impl Unguarded {
    pub(crate) fn load(db: &Db, repo: i64, host: i64) -> Stored<Self> {
        let sql = "SELECT row, segments.guards FROM segments
                   LEFT JOIN logs ON segment = row AND host = ?
                   WHERE repo = ? AND purpose BETWEEN 1 AND 3 AND segments.guards IS NOT logs.guards";
        let mut all = Self::default();
        for (row, W(keys)) in db.all::<(_, W<Vec<PubKey>>)>(sql, [host, repo])? {
            let topic = segments::at(db, row)?.keys.topic;
            keys.iter().for_each(|&key| all.topics_by_key.entry(key).or_default().push(topic));
            all.segments.push((row, keys));
        }
        Ok(all)
    }

    pub(crate) fn mark_sent(&self, db: &Db, host: i64) -> Stored<()> {
        for (segment, keys) in &self.segments {
            let sql = "INSERT INTO logs (host, segment, guards) VALUES (?, ?, ?)
                       ON CONFLICT DO UPDATE SET guards = excluded.guards, is_retired = 0";
            db.run(sql, params![host, segment, super::blob(keys)])?;
        }
        Ok(())
    }
}

/// The segments that a compaction dropped and a broker may still have. There are none until both it
/// and this replica have all that replaces them.
pub(crate) fn unretired(db: &Db, repo: i64, host: i64) -> Stored<Vec<Segment>> {
    let sql = "SELECT row FROM segments LEFT JOIN logs ON segment = row AND host = ?1
               WHERE repo = ?2 AND purpose = 4 AND NOT coalesce(is_retired, 0) AND NOT EXISTS (
                   SELECT 1 FROM branches WHERE repo = ?2 AND name NOTNULL AND is_stale)";
    let rows = db.column(sql, [host, repo])?;
    if rows.is_empty() || !page(db, host, 0)?.is_empty() {
        return Ok(Vec::new());
    }
    rows.into_iter().map(|row| segments::at(db, row)).collect()
}

pub(crate) fn mark_retired(db: &Db, host: i64, segment: &Segment) -> Stored<()> {
    let sql = "INSERT INTO logs (host, segment, is_retired) VALUES (?, ?, 1)
               ON CONFLICT DO UPDATE SET is_retired = 1, guards = NULL";
    db.run(sql, [host, segment.row]).map(drop)
}
