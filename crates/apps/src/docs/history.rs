//! A [`History`] puts the edits that count in order, and translates them for Automerge.
//!
//! Blanking alters a change's hash, and with it that of every change that builds on it. Those local
//! hashes differ between replicas that hold different compactions, so they never leave the device:
//! what is stored and sent names its dependencies by their original hashes.

use std::collections::{BTreeMap, HashMap, VecDeque};

use automerge::{ActorId, Change, ChangeHash};

use super::edit::Version;
use super::guarded;
use super::operations::{Lack, Operations};

/// A version, with its place in the order of arrival.
pub(super) type Arrived = (usize, Version);

#[derive(Clone, Default)]
pub(super) struct History {
    operations: Operations,
    /// The local hash of each edit that has been admitted, by its original one.
    local: HashMap<ChangeHash, ChangeHash>,
    /// The reverse, where the two differ.
    original: HashMap<ChangeHash, ChangeHash>,
    /// The edits whose operations had to be altered, as they were applied.
    altered: HashMap<ChangeHash, Change>,
    unchecked: VecDeque<Arrived>,
    waiting: BTreeMap<Lack, Vec<Arrived>>,
    /// Each after all that it needs.
    admitted: Vec<Arrived>,
}

impl History {
    /// Gives the changes that can be applied now, in order and in local terms.
    pub(super) fn admit(&mut self, versions: impl IntoIterator<Item = Arrived>) -> Vec<Change> {
        let (mut versions, mut ready) = (versions.into_iter(), Vec::new());
        while let Some(arrived) = self.unchecked.pop_front().or_else(|| versions.next()) {
            match self.localize(&arrived.1) {
                Ok(Some(change)) => {
                    self.record(arrived, change.hash());
                    ready.push(change);
                }
                Ok(None) => {}
                Err(lack) => self.waiting.entry(lack).or_default().push(arrived),
            }
        }
        ready
    }

    /// Takes in a change that was made in the document itself, and gives it as others must see it.
    /// `None` if they would refuse it.
    pub(super) fn admit_own(&mut self, place: usize, change: Change) -> Option<Version> {
        let (local, mut expanded) = (change.hash(), change.decode());
        self.operations.add(&mut expanded).filter(|is_altered| !is_altered)?;
        expanded.deps.iter_mut().for_each(|dep| *dep = self.original(dep));
        let is_same = expanded.deps == change.deps();
        let version = Version::original(if is_same { change } else { expanded.into() });
        self.record((place, version.clone()), local);
        Some(version)
    }

    pub(super) fn local(&self, original: &ChangeHash) -> Option<ChangeHash> {
        self.local.get(original).copied()
    }

    pub(super) fn original(&self, local: &ChangeHash) -> ChangeHash {
        *self.original.get(local).unwrap_or(local)
    }

    /// The original hashes by the local ones, where they differ.
    pub(super) fn aliases(&self) -> &HashMap<ChangeHash, ChangeHash> {
        &self.original
    }

    /// Whether an edit since the last call deleted a character that had concurrent values.
    pub(super) fn take_deletes_contested(&mut self) -> bool {
        std::mem::take(&mut self.operations.deletes_contested)
    }

    /// An admitted edit, with its operations as they apply.
    pub(super) fn confined<'a>(&'a self, version: &'a Version) -> &'a Change {
        self.altered.get(&version.hash).unwrap_or(&version.change)
    }

    /// The sequence number of an actor's last edit, or 0.
    pub(super) fn seq(&self, actor: &ActorId) -> u64 {
        self.operations.seq(actor)
    }

    pub(super) fn admitted(&self) -> &[Arrived] {
        &self.admitted
    }

    /// The edits that lack something that they built on, in the order in which they came.
    pub(super) fn waiting(&self) -> Vec<Arrived> {
        let mut waiting = Vec::from_iter(self.waiting.values().flatten().cloned());
        waiting.sort_by_key(|(place, _)| *place);
        waiting
    }

    /// `Ok(None)` if the change is refused.
    fn localize(&mut self, Version { hash, change }: &Version) -> Result<Option<Change>, Lack> {
        let deps = change.deps().iter().map(|dep| self.local(dep).ok_or(Lack::Change(*dep)));
        let deps = deps.collect::<Result<Vec<_>, _>>()?;
        let Some(mut expanded) = guarded(|| Some(change.decode())) else { return Ok(None) };
        if let Some(lack) = self.operations.lack(change, &expanded) {
            return Err(lack);
        }
        Ok(self.operations.add(&mut expanded).and_then(|is_altered| {
            if !is_altered && deps == change.deps() {
                return Some(Change::clone(change));
            }
            expanded.deps = deps;
            let local = guarded(|| Some(Change::from(expanded)))?;
            self.altered.extend(is_altered.then(|| (*hash, local.clone())));
            Some(local)
        }))
    }

    fn record(&mut self, arrived: Arrived, local: ChangeHash) {
        let Version { hash, change } = &arrived.1;
        self.local.insert(*hash, local);
        if local != *hash {
            self.original.insert(local, *hash);
        }
        let actor = change.actor_id();
        let ops = Lack::Op(actor.clone(), 0)..=Lack::Op(actor.clone(), self.operations.last(actor));
        for lacks in [ops, Lack::Count(0)..=Lack::Count(self.operations.count())] {
            self.unchecked.extend(self.waiting.extract_if(lacks, |_, _| true).flat_map(|it| it.1));
        }
        for lack in [Lack::Change(*hash), Lack::Seq(actor.clone(), change.seq())] {
            self.unchecked.extend(self.waiting.remove(&lack).unwrap_or_default());
        }
        self.admitted.push(arrived);
    }
}
