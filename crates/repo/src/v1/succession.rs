//! Decides which forks stand. The result depends on the set of forks alone, not on their order.
//!
//! A fork *contests* a concurrent one whose author it does not seat as an owner. A fork stands if its
//! parents do and nothing that could stand contests it. Where forks contest one another, the one
//! that the earliest owner made or built on stands.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use lofleet_wire::{Digest, PubKey};

use super::Charter;

pub(crate) struct Epoch<'a> {
    pub(crate) charter: &'a Charter,
    /// Without itself.
    pub(crate) ancestors: BTreeSet<Digest>,
}

/// The epochs that descend from the first, and which of them stand.
pub(crate) struct Succession<'a> {
    pub(crate) epochs: BTreeMap<Digest, Epoch<'a>>,
    pub(crate) standing: BTreeSet<Digest>,
}

/// A fork, and the epochs that validly ended with it.
pub(crate) struct Claim<'a> {
    pub(crate) charter: &'a Charter,
    pub(crate) ended: BTreeSet<Digest>,
}

impl<'a> Succession<'a> {
    /// `readable` are the epochs whose root branches this replica can read.
    pub(crate) fn new(
        (genesis, charter): (Digest, &'a Charter),
        claims: BTreeMap<Digest, Claim<'a>>,
        readable: &BTreeSet<Digest>,
    ) -> Self {
        let first = Epoch { charter, ancestors: BTreeSet::new() };
        let mut succession = Self {
            epochs: BTreeMap::from([(genesis, first)]),
            standing: BTreeSet::from([genesis]),
        };
        succession.connect(claims, readable);
        succession.decide();
        succession
    }

    /// A fork counts once each parent that could show it does. A parent that this replica cannot read
    /// is taken on the fork's word, and one that it has never heard of is left out.
    fn connect(&mut self, mut claims: BTreeMap<Digest, Claim<'a>>, readable: &BTreeSet<Digest>) {
        claims.retain(|id, claim| {
            let mut parents = claim.charter.parents.iter();
            !self.epochs.contains_key(id)
                && parents.all(|it| claim.ended.contains(it) || !readable.contains(it))
        });
        loop {
            let is_ready = |claim: &Claim| {
                claim.ended.iter().all(|it| self.epochs.contains_key(it))
                    && claim.charter.parents.iter().all(|it| !claims.contains_key(it))
            };
            let ready = claims.iter().find(|(_, claim)| is_ready(claim)).map(|(&id, _)| id);
            let Some((id, claim)) = ready.and_then(|id| claims.remove_entry(&id)) else { return };
            let mut ancestors = BTreeSet::new();
            for parent in claim.charter.parents.iter().chain(&claim.ended) {
                if let Some(epoch) = self.epochs.get(parent) {
                    ancestors.extend(epoch.ancestors.iter().chain([parent]));
                }
            }
            let epoch = Epoch { charter: claim.charter, ancestors };
            self.epochs.insert(id, epoch);
        }
    }

    fn decide(&mut self) {
        let mut open: BTreeSet<_> = &self.epochs.keys().copied().collect() - &self.standing;
        while !open.is_empty() {
            let is_next = |id: &&Digest| self.epochs[*id].ancestors.is_disjoint(&open);
            let next: Vec<_> = open.iter().filter(is_next).copied().collect();
            let is_free = |id: &&Digest| !open.iter().any(|other| self.contests(other, id));
            let strongest = || next.iter().min_by_key(|id| (self.backing(id, &open), **id));
            let Some(&winner) = next.iter().find(is_free).or_else(strongest) else { return };
            open.remove(&winner);
            self.standing.insert(winner);
            let clashes = |id: &&Digest| self.contests(&winner, id) || self.contests(id, &winner);
            let void: BTreeSet<_> = open.iter().filter(clashes).copied().collect();
            open.retain(|id| !void.contains(id) && self.epochs[id].ancestors.is_disjoint(&void));
        }
    }

    fn contests(&self, one: &Digest, other: &Digest) -> bool {
        let (this, that) = (&self.epochs[one], &self.epochs[other]);
        one != other
            && !this.ancestors.contains(other)
            && !that.ancestors.contains(one)
            && !this.charter.empowers(&that.charter.author, that.charter.generation)
    }

    /// The earliest owner among the authors of a fork and of its descendants. Between keys of one
    /// owner, the later generation counts.
    fn backing(&self, fork: &Digest, open: &BTreeSet<Digest>) -> Option<impl Ord + use<>> {
        let line = open.iter().map(|id| (id, &self.epochs[id]));
        let line = line.filter(|(id, epoch)| *id == fork || epoch.ancestors.contains(fork));
        let seniority = |(_, epoch): (_, &Epoch)| {
            let Charter { author, generation, seats, .. } = epoch.charter;
            Some((seats.get(author)?.rank, *author, Reverse(*generation)))
        };
        line.filter_map(seniority).min()
    }

    /// The standing epochs that no standing one follows. The one whose history goes on is last: the
    /// most compacted, since what it dropped may be gone.
    pub(crate) fn tips(&self) -> Vec<Digest> {
        let followed: BTreeSet<_> =
            self.standing.iter().flat_map(|id| &self.epochs[id].ancestors).copied().collect();
        let mut tips: Vec<_> = self.standing.difference(&followed).copied().collect();
        tips.sort_by_key(|id| (self.epochs[id].charter.compactions, self.depth(id), *id));
        tips
    }

    pub(crate) fn depth(&self, id: &Digest) -> usize {
        self.epochs.get(id).map_or(0, |epoch| epoch.ancestors.len())
    }

    /// Whether a standing fork, of which nobody in `epoch` knew, revoked `user`.
    pub(crate) fn removed_since(&self, user: &PubKey, epoch: &Digest) -> bool {
        let known = self.epochs.get(epoch).map(|epoch| &epoch.ancestors);
        self.standing.iter().any(|id| {
            self.epochs[id].charter.removed.contains(user)
                && id != epoch
                && known.is_none_or(|known| !known.contains(id))
        })
    }
}
