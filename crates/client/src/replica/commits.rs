//! The commits that have been applied, as a graph: heads, ancestors and acknowledgements.

use std::collections::{BTreeSet, HashSet};

use lofleet_repo::{MAX_PARENTS, Roster};
use lofleet_wire::{CommitType, Digest, PubKey, Ref, Timestamp};
use rusqlite::params;

use super::segments::Segment;
use super::{Db, Stored, W, blob};
use crate::StorageError;

/// Beyond this, a fork leaves out heads of those who have the most.
const MAX_FINAL_HEADS: i64 = 4096;

/// The values of `commits.exposure`. Statements name the same numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Exposure {
    Held = 0,
    Released = 1,
    Shared = 2,
}

#[derive(Clone, Copy)]
pub(crate) struct Applied {
    pub(crate) row: i64,
    pub(crate) roster: i64,
    pub(crate) expiry: Option<Timestamp>,
}

pub(crate) struct Head {
    pub(crate) reference: Ref,
    pub(crate) expiry: Option<Timestamp>,
    pub(crate) is_snapshot: bool,
}

/// What a new commit builds on.
pub(crate) struct Tip {
    pub(crate) heads: Vec<Head>,
    pub(crate) roster: Roster,
}

pub(crate) fn find(db: &Db, segment: &Segment, id: &Digest) -> Stored<Option<Applied>> {
    let sql = "SELECT row, roster, expiry FROM commits WHERE id = ? AND segment = ?";
    let found = db.first::<(_, _, Option<u32>)>(sql, params![blob(id), segment.row])?;
    Ok(found.map(|(row, roster, expiry)| Applied { row, roster, expiry: expiry.map(Timestamp) }))
}

pub(super) fn roster(db: &Db, row: i64) -> Stored<Roster> {
    let roster = db.value::<W<_>>("SELECT bytes FROM rosters WHERE row = ?", [row])?;
    Ok(roster.ok_or_else(|| StorageError::Damaged("a list of members is missing".into()))?.0)
}

pub(super) fn keep_roster(db: &Db, roster: &Roster) -> Stored<i64> {
    let bytes = blob(roster);
    match db.value("SELECT row FROM rosters WHERE bytes = ?", [&bytes])? {
        Some(row) => Ok(row),
        None => db.insert("INSERT INTO rosters (bytes) VALUES (?)", [bytes]),
    }
}

fn merged(db: &Db, rows: BTreeSet<i64>) -> Stored<Option<Roster>> {
    let mut all: Option<Roster> = None;
    for row in rows {
        let next = roster(db, row)?;
        all.get_or_insert_with(|| next.clone()).merge(&next);
    }
    Ok(all)
}

/// The roster after every commit. `None` until the segment has started.
pub(crate) fn whole_roster(db: &Db, segment: &Segment) -> Stored<Option<Roster>> {
    let sql = "SELECT roster FROM heads CROSS JOIN commits ON row = commit_row
               WHERE heads.segment = ?";
    merged(db, db.column(sql, [segment.row])?.into_iter().collect())
}

/// As many heads as one commit may follow; later commits take in the rest. Those that know the most
/// members go first, so a flood of backdated heads locks nobody out.
pub(crate) fn tip(db: &Db, segment: &Segment) -> Stored<Option<Tip>> {
    let sql = "SELECT id, key, expiry, type, roster FROM heads
               CROSS JOIN commits ON commits.row = commit_row
               CROSS JOIN rosters ON rosters.row = roster
               WHERE heads.segment = ? ORDER BY length(bytes) DESC, commit_row DESC LIMIT ?";
    let (mut heads, mut rosters) = (Vec::new(), BTreeSet::new());
    for row in db.all::<(_, _, Option<u32>, u8, _)>(sql, [segment.row, MAX_PARENTS as i64])? {
        let (W(id), W(key), expiry, kind, roster) = row;
        let (expiry, is_snapshot) = (expiry.map(Timestamp), kind == CommitType::Snapshot as u8);
        heads.push(Head { reference: Ref { id, key }, expiry, is_snapshot });
        rosters.insert(roster);
    }
    Ok(merged(db, rosters)?.map(|roster| Tip { heads, roster }))
}

/// The row and the sequence number of this device's latest commit.
pub(crate) fn last_own(db: &Db, segment: &Segment) -> Stored<Option<(i64, u32)>> {
    let sql = "SELECT row, seq FROM commits INDEXED BY own_commits WHERE segment = ? AND is_own
               ORDER BY row DESC LIMIT 1";
    db.first(sql, [segment.row])
}

/// The heads that a fork names. They leave out what this device has not sent yet, which is then
/// committed again under the new keys.
pub(crate) fn final_heads(db: &Db, segment: &Segment) -> Stored<Vec<Digest>> {
    let sql = "SELECT id FROM heads CROSS JOIN commits ON row = commit_row WHERE heads.segment = ?
               ORDER BY count(*) OVER (PARTITION BY user), row LIMIT ?";
    let mut heads = BTreeSet::from_iter(db.decoded::<Digest>(sql, [segment.row, MAX_FINAL_HEADS])?);
    let sql = "SELECT id, parents FROM commits INDEXED BY unshared
               WHERE segment = ? AND exposure < 2 AND exposure = 0 ORDER BY row DESC";
    for (W(id), W(parents)) in db.all::<(_, W<Vec<Digest>>)>(sql, [segment.row])? {
        heads.remove(&id);
        heads.extend(parents);
    }
    Ok(heads.into_iter().collect())
}

/// The rows of `heads` and of all their ancestors.
pub(super) fn ancestry(db: &Db, segment: &Segment, heads: &[Digest]) -> Stored<HashSet<i64>> {
    let (mut wanted, mut rows) = (HashSet::<Digest>::from_iter(heads.to_vec()), HashSet::new());
    let sql = "SELECT row, id, parents FROM commits WHERE segment = ? ORDER BY row DESC";
    db.scan(sql, [segment.row], |(row, W(id), W(parents)): (i64, _, W<Vec<Digest>>)| {
        if wanted.remove(&id) {
            rows.insert(row);
            wanted.extend(parents);
        }
        !wanted.is_empty()
    })?;
    Ok(rows)
}

/// The other members who have made a commit that follows the one at `row`, up to `enough` of them.
/// `tip` is the segment that its branch now ends with, where every commit follows it.
pub(crate) fn acknowledgers(
    db: &Db,
    row: i64,
    tip: &Segment,
    enough: usize,
) -> Stored<Vec<PubKey>> {
    let sql = "SELECT segment, id, user FROM commits WHERE row = ?";
    let Some((segment, W(id), W(author))) = db.first::<(i64, W<Digest>, _)>(sql, [row])? else {
        return Ok(Vec::new());
    };
    let (mut followers, mut users) = (HashSet::from([id]), BTreeSet::new());
    let sql = "SELECT segment, id, user, parents FROM commits
               WHERE segment IN (?1, ?2) AND iif(segment = ?1, row > ?3, 1) ORDER BY row";
    db.scan(
        sql,
        [segment, tip.row, row],
        |(of, W(id), W(user), W(parents)): (i64, _, _, W<Vec<_>>)| {
            if of != segment || parents.iter().any(|parent| followers.contains(parent)) {
                followers.insert(id);
                users.extend(Some(user).filter(|user| ![author, tip.keys.id].contains(user)));
            }
            users.len() < enough
        },
    )?;
    Ok(users.into_iter().collect())
}
