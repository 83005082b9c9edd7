//! The [`Graph`] of a document's edits: which had seen which.

use std::collections::{BTreeSet, HashMap, HashSet};

use automerge::{ActorId, ChangeHash};

use crate::docs::edit::Version;

/// For each edit, whether it is part of some version of the document.
pub(in crate::docs) type Scope = Vec<bool>;

/// An edit is known by its index, which is greater than those of all that it had seen.
#[derive(Default)]
pub(in crate::docs) struct Graph {
    pub(in crate::docs) edits: Vec<Vertex>,
    by_hash: HashMap<ChangeHash, usize>,
    heads: BTreeSet<usize>,
}

pub(in crate::docs) struct Vertex {
    /// The one that its author gave it.
    pub(in crate::docs) hash: ChangeHash,
    pub(in crate::docs) actor: ActorId,
    pub(in crate::docs) deps: Vec<usize>,
    pub(in crate::docs) is_compacted: bool,
    pub(super) start_op: u64,
    pub(super) next_op: u64,
    /// It is, or had seen, every edit with a lesser index than this.
    covers: usize,
}

impl Graph {
    pub(super) fn add(&mut self, Version { hash, change }: &Version, is_compacted: bool) -> usize {
        let index = self.edits.len();
        let deps = Vec::from_iter(change.deps().iter().filter_map(|dep| self.find(dep)));
        deps.iter().for_each(|dep| _ = self.heads.remove(dep));
        let covers = match self.heads.is_empty() {
            true => index + 1,
            false => deps.iter().map(|dep| self.edits[*dep].covers).max().unwrap_or(0),
        };
        let (actor, start_op) = (change.actor_id().clone(), change.start_op().get());
        let next_op = start_op + change.len() as u64;
        self.edits.push(Vertex {
            hash: *hash,
            actor,
            deps,
            is_compacted,
            start_op,
            next_op,
            covers,
        });
        self.by_hash.insert(*hash, index);
        self.heads.insert(index);
        index
    }

    pub(in crate::docs) fn find(&self, hash: &ChangeHash) -> Option<usize> {
        self.by_hash.get(hash).copied()
    }

    /// Whether `later` is `earlier`, or was made after seeing it.
    pub(super) fn had_seen(&self, later: usize, earlier: usize) -> bool {
        let (mut open, mut visited) = (vec![later], HashSet::new());
        while let Some(index) = open.pop() {
            let Vertex { deps, covers, .. } = &self.edits[index];
            if index == earlier || earlier < *covers {
                return true;
            }
            open.extend(deps.iter().filter(|dep| **dep >= earlier && visited.insert(**dep)));
        }
        false
    }

    /// These edits and all that they had seen.
    pub(in crate::docs) fn scope(&self, heads: &[usize]) -> Scope {
        let mut scope = vec![false; self.edits.len()];
        heads.iter().for_each(|head| scope[*head] = true);
        for (index, edit) in self.edits.iter().enumerate().rev() {
            if scope[index] {
                edit.deps.iter().for_each(|dep| scope[*dep] = true);
            }
        }
        scope
    }

    /// The hashes of the edits that no other had seen, in order. `None` stands for all edits.
    pub(in crate::docs) fn heads(&self, scope: Option<&Scope>) -> Vec<ChangeHash> {
        let mut heads = match scope {
            None => Vec::from_iter(self.heads.iter().map(|head| self.edits[*head].hash)),
            Some(scope) => {
                let mut is_head = scope.clone();
                let within = self.edits.iter().zip(scope).filter(|it| *it.1);
                within.flat_map(|it| &it.0.deps).for_each(|dep| is_head[*dep] = false);
                self.edits.iter().zip(is_head).filter(|it| it.1).map(|it| it.0.hash).collect()
            }
        };
        heads.sort();
        heads
    }
}
