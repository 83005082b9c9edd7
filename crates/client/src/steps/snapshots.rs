//! The [`Snapshots`]: the compactions that have arrived whole and that no later one has taken in.

use std::collections::HashSet;
use std::sync::Arc;

use lofleet_repo::{Kind, Part, Snapshot};
use lofleet_wire::{Digest, Event, Mark};
use rusqlite::params;

use super::Work;
use crate::replica::intents::{self, Intent};
use crate::replica::{Stored, W, blob, commits};

#[derive(Clone)]
pub(crate) struct Applied {
    /// The rows of its commits.
    pub(super) parts: Vec<i64>,
    pub(super) snapshot: Arc<Snapshot>,
}

#[derive(Default)]
pub(crate) struct Snapshots {
    /// Those that count, the earliest first. There are several only if none had seen the others.
    pub(super) current: Vec<Applied>,
    /// A broker may have carried one out before it heard of the removal that makes it void. So what it
    /// retains is shown where the original is missing, and it drops nothing.
    pub(super) void: Vec<Applied>,
    /// What those replace whose parts cannot be read.
    pub(super) misplaced: HashSet<Mark>,
}

impl Snapshots {
    /// Whether a compaction that counts has taken in this commit or change.
    pub(crate) fn cover(&self, mark: &Mark) -> bool {
        self.current.iter().any(|it| it.snapshot.covered.contains(mark))
    }

    /// Whether a compaction that counts has had brokers drop anything.
    pub(crate) fn have_dropped(&self) -> bool {
        self.current.iter().any(|it| !it.snapshot.replaces.is_empty())
    }

    /// Whether a commit can do without this parent.
    pub(super) fn stand_for(&self, parent: &Digest) -> bool {
        self.all().any(|it| it.snapshot.covered.contains(&parent.mark()))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Applied> {
        self.current.iter().chain(&self.void)
    }
}

/// How far the events of a compaction have come.
enum Arrival {
    Awaited,
    /// The ids of its commits.
    Whole(Vec<Digest>),
    Unreadable(Vec<Mark>),
}

impl Work<'_, '_> {
    pub(super) fn snapshots(&self) -> Stored<Snapshots> {
        let mut found = Snapshots::default();
        for pending in intents::all(self.db, self.repo.row)?.into_iter().rev() {
            if let Intent::Compact(parts) = pending.intent {
                found.current.extend(self.applied(&parts)?);
            }
        }
        for compaction in self.state.group.roster.compactions.values().rev() {
            let replaces = |it: &Applied| {
                compaction.parts.iter().all(|id| it.snapshot.replaces.contains(&id.mark()))
            };
            if found.current.iter().any(replaces)
                || (compaction.is_void && found.void.iter().any(replaces))
            {
                continue;
            }
            match self.arrival(&compaction.parts)? {
                Arrival::Awaited => {}
                Arrival::Unreadable(replaces) => found.misplaced.extend(replaces),
                Arrival::Whole(parts) if compaction.is_void => {
                    found.void.extend(self.applied(&parts)?)
                }
                Arrival::Whole(parts) => found.current.extend(self.applied(&parts)?),
            }
        }
        found.current.reverse();
        Ok(found)
    }

    fn arrival(&self, events: &[Digest]) -> Stored<Arrival> {
        let (mut parts, mut is_readable) = (Vec::new(), true);
        for id in events {
            let sql = "SELECT commits FROM events WHERE id = ? AND repo = ? AND state != 4";
            let Some((ids,)) = self
                .db
                .first::<(Option<W<Vec<Digest>>>,)>(sql, params![blob(id), self.repo.row])?
            else {
                return Ok(Arrival::Awaited);
            };
            let first = ids.and_then(|ids| ids.0.first().copied());
            let commit =
                first.map(|id| commits::find(self.db, self.repo.row, &id)).transpose()?.flatten();
            is_readable &= commit.is_some_and(|it| it.kind == Kind::Part);
            parts.extend(first);
        }
        if is_readable {
            return Ok(Arrival::Whole(parts));
        }
        let mut replaces = Vec::new();
        for id in events {
            let sql = "SELECT bytes FROM events WHERE id = ? AND repo = ?";
            let event = self.db.value::<W<Event>>(sql, params![blob(id), self.repo.row])?;
            replaces.extend(event.iter().flat_map(|it| it.0.as_v2()).flat_map(|it| &it.replaces));
        }
        Ok(Arrival::Unreadable(replaces))
    }

    fn applied(&self, ids: &[Digest]) -> Stored<Option<Applied>> {
        let mut parts = Vec::new();
        for id in ids {
            let Some(commit) = commits::find(self.db, self.repo.row, id)? else { return Ok(None) };
            parts.push(commit.row);
        }
        if let Some(known) = self.state.snapshots.all().find(|known| known.parts == parts) {
            return Ok(Some(known.clone()));
        }
        let mut snapshot = Snapshot::default();
        for &row in &parts {
            let sql = "SELECT part, replaces FROM parts WHERE commit_row = ?";
            let Some((W(part), W(replaces))) =
                self.db.first::<(W<Part>, W<Vec<Mark>>)>(sql, [row])?
            else {
                return Ok(None);
            };
            snapshot.covered.extend(part.covered);
            snapshot.heads.extend(part.heads);
            snapshot.replaces.extend(replaces);
        }
        Ok(Some(Applied { parts, snapshot: snapshot.into() }))
    }
}
