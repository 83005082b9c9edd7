//! The applications' data as it is stored, whether or not it still counts.

use std::collections::HashSet;

use lofleet_repo::{Mark, Retained, from_unix_millis};
use lofleet_wire::{Digest, Timestamp};
use rusqlite::{Params, params};

use super::{Db, Stored, W, blob};
use crate::{Change, Position};

/// The values of `changes.kind`. Statements name the same numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Others = 0,
    Own = 1,
    Export = 2,
}

pub(super) fn insert(
    db: &Db,
    [segment, commit]: [i64; 2],
    kind: Kind,
    change: &Retained,
    parents: &Vec<Digest>,
) -> Stored<i64> {
    let Retained { id, author, unix_millis, expiry, attachments, ops } = change;
    let sql = "INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
    let (time, expiry) = (i64::try_from(*unix_millis).unwrap_or(i64::MAX), expiry.map(|it| it.0));
    let (id, author, parents, files) = (blob(id), blob(author), blob(parents), blob(attachments));
    db.insert(
        sql,
        params![segment, commit, kind as u8, id, author, time, expiry, parents, files, &ops[..]],
    )
}

/// Passes on the changes that `rest` selects, which must give a `position` and the table's columns.
pub(crate) fn scan(
    db: &Db,
    rest: &str,
    values: impl Params,
    mut take: impl FnMut(Change) -> bool,
) -> Stored<()> {
    let sql = format!(
        "SELECT position, id, author, time, expiry, parents, attachments, ops, kind = 1 {rest}"
    );
    type Row<A, B, C, D> = (i64, A, B, i64, Option<u32>, C, D, Vec<u8>, bool);
    db.scan(&sql, values, |row: Row<_, _, _, _>| {
        let (position, W(id), W(author), time, expiry, W(parents), W(attachments), ops, is_local) =
            row;
        let attachments: Vec<lofleet_repo::Attachment> = attachments;
        take(Change {
            position: Position(position as u64),
            id,
            author,
            is_local,
            time: from_unix_millis(time as u64),
            expires: expiry.map(|expiry| Timestamp(expiry).to_time()),
            parents,
            files: attachments.iter().map(|attachment| attachment.root.id).collect(),
            ops: ops.into(),
            attachments,
        })
    })
}

/// `filter` selects by the table's columns. Their positions mean nothing.
pub(crate) fn select(db: &Db, filter: &str, values: impl Params) -> Stored<Vec<Change>> {
    let rest = format!("FROM (SELECT 0 AS position, * FROM changes) WHERE {filter}");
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

pub(super) fn add_cover(db: &Db, segment: i64, marks: &Vec<Mark>) -> Stored<()> {
    db.run("INSERT INTO covers VALUES (?, ?)", params![segment, blob(marks)]).map(drop)
}

pub(crate) fn covered(db: &Db, segment: i64) -> Stored<HashSet<Mark>> {
    let parts = db.decoded::<Vec<Mark>>("SELECT marks FROM covers WHERE segment = ?", [segment])?;
    Ok(parts.into_iter().flatten().collect())
}
