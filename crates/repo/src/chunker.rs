//! Content-defined chunking: FastCDC (Xia et al., 2020) with a gear table drawn from a repository
//! key, so the sizes of a known file's chunks cannot be worked out without that key.

use fastcdc::v2020::{Normalization, cut_gear, select_masks};
use lofleet_wire::SymKey;

pub(crate) const MIN_CHUNK_BYTES: usize = 128 * 1024;
const AVERAGE_CHUNK_BYTES: usize = 512 * 1024;
pub(crate) const MAX_CHUNK_BYTES: usize = 1536 * 1024;

pub(crate) struct Chunker {
    gear: [u64; 256],
    shifted_gear: [u64; 256],
}

impl Chunker {
    pub(crate) fn new(key: &SymKey) -> Self {
        let gear: [u64; 256] = std::array::from_fn(|byte| {
            let hash = key.keyed_hash(&[byte as u8]);
            u64::from_le_bytes(std::array::from_fn(|index| hash[index]))
        });
        Self { gear, shifted_gear: gear.map(|value| value << 1) }
    }

    /// The length of the first chunk. `bytes` holds the longest chunk, or all the rest of the file.
    pub(crate) fn cut(&self, bytes: &[u8]) -> usize {
        let (strict, loose) = select_masks(AVERAGE_CHUNK_BYTES, Normalization::Level2);
        let (_, length) = cut_gear(
            bytes,
            MIN_CHUNK_BYTES,
            AVERAGE_CHUNK_BYTES,
            MAX_CHUNK_BYTES,
            strict,
            loose,
            strict << 1,
            loose << 1,
            &self.gear,
            &self.shifted_gear,
        );
        length
    }
}
