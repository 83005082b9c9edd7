//! Ids and keys. Each is 32 bytes, encoded after a version tag and written as 64 hex digits.

use std::fmt;
use std::str::FromStr;

use rand::CryptoRng;
use subtle::ConstantTimeEq;

use crate::codec::Reader;
use crate::{DecodeError, Wire, record, versioned};

/// Why text is not a key or an id. It never repeats the text, which may be a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HexError {
    #[error("expected 64 hex digits, found {0}")]
    Length(usize),
    #[error("expected 64 hex digits, but character {0} is not one of 0-9 and a-f")]
    Digit(usize),
}

/// Reads 64 hex digits in either case, ignoring white space and a byte-order mark.
pub fn parse_hex32(text: &str) -> Result<[u8; 32], HexError> {
    let digits: String = text.chars().filter(|&c| !crate::text::is_blank(c)).collect();
    if let Some(index) = digits.chars().position(|c| !c.is_ascii_hexdigit()) {
        return Err(HexError::Digit(index + 1));
    }
    let mut bytes = [0; 32];
    hex::decode_to_slice(&digits, &mut bytes).map_err(|_| HexError::Length(digits.len()))?;
    Ok(bytes)
}

macro_rules! tagged_bytes {
    ($($name:ident),*) => {$(
        impl Wire for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                out.push(0);
                self.0.encode(out);
            }

            fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
                input.version_zero(stringify!($name))?;
                Wire::decode(input).map(Self)
            }
        }
    )*};
}

macro_rules! public_value {
    ($($(#[$meta:meta])* $name:ident),*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; 32]);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = HexError;

            fn from_str(text: &str) -> Result<Self, HexError> {
                parse_hex32(text).map(Self)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

macro_rules! secret_value {
    ($($(#[$meta:meta])* $name:ident),*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Eq)]
        pub struct $name(pub [u8; 32]);

        impl $name {
            pub fn generate(rng: &mut impl CryptoRng) -> Self {
                let mut bytes = [0; 32];
                rng.fill_bytes(&mut bytes);
                Self(bytes)
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                self.0.ct_eq(&other.0).into()
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(concat!(stringify!($name), "(..)"))
            }
        }
    )*};
}

public_value! {
    /// A BLAKE3 hash: the id of a block, an object or an overlay.
    Digest,
    /// An Ed25519 public key: the id of a repository, branch, topic, peer, user or client.
    PubKey,
    /// A SHA-256 hash: the name of a public blob.
    Sha256
}

secret_value! {
    /// A ChaCha20 key, or a secret that keys derive from.
    SymKey,
    /// An Ed25519 seed.
    PrivKey
}

/// An Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sig(pub [u8; 64]);

tagged_bytes!(Digest, PubKey, SymKey, PrivKey, Sig);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

impl SymKey {
    /// BLAKE3's key derivation over the parts, joined.
    pub fn derive(context: &str, parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key(context);
        for part in parts {
            hasher.update(part);
        }
        Self(hasher.finalize().into())
    }

    /// BLAKE3's keyed hash.
    pub fn keyed_hash(&self, bytes: &[u8]) -> [u8; 32] {
        blake3::keyed_hash(&self.0, bytes).into()
    }

    /// Whether `mac` is the keyed hash of `bytes`, in constant time.
    pub fn authenticates(&self, bytes: &[u8], mac: &[u8; 32]) -> bool {
        self.keyed_hash(bytes).ct_eq(mac).into()
    }
}

record! {
    /// What it takes to fetch and read a block or an object.
    #[derive(Copy)]
    pub struct Ref {
        pub id: Digest,
        pub key: SymKey,
    }
}

versioned! {
    /// A payload with no fields.
    #[derive(Copy, Default)]
    pub struct Empty {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_with_capitals_spaces_and_a_byte_order_mark_parses() {
        let typed = format!("\u{feff} {}\r\n", "AB ".repeat(32));
        assert_eq!(typed.parse(), Ok(PubKey([0xab; 32])));
    }

    #[test]
    fn a_malformed_key_is_refused_with_the_cause() {
        assert_eq!("abc".parse::<PubKey>(), Err(HexError::Length(3)));
        assert_eq!("abé".parse::<PubKey>(), Err(HexError::Digit(3)));
    }

    #[test]
    fn secrets_do_not_print() {
        assert_eq!(
            format!("{:?} {:?}", SymKey([7; 32]), PrivKey([7; 32])),
            "SymKey(..) PrivKey(..)"
        );
    }
}
