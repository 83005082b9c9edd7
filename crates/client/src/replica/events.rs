//! The events of a repository's two logs, as they came or were sealed here.

use lofleet_wire::{Digest, Event, KeyId, Raw};
use rusqlite::params;

use super::{Db, Stored, W, blob};

/// What has become of an event. Statements name the same numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    Decision,
    Opened,
    Junk,
    /// Also for the name of its signer.
    AwaitsKey(KeyId),
    AwaitsObject(Digest),
    AwaitsParent(Digest),
}

impl State {
    fn columns(self) -> (u8, Option<Vec<u8>>) {
        match self {
            Self::Decision => (0, None),
            Self::Opened => (1, None),
            Self::Junk => (2, None),
            Self::AwaitsKey(key) => (3, Some(blob(&key))),
            Self::AwaitsObject(id) => (4, Some(blob(&id))),
            Self::AwaitsParent(id) => (5, Some(blob(&id))),
        }
    }
}

pub(crate) fn find(db: &Db, repo: i64, id: &Digest) -> Stored<Option<i64>> {
    db.value("SELECT row FROM events WHERE id = ? AND repo = ?", params![blob(id), repo])
}

pub(crate) fn get(db: &Db, row: i64) -> Stored<Option<Raw<Event>>> {
    Ok(db.value::<W<_>>("SELECT bytes FROM events WHERE row = ?", [row])?.map(|it| it.0))
}

/// Queues it for every broker but the host that it came `from`. With none, this device made it.
pub(crate) fn insert(
    db: &Db,
    repo: i64,
    event: &Raw<Event>,
    state: State,
    from: Option<i64>,
) -> Stored<i64> {
    let sql = "INSERT INTO events (repo, id, state, awaited, is_shared, is_whole, bytes)
        VALUES (?, ?, ?, ?, ?, ?, ?)";
    let ((state, awaited), id) = (state.columns(), blob(&event.id()));
    let (is_whole, bytes) = (event.needs().is_empty(), &event.bytes()[..]);
    let row = db.insert(sql, params![repo, id, state, awaited, from.is_some(), is_whole, bytes])?;
    let sql =
        "INSERT INTO outbox (host, event) SELECT row, ? FROM hosts WHERE repo = ? AND row IS NOT ?";
    db.run(sql, params![row, repo, from]).map(|_| row)
}

pub(crate) fn set_state(db: &Db, row: i64, state: State) -> Stored<()> {
    let (state, awaited) = state.columns();
    db.run("UPDATE events SET state = ?, awaited = ? WHERE row = ?", params![state, awaited, row])?;
    Ok(())
}

pub(crate) fn set_opened(db: &Db, row: i64, commits: &Vec<Digest>) -> Stored<()> {
    let sql = "UPDATE events SET state = 1, awaited = NULL, commits = ? WHERE row = ?";
    db.run(sql, params![blob(commits), row]).map(drop)
}

/// The decisions after a row, with their rows.
pub(crate) fn decisions(
    db: &Db,
    repo: i64,
    after: i64,
    most: usize,
) -> Stored<Vec<(i64, Raw<Event>)>> {
    let sql = "SELECT row, bytes FROM events
        WHERE repo = ? AND state = 0 AND awaited ISNULL AND row > ? ORDER BY row LIMIT ?";
    let rows = db.all(sql, [repo, after, most.try_into().unwrap_or(-1)])?;
    Ok(rows.into_iter().map(|(row, W(event))| (row, event)).collect())
}

pub(crate) fn waiting_for(db: &Db, repo: i64, arrived: State) -> Stored<Vec<i64>> {
    let (state, awaited) = arrived.columns();
    let sql = "SELECT row FROM events WHERE repo = ? AND state = ? AND awaited = ?";
    db.column(sql, params![repo, state, awaited])
}

pub(crate) fn awaited_keys(db: &Db, repo: i64) -> Stored<Vec<KeyId>> {
    db.decoded("SELECT DISTINCT awaited FROM events WHERE repo = ? AND state = 3", [repo])
}

pub(crate) fn awaited_objects(db: &Db, repo: i64) -> Stored<Vec<Digest>> {
    db.decoded("SELECT DISTINCT awaited FROM events WHERE repo = ? AND state = 4", [repo])
}

pub(crate) fn awaited_parents(db: &Db, repo: i64) -> Stored<Vec<Digest>> {
    db.decoded("SELECT DISTINCT awaited FROM events WHERE repo = ? AND state = 5", [repo])
}

/// How many events wait for a key, and how many for an object or a parent.
pub(crate) fn count_waiting(db: &Db, repo: i64) -> Stored<(u64, u64)> {
    let sql = "SELECT count(*) FILTER (WHERE state = 3), count(*) FILTER (WHERE state > 3)
        FROM events WHERE repo = ? AND state >= 3";
    let (keys, others) = db.first::<(i64, i64)>(sql, [repo])?.unwrap_or_default();
    Ok((keys as u64, others as u64))
}

/// The first event after row `after` that counts and whose objects are not all here. With
/// `only_relayed`, it is one that some broker in use lacks.
pub(crate) fn next_not_whole(
    db: &Db,
    repo: i64,
    after: i64,
    only_relayed: bool,
) -> Stored<Option<(i64, Raw<Event>)>> {
    let sql = "SELECT row, bytes FROM events INDEXED BY partial_events
        WHERE repo = ?1 AND NOT is_whole AND row > ?2
        AND EXISTS (SELECT 1 FROM commits WHERE event = events.row AND counts AND dropped ISNULL)
        AND (NOT ?3 OR EXISTS (
            SELECT 1 FROM outbox JOIN hosts ON hosts.row = host WHERE event = events.row AND usage = 0))
        ORDER BY row LIMIT 1";
    Ok(db.first(sql, params![repo, after, only_relayed])?.map(|(row, W(event))| (row, event)))
}

pub(crate) fn mark_whole(db: &Db, row: i64) -> Stored<()> {
    db.run("UPDATE events SET is_whole = 1 WHERE row = ?", [row]).map(drop)
}

/// For an event of this device that no broker has had, whether it is a part of a compaction.
pub(crate) fn is_unsent_part(db: &Db, row: i64) -> Stored<Option<bool>> {
    let sql = "SELECT row IN (SELECT commit_row FROM parts) FROM commits WHERE event = ? AND unsent NOTNULL";
    db.value(sql, [row])
}

pub(crate) fn count_commits(db: &Db, row: i64) -> Stored<u64> {
    Ok(db.value::<i64>("SELECT count(*) FROM commits WHERE event = ?", [row])?.unwrap_or(0) as u64)
}
