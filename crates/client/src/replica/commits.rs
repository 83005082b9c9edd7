//! The commits that have been applied: a branch's history, heads and members.

use std::time::{Duration, UNIX_EPOCH};

use lofleet_repo::{MAX_PARENTS, Roster, SignedCommit};
use lofleet_wire::{Digest, PubKey, Ref};

use super::repos::Branch;
use super::{Db, Stored, blob, decode};
use crate::{Change, Position};

/// A page of changes ends at either bound.
const PAGE_CHANGES: i64 = 512;
const PAGE_BYTES: i64 = 4 * 1024 * 1024;

/// What a new commit builds on.
pub(crate) struct Tip {
    pub(crate) heads: Vec<Ref>,
    pub(crate) roster: Roster,
}

/// The roster after a commit, if it has been applied.
pub(super) async fn roster(db: &mut Db, branch: &Branch, id: &Digest) -> Stored<Option<Roster>> {
    let sql = "SELECT bytes FROM commits JOIN rosters ON roster = row WHERE branch = ? AND id = ?";
    let bytes = sqlx::query_scalar(sql).bind(branch.row).bind(blob(id)).fetch_optional(db).await?;
    bytes.map(decode).transpose()
}

pub(super) async fn insert(
    db: &mut Db,
    branch: &Branch,
    commit: &SignedCommit,
    roster: &Roster,
    ops: Option<&[u8]>,
) -> Stored<()> {
    let sql = "INSERT OR IGNORE INTO rosters (bytes) VALUES (?)";
    sqlx::query(sql).bind(blob(roster)).execute(&mut *db).await?;

    let sql = "INSERT INTO commits
                   (branch, id, key, author, seq, unix_millis, roster, parents, refs, ops)
               VALUES (?, ?, ?, ?, ?, ?, (SELECT row FROM rosters WHERE bytes = ?), ?, ?, ?)";
    let since_epoch = commit.time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let parents: Vec<_> = commit.parents().collect();
    sqlx::query(sql)
        .bind(branch.row)
        .bind(blob(&commit.reference.id))
        .bind(blob(&commit.reference.key))
        .bind(blob(&commit.content.author))
        .bind(commit.content.seq)
        .bind(i64::try_from(since_epoch.as_millis()).unwrap_or(i64::MAX))
        .bind(blob(roster))
        .bind(blob(&parents))
        .bind(blob(&commit.content.refs))
        .bind(ops)
        .execute(&mut *db)
        .await?;

    for parent in &parents {
        let sql = "DELETE FROM heads WHERE branch = ? AND id = ?";
        sqlx::query(sql).bind(branch.row).bind(blob(parent)).execute(&mut *db).await?;
    }
    let sql = "INSERT INTO heads (branch, id) VALUES (?, ?)";
    sqlx::query(sql).bind(branch.row).bind(blob(&commit.reference.id)).execute(db).await?;
    Ok(())
}

/// The newest heads, as many as one commit may follow. Later commits take in the rest.
pub(crate) async fn tip(db: &mut Db, branch: &Branch) -> Stored<Tip> {
    let sql = "SELECT id, key, bytes FROM heads CROSS JOIN commits USING (branch, id)
               JOIN rosters ON roster = row WHERE branch = ? ORDER BY +position DESC LIMIT ?";
    let rows = sqlx::query_as(sql).bind(branch.row).bind(MAX_PARENTS as i64).fetch_all(db).await?;
    let mut tip = Tip { heads: Vec::new(), roster: Roster::default() };
    for (id, key, roster) in rows {
        tip.heads.push(Ref { id: decode(id)?, key: decode(key)? });
        tip.roster.merge(&decode(roster)?);
    }
    Ok(tip)
}

pub(crate) async fn next_seq(db: &mut Db, branch: &Branch, author: &PubKey) -> Stored<u32> {
    let sql = "SELECT max(seq) FROM commits WHERE branch = ? AND author = ?";
    let select = sqlx::query_scalar(sql).bind(branch.row).bind(blob(author));
    let last: Option<u32> = select.fetch_one(db).await?;
    Ok(last.map_or(0, |last| last.saturating_add(1)))
}

pub(crate) async fn last_position(db: &mut Db, branch: &Branch) -> Stored<Position> {
    let sql = "SELECT coalesce(max(position), 0) FROM commits WHERE branch = ? AND ops IS NOT NULL";
    Ok(Position(sqlx::query_scalar(sql).bind(branch.row).fetch_one(db).await?))
}

/// The next page of transactions.
pub(crate) async fn changes(db: &mut Db, branch: &Branch, after: Position) -> Stored<Vec<Change>> {
    let sql = "SELECT position, id, author, unix_millis, parents, refs, ops FROM commits
               WHERE position IN (
                   SELECT position FROM (
                       SELECT position, sum(size) OVER (ORDER BY position) - size AS before FROM (
                           SELECT position, length(ops) + length(refs) AS size FROM commits
                           WHERE branch = ? AND ops IS NOT NULL AND position > ?
                           ORDER BY position LIMIT ?))
                   WHERE before < ?)
               ORDER BY position";
    let after = i64::try_from(after.0).unwrap_or(i64::MAX);
    let select = sqlx::query_as(sql).bind(branch.row).bind(after).bind(PAGE_CHANGES);
    let change = |(position, id, author, unix_millis, parents, refs, ops)| {
        Ok(Change {
            position: Position(position),
            id: decode(id)?,
            author: decode(author)?,
            time: UNIX_EPOCH + Duration::from_millis(unix_millis),
            parents: decode(parents)?,
            files: decode::<Vec<Ref>>(refs)?.iter().map(|file| file.id).collect(),
            ops: <Vec<u8>>::into(ops),
        })
    };
    select.bind(PAGE_BYTES).fetch_all(db).await?.into_iter().map(change).collect()
}
