//! Works out which commits count, and brings the heads and the views in line.
//!
//! A commit counts if its author and its signer have the right now, if a decision lists it, or if a
//! commit that counts builds on it. Keys play no part.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use lofleet_repo::{Kind, unix_millis};
use lofleet_wire::limits::MAX_PARENTS;
use lofleet_wire::{Digest, Mark};
use rusqlite::params;

use super::Work;
use super::append::Draft;
use crate::replica::changes::{self, Entry, Source};
use crate::replica::commits::{self, Header};
use crate::replica::repos::Column;
use crate::replica::{Stored, W, blob, outbox, standins, views};

impl Work<'_, '_> {
    /// Counts again if anything that it depends on has changed.
    pub(super) fn count_if_needed(&mut self) -> Stored<()> {
        let (rights, snapshots) = (&self.state.rights, &self.state.snapshots);
        let mut basis = blob(&rights.policies);
        for (user, place) in
            rights.members.iter().filter(|it| it.1.role > lofleet_wire::Role::Reader)
        {
            let standing = self.state.group.roster.members.get(&place.member);
            let devices =
                Vec::from_iter(standing.into_iter().flat_map(|it| it.devices.iter().copied()));
            let is_excluded = rights.excluded.contains(&place.member);
            basis.extend(
                [
                    blob(user),
                    blob(&place.role),
                    blob(&place.invitation),
                    blob(&devices),
                    blob(&is_excluded),
                ]
                .concat(),
            );
        }
        let listed = BTreeMap::from_iter(
            rights.listed.iter().map(|(id, listers)| (*id, listers.len() as u64)),
        );
        let parts = |all: &[super::snapshots::Applied]| {
            blob(&Vec::from_iter(all.iter().map(|it| it.parts.clone())))
        };
        let misplaced = snapshots.misplaced.len() as u64;
        basis.extend(
            [blob(&listed), parts(&snapshots.current), parts(&snapshots.void), blob(&misplaced)]
                .concat(),
        );
        let basis = (!self.is_frozen()).then(|| Digest::of(&basis));
        if Column::Counted.set(self.db, self.repo.row, basis.as_ref())? || self.needs_counting {
            self.count_all()?;
        }
        Ok(())
    }

    /// Someone who is out keeps their copy as it is.
    fn is_frozen(&self) -> bool {
        let summary = &self.state.summary;
        summary.is_revoked
            || summary.is_deleted
            || !self.state.rights.members.contains_key(&self.user)
    }

    pub(super) fn count_all(&mut self) -> Stored<()> {
        self.needs_counting = false;
        if self.is_frozen() {
            return Ok(());
        }
        let mut all = commits::all(self.db, self.repo.row)?;
        let unclaimed = self.judge(&mut all)?;
        self.set_heads(&all)?;
        self.set_views(&all)?;
        self.refill(&all)?;
        for (branch, ids) in unclaimed {
            for parents in ids.chunks(MAX_PARENTS) {
                self.acknowledge(Draft::ack(branch, self.tx.now), parents.to_vec())?;
            }
        }
        Ok(())
    }

    /// Gives, for each branch, what this device has shown and must acknowledge for it to go on counting.
    fn judge(&self, all: &mut [Header]) -> Stored<BTreeMap<Digest, Vec<Digest>>> {
        let (rights, snapshots) = (&self.state.rights, &self.state.snapshots);
        let live_parts = HashSet::<i64>::from_iter(snapshots.all().flat_map(|it| it.parts.clone()));
        let (mut followed, mut unclaimed) = (HashSet::new(), BTreeMap::<_, Vec<_>>::new());
        for commit in all.iter_mut().rev() {
            let Header { id, branch, kind, author, signer, .. } = *commit;
            let is_dropped = snapshots.cover(&id.mark());
            let mut counts = match kind {
                Kind::Part => live_parts.contains(&commit.row),
                _ => {
                    followed.contains(&(branch, id))
                        || self.authorizes(&author, signer, &branch, kind)
                        || rights.lists(&id, &branch)
                }
            };
            if commit.counts && !counts && kind != Kind::Part {
                let may_acknowledge =
                    !commit.is_unsent && rights.allow(&self.user, &branch, Kind::Ack);
                unclaimed
                    .entry(branch)
                    .or_default()
                    .extend((may_acknowledge && !is_dropped).then_some(id));
                counts = may_acknowledge || is_dropped;
            }
            followed
                .extend(commit.parents.iter().filter(|_| counts).map(|&parent| (branch, parent)));
            if (counts, is_dropped) != (commit.counts, commit.is_dropped) {
                let sql = "UPDATE commits SET counts = ?, dropped = iif(?, coalesce(dropped, ?), NULL) WHERE row = ?";
                self.db.run(
                    sql,
                    params![counts, is_dropped, unix_millis(self.tx.now) as i64, commit.row],
                )?;
                (commit.counts, commit.is_dropped) = (counts, is_dropped);
            }
        }
        Ok(unclaimed)
    }

    fn set_heads(&self, all: &[Header]) -> Stored<()> {
        let inherited = self.state.snapshots.all().flat_map(|it| &it.snapshot.heads);
        let mut heads = BTreeSet::from_iter(inherited.map(|head| (head.branch, head.id)));
        let live = all.iter().filter(|it| it.counts && !it.is_dropped && it.kind != Kind::Part);
        heads.extend(live.clone().map(|commit| (commit.branch, commit.id)));
        for commit in live {
            commit.parents.iter().for_each(|&parent| _ = heads.remove(&(commit.branch, parent)));
        }
        self.db.run("DELETE FROM heads WHERE repo = ?", [self.repo.row])?;
        heads
            .iter()
            .try_for_each(|(branch, id)| commits::add_head(self.db, self.repo.row, branch, id))
    }

    fn set_views(&mut self, all: &[Header]) -> Stored<()> {
        let mut entries = changes::entries(self.db, self.repo.row)?;
        self.end_stand_ins(&mut entries, all)?;
        let (db, snapshots) = (self.db, &self.state.snapshots);
        let mut shown = self.retained(&entries)?;
        let counted = HashSet::<i64>::from_iter(all.iter().filter(|it| it.counts).map(|it| it.row));
        let is_original = |entry: &Entry| match entry.source {
            Source::Commit => entry.commit.is_some_and(|commit| counted.contains(&commit)),
            Source::Base | Source::Owed | Source::StandIn | Source::RetainedStandIn => true,
            Source::Export | Source::Retained | Source::Former => false,
        };
        let originals = HashSet::<Mark>::from_iter(
            entries.iter().filter(|it| is_original(it)).map(|it| it.mark),
        );
        let void_parts =
            HashSet::<i64>::from_iter(snapshots.void.iter().flat_map(|it| it.parts.clone()));
        let mut seen = HashSet::new();
        for entry in &entries {
            let is_covered = snapshots.cover(&entry.mark);
            let stands_in = entry.commit.is_some_and(|it| void_parts.contains(&it))
                && !originals.contains(&entry.mark);
            let is_first =
                |seen: &mut HashSet<_>| entry.source == Source::Base || seen.insert(entry.mark);
            if !is_covered && (is_original(entry) || stands_in) && is_first(&mut seen) {
                seen.insert(entry.mark);
                shown.push(entry);
            }
            if matches!(entry.source, Source::Base | Source::Owed) && entry.is_dropped != is_covered
            {
                let time = is_covered.then(|| unix_millis(self.tx.now) as i64);
                db.run("UPDATE changes SET dropped = ? WHERE row = ?", params![time, entry.row])?;
            }
        }
        views::name(db, self.repo.row, &self.state.rights.policies)?;
        for view in views::all(db, self.repo.row)? {
            let rows = shown.iter().filter(|it| it.branch == view.id).map(|it| it.row).collect();
            self.tx.has_applied |= view.rebuild(db, rows)?;
        }
        Ok(())
    }

    /// Leaves out the stand-ins whose commits have come and do not count. Once all have come, it deletes them.
    fn end_stand_ins(&mut self, entries: &mut Vec<Entry>, all: &[Header]) -> Stored<()> {
        if !entries.iter().any(|it| it.source.is_stand_in()) {
            return Ok(());
        }
        let counted = HashSet::<i64>::from_iter(all.iter().filter(|it| it.counts).map(|it| it.row));
        let mut come = HashMap::<Mark, bool>::new();
        for entry in entries.iter() {
            let counts = entry.commit.is_some_and(|it| counted.contains(&it));
            if entry.source == Source::Commit || (entry.source == Source::Retained && counts) {
                *come.entry(entry.mark).or_default() |= counts;
            }
        }
        let has_come =
            |it: &Entry| come.contains_key(&it.mark) || self.state.snapshots.cover(&it.mark);
        let have_all = entries.iter().filter(|it| it.source.is_stand_in()).all(has_come);
        entries.retain(|it| {
            !it.source.is_stand_in() || !have_all && come.get(&it.mark) != Some(&false)
        });
        if have_all {
            standins::delete(self.db, self.repo.row)?;
            // What the damage took from among them has been shown out of its order.
            views::all(self.db, self.repo.row)?
                .iter_mut()
                .try_for_each(|it| it.start_over(self.db))?;
            self.tx.has_applied = true;
        }
        Ok(())
    }

    /// What the compactions that count have kept. Where one had not seen another, a change stays
    /// unless the other had seen it and left it out. A summary always stays.
    fn retained<'e>(&self, entries: &'e [Entry]) -> Stored<Vec<&'e Entry>> {
        let mut by_part = HashMap::<_, Vec<_>>::new();
        for entry in entries.iter().filter(|it| it.source == Source::Retained) {
            by_part.entry(entry.commit).or_default().push(entry);
        }
        let current = &self.state.snapshots.current;
        let of = |parts: &[i64]| {
            parts.iter().flat_map(|&row| by_part.get(&Some(row))).flatten().copied().collect()
        };
        let kept: Vec<Vec<&Entry>> = current.iter().map(|it| of(&it.parts)).collect();
        if kept.len() < 2 {
            return Ok(kept.concat());
        }
        let marks = Vec::from_iter(
            kept.iter().map(|it| HashSet::<Mark>::from_iter(it.iter().map(|it| it.mark))),
        );
        let is_left_out = |mark: &Mark| {
            current
                .iter()
                .zip(&marks)
                .any(|(it, kept)| it.snapshot.covered.contains(mark) && !kept.contains(mark))
        };
        let (mut shown, mut seen) = (Vec::new(), HashSet::new());
        for entry in kept.concat().into_iter().filter(|it| it.is_summary || !is_left_out(&it.mark))
        {
            shown.extend(seen.insert(changes::essence(self.db, entry.row)?).then_some(entry));
        }
        Ok(shown)
    }

    /// Sends again what brokers may have dropped for a compaction that does not account for it.
    fn refill(&mut self, all: &[Header]) -> Stored<()> {
        let snapshots = &self.state.snapshots;
        let is_replaced = |mark: &Mark| {
            snapshots.misplaced.contains(mark)
                || snapshots.all().any(|it| it.snapshot.replaces.contains(mark))
        };
        let is_any = snapshots.all().next().is_some() || !snapshots.misplaced.is_empty();
        for commit in all.iter().filter(|it| is_any && it.counts && !it.is_dropped) {
            let sql = "SELECT events.row, events.id FROM commits JOIN events ON events.row = event
                WHERE commits.row = ? AND NOT is_refilled";
            if let Some((row, W(id))) = self.db.first::<(i64, W<Digest>)>(sql, [commit.row])?
                && is_replaced(&id.mark())
            {
                outbox::refill(self.db, self.repo.row, row)?;
                self.tx.has_queued = true;
            }
        }
        Ok(())
    }
}
