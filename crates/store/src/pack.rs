//! The format of a pack: a header, blocks sealed one by one, and padding. No I/O.
//!
//! Each block is sealed with ChaCha20-Poly1305 under the pack's own key, with its offset as nonce
//! and its id as associated data, so one can be read and checked by a ranged request. Only the SQL
//! index knows where blocks start. A name, and so a key, is used for one pack alone.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use lofleet_wire::{Digest, SymKey};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

/// The last byte is the format's version.
const HEADER: &[u8; 8] = b"LOFPACK\x01";
const TAG_BYTES: usize = 16;
const MIN_PACK_BYTES: usize = 4096;
pub(crate) const FOLDER: &str = "packs";

/// The values of `packs.state`.
pub(crate) mod state {
    pub(crate) const UPLOADING: i64 = 0;
    pub(crate) const LIVE: i64 = 1;
    pub(crate) const CONDEMNED: i64 = 2;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PackName(pub(crate) [u8; 16]);

impl PackName {
    pub(crate) fn random() -> Self {
        Self(rand::random())
    }

    pub(crate) fn object_key(self) -> String {
        format!("{FOLDER}/{:02x}/{self}", self.0[0])
    }
}

impl fmt::Display for PackName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// Where a block is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot {
    pub(crate) pack: PackName,
    pub(crate) start: u64,
    /// The block's own size.
    pub(crate) size: u64,
}

impl Slot {
    pub(crate) fn range(&self) -> Range<u64> {
        self.start..self.start + self.size + TAG_BYTES as u64
    }
}

pub(crate) struct PackKey {
    name: PackName,
    key: LessSafeKey,
}

impl PackKey {
    pub(crate) fn new(storage_key: &SymKey, name: PackName) -> Self {
        let key = SymKey::derive("Lofleet pack v1", &[&storage_key.0, &name.0]);
        let key = UnboundKey::new(&CHACHA20_POLY1305, &key.0).expect("the key has 32 bytes");
        Self { name, key: LessSafeKey::new(key) }
    }

    /// The pack's content, and the slot of each block.
    pub(crate) fn seal(self, blocks: &[(Digest, Bytes)]) -> (Bytes, Vec<Slot>) {
        let sealed_bytes: usize = blocks.iter().map(|(_, block)| block.len() + TAG_BYTES).sum();
        let size = padded(HEADER.len() + sealed_bytes + TAG_BYTES);
        let mut pack = Vec::with_capacity(size);
        pack.extend_from_slice(HEADER);
        let mut slots = Vec::with_capacity(blocks.len());
        for (id, block) in blocks {
            let start = pack.len();
            slots.push(Slot { pack: self.name, start: start as u64, size: block.len() as u64 });
            pack.extend_from_slice(block);
            self.seal_from(start, &id.0, &mut pack);
        }
        let start = pack.len();
        pack.resize(size - TAG_BYTES, 0);
        self.seal_from(start, &[], &mut pack);
        (pack.into(), slots)
    }

    fn seal_from(&self, start: usize, id: &[u8], pack: &mut Vec<u8>) {
        let (nonce, plain) = (nonce(start as u64), &mut pack[start..]);
        let tag = self.key.seal_in_place_separate_tag(nonce, Aad::from(id), plain);
        pack.extend_from_slice(tag.expect("a block is far below the cipher's limit").as_ref());
    }

    /// The block, if `sealed` is what was written to `slot` for `id`.
    pub(crate) fn open(&self, slot: &Slot, id: &Digest, sealed: Bytes) -> Option<Bytes> {
        let mut block = Vec::from(sealed);
        let plain = self.key.open_in_place(nonce(slot.start), Aad::from(id.0), &mut block).ok()?;
        let size = (Digest::of(plain) == *id).then_some(plain.len())?;
        block.truncate(size);
        Some(block.into())
    }
}

fn nonce(start: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..8].copy_from_slice(&start.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

/// Rounds up to one of 16 sizes in each doubling, which adds at most 6.25 %.
fn padded(size: usize) -> usize {
    size.next_multiple_of(((1 << size.ilog2()) / 16).max(MIN_PACK_BYTES))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(name: u8) -> PackKey {
        PackKey::new(&SymKey([1; 32]), PackName([name; 16]))
    }

    #[test]
    fn a_block_opens_only_unchanged_and_under_its_own_id_and_pack() {
        let blocks = [&b"first"[..], b"second"].map(|b| (Digest::of(b), Bytes::from_static(b)));
        let (pack, slots) = key(1).seal(&blocks);
        let (slot, (id, block)) = (&slots[1], &blocks[1]);
        let sealed = pack.slice(slot.range().start as usize..slot.range().end as usize);
        assert_eq!(key(1).open(slot, id, sealed.clone()).as_ref(), Some(block));
        assert_eq!(key(2).open(slot, id, sealed.clone()), None);
        assert_eq!(key(1).open(slot, &blocks[0].0, sealed.clone()), None);
        for index in 0..sealed.len() {
            let mut flipped = sealed.to_vec();
            flipped[index] ^= 1;
            assert_eq!(key(1).open(slot, id, flipped.into()), None);
            assert_eq!(key(1).open(slot, id, sealed.slice(..index)), None);
        }
    }

    #[test]
    fn nearby_sizes_are_padded_to_one() {
        let size = |bytes| key(1).seal(&[(Digest([0; 32]), vec![0; bytes].into())]).0.len();
        assert_eq!([0, 4000].map(size), [4096; 2]);
        assert_eq!([1_050_000, 1_110_000].map(size), [1_114_112; 2]);
    }
}
