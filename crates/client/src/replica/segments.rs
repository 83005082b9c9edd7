//! A [`Segment`] is one topic: the root branch of an epoch, or another branch between two forks.

use lofleet_repo::{BranchKeys, Definition};
use lofleet_wire::{Digest, PERMANENT_GUARD, PubKey};
use rusqlite::{Params, params};

use super::{Db, Stored, W, blob};
use crate::StorageError;

/// The values of `segments.purpose`. Statements name the same numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Idle = 0,
    Root = 1,
    History = 2,
    Open = 3,
    Dropped = 4,
}

#[derive(Clone, Copy)]
pub(crate) struct Segment {
    pub(crate) row: i64,
    pub(crate) epoch: Digest,
    pub(crate) keys: BranchKeys,
}

fn select(db: &Db, filter: &str, values: impl Params) -> Stored<Vec<Segment>> {
    let rows = db.all(&format!("SELECT row, epoch, keys FROM segments WHERE {filter}"), values)?;
    Ok(rows.into_iter().map(|(row, W(epoch), W(keys))| Segment { row, epoch, keys }).collect())
}

pub(crate) fn all(db: &Db, repo: i64) -> Stored<Vec<Segment>> {
    select(db, "repo = ? ORDER BY row", [repo])
}

/// Those that are exchanged with brokers, root branches first.
pub(crate) fn followed(db: &Db, repo: i64) -> Stored<Vec<Segment>> {
    select(db, "repo = ? AND purpose BETWEEN 1 AND 3 ORDER BY purpose, row", [repo])
}

pub(crate) fn at(db: &Db, row: i64) -> Stored<Segment> {
    select(db, "row = ?", [row])?.pop().ok_or_else(missing)
}

/// `id` is that of its definition, or of a root branch's epoch.
pub(crate) fn find(db: &Db, repo: i64, id: &Digest) -> Stored<Option<Segment>> {
    Ok(select(db, "repo = ? AND id = ?", params![repo, blob(id)])?.pop())
}

pub(crate) fn definition(db: &Db, segment: &Segment) -> Stored<Definition> {
    let found = db.value::<W<_>>("SELECT definition FROM segments WHERE row = ?", [segment.row])?;
    Ok(found.ok_or_else(missing)?.0)
}

pub(crate) fn insert(
    db: &Db,
    repo: i64,
    epoch: &Digest,
    keys: &BranchKeys,
    definition: Option<&Definition>,
) -> Stored<()> {
    let sql = "INSERT OR IGNORE INTO segments
                   (repo, id, epoch, branch, purpose, guards, keys, definition)
               VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
    let purpose = if keys.is_root() { Purpose::Root } else { Purpose::Idle } as u8;
    let (id, guards) = (blob(&keys.definition.id), blob(&vec![PERMANENT_GUARD]));
    let (branch, definition) = (definition.map(|it| blob(&it.policy().id)), definition.map(blob));
    let values = params![repo, id, blob(epoch), branch, purpose, guards, blob(keys), definition];
    db.run(sql, values).map(drop)
}

pub(crate) fn set_purpose(db: &Db, segment: &Segment, purpose: Purpose, now: i64) -> Stored<()> {
    let sql = "UPDATE segments SET purpose = ?2, dropped = iif(?2 = 4, ?3, NULL)
               WHERE row = ?1 AND purpose != ?2";
    db.run(sql, params![segment.row, purpose as u8, now]).map(drop)
}

pub(crate) fn set_guards(db: &Db, segment: &Segment, guards: &Vec<PubKey>) -> Stored<()> {
    db.run("UPDATE segments SET guards = ? WHERE row = ?", params![blob(guards), segment.row])?;
    Ok(())
}

/// The segments whose commits make up a branch, from `tip` back to its start or its last
/// compaction. `None` while one is unknown.
pub(crate) fn line(db: &Db, repo: i64, tip: Segment) -> Stored<Option<Vec<(Segment, Definition)>>> {
    let mut line = vec![(tip, definition(db, &tip)?)];
    // Ids are hashes, so this ends.
    while let Some(id) = line.last().and_then(|(_, last)| last.lineage.previous) {
        match find(db, repo, &id)?.filter(|segment| !segment.keys.is_root()) {
            Some(segment) => line.push((segment, definition(db, &segment)?)),
            None => return Ok(None),
        }
    }
    Ok(Some(line))
}

fn missing() -> StorageError {
    StorageError::Damaged("a branch's keys are missing".into())
}
