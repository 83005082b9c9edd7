//! A document's [`State`], which depends on the set of its edits and not on their order.
//!
//! Of two edits with one actor and sequence number, the one with the lesser hash counts. An edit
//! that Automerge refuses is left out.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};

use automerge::{ActorId, Automerge, Change, ChangeHash};
use lofleet_wire::{Digest, PubKey};

use super::edit::{Edit, new_actor};

/// For each edit that its author made again, the change that did. Of several, the least counts.
type Superseded = HashMap<(PubKey, ChangeHash), Digest>;

pub(super) struct State {
    pub(super) doc: Automerge,
    slots: HashMap<(ActorId, u64), ChangeHash>,
    applied: HashSet<ChangeHash>,
    superseded: Superseded,
    /// Edits by a dependency that they lack, each with its place in the order of arrival.
    waiting: HashMap<ChangeHash, Vec<(usize, Edit)>>,
}

/// Automerge asserts things of changes that a dishonest member need not keep to.
pub(super) fn guarded<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok().flatten()
}

fn counts(superseded: &Superseded, edit: &Edit) -> bool {
    edit.hash().is_some_and(|hash| !superseded.contains_key(&(edit.author, hash)))
        && edit.supersedes.is_none_or(|hash| superseded.get(&(edit.author, hash)) == Some(&edit.id))
}

fn slot(change: &Change) -> (ActorId, u64) {
    (change.actor_id().clone(), change.seq())
}

impl State {
    pub(super) fn build(user: PubKey, mut edits: Vec<Edit>) -> Self {
        let mut superseded = Superseded::new();
        for (of, edit) in edits.iter().filter_map(|it| Some(((it.author, it.supersedes?), it))) {
            let least = superseded.entry(of).or_insert(edit.id);
            *least = edit.id.min(*least);
        }
        edits.retain(|edit| counts(&superseded, edit));
        let mut least = HashMap::new();
        for change in edits.iter().filter_map(|edit| edit.change.as_ref()) {
            let hash = least.entry(slot(change)).or_insert(change.hash());
            *hash = change.hash().min(*hash);
        }
        edits.retain(|it| {
            it.change.as_ref().is_some_and(|change| least[&slot(change)] == change.hash())
        });
        let empty = || {
            let (slots, applied, waiting) = Default::default();
            let doc = Automerge::new().with_actor(new_actor(&user));
            Self { doc, slots, applied, superseded: superseded.clone(), waiting }
        };
        let mut state = empty();
        let ready = state.sort_out(edits).unwrap_or_default();
        if !apply(&mut state.doc, ready.clone()) {
            state.doc = empty().doc;
            state.apply_sound(&ready);
        }
        state
    }

    /// Says whether that worked. If not, the state must be built again.
    pub(super) fn extend(&mut self, mut edits: Vec<Edit>) -> bool {
        let is_news = |it: &Edit| {
            it.supersedes
                .is_some_and(|hash| self.superseded.get(&(it.author, hash)) != Some(&it.id))
        };
        if edits.iter().any(is_news) {
            return false;
        }
        edits.retain(|edit| counts(&self.superseded, edit));
        self.sort_out(edits).is_some_and(|ready| ready.is_empty() || apply(&mut self.doc, ready))
    }

    /// For a change that was made in `doc` itself.
    pub(super) fn note_own(&mut self, change: &Change) {
        self.slots.insert(slot(change), change.hash());
        self.applied.insert(change.hash());
    }

    /// The edits that have been made again.
    pub(super) fn reworked(&self) -> impl Iterator<Item = ChangeHash> {
        self.superseded.keys().map(|(_, hash)| *hash)
    }

    /// The edits that lack something that they built on, in the order in which they came.
    pub(super) fn stuck(&self) -> impl Iterator<Item = &Edit> {
        let mut stuck: Vec<_> = self.waiting.values().flatten().collect();
        stuck.sort_by_key(|(place, _)| place);
        stuck.into_iter().map(|(_, edit)| edit)
    }

    /// Gives the changes that can be applied now, in order. `None` if one takes another's slot.
    fn sort_out(&mut self, edits: Vec<Edit>) -> Option<Vec<Change>> {
        let mut ready = Vec::new();
        for edit in edits {
            let (change, place) = (edit.change.as_ref()?, self.slots.len());
            match self.slots.entry(slot(change)) {
                Entry::Occupied(known) if *known.get() == change.hash() => continue,
                Entry::Occupied(_) => return None,
                Entry::Vacant(slot) => slot.insert(change.hash()),
            };
            let mut next = vec![(place, edit)];
            while let Some((place, edit)) = next.pop() {
                let change = edit.change.as_ref()?;
                if let Some(&lacked) = change.deps().iter().find(|dep| !self.applied.contains(dep))
                {
                    self.waiting.entry(lacked).or_default().push((place, edit));
                    continue;
                }
                self.applied.insert(change.hash());
                next.extend(self.waiting.remove(&change.hash()).unwrap_or_default());
                ready.extend(edit.change);
            }
        }
        Some(ready)
    }

    /// Finds the changes that fail by halving, and leaves them out with all that builds on them.
    fn apply_sound(&mut self, changes: &[Change]) {
        let mut runs = vec![changes];
        while let Some(run) = runs.pop() {
            let mut sound = Vec::new();
            for change in run {
                if change.deps().iter().all(|dep| self.applied.contains(dep)) {
                    sound.push(change.clone());
                } else {
                    self.applied.remove(&change.hash());
                }
            }
            let mut trial = self.doc.clone();
            match run {
                _ if apply(&mut trial, sound) => self.doc = trial,
                [change] => _ = self.applied.remove(&change.hash()),
                _ => runs.extend([&run[run.len() / 2..], &run[..run.len() / 2]]),
            }
        }
    }
}

pub(super) fn apply(doc: &mut Automerge, changes: Vec<Change>) -> bool {
    guarded(|| doc.apply_changes(changes).ok()).is_some()
}
