//! The Bloom filter of known commits that branch sync sends.

use std::f64::consts::LN_2;

use bytes::Bytes;

use crate::{Digest, record};

/// A filter that asks for more hashes is taken to be empty, which bounds the work that it causes.
const MAX_HASHES: u32 = 64;

record! {
    #[derive(Default)]
    pub struct Bloom {
        /// The number of hashes.
        pub k: u32,
        pub bits: Bytes,
    }
}

impl Bloom {
    /// A filter of `ids`, sized so that `capacity` of them give false hits at `error_rate`.
    pub fn new(ids: &[Digest], capacity: usize, error_rate: f64) -> Self {
        let capacity = capacity.max(1) as f64;
        let wanted_bits = -capacity * error_rate.clamp(1e-9, 0.5).ln() / (LN_2 * LN_2);
        let bit_count = (wanted_bits.ceil() as usize).next_multiple_of(64);
        let k = ((bit_count as f64 * LN_2 / capacity).ceil() as u32).min(MAX_HASHES);
        let mut bits = vec![0; bit_count / 8];
        for bit in ids.iter().flat_map(|id| bits_of(id, k, bit_count)) {
            bits[bit / 8] |= 1 << (bit % 8);
        }
        Self { k, bits: bits.into() }
    }

    pub fn contains(&self, id: &Digest) -> bool {
        let is_set = |bit: usize| self.bits[bit / 8] & (1 << (bit % 8)) != 0;
        !self.bits.is_empty()
            && (1..=MAX_HASHES).contains(&self.k)
            && bits_of(id, self.k, self.bits.len() * 8).all(is_set)
    }
}

fn bits_of(id: &Digest, k: u32, bit_count: usize) -> impl Iterator<Item = usize> + use<> {
    let m = bit_count as u128;
    let [a, b] = [0, 32].map(|seed| murmur3::murmur3_x64_128_of_slice(&id.0, seed) % m);
    (0..u128::from(k)).map(move |i| ((a + i * b) % m) as usize)
}
