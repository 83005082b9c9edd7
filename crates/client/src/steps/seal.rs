//! Seals this device's queued commits into events, under a key that nobody has who is out.

use lofleet_membership::Admission;
use lofleet_repo::{Commit, MAX_RUN_BYTES, seal_run};
use lofleet_wire::{Digest, Event, Mark, Wire};

use super::Work;
use crate::replica::events::{self, State};
use crate::replica::intents::{self, Intent};
use crate::replica::outbox::{PAGE_BYTES, PAGE_EVENTS};
use crate::replica::{Stored, W, commits};

/// Commits that share an event: their rows, their ids and themselves.
#[derive(Default)]
struct Run {
    rows: Vec<i64>,
    ids: Vec<Digest>,
    commits: Vec<Commit>,
    bytes: usize,
}

impl Work<'_, '_> {
    /// Takes back the events that no broker is known to have, and whose key or signer is now out.
    pub(super) fn unseal(&mut self) -> Stored<()> {
        let (group, excluded) = (&self.state.group, &self.state.rights.excluded);
        let sql = "SELECT row, bytes FROM events INDEXED BY unshared_events WHERE repo = ? AND NOT is_shared AND state = 1";
        let mut stale = Vec::new();
        self.db.scan(sql, [self.repo.row], |(row, W(event)): (i64, W<Event>)| {
            let is_in = matches!(
                group.roster.admission(&self.state.member, event.signer()),
                Admission::Member(_)
            );
            stale.extend(
                event.as_v2().filter(|it| !is_in || !group.is_safe(&it.key, excluded)).map(|_| row),
            );
            true
        })?;
        for row in stale {
            self.db.run("UPDATE commits SET event = NULL, signer = NULL WHERE event = ?", [row])?;
            self.db.run("DELETE FROM events WHERE row = ?", [row])?;
        }
        Ok(())
    }

    /// Seals as much as one page of the outbox holds.
    pub(super) fn seal_queue(&mut self) -> Stored<()> {
        let runs = self.next_runs()?;
        if runs.is_empty() {
            return Ok(());
        }
        let (db, group, identity) = (self.db, &self.state.group, self.identity());
        let key = group.safe_key(&self.state.rights.excluded);
        let Some((key, signer)) = key.zip(identity.signer(&group.roster)) else { return Ok(()) };
        for Run { rows, ids, commits, .. } in runs {
            let replaces = db.value::<W<Vec<Mark>>>(
                "SELECT replaces FROM parts WHERE commit_row = ?",
                [rows[0]],
            )?;
            let replaces = replaces.map(|it| it.0).unwrap_or_default();
            let event = seal_run(commits, replaces, &key, &self.state.member, signer);
            let row = events::insert(db, self.repo.row, &event, State::Opened, None)?;
            events::set_opened(db, row, &ids)?;
            rows.into_iter()
                .try_for_each(|commit| commits::set_event(db, commit, row, &signer.public()))?;
        }
        Ok(())
    }

    fn next_runs(&self) -> Stored<Vec<Run>> {
        let (mut runs, mut bytes) = (Vec::<Run>::new(), 0);
        let sql = "SELECT row, id, unsent FROM commits INDEXED BY unsent_commits
            WHERE repo = ? AND unsent NOTNULL AND event ISNULL AND counts AND dropped ISNULL AND row <= ? ORDER BY row";
        self.db.scan(
            sql,
            [self.repo.row, self.last_to_seal()?],
            |(row, W(id), W(commit)): (_, _, W<Commit>)| {
                let size = commit.to_bytes().len();
                let fits = |run: &mut Run| {
                    let last = run.commits.last().zip(run.ids.last());
                    run.bytes + size <= MAX_RUN_BYTES
                        && last.is_some_and(|(last, id)| commit.continues(last, id))
                };
                let mut run = runs.pop_if(fits).unwrap_or_default();
                run.rows.push(row);
                run.ids.push(id);
                run.commits.push(commit);
                (run.bytes, bytes) = (run.bytes + size, bytes + size);
                runs.push(run);
                runs.len() < PAGE_EVENTS && bytes < PAGE_BYTES
            },
        )?;
        Ok(runs)
    }

    /// What follows a compaction may build on commits that only it stands for, and so waits until it
    /// has been decided.
    fn last_to_seal(&self) -> Stored<i64> {
        for pending in intents::all(self.db, self.repo.row)? {
            if let Intent::Compact(parts) = pending.intent
                && let Some(last) = parts
                    .last()
                    .map(|id| commits::find(self.db, self.repo.row, id))
                    .transpose()?
                    .flatten()
            {
                return Ok(last.row);
            }
        }
        Ok(i64::MAX)
    }
}
