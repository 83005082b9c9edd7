//! Events as they were signed: the outbox, and those that wait for something.

use lofleet_wire::{Cursor, Digest, Event, Raw};

use super::repos::{self, Branch};
use super::{Db, Stored, blob, decode};

/// At most 16 MiB of events.
const PAGE_EVENTS: i64 = 64;

/// Why an event's commit cannot be judged yet.
#[derive(Clone, Copy)]
pub(crate) enum Awaited {
    Parent(Digest),
    Object(Digest),
}

impl Awaited {
    fn columns(self) -> (bool, Vec<u8>) {
        match self {
            Self::Parent(id) => (false, blob(&id)),
            Self::Object(id) => (true, blob(&id)),
        }
    }
}

pub(crate) struct NewEvent<'a> {
    pub(crate) event: &'a Raw<Event>,
    pub(crate) commit: Digest,
    pub(crate) in_log: bool,
    /// Whether it takes the place of another event with the same commit.
    pub(crate) replaces: bool,
}

pub(super) async fn upsert(db: &mut Db, repo: i64, to: &Branch, new: NewEvent<'_>) -> Stored<i64> {
    let sql = "INSERT INTO events (repo, branch, commit_id, in_log, is_whole, bytes)
               VALUES (?, ?, ?, ?, ?, ?)
               ON CONFLICT DO UPDATE SET
                   in_log = in_log OR excluded.in_log, bytes = iif(?, excluded.bytes, bytes)
               RETURNING row";
    let is_whole = !new.in_log || new.event.needs().is_empty();
    let upsert = sqlx::query_scalar(sql).bind(repo).bind(to.row).bind(blob(&new.commit));
    let upsert = upsert.bind(new.in_log).bind(is_whole).bind(&new.event.bytes()[..]);
    Ok(upsert.bind(new.replaces).fetch_one(db).await?)
}

pub(super) async fn get(db: &mut Db, row: i64) -> Stored<Raw<Event>> {
    let sql = "SELECT bytes FROM events WHERE row = ?";
    decode(sqlx::query_scalar(sql).bind(row).fetch_one(db).await?)
}

pub(super) async fn delete(db: &mut Db, row: i64) -> Stored<()> {
    sqlx::query("DELETE FROM events WHERE row = ?").bind(row).execute(db).await?;
    Ok(())
}

pub(super) async fn wait(db: &mut Db, branch: &Branch, row: i64, on: Awaited) -> Stored<()> {
    let sql = "INSERT OR REPLACE INTO waiting (event, branch, is_object, awaited)
               VALUES (?, ?, ?, ?)";
    let (is_object, id) = on.columns();
    sqlx::query(sql).bind(row).bind(branch.row).bind(is_object).bind(id).execute(db).await?;
    Ok(())
}

pub(super) async fn stop_waiting(db: &mut Db, row: i64) -> Stored<()> {
    sqlx::query("DELETE FROM waiting WHERE event = ?").bind(row).execute(db).await?;
    Ok(())
}

/// The events that waited for `arrived`, and no longer do.
pub(super) async fn wake(db: &mut Db, branch: &Branch, arrived: Awaited) -> Stored<Vec<i64>> {
    let sql = "DELETE FROM waiting WHERE branch = ? AND is_object = ? AND awaited = ?
               RETURNING event";
    let (is_object, id) = arrived.columns();
    Ok(sqlx::query_scalar(sql).bind(branch.row).bind(is_object).bind(id).fetch_all(db).await?)
}

/// The first event after row `after` that waits for an object, and that object.
pub(crate) async fn next_awaited_object(
    db: &mut Db,
    branch: &Branch,
    after: i64,
) -> Stored<Option<(i64, Digest)>> {
    let sql = "SELECT event, awaited FROM waiting WHERE branch = ? AND is_object = 1 AND event > ?
               ORDER BY event LIMIT 1";
    let row = sqlx::query_as(sql).bind(branch.row).bind(after).fetch_optional(db).await?;
    row.map(|(event, id)| Ok((event, decode(id)?))).transpose()
}

/// The next events after row `after` that the broker's log is not known to have.
pub(crate) async fn outbox(db: &mut Db, repo: i64, after: i64) -> Stored<Vec<(i64, Raw<Event>)>> {
    let sql = "SELECT row, bytes FROM events WHERE repo = ? AND NOT in_log AND row > ?
               ORDER BY row LIMIT ?";
    page(db, sql, repo, after).await
}

pub(crate) async fn outbox_length(db: &mut Db, repo: i64) -> Stored<u64> {
    let sql = "SELECT count(*) FROM events WHERE repo = ? AND NOT in_log";
    Ok(sqlx::query_scalar(sql).bind(repo).fetch_one(db).await?)
}

/// The next events after row `after` whose commits are valid and whose objects are not all here.
pub(crate) async fn not_whole(
    db: &mut Db,
    repo: i64,
    after: i64,
) -> Stored<Vec<(i64, Raw<Event>)>> {
    let sql = "SELECT row, bytes FROM events WHERE repo = ? AND NOT is_whole AND row > ?
                   AND EXISTS (SELECT 1 FROM commits WHERE branch = events.branch AND id = commit_id)
               ORDER BY row LIMIT ?";
    page(db, sql, repo, after).await
}

pub(crate) async fn mark_whole(db: &mut Db, row: i64) -> Stored<()> {
    sqlx::query("UPDATE events SET is_whole = 1 WHERE row = ?").bind(row).execute(db).await?;
    Ok(())
}

/// Forgets what the log had, so that all which its replay does not bring is sent again.
pub(crate) async fn forget_log(db: &mut Db, branch: &Branch) -> Stored<()> {
    let sql = "UPDATE events SET in_log = 0 WHERE branch = ?";
    sqlx::query(sql).bind(branch.row).execute(&mut *db).await?;
    repos::set_cursor(db, branch, &Cursor::START).await
}

async fn page(
    db: &mut Db,
    sql: &'static str,
    repo: i64,
    after: i64,
) -> Stored<Vec<(i64, Raw<Event>)>> {
    let rows = sqlx::query_as(sql).bind(repo).bind(after).bind(PAGE_EVENTS).fetch_all(db).await?;
    rows.into_iter().map(|(row, bytes)| Ok((row, decode(bytes)?))).collect()
}
