//! A walk over trees of blocks that gives each block once, after all of its children.

use std::collections::HashSet;

use crate::Digest;
use crate::limits::{MAX_TREE_BLOCKS, MAX_TREE_DEPTH};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the tree has more than {MAX_TREE_BLOCKS} blocks or {MAX_TREE_DEPTH} levels")]
pub struct TreeTooLarge;

/// The caller loads the block that [`Self::poll_block`] names and passes its children to
/// [`Self::handle_children`]. A parent is named twice, so that only ids are kept between steps.
#[derive(Debug)]
pub struct TreeWalk {
    /// The ids left on each level of the current path, last first.
    levels: Vec<Vec<Digest>>,
    entered: HashSet<Digest>,
    given: HashSet<Digest>,
}

impl TreeWalk {
    pub fn new(roots: &[Digest]) -> Self {
        let roots = roots.iter().rev().copied().collect();
        Self { levels: vec![roots], entered: HashSet::new(), given: HashSet::new() }
    }

    /// The block to load next, or `None` at the end.
    pub fn poll_block(&mut self) -> Option<Digest> {
        loop {
            let level = self.levels.last_mut()?;
            match level.last() {
                Some(id) if !self.given.contains(id) => return Some(*id),
                Some(_) => drop(level.pop()),
                None => drop(self.levels.pop()),
            }
        }
    }

    /// Whether it is this block's turn. If not, its children come first.
    pub fn handle_children(
        &mut self,
        id: Digest,
        children: &[Digest],
    ) -> Result<bool, TreeTooLarge> {
        let descends = self.entered.insert(id) && !children.is_empty();
        if self.entered.len() > MAX_TREE_BLOCKS || (descends && self.levels.len() == MAX_TREE_DEPTH)
        {
            return Err(TreeTooLarge);
        }
        if descends {
            self.levels.push(children.iter().rev().copied().collect());
        } else {
            self.given.insert(id);
        }
        Ok(!descends)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn walk(children_of: impl Fn(u8) -> Vec<u8>) -> Result<Vec<u8>, TreeTooLarge> {
        let (mut walk, mut order) = (TreeWalk::new(&[Digest([0; 32])]), Vec::new());
        while let Some(id) = walk.poll_block() {
            let children: Vec<_> = children_of(id.0[0]).iter().map(|&n| Digest([n; 32])).collect();
            if walk.handle_children(id, &children)? {
                order.push(id.0[0]);
            }
        }
        Ok(order)
    }

    #[test]
    fn a_shared_child_comes_once_and_before_both_parents() {
        let children = |n| [vec![1, 2], vec![3, 3, 4], vec![4, 5]].get(n as usize).cloned();
        assert_eq!(walk(|n| children(n).unwrap_or_default()), Ok(vec![3, 4, 1, 5, 2, 0]));
    }

    #[test]
    fn a_chain_is_walked_to_the_greatest_depth_and_no_further() {
        let chain =
            |levels: usize| walk(|n| Vec::from_iter((n + 1 < levels as u8).then_some(n + 1)));
        assert_eq!(chain(MAX_TREE_DEPTH).map(|order| order.len()), Ok(MAX_TREE_DEPTH));
        assert_eq!(chain(MAX_TREE_DEPTH + 1), Err(TreeTooLarge));
    }
}
