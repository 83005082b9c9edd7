//! Seals chunks into leaves and groups them under parents, all leaves at one depth.

use std::collections::VecDeque;
use std::mem;

use lofleet_wire::{
    Block, BlockPlain, Bytes, Digest, ObjectDeps, Raw, Ref, SymKey, Timestamp, Wire,
    apply_block_cipher,
};

/// The shortest and longest runs of [`Grouping::ByContent`]. The shortest bounds the tree's depth.
const CONTENT_RUN: std::ops::RangeInclusive<usize> = 64..=1024;

/// Where one parent's children end and the next one's begin.
#[derive(Clone, Copy)]
pub(crate) enum Grouping {
    /// After this many.
    Fixed(usize),
    /// After a child whose id starts with a zero byte, so an insertion changes few parents.
    ByContent,
}

pub(crate) struct Tree {
    convergence_key: SymKey,
    expiry: Option<Timestamp>,
    grouping: Grouping,
    /// For each level, from the leaves up, the blocks that have no parent yet.
    runs: Vec<Vec<Ref>>,
    sealed: VecDeque<Raw<Block>>,
}

impl Tree {
    pub(crate) fn new(
        convergence_key: SymKey,
        expiry: Option<Timestamp>,
        grouping: Grouping,
    ) -> Self {
        Self { convergence_key, expiry, grouping, runs: Vec::new(), sealed: VecDeque::new() }
    }

    pub(crate) fn push_leaf(&mut self, chunk: Bytes) {
        let leaf = self.seal(&BlockPlain::Chunk(chunk), Vec::new(), ObjectDeps::default());
        self.attach(0, leaf);
    }

    /// Ends a tree that has no leaves with its only block.
    pub(crate) fn finish_alone(&mut self, chunk: Bytes, deps: ObjectDeps) -> Ref {
        self.seal(&BlockPlain::Chunk(chunk), Vec::new(), deps)
    }

    /// Ends a tree that has leaves with its root.
    pub(crate) fn finish(&mut self, deps: ObjectDeps) -> Ref {
        let mut level = 0;
        while level + 1 < self.runs.len() {
            let run = mem::take(&mut self.runs[level]);
            let parent = self.seal_parent(&run, ObjectDeps::default());
            level += 1;
            self.attach(level, parent);
        }
        let top = self.runs.pop().unwrap_or_default();
        self.seal_parent(&top, deps)
    }

    pub(crate) fn poll_block(&mut self) -> Option<Raw<Block>> {
        self.sealed.pop_front()
    }

    /// A run closes only when another block follows it, since until then it may be the root's.
    fn attach(&mut self, mut level: usize, mut block: Ref) {
        while level < self.runs.len() {
            if !self.is_complete(&self.runs[level]) {
                return self.runs[level].push(block);
            }
            let run = mem::replace(&mut self.runs[level], vec![block]);
            block = self.seal_parent(&run, ObjectDeps::default());
            level += 1;
        }
        self.runs.push(vec![block]);
    }

    fn is_complete(&self, run: &[Ref]) -> bool {
        match self.grouping {
            Grouping::Fixed(arity) => run.len() >= arity,
            Grouping::ByContent => {
                let at_boundary = run.last().is_some_and(|last| last.id.0[0] == 0);
                run.len() >= *if at_boundary { CONTENT_RUN.start() } else { CONTENT_RUN.end() }
            }
        }
    }

    fn seal_parent(&mut self, run: &[Ref], deps: ObjectDeps) -> Ref {
        let (ids, keys) = run.iter().map(|child| (child.id, child.key)).unzip();
        self.seal(&BlockPlain::ChildKeys(keys), ids, deps)
    }

    fn seal(&mut self, plain: &BlockPlain, children: Vec<Digest>, deps: ObjectDeps) -> Ref {
        let mut content = Vec::new();
        plain.encode(&mut content);
        let key = SymKey(self.convergence_key.keyed_hash(&content));
        apply_block_cipher(&key, &mut content);
        let block =
            Raw::from(Block { children, deps, expiry: self.expiry, ciphertext: content.into() });
        let reference = Ref { id: block.id(), key };
        self.sealed.push_back(block);
        reference
    }
}
