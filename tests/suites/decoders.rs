//! Every decoder against random bytes and damaged copies of valid input, from a fixed seed.
//!
//! The checks and the valid inputs are those of the fuzz targets; see `docs/fuzzing.md`.

// These are the modules of the fuzz crate.
#[allow(unreachable_pub)]
#[path = "../fuzz/src/checks.rs"]
mod checks;
#[path = "../fuzz/src/federation.rs"]
mod federation;
#[path = "../fuzz/src/gateway.rs"]
mod gateway;
#[path = "../fuzz/src/members.rs"]
mod members;
#[path = "../fuzz/src/public.rs"]
mod public;
#[allow(unreachable_pub)]
#[path = "../fuzz/src/seeds.rs"]
mod seeds;

use std::sync::LazyLock;

use bytes::Bytes;
use checks::Decoder;
use lofleet_wire::codec::put_varint;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

const SEED: u64 = 1;
const RANDOM_CASES: u32 = 200;
/// For each valid input of a decoder.
const DAMAGED_CASES: u32 = 60;

static VALID: LazyLock<Vec<(&str, Bytes)>> = LazyLock::new(seeds::valid);

#[derive(Clone, Debug)]
enum Damage {
    Truncate,
    FlipBit(u8),
    Replace(u8),
    Insert(u8),
    Remove,
    /// Takes the place of one byte, as if that were a length or a count.
    HugeLength(u64),
}

impl Damage {
    fn any() -> impl Strategy<Value = Self> {
        prop_oneof![
            Just(Self::Truncate),
            (0..8u8).prop_map(Self::FlipBit),
            any::<u8>().prop_map(Self::Replace),
            any::<u8>().prop_map(Self::Insert),
            Just(Self::Remove),
            (0..56u32).prop_map(|shift| Self::HugeLength(u64::MAX >> shift)),
        ]
    }

    fn apply(&self, bytes: &mut Vec<u8>, at: usize) {
        match *self {
            Self::Truncate => bytes.truncate(at),
            Self::FlipBit(bit) => bytes[at] ^= 1 << bit,
            Self::Replace(byte) => bytes[at] = byte,
            Self::Insert(byte) => bytes.insert(at, byte),
            Self::Remove => _ = bytes.remove(at),
            Self::HugeLength(length) => {
                let mut varint = Vec::new();
                put_varint(&mut varint, length);
                bytes.splice(at..=at, varint);
            }
        }
    }
}

fn damaged(valid: Vec<Bytes>) -> impl Strategy<Value = Vec<u8>> {
    (select(valid), vec((Damage::any(), any::<Index>()), 1..4)).prop_map(|(valid, damages)| {
        let mut bytes = valid.to_vec();
        for (damage, at) in damages {
            if !bytes.is_empty() {
                let at = at.index(bytes.len());
                damage.apply(&mut bytes, at);
            }
        }
        bytes
    })
}

fn decoders() -> impl Iterator<Item = &'static Decoder> {
    checks::TARGETS.into_iter().flat_map(|(_, decoders)| decoders)
}

fn valid_for(decoder: &Decoder) -> Vec<Bytes> {
    VALID.iter().filter(|(name, _)| *name == decoder.name).map(|(_, input)| input.clone()).collect()
}

fn check(decoder: &Decoder, cases: u32, inputs: impl Strategy<Value = Vec<u8>>) {
    let rng_seed = RngSeed::Fixed(SEED);
    let config = Config { cases, rng_seed, failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&inputs, |input| {
        (decoder.accepts)(&input);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{}: {failure}", decoder.name));
}

#[test]
fn every_decoder_has_valid_inputs_and_accepts_them() {
    for decoder in decoders() {
        assert!(!valid_for(decoder).is_empty(), "{} has no valid input", decoder.name);
    }
    for (name, input) in VALID.iter() {
        let decoder = decoders().find(|decoder| decoder.name == *name).expect(name);
        assert!((decoder.accepts)(input), "{name} refuses {}", hex::encode(input));
    }
}

#[test]
fn a_message_that_is_cut_short_or_extended_is_refused() {
    for decoder in checks::MESSAGES {
        for valid in valid_for(decoder) {
            let longer = [&valid[..], &[0]].concat();
            for length in (0..=longer.len()).filter(|&length| length != valid.len()) {
                assert!(!(decoder.accepts)(&longer[..length]), "{}, {length} bytes", decoder.name);
            }
        }
    }
}

#[test]
fn random_bytes_break_no_decoder() {
    for decoder in decoders() {
        // Most tags and counts are small, so uniform bytes would rarely get past the first.
        check(decoder, RANDOM_CASES, vec(prop_oneof![0..3u8, any::<u8>()], 0..100));
    }
}

#[test]
fn damaged_input_breaks_no_decoder() {
    for decoder in decoders() {
        let valid = valid_for(decoder);
        check(decoder, DAMAGED_CASES * valid.len() as u32, damaged(valid));
    }
}
