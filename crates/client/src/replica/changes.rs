//! The applications' data as it is stored, whether or not it still counts.

use lofleet_repo::{Attachment, Retained, from_unix_millis};
use lofleet_wire::{Digest, Mark, Timestamp};
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ToSqlOutput, ValueRef};
use rusqlite::{Params, ToSql, params};

use super::{Db, Stored, W, blob};
use crate::{Change, Position};

/// The values of `changes.source`, which the schema explains. Statements name the same numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Commit,
    Export,
    Retained,
    Base,
    Owed,
    Former,
    StandIn,
    RetainedStandIn,
}

impl Source {
    pub(crate) fn is_stand_in(self) -> bool {
        matches!(self, Self::StandIn | Self::RetainedStandIn)
    }
}

impl ToSql for Source {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok((*self as u8).into())
    }
}

impl FromSql for Source {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        use Source::*;
        let number = u8::column_result(value)?;
        let found = [Commit, Export, Retained, Base, Owed, Former, StandIn, RetainedStandIn]
            .get(usize::from(number))
            .copied();
        found.ok_or(FromSqlError::OutOfRange(number.into()))
    }
}

/// A change, less its content.
pub(crate) struct Entry {
    pub(crate) row: i64,
    pub(crate) branch: Digest,
    pub(crate) source: Source,
    pub(crate) commit: Option<i64>,
    pub(crate) mark: Mark,
    pub(crate) is_summary: bool,
    pub(crate) is_dropped: bool,
}

/// In the order in which they were stored.
pub(crate) fn entries(db: &Db, repo: i64) -> Stored<Vec<Entry>> {
    let sql =
        "SELECT row, branch, source, commit_row, mark, is_summary, dropped NOTNULL FROM changes
        WHERE repo = ? ORDER BY row";
    let entry = |(row, W(branch), source, commit, mark, is_summary, is_dropped)| Entry {
        row,
        branch,
        source,
        commit,
        mark,
        is_summary,
        is_dropped,
    };
    Ok(db.all(sql, [repo])?.into_iter().map(entry).collect())
}

/// `commit` is the row of the one that holds it, whether this device made that, and its parents.
pub(crate) fn insert(
    db: &Db,
    repo: i64,
    source: Source,
    commit: Option<(i64, bool, &Vec<Digest>)>,
    change: &Retained,
) -> Stored<i64> {
    let Retained { branch, id, mark, is_summary, author, unix_millis, expiry, attachments, ops } =
        change;
    let sql = "INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
    let values = params![
        repo,
        blob(branch),
        source,
        commit.map(|it| it.0),
        commit.is_some_and(|it| it.1),
        is_summary,
        mark,
        blob(id),
        blob(author),
        i64::try_from(*unix_millis).unwrap_or(i64::MAX),
        expiry.map(|it| it.0),
        blob(commit.map_or(&Vec::new(), |it| it.2)),
        blob(attachments),
        &ops[..],
    ];
    db.insert(sql, values)
}

/// Passes on the changes that `rest` selects, which must give a `position` and the table's columns.
pub(crate) fn scan(
    db: &Db,
    rest: &str,
    values: impl Params,
    mut take: impl FnMut(Change) -> bool,
) -> Stored<()> {
    let sql = format!(
        "SELECT position, changes.branch, mark, id, author, time, expiry, parents, attachments, ops,
        is_own, source IN (2, 3, 7) {rest}"
    );
    type Row<A, B, C, D> = (i64, W<A>, Mark, W<A>, B, i64, Option<u32>, C, D, Vec<u8>, bool, bool);
    db.scan(&sql, values, |row: Row<_, _, _, W<Vec<Attachment>>>| {
        let (
            position,
            W(branch),
            mark,
            W(id),
            W(author),
            time,
            expiry,
            W(parents),
            files,
            ops,
            is_local,
            is_retained,
        ) = row;
        take(Change {
            position: Position(position as u64),
            id,
            author,
            is_local,
            is_retained,
            time: from_unix_millis(time as u64),
            expires: expiry.map(|expiry| Timestamp(expiry).to_time()),
            parents,
            files: files.0.iter().map(|attachment| attachment.root.id).collect(),
            ops: ops.into(),
            attachments: files.0,
            branch,
            mark,
            is_excerpt: false,
        })
    })
}

/// `filter` selects by the table's columns. Their positions mean nothing.
pub(crate) fn select(db: &Db, filter: &str, values: impl Params) -> Stored<Vec<Change>> {
    let rest = format!("FROM (SELECT 0 AS position, * FROM changes) AS changes WHERE {filter}");
    let mut all = Vec::new();
    scan(db, &rest, values, |change| {
        all.push(change);
        true
    })?;
    Ok(all)
}

pub(crate) fn get(db: &Db, row: i64) -> Stored<Option<Change>> {
    Ok(select(db, "row = ?", [row])?.pop())
}

/// Equal for a change and any copy of it that says the same.
pub(crate) fn essence(db: &Db, row: i64) -> Stored<Option<Digest>> {
    Ok(get(db, row)?.map(|change| Digest::of(&blob(&change.into_retained()))))
}
