//! Writes ranges of a blob as iroh-blobs sends them, with one piece in memory at a time.
//!
//! Hashes above a piece come from the blob's outline, and those within it are worked out afresh, so
//! no whole tree is stored.

use std::ops::Range;

use bao_tree::iter::BaoChunk;
use bao_tree::{BaoTree, BlockSize, ChunkNum, ChunkRanges};
use blake3::hazmat::{ChainingValue, HasherExt, Mode, merge_subtrees_non_root};
use iroh_blobs::store::IROH_BLOCK_SIZE;
use lofleet_wire::Bytes;
use lofleet_wire::limits::PIECE_BYTES;

use super::Item;

const GROUP_BYTES: u64 = IROH_BLOCK_SIZE.bytes() as u64;
const BATCH_BYTES: usize = 128 * 1024;

/// A piece's place in the BLAKE3 tree of its blob. It must not be empty.
pub fn piece_value(index: u64, piece: &[u8]) -> [u8; 32] {
    subtree(index * PIECE_BYTES, piece)
}

fn subtree(offset: u64, bytes: &[u8]) -> ChainingValue {
    blake3::Hasher::new().set_input_offset(offset).update(bytes).finalize_non_root()
}

fn merge(values: &[ChainingValue]) -> Option<ChainingValue> {
    if values.len() <= 1 {
        return values.first().copied();
    }
    let (left, right) = values.split_at(values.len().next_power_of_two() / 2);
    Some(merge_subtrees_non_root(&merge(left)?, &merge(right)?, Mode::Hash))
}

/// The values of whole units that cover `range`, which counts from the first of `values`.
fn merge_units(values: &[ChainingValue], range: Range<u64>, unit: u64) -> Option<ChainingValue> {
    merge(values.get((range.start / unit) as usize..range.end.div_ceil(unit) as usize)?)
}

#[derive(Default)]
struct Piece {
    start: u64,
    bytes: Bytes,
    groups: Vec<ChainingValue>,
}

struct Reader<'a, I> {
    item: &'a I,
    piece: Piece,
}

impl<I: Item> Reader<'_, I> {
    /// Loads the piece that holds `range`, and gives the range within it.
    async fn seek(&mut self, range: Range<u64>) -> Option<Range<u64>> {
        let start = range.start / PIECE_BYTES * PIECE_BYTES;
        if self.piece.bytes.is_empty() || self.piece.start != start {
            let bytes = self.item.piece(start / PIECE_BYTES).await?;
            let groups = (0..).zip(bytes.chunks(GROUP_BYTES as usize));
            let groups = groups.map(|(n, group)| subtree(start + n * GROUP_BYTES, group)).collect();
            self.piece = Piece { start, bytes, groups };
        }
        Some(range.start - start..range.end - start)
    }

    async fn bytes(&mut self, range: Range<u64>) -> Option<&[u8]> {
        let within = self.seek(range).await?;
        self.piece.bytes.get(within.start as usize..within.end as usize)
    }

    /// Of the subtree that starts at `start`, and would be `width` wide in a longer blob.
    async fn value(&mut self, start: u64, width: u64) -> Option<ChainingValue> {
        let range = start..self.item.size().min(start + width);
        if width >= PIECE_BYTES {
            merge_units(self.item.outline().as_chunks().0, range, PIECE_BYTES)
        } else if width >= GROUP_BYTES {
            let within = self.seek(range).await?;
            merge_units(&self.piece.groups, within, GROUP_BYTES)
        } else {
            Some(subtree(start, self.bytes(range).await?))
        }
    }
}

/// Takes the encoding in batches, and gives `None` to stop.
pub(super) trait Sink: Send {
    fn write(&mut self, batch: Vec<u8>) -> impl Future<Output = Option<()>> + Send;
}

pub(super) async fn encode(
    item: &impl Item,
    ranges: &ChunkRanges,
    sink: &mut impl Sink,
) -> Option<()> {
    let (size, mut reader) = (item.size(), Reader { item, piece: Piece::default() });
    // Whatever reaches past the end asks for the last chunk, which proves the size.
    let (end, mut ranges) =
        (ChunkRanges::from(ChunkNum(size.saturating_sub(1) / 1024)..), ranges.clone());
    if ranges.intersects(&end) {
        ranges |= end;
    }
    let (tree, mut batch) = (BaoTree::new(size, BlockSize::ZERO), size.to_le_bytes().to_vec());
    for part in tree.ranges_pre_order_chunks_iter_ref(&ranges, IROH_BLOCK_SIZE.chunk_log()) {
        match part {
            BaoChunk::Parent { node, .. } => {
                let (start, middle) = (node.chunk_range().start.to_bytes(), node.mid().to_bytes());
                batch.extend(reader.value(start, middle - start).await?);
                batch.extend(reader.value(middle, middle - start).await?);
            }
            BaoChunk::Leaf { size: 0, .. } => {}
            BaoChunk::Leaf { start_chunk, size, .. } => {
                let start = start_chunk.to_bytes();
                batch.extend_from_slice(reader.bytes(start..start + size as u64).await?);
            }
        }
        if batch.len() >= BATCH_BYTES {
            sink.write(std::mem::take(&mut batch)).await?;
        }
    }
    sink.write(batch).await
}

#[cfg(test)]
mod tests {
    use bao_tree::io::outboard::PreOrderMemOutboard;
    use bao_tree::io::sync::encode_ranges_validated;

    use super::*;

    struct InMemory(Bytes, Vec<u8>);

    impl Item for InMemory {
        fn size(&self) -> u64 {
            self.0.len() as u64
        }

        fn outline(&self) -> &[u8] {
            &self.1
        }

        async fn piece(&self, index: u64) -> Option<Bytes> {
            self.0.chunks(PIECE_BYTES as usize).nth(index as usize).map(Bytes::copy_from_slice)
        }
    }

    impl Sink for Vec<u8> {
        async fn write(&mut self, batch: Vec<u8>) -> Option<()> {
            self.extend(batch);
            Some(())
        }
    }

    #[tokio::test]
    async fn any_ranges_come_out_as_from_a_whole_stored_tree() {
        const PIECE: usize = PIECE_BYTES as usize;
        for size in [1, 1024, 5000, 16_385, PIECE, PIECE + 1, 3 * PIECE - 700, 4 * PIECE + 20_000] {
            let mut bytes = vec![0; size];
            blake3::Hasher::new().finalize_xof().fill(&mut bytes);
            let outline = (0..).zip(bytes.chunks(PIECE)).flat_map(|(n, it)| piece_value(n, it));
            let item = InMemory(bytes.clone().into(), outline.collect());
            let whole = PreOrderMemOutboard::create(&bytes, IROH_BLOCK_SIZE);
            let last = (size as u64 - 1) / 1024;
            let between = |first, end| ChunkRanges::from(ChunkNum(first)..ChunkNum(end));
            for ranges in [
                ChunkRanges::all(),
                between(0, 1),
                between(0, 1024),
                between(1024, 2048),
                between(last, last + 1),
                between(last / 2, last + 1),
                between(3, 21) | between(1000, 1030),
                ChunkRanges::from(ChunkNum(u64::MAX)..),
            ] {
                let (mut ours, mut theirs) = (Vec::new(), (size as u64).to_le_bytes().to_vec());
                encode(&item, &ranges, &mut ours).await.unwrap();
                encode_ranges_validated(&bytes[..], &whole, &ranges, &mut theirs).unwrap();
                assert!(ours == theirs, "{size} bytes, {ranges:?}");
            }
        }
    }
}
