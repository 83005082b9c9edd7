//! [`HistoryWalk`] finds the commits that some heads reach and others do not.
//!
//! It visits the newest commit first and stops once only known ones are left, so its cost follows
//! the difference and not the history. Ranks that are out of order make it give more, never less.

use std::collections::{BinaryHeap, HashMap};

use crate::Digest;
use crate::limits::MAX_HISTORY_COMMITS;

const MAX_EDGES: usize = 4 * MAX_HISTORY_COMMITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a sync visits at most {MAX_HISTORY_COMMITS} commits; name nearer heads, or follow the log"
)]
pub struct HistoryTooLarge;

#[derive(Debug, Default)]
struct Node {
    is_known: bool,
    is_queued: bool,
    is_visited: bool,
    deps: Vec<Digest>,
}

/// The caller looks up the commit that [`Self::poll_commit`] names, and passes it to
/// [`Self::handle_commit`] if there is one.
#[derive(Debug, Default)]
pub struct HistoryWalk {
    nodes: HashMap<Digest, Node>,
    unloaded: Vec<Digest>,
    /// By rank, and among equals the known ones first.
    queue: BinaryHeap<(u64, bool, Digest)>,
    wanted_in_queue: usize,
    edges: usize,
    visited: Vec<Digest>,
}

impl HistoryWalk {
    pub fn new(heads: &[Digest], known_heads: &[Digest]) -> Self {
        let mut walk = Self::default();
        known_heads.iter().for_each(|&id| walk.reach(id, true));
        heads.iter().for_each(|&id| walk.reach(id, false));
        walk
    }

    pub fn poll_commit(&mut self) -> Option<Digest> {
        while self.unloaded.is_empty() && self.wanted_in_queue > 0 {
            let (.., id) = self.queue.pop()?;
            let node = self.nodes.get_mut(&id)?;
            (node.is_queued, node.is_visited) = (false, true);
            self.wanted_in_queue -= usize::from(!node.is_known);
            self.visited.push(id);
            let (deps, is_known) = (node.deps.clone(), node.is_known);
            deps.into_iter().for_each(|dep| self.reach(dep, is_known));
        }
        self.unloaded.pop()
    }

    /// A commit's `rank` should be above those of its ancestors, as a log position is.
    pub fn handle_commit(
        &mut self,
        id: Digest,
        rank: u64,
        deps: Vec<Digest>,
    ) -> Result<(), HistoryTooLarge> {
        self.edges += deps.len();
        if self.nodes.len() > MAX_HISTORY_COMMITS || self.edges > MAX_EDGES {
            return Err(HistoryTooLarge);
        }
        let node = self.nodes.entry(id).or_default();
        (node.deps, node.is_queued) = (deps, true);
        self.wanted_in_queue += usize::from(!node.is_known);
        self.queue.push((rank, node.is_known, id));
        Ok(())
    }

    /// The commits that no known head was seen to reach, oldest first.
    pub fn finish(self) -> Vec<Digest> {
        self.visited.into_iter().rev().filter(|id| !self.nodes[id].is_known).collect()
    }

    fn reach(&mut self, id: Digest, is_known: bool) {
        let mut reached = vec![id];
        while let Some(id) = reached.pop() {
            let node = self.nodes.entry(id).or_insert_with(|| {
                self.unloaded.push(id);
                Node::default()
            });
            if is_known && !std::mem::replace(&mut node.is_known, true) {
                self.wanted_in_queue -= usize::from(node.is_queued);
                if node.is_visited {
                    reached.extend(&node.deps);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn id(number: usize) -> Digest {
        let mut bytes = [0; 32];
        bytes[..8].copy_from_slice(&(number as u64).to_le_bytes());
        Digest(bytes)
    }

    fn number(id: Digest) -> usize {
        u64::from_le_bytes(*id.0.first_chunk().unwrap()) as usize
    }

    /// The result, and how many commits were looked up.
    fn walk(
        deps: &[Vec<usize>],
        rank: impl Fn(usize) -> u64,
        [heads, known]: [&[usize]; 2],
    ) -> (BTreeSet<usize>, usize) {
        let ids = |numbers: &[usize]| numbers.iter().copied().map(id).collect::<Vec<_>>();
        let (mut walk, mut lookups) = (HistoryWalk::new(&ids(heads), &ids(known)), 0);
        while let Some(id) = walk.poll_commit() {
            lookups += 1;
            walk.handle_commit(id, rank(number(id)), ids(&deps[number(id)])).unwrap();
        }
        (walk.finish().into_iter().map(number).collect(), lookups)
    }

    fn ancestry(deps: &[Vec<usize>], heads: &[usize]) -> BTreeSet<usize> {
        let (mut found, mut ahead) = (BTreeSet::new(), heads.to_vec());
        while let Some(next) = ahead.pop() {
            if found.insert(next) {
                ahead.extend(&deps[next]);
            }
        }
        found
    }

    #[test]
    fn it_is_exact_with_ordered_or_equal_ranks_and_omits_nothing_with_any() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let mut some = |below: usize| -> Vec<usize> {
                let count = rng.random_range(0..3).min(below);
                (0..count).map(|_| rng.random_range(below.saturating_sub(9)..below)).collect()
            };
            let deps: Vec<_> = (0..40).map(&mut some).collect();
            let ends = [&some(40)[..], &some(36)[..]];
            let exact = &ancestry(&deps, ends[0]) - &ancestry(&deps, ends[1]);
            assert_eq!(walk(&deps, |n| n as u64, ends).0, exact);
            assert_eq!(walk(&deps, |_| 0, ends).0, exact);
            assert!(walk(&deps, |n| n as u64 * 17 % 23, ends).0.is_superset(&exact));
        }
    }

    #[test]
    fn ten_new_commits_on_a_long_history_cost_eleven_lookups() {
        let deps: Vec<_> = (0..10_000_usize).map(|n| Vec::from_iter(n.checked_sub(1))).collect();
        let (found, lookups) = walk(&deps, |n| n as u64, [&[9999], &[9989]]);
        assert_eq!((found, lookups), ((9990..10_000).collect(), 11));
    }
}
