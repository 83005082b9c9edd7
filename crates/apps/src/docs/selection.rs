//! Which of a document's edits count: a [`Selection`], which does not depend on their order.
//!
//! - An edit that its author superseded does not count. Of several that supersede it, the one with
//!   the least id does.
//! - Of two edits with one actor and sequence number, the one with the lesser hash counts.
//! - In both rules a compacted edit goes before any that is not, and only a compacted edit can
//!   supersede it. What it overwrote is gone, so its author must not be able to take it back.
//! - The versions of one edit count once, without whatever any of them has blanked.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use automerge::{ActorId, ChangeHash};
use lofleet_wire::Digest;

use super::blank;
use super::edit::{Edit, Tag, Version};

/// Of two rivals the lesser counts. The flag is set for an edit that is not compacted.
type Rank<T> = (bool, T);

#[derive(Default)]
pub(super) struct Selection {
    /// For each edit that its author made again, the id of the change that did.
    superseded: HashMap<(Tag, ChangeHash), Rank<Digest>>,
    slots: HashMap<(ActorId, u64), Rank<ChangeHash>>,
}

fn slot(version: &Version) -> (ActorId, u64) {
    (version.change.actor_id().clone(), version.change.seq())
}

fn keep_least<K: Eq + Hash, V: Ord + Copy>(map: &mut HashMap<K, V>, key: K, value: V) {
    map.entry(key).and_modify(|least| *least = value.min(*least)).or_insert(value);
}

impl Selection {
    pub(super) fn of(edits: &[Edit]) -> Self {
        let compacted = edits.iter().filter(|edit| edit.is_compacted);
        let compacted = HashSet::<_>::from_iter(compacted.map(|edit| (edit.author, edit.hash())));
        let mut selection = Self::default();
        for edit in edits {
            if let Some(old) = edit.supersedes
                && (edit.is_compacted || !compacted.contains(&(edit.author, Some(old))))
            {
                let rank = (!edit.is_compacted, edit.id);
                keep_least(&mut selection.superseded, (edit.author, old), rank);
            }
        }
        for edit in edits {
            if let Some(version) = selection.standing(edit) {
                keep_least(&mut selection.slots, slot(version), (!edit.is_compacted, version.hash));
            }
        }
        selection
    }

    pub(super) fn counts(&self, edit: &Edit) -> bool {
        self.standing(edit)
            .is_some_and(|it| self.slots.get(&slot(it)).is_some_and(|(_, hash)| *hash == it.hash))
    }

    /// One version of each edit that counts, in the order in which they came.
    pub(super) fn versions(&self, edits: &[Edit]) -> Vec<Version> {
        let (mut order, mut compacted) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        for edit in edits.iter().filter(|edit| self.counts(edit)) {
            let Some(version) = &edit.version else { continue };
            let others = compacted.entry((version.hash, slot(version))).or_insert_with(|| {
                order.push(version);
                Vec::new()
            });
            others.extend(edit.is_compacted.then(|| version.change.clone()));
        }
        let merged = |first: &Version| {
            let change = compacted.remove(&(first.hash, slot(first))).and_then(blank::merge);
            Version { hash: first.hash, change: change.unwrap_or_else(|| first.change.clone()) }
        };
        let mut versions = Vec::from_iter(order.into_iter().map(merged));
        // Only a dishonest owner gives one hash to edits in different slots. None of them counts.
        let mut uses = HashMap::<_, usize>::new();
        versions.iter().for_each(|version| *uses.entry(version.hash).or_default() += 1);
        versions.retain(|version| uses[&version.hash] == 1);
        versions
    }

    /// The versions that further edits add. `None` if they may change what counted before.
    pub(super) fn extend(&mut self, edits: &[Edit]) -> Option<Vec<Version>> {
        let mut added = Vec::new();
        for edit in edits {
            if edit.is_compacted || !self.is_chosen(edit) {
                return None;
            }
            let Some(version) = self.standing(edit) else { continue };
            match self.slots.entry(slot(version)) {
                Entry::Occupied(known) if known.get().1 == version.hash => continue,
                Entry::Occupied(_) => return None,
                Entry::Vacant(slot) => slot.insert((true, version.hash)),
            };
            added.push(version.clone());
        }
        Some(added)
    }

    /// Of a version that counts.
    pub(super) fn is_compacted(&self, version: &Version) -> bool {
        self.slots.get(&slot(version)).is_some_and(|(is_whole, _)| !is_whole)
    }

    pub(super) fn note_own(&mut self, version: &Version) {
        self.slots.insert(slot(version), (true, version.hash));
    }

    /// The edits that have been made again.
    pub(super) fn reworked(&self) -> impl Iterator<Item = ChangeHash> {
        self.superseded.keys().map(|(_, hash)| *hash)
    }

    /// Whether it supersedes nothing, or is the one that counts of those that supersede the same.
    fn is_chosen(&self, edit: &Edit) -> bool {
        edit.supersedes.is_none_or(|old| {
            self.superseded.get(&(edit.author, old)).is_some_and(|(_, id)| *id == edit.id)
        })
    }

    /// Its version, unless the rule on superseding voids it.
    fn standing<'a>(&self, edit: &'a Edit) -> Option<&'a Version> {
        edit.version.as_ref().filter(|version| {
            self.is_chosen(edit) && !self.superseded.contains_key(&(edit.author, version.hash))
        })
    }
}
