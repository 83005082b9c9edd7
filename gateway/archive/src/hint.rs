//! The body of an archive's signal, a [`Hint`]: that a repository has changed, and about which CIDs.
//! It proves nothing, and only says where to look. No I/O.

use cid::multihash::Multihash;
use lofleet_api::gateway::Did;
use lofleet_wire::codec::Reader;
use lofleet_wire::{Bytes, DecodeError, Wire};

use crate::names::{Cid, Revision};

const IS_PIN: u8 = 1;
const IS_PLC: u8 = 2;
/// Each CID's form takes two bits, from these.
const FORM_SHIFTS: [u8; 2] = [2, 4];
const ALL_FLAGS: u8 = 0x3f;
/// Forms 0 and 1 are a bare SHA-256 digest, of a raw block and of a UnixFS node.
const ORDINARY_CODECS: [u64; 2] = [0x55, 0x70];
const SPELLED_OUT: u8 = 2;
const SHA_256: u64 = 0x12;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hint {
    pub(crate) did: Did,
    pub(crate) cids: [Cid; 2],
    /// Whether the item was published or withdrawn.
    pub(crate) is_pin: bool,
    /// The repository's, once it had the change.
    pub(crate) revision: Revision,
}

fn form(Cid(cid): Cid) -> u8 {
    let is_sha_256 = cid.hash().code() == SHA_256 && cid.hash().size() == 32;
    let found = ORDINARY_CODECS.iter().position(|codec| is_sha_256 && *codec == cid.codec());
    found.map_or(SPELLED_OUT, |form| form as u8)
}

fn decode_cid(form: u8, input: &mut Reader) -> Result<Option<Cid>, DecodeError> {
    let cid = match ORDINARY_CODECS.get(usize::from(form)) {
        Some(codec) => {
            let digest = Multihash::wrap(SHA_256, &<[u8; 32]>::decode(input)?).ok();
            digest.map(|digest| cid::Cid::new_v1(*codec, digest))
        }
        None => {
            let bytes = Bytes::decode(input)?;
            cid::Cid::try_from(&bytes[..]).ok().filter(|cid| cid.to_bytes() == bytes)
        }
    };
    Ok(cid.and_then(Cid::new).filter(|cid| self::form(*cid) == form))
}

impl Wire for Hint {
    fn encode(&self, out: &mut Vec<u8>) {
        let plc = self.did.plc_bytes();
        let forms = self.cids.iter().zip(FORM_SHIFTS).map(|(cid, shift)| form(*cid) << shift);
        let flags = u8::from(self.is_pin) * IS_PIN + u8::from(plc.is_some()) * IS_PLC;
        out.push(flags + forms.sum::<u8>());
        self.revision.0.encode(out);
        match plc {
            Some(bytes) => out.extend(bytes),
            None => self.did.to_string().encode(out),
        }
        for cid in self.cids {
            match form(cid) {
                SPELLED_OUT => Bytes::from(cid.0.to_bytes()).encode(out),
                _ => out.extend(cid.0.hash().digest()),
            }
        }
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        let (flags, revision) = (u8::decode(input)?, u64::decode(input)?);
        let did = match flags & IS_PLC {
            0 => {
                let text = String::decode(input)?;
                let is_plain = |did: &Did| did.plc_bytes().is_none() && did.as_str() == text;
                text.parse().ok().filter(is_plain)
            }
            _ => Some(Did::from_plc_bytes(Wire::decode(input)?)),
        };
        let first = decode_cid(flags >> FORM_SHIFTS[0] & 3, input)?;
        let second = decode_cid(flags >> FORM_SHIFTS[1] & 3, input)?;
        match (did, first.zip(second)) {
            (Some(did), Some(cids)) if flags <= ALL_FLAGS && i64::try_from(revision).is_ok() => {
                let (is_pin, revision) = (flags & IS_PIN != 0, Revision(revision));
                Ok(Self { did, cids: cids.into(), is_pin, revision })
            }
            _ => Err(DecodeError::UnknownTag { type_name: "Hint", tag: flags.into() }),
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn cid(codec: u64, hash: u64, digest: &[u8]) -> Cid {
        Cid::new(cid::Cid::new_v1(codec, Multihash::wrap(hash, digest).unwrap())).unwrap()
    }

    pub(crate) fn ordinary(number: u8) -> Hint {
        let cids = ORDINARY_CODECS.map(|codec| cid(codec, SHA_256, &[number; 32]));
        Hint { did: Did::from_plc_bytes([7; 15]), cids, is_pin: true, revision: Revision(1 << 60) }
    }

    #[test]
    fn an_ordinary_hint_fits_one_frame_and_the_longest_fits_a_signal() {
        let host = ["a".repeat(63), "b".repeat(63), "org".into()].join(".");
        let (did, cid) = (format!("did:web:{host}").parse().unwrap(), cid(0x71, 0x13, &[1; 64]));
        let longest = Hint { did, cids: [cid; 2], is_pin: false, ..ordinary(1) };
        for (hint, most) in [(ordinary(1), 88), (longest, lofleet_mesh::MAX_SIGNAL_BYTES)] {
            let bytes = hint.to_bytes();
            assert!(bytes.len() <= most, "{}", bytes.len());
            assert_eq!(Hint::from_bytes(bytes).unwrap(), hint);
        }
    }
}
