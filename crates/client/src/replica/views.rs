//! A branch's [`View`]: the changes that count, in the order in which this replica learned of them.
//!
//! A view grows at its end. When a fork takes a change away, it starts over at a later position.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use lofleet_repo::{Definition, Mark, mark};
use lofleet_wire::{CommitType, Digest, Timestamp};
use rusqlite::params;

use super::segments::Segment;
use super::{Db, Stored, W, blob, changes, commits};
use crate::{Changes, Position};

/// A page of changes ends at either bound.
const PAGE_CHANGES: usize = 4096;
const PAGE_BYTES: usize = 4 * 1024 * 1024;

#[derive(Clone)]
pub(crate) struct View {
    pub(crate) row: i64,
    pub(crate) id: Digest,
    pub(crate) name: String,
    pub(crate) segment: Option<i64>,
    pub(crate) target: Option<i64>,
    /// Whether it waits to be rebuilt. Until then it takes this device's changes alone.
    pub(crate) is_stale: bool,
    start: i64,
    pub(crate) end: i64,
}

/// Those that have not been removed, by name.
pub(crate) fn all(db: &Db, repo: i64) -> Stored<Vec<View>> {
    let sql = "SELECT row, id, name, segment, target, is_stale, start, end FROM branches
               WHERE repo = ? AND name NOTNULL ORDER BY name, id";
    let view = |(row, W(id), name, segment, target, is_stale, start, end)| View {
        row,
        id,
        name,
        segment,
        target,
        is_stale,
        start,
        end,
    };
    Ok(db.all(sql, [repo])?.into_iter().map(view).collect())
}

pub(crate) fn find(db: &Db, repo: i64, id: &Digest) -> Stored<Option<View>> {
    Ok(all(db, repo)?.into_iter().find(|view| view.id == *id))
}

/// Says where each branch should end. With no list, that is not known for any.
pub(crate) fn aim(db: &Db, repo: i64, targets: Option<&[(&Definition, i64)]>) -> Stored<()> {
    let Some(targets) = targets else {
        return db
            .run("UPDATE branches SET target = NULL, is_stale = 1 WHERE repo = ?", [repo])
            .map(drop);
    };
    db.run("UPDATE branches SET name = NULL WHERE repo = ?", [repo])?;
    for (definition, target) in targets {
        let sql = "INSERT INTO branches (repo, id, name, target) VALUES (?, ?, ?, ?)
                   ON CONFLICT DO UPDATE SET name = excluded.name, target = excluded.target,
                       is_stale = is_stale OR is_owed OR segment IS NOT excluded.target";
        let policy = definition.policy();
        db.run(sql, params![repo, blob(&policy.id), policy.name, target])?;
    }
    db.run("UPDATE branches SET is_stale = 1 WHERE repo = ? AND name ISNULL", [repo]).map(drop)
}

/// Whether all of a line that counts has been applied.
pub(crate) fn has_arrived(db: &Db, line: &[(Segment, Definition)]) -> Stored<bool> {
    let mut heads: &[Digest] = &[];
    for (segment, definition) in line {
        // The branch key signs the first commit and the opening snapshots, and nothing else counts.
        let sql = "SELECT count(*) FROM (SELECT 1 FROM commits
                   WHERE segment = ? AND user = ? AND type IN (?, ?) LIMIT ?)";
        let opening = i64::from(definition.lineage.snapshots) + 1;
        let [first, rest] = [CommitType::Branch as u8, CommitType::Snapshot as u8];
        let values = params![segment.row, blob(&segment.keys.id), first, rest, opening];
        if db.value(sql, values)? != Some(opening) {
            return Ok(false);
        }
        for head in heads {
            if commits::find(db, segment, head)?.is_none() {
                return Ok(false);
            }
        }
        heads = &definition.lineage.heads;
    }
    Ok(true)
}

/// The rows and marks of the changes that count in a line, each after those that it follows.
pub(crate) fn contents(db: &Db, line: &[(Segment, Definition)]) -> Stored<Vec<(i64, Mark)>> {
    let (mut contents, mut heads) = (Vec::new(), None::<&[Digest]>);
    for (segment, definition) in line {
        let counted = heads.map(|heads| commits::ancestry(db, segment, heads)).transpose()?;
        let sql = "SELECT row, commit_row, author, id FROM changes
                   WHERE segment = ? AND kind < 2 ORDER BY row DESC";
        db.scan(sql, [segment.row], |(row, commit, W(author), W(id))| {
            if counted.as_ref().is_none_or(|counted| counted.contains(&commit)) {
                contents.push((row, mark(&author, &id)));
            }
            true
        })?;
        heads = Some(&definition.lineage.heads);
    }
    contents.reverse();
    Ok(contents)
}

impl View {
    /// [`Self::save_end`] must follow.
    pub(super) fn push(&mut self, db: &Db, change: i64) -> Stored<()> {
        self.end += 1;
        db.run("INSERT INTO views VALUES (?, ?, ?)", [self.row, self.end, change]).map(drop)
    }

    pub(super) fn save_end(&self, db: &Db) -> Stored<()> {
        db.run(
            "UPDATE branches SET start = ?, end = ? WHERE row = ?",
            [self.start, self.end, self.row],
        )?;
        Ok(())
    }

    /// Makes the view hold `rows` and end with its target. A change that was committed again keeps
    /// its position.
    pub(crate) fn rebuild(mut self, db: &Db, mut rows: Vec<i64>, is_owed: bool) -> Stored<()> {
        let sql =
            "SELECT position, change FROM views JOIN changes ON row = change WHERE branch = ?";
        let (shown, wanted) =
            (db.all::<(i64, i64)>(sql, [self.row])?, HashSet::<i64>::from_iter(rows.clone()));
        let (kept, gone): (Vec<_>, Vec<_>) =
            shown.into_iter().partition(|it| wanted.contains(&it.1));
        let mut taken: HashSet<_> = kept.into_iter().map(|(_, change)| change).collect();
        let mut repeats = HashMap::new();
        for &row in rows.iter().filter(|row| !gone.is_empty() && !taken.contains(row)) {
            repeats.insert(essence(db, row)?, row);
        }
        for (position, old) in gone {
            let Some(new) = repeats.remove(&essence(db, old)?) else {
                db.run("DELETE FROM views WHERE branch = ?", [self.row])?;
                self.end += 1;
                (self.start, taken) = (self.end, HashSet::new());
                break;
            };
            let sql = "UPDATE views SET change = ? WHERE branch = ? AND position = ?";
            db.run(sql, [new, self.row, position])?;
            taken.insert(new);
        }
        rows.retain(|row| !taken.contains(row));
        rows.into_iter().try_for_each(|row| self.push(db, row))?;
        let sql = "UPDATE branches SET segment = target, is_stale = 0, is_owed = ? WHERE row = ?";
        db.run(sql, params![is_owed, self.row])?;
        self.save_end(db)
    }

    pub(crate) fn page(&self, db: &Db, after: Position, now: SystemTime) -> Stored<Changes> {
        let after = i64::try_from(after.0).unwrap_or(i64::MAX);
        let starts_over = after != 0 && !(self.start..=self.end).contains(&after);
        let (mut list, mut bytes, mut next) = (Vec::new(), 0, Position(self.end as u64));
        let rest = "FROM views CROSS JOIN changes ON row = change
                    WHERE branch = ? AND position > ? AND (expiry ISNULL OR expiry > ?)
                    ORDER BY position";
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

    /// The row of the commit that brought the change at `position`.
    pub(crate) fn commit_at(&self, db: &Db, position: Position) -> Stored<Option<i64>> {
        let sql = "SELECT commit_row FROM views JOIN changes ON row = change
                   WHERE branch = ? AND position = ?";
        db.value(sql, [self.row, position.0 as i64])
    }
}

/// Equal for a change and its repetition.
fn essence(db: &Db, row: i64) -> Stored<Option<Digest>> {
    Ok(changes::get(db, row)?.map(|change| Digest::of(&blob(&change.into_retained()))))
}
