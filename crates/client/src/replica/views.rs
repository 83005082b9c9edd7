//! A branch's [`View`]: the changes that count, in the order in which this replica learned of them.
//!
//! A view grows at its end. When it loses a change, it starts over at a later position.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use lofleet_repo::Policies;
use lofleet_wire::{Digest, Timestamp};
use rusqlite::params;

use super::changes::{self, essence};
use super::{Db, Stored, W, blob};
use crate::{Changes, Position};

/// A page of changes ends at either bound.
const PAGE_CHANGES: usize = 4096;
const PAGE_BYTES: usize = 4 * 1024 * 1024;

#[derive(Clone)]
pub(crate) struct View {
    pub(crate) row: i64,
    pub(crate) id: Digest,
    pub(crate) name: String,
    start: i64,
    pub(crate) end: i64,
}

/// Those that have not been removed, by name.
pub(crate) fn all(db: &Db, repo: i64) -> Stored<Vec<View>> {
    let sql = "SELECT row, id, name, start, end FROM branches
        WHERE repo = ? AND name NOTNULL ORDER BY name, id";
    let view = |(row, W(id), name, start, end)| View { row, id, name, start, end };
    Ok(db.all(sql, [repo])?.into_iter().map(view).collect())
}

pub(crate) fn find(db: &Db, repo: i64, id: &Digest) -> Stored<Option<View>> {
    let sql =
        "SELECT row, name, start, end FROM branches WHERE repo = ? AND id = ? AND name NOTNULL";
    let view = |(row, name, start, end)| View { row, id: *id, name, start, end };
    Ok(db.first(sql, params![repo, blob(id)])?.map(view))
}

/// Says which branches there are.
pub(crate) fn name(db: &Db, repo: i64, policies: &Policies) -> Stored<()> {
    db.run("UPDATE branches SET name = NULL WHERE repo = ?", [repo])?;
    for (id, policy) in policies.iter() {
        let sql = "INSERT INTO branches (repo, id, name) VALUES (?, ?, ?)
            ON CONFLICT DO UPDATE SET name = excluded.name";
        db.run(sql, params![repo, blob(id), policy.name])?;
    }
    Ok(())
}

impl View {
    pub(crate) fn push(&mut self, db: &Db, change: i64) -> Stored<()> {
        self.end += 1;
        db.run("INSERT INTO views VALUES (?, ?, ?)", [self.row, self.end, change])?;
        db.run("UPDATE branches SET end = ? WHERE row = ?", [self.end, self.row]).map(drop)
    }

    pub(crate) fn start_over(&mut self, db: &Db) -> Stored<()> {
        db.run("DELETE FROM views WHERE branch = ?", [self.row])?;
        self.end += 1;
        let sql = "UPDATE branches SET start = ?1, end = ?1 WHERE row = ?2";
        db.run(sql, [self.end, self.row]).map(drop)
    }

    /// Makes the view hold `rows`, and says whether that changed it. A change that gives way to a copy
    /// of itself keeps its position.
    pub(crate) fn rebuild(mut self, db: &Db, mut rows: Vec<i64>) -> Stored<bool> {
        let sql = "SELECT position, change FROM views JOIN changes ON row = change WHERE views.branch = ?";
        let (shown, wanted) =
            (db.all::<(i64, i64)>(sql, [self.row])?, HashSet::<i64>::from_iter(rows.clone()));
        let (kept, gone): (Vec<_>, Vec<_>) =
            shown.into_iter().partition(|it| wanted.contains(&it.1));
        let mut taken: HashSet<_> = kept.into_iter().map(|(_, change)| change).collect();
        let (mut copies, end) = (HashMap::new(), self.end);
        for &row in rows.iter().filter(|row| !gone.is_empty() && !taken.contains(row)) {
            copies.insert(essence(db, row)?, row);
        }
        for (position, old) in gone {
            let Some(new) = copies.remove(&essence(db, old)?) else {
                self.start_over(db)?;
                taken.clear();
                break;
            };
            let sql = "UPDATE views SET change = ? WHERE branch = ? AND position = ?";
            db.run(sql, [new, self.row, position])?;
            taken.insert(new);
        }
        rows.retain(|row| !taken.contains(row));
        rows.into_iter().try_for_each(|row| self.push(db, row))?;
        Ok(self.end != end)
    }

    pub(crate) fn page(&self, db: &Db, after: Position, now: SystemTime) -> Stored<Changes> {
        let after = i64::try_from(after.0).unwrap_or(i64::MAX);
        let starts_over = after != 0 && !(self.start..=self.end).contains(&after);
        let (mut list, mut bytes, mut next) = (Vec::new(), 0, Position(self.end as u64));
        let rest = "FROM views CROSS JOIN changes ON row = change
            WHERE views.branch = ? AND position > ? AND (expiry ISNULL OR expiry > ?) ORDER BY position";
        let values = params![self.row, if starts_over { 0 } else { after }, Timestamp::at(now).0];
        changes::scan(db, rest, values, |change| {
            bytes += change.ops.len() + size_of_val(&change.attachments[..]);
            let is_last = bytes >= PAGE_BYTES || list.len() + 1 == PAGE_CHANGES;
            next = if is_last { change.position } else { next };
            list.push(change);
            !is_last
        })?;
        Ok(Changes { starts_over, list, next, has_more: next.0 < self.end as u64 })
    }

    /// The changes after a position. `None` if the view has started over since.
    pub(crate) fn rest(
        &self,
        db: &Db,
        mut after: Position,
        now: SystemTime,
    ) -> Stored<Option<Vec<crate::Change>>> {
        let mut all = Vec::new();
        while after.0 != self.end as u64 {
            let page = self.page(db, after, now)?;
            if page.starts_over {
                return Ok(None);
            }
            all.extend(page.list);
            after = page.next;
        }
        Ok(Some(all))
    }

    /// The row of the commit that made the change at `position`.
    pub(crate) fn commit_at(&self, db: &Db, position: Position) -> Stored<Option<i64>> {
        let sql = "SELECT commit_row FROM views JOIN changes ON row = change
            WHERE views.branch = ? AND position = ? AND source = 0";
        db.value(sql, [self.row, position.0 as i64])
    }
}
