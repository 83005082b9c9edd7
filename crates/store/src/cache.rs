//! The [`Cache`] of blocks that were read lately and passed their checks.

use lofleet_wire::{Bytes, Digest};
use quick_cache::Weighter;

/// What an entry takes beside its block.
const ENTRY_BYTES: u64 = 160;
const TYPICAL_BLOCK_BYTES: u64 = 16 * 1024;
/// A larger block is slow to send anyway, and one download would push all else out.
const MAX_BLOCK_BYTES: usize = 256 * 1024;

#[derive(Clone)]
struct BySize;

impl Weighter<Digest, Bytes> for BySize {
    fn weight(&self, _: &Digest, block: &Bytes) -> u64 {
        ENTRY_BYTES + block.len() as u64
    }
}

/// An id fixes its content, so an entry is never stale. It says nothing of who may read it.
pub(crate) struct Cache(quick_cache::sync::Cache<Digest, Bytes, BySize>);

impl Cache {
    pub(crate) fn new(bytes: u64) -> Self {
        let items = (bytes / TYPICAL_BLOCK_BYTES).clamp(1, 1 << 20) as usize;
        Self(quick_cache::sync::Cache::with_weighter(items, bytes, BySize))
    }

    pub(crate) fn get(&self, id: &Digest) -> Option<Bytes> {
        self.0.get(id)
    }

    pub(crate) fn keep(&self, id: Digest, block: Bytes) -> Bytes {
        if block.len() <= MAX_BLOCK_BYTES {
            // The block may be a part of a much larger buffer.
            self.0.insert(id, Bytes::copy_from_slice(&block));
        }
        block
    }
}
