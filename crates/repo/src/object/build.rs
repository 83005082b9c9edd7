//! Builds objects by the version 0 algorithm, so equal input gives the same ids everywhere.

use std::iter;

use lofleet_wire::limits::MAX_INLINE_DEPS;
use lofleet_wire::{
    Block, DepList, Digest, ObjectContent, ObjectDeps, Raw, Ref, SymKey, Timestamp, Wire,
};

use super::{Grouping, Tree};

const PAGE_BYTES: usize = 4096;
const MAX_PAGES: usize = 512;
/// What a block leaves free in its last page, for a store's own header.
const PAGE_RESERVE_BYTES: usize = 24;
/// The most that encoding adds to a leaf's chunk.
const LEAF_OVERHEAD_BYTES: usize = 16;
/// The most that encoding adds to a parent's children, with a full list of dependencies.
const PARENT_OVERHEAD_BYTES: usize = 282;
const ID_BYTES: usize = 33;
const REF_BYTES: usize = 66;

/// The size that no encoded block of an object exceeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSize(usize);

impl BlockSize {
    pub const MAX: Self = Self(MAX_PAGES * PAGE_BYTES - PAGE_RESERVE_BYTES);

    /// The least valid size that is not below `wanted_bytes`, or else the greatest.
    pub fn at_least(wanted_bytes: usize) -> Self {
        let pages = wanted_bytes.saturating_add(PAGE_RESERVE_BYTES).div_ceil(PAGE_BYTES);
        Self(pages.min(MAX_PAGES) * PAGE_BYTES - PAGE_RESERVE_BYTES)
    }

    fn chunk_bytes(self) -> usize {
        self.0 - LEAF_OVERHEAD_BYTES
    }

    fn arity(self) -> usize {
        (self.0 - PARENT_OVERHEAD_BYTES) / REF_BYTES
    }
}

/// A finished object.
#[derive(Debug)]
pub struct BuiltObject {
    pub root: Ref,
    /// The blocks that were not polled earlier, children first.
    pub blocks: Vec<Raw<Block>>,
    /// The blocks of the object that lists the dependencies, if there were too many for the root.
    pub dep_list: Vec<Raw<Block>>,
}

/// Turns a stream of encoded [`ObjectContent`] into blocks.
pub struct ObjectBuilder {
    convergence_key: SymKey,
    size: BlockSize,
    tree: Tree,
    chunk: Vec<u8>,
    has_leaves: bool,
}

impl ObjectBuilder {
    pub fn new(convergence_key: SymKey, size: BlockSize, expiry: Option<Timestamp>) -> Self {
        let tree = Tree::new(convergence_key, expiry, Grouping::Fixed(size.arity()));
        Self { convergence_key, size, tree, chunk: Vec::new(), has_leaves: false }
    }

    /// Builds a whole object that never expires, with blocks of the greatest size.
    pub fn build(convergence_key: SymKey, content: &ObjectContent, deps: &[Digest]) -> BuiltObject {
        let mut builder = Self::new(convergence_key, BlockSize::MAX, None);
        builder.write(&content.to_bytes());
        builder.finish(deps)
    }

    pub fn write(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.chunk.len() == self.size.chunk_bytes() {
                self.tree.push_leaf(std::mem::take(&mut self.chunk).into());
                self.has_leaves = true;
            }
            let room = self.size.chunk_bytes() - self.chunk.len();
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.chunk.extend_from_slice(now);
            bytes = later;
        }
    }

    /// The next finished block. Poll after each write to keep memory bounded.
    pub fn poll_block(&mut self) -> Option<Raw<Block>> {
        self.tree.poll_block()
    }

    pub fn finish(mut self, deps: &[Digest]) -> BuiltObject {
        let (root_deps, dep_list) = self.root_deps(deps);
        let chunk = std::mem::take(&mut self.chunk);
        let fits = chunk.len() + ID_BYTES * deps.len() <= self.size.chunk_bytes();
        let root = if fits && !self.has_leaves {
            self.tree.finish_alone(chunk.into(), root_deps)
        } else {
            self.tree.push_leaf(chunk.into());
            self.tree.finish(root_deps)
        };
        BuiltObject { root, blocks: iter::from_fn(|| self.poll_block()).collect(), dep_list }
    }

    fn root_deps(&self, deps: &[Digest]) -> (ObjectDeps, Vec<Raw<Block>>) {
        if deps.len() <= MAX_INLINE_DEPS {
            return (ObjectDeps::Ids(deps.to_vec()), Vec::new());
        }
        let mut list = Self::new(self.convergence_key, self.size, None);
        list.write(&ObjectContent::DepList(DepList { ids: deps.to_vec() }).to_bytes());
        let list = list.finish(&[]);
        (ObjectDeps::ListObject(list.root), list.blocks)
    }
}
