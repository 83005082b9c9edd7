//! Files that have not gone with their commits: this device's own, and those that a broker says it lacks.

use std::collections::HashSet;

use lofleet_wire::{Digest, Timestamp};
use rusqlite::params;

use super::{Db, Stored, W, blob};
use crate::Hold;

/// The values of `held.reason`, by their place here. Statements name the same numbers.
const REASONS: [Hold; 5] =
    [Hold::NoRoom, Hold::Damaged, Hold::Expired, Hold::Shelved, Hold::Cancelled];

/// Those that are still to be sent.
pub(super) const OWED: &str = "SELECT id FROM held WHERE repo = ?1 AND reason < 2";
const GIVEN_UP: &str = "SELECT id FROM held WHERE repo = ?1 AND reason > 2";

pub(crate) fn all(db: &Db, repo: i64) -> Stored<Vec<(Digest, Hold)>> {
    let rows = db.all("SELECT id, reason FROM held WHERE repo = ?", [repo])?.into_iter();
    Ok(rows
        .filter_map(|(W(id), reason): (_, u8)| Some((id, *REASONS.get(usize::from(reason))?)))
        .collect())
}

pub(crate) fn set(
    db: &Db,
    repo: i64,
    id: &Digest,
    hold: Hold,
    expiry: Option<Timestamp>,
) -> Stored<()> {
    let sql =
        "INSERT INTO held VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE SET reason = excluded.reason
        WHERE reason != excluded.reason";
    db.run(sql, params![repo, blob(id), hold as u8, expiry.map(|it| it.0)]).map(drop)
}

/// Changes the reason of one that is still to be sent, if there is such a one.
pub(crate) fn update(db: &Db, repo: i64, id: &Digest, hold: Hold) -> Stored<()> {
    let sql =
        "UPDATE held SET reason = ?1 WHERE repo = ?2 AND id = ?3 AND reason < 2 AND reason != ?1";
    db.run(sql, params![hold as u8, repo, blob(id)]).map(drop)
}

pub(crate) fn expire(db: &Db, repo: i64, now: Timestamp) -> Stored<()> {
    let sql = "UPDATE held SET reason = 2 WHERE repo = ? AND reason < 2 AND expiry <= ?";
    db.run(sql, params![repo, now.0]).map(drop)
}

pub(crate) fn remove(db: &Db, repo: i64, id: &Digest) -> Stored<()> {
    db.run("DELETE FROM held WHERE repo = ? AND id = ?", params![repo, blob(id)]).map(drop)
}

pub(crate) fn given_up(db: &Db, repo: i64) -> Stored<HashSet<Digest>> {
    Ok(db.decoded(GIVEN_UP, [repo])?.into_iter().collect())
}

/// Notes that a broker has the whole of an object.
pub(crate) fn mark_supplied(db: &Db, repo: i64, host: i64, id: &Digest) -> Stored<()> {
    remove(db, repo, id)?;
    db.run("DELETE FROM lacking WHERE host = ? AND id = ?", params![host, blob(id)]).map(drop)
}

pub(crate) fn lacking(db: &Db, host: i64) -> Stored<HashSet<Digest>> {
    Ok(db.decoded("SELECT id FROM lacking WHERE host = ?", [host])?.into_iter().collect())
}

pub(crate) fn add_lacking(db: &Db, host: i64, id: &Digest) -> Stored<()> {
    db.run("INSERT OR IGNORE INTO lacking VALUES (?, ?)", params![host, blob(id)]).map(drop)
}

pub(crate) fn set_lacking(db: &Db, host: i64, ids: &HashSet<Digest>) -> Stored<()> {
    db.run("DELETE FROM lacking WHERE host = ?", [host])?;
    ids.iter().try_for_each(|id| add_lacking(db, host, id))
}

/// What this device may be able to give a broker after its commits.
pub(crate) fn to_supply(db: &Db, repo: i64, host: i64) -> Stored<Vec<Digest>> {
    let sql = format!(
        "{OWED} UNION SELECT id FROM lacking WHERE host = ?2 AND id NOT IN ({GIVEN_UP})
        AND EXISTS (SELECT 1 FROM blocks WHERE repo = ?1 AND id = lacking.id)"
    );
    db.decoded(&sql, [repo, host])
}

/// What one broker in use lacks, and this one has not said that it does.
pub(crate) fn to_relay(db: &Db, repo: i64, from: i64) -> Stored<Vec<Digest>> {
    let sql = "SELECT id FROM lacking JOIN hosts ON row = host WHERE repo = ?1 AND usage = 0
        EXCEPT SELECT id FROM lacking WHERE host = ?2";
    db.decoded(sql, [repo, from])
}

/// The objects that some broker in use lacks.
pub(crate) fn absent(db: &Db, repo: i64) -> Stored<HashSet<Digest>> {
    let sql = "SELECT id FROM held WHERE repo = ?1 UNION
        SELECT id FROM lacking JOIN hosts ON row = host WHERE repo = ?1 AND usage = 0";
    Ok(db.decoded(sql, [repo])?.into_iter().collect())
}

/// Has each broker let go of a block that an interrupted upload may have left there.
pub(crate) fn add_stray(db: &Db, repo: i64, id: &Digest) -> Stored<()> {
    let sql = "INSERT OR IGNORE INTO strays SELECT row, ? FROM hosts WHERE repo = ?";
    db.run(sql, params![blob(id), repo]).map(drop)
}

pub(crate) fn strays(db: &Db, host: i64, most: usize) -> Stored<Vec<Digest>> {
    db.decoded("SELECT id FROM strays WHERE host = ? LIMIT ?", [host, most as i64])
}

pub(crate) fn remove_stray(db: &Db, host: i64, id: &Digest) -> Stored<()> {
    db.run("DELETE FROM strays WHERE host = ? AND id = ?", params![host, blob(id)]).map(drop)
}
