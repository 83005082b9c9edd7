//! A gateway's lasting [`Identity`]: the two private keys of a Reticulum identity.

use curve25519_dalek::MontgomeryPoint;
use lofleet_wire::{Keypair, PrivKey, PubKey, SymKey};
use sha2::{Digest, Sha256};

use super::Address;

/// The name of every gateway's Reticulum destination.
const DESTINATION: &str = "lofleet.gateway";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected 128 hex digits, as `lofleet gateway export-identity` prints them")]
pub struct IdentityError;

/// An X25519 key and then an Ed25519 seed. It has no `Debug`, since it is a secret.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity([[u8; 32]; 2]);

/// The public halves, in the same order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicIdentity(pub [[u8; 32]; 2]);

impl Identity {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// Takes 128 hex digits and any lines that start with `#`, as UTF-8 or UTF-16.
    pub fn decode(bytes: &[u8]) -> Result<Self, IdentityError> {
        let text = super::config::decode_text(bytes).map_err(|_| IdentityError)?;
        let lines = text.split(['\n', '\r']).filter(|line| !line.trim_start().starts_with('#'));
        let (digits, mut keys) =
            (String::from_iter(lines.flat_map(str::split_whitespace)), [[0; 32]; 2]);
        hex::decode_to_slice(digits, keys.as_flattened_mut()).map_err(|_| IdentityError)?;
        Ok(Self(keys))
    }

    pub fn to_hex(&self) -> String {
        hex::encode(self.0.as_flattened())
    }

    /// It signs signals too, under a domain of their own.
    pub fn keypair(&self) -> Keypair {
        Keypair::new(&PrivKey(self.0[1]))
    }

    pub fn address(&self) -> Address {
        let exchange = MontgomeryPoint::mul_base_clamped(self.0[0]).to_bytes();
        PublicIdentity([exchange, self.keypair().public().0]).address()
    }

    /// The bearer token of the gateway's admin API.
    pub fn admin_token(&self) -> String {
        hex::encode(SymKey::derive("Lofleet gateway admin token v1", &[self.0.as_flattened()]).0)
    }

    /// Seals the archive's OAuth tokens.
    pub fn archive_key(&self) -> SymKey {
        SymKey::derive("Lofleet gateway archive tokens v1", &[self.0.as_flattened()])
    }
}

impl PublicIdentity {
    /// A gateway checks at each start that Reticulum arrives at the same address.
    pub fn address(&self) -> Address {
        let (name, keys) = (Sha256::digest(DESTINATION), Sha256::digest(self.0.as_flattened()));
        let hash = Sha256::digest([&name[..10], &keys[..16]].concat());
        Address(std::array::from_fn(|at| hash[at]))
    }

    pub fn signing_key(&self) -> PubKey {
        PubKey(self.0[1])
    }
}

#[test]
fn an_identity_reads_the_same_however_it_was_saved_and_has_reticulums_address() {
    let digits = hex::encode(Vec::from_iter(0..64_u8));
    let text =
        format!("\u{feff}# roof\r\n{}\r\n {}\r\n", &digits[..64], digits[64..].to_uppercase());
    let wide = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for saved in [digits.as_bytes(), text.as_bytes(), &wide] {
        let identity = Identity::decode(saved).unwrap();
        assert_eq!(identity.to_hex(), digits);
        assert_eq!(identity.address().to_string(), "37a7a75feaabd3faf16629e7489fb48f");
    }
    assert!(Identity::decode(&digits.as_bytes()[2..]).is_err());
}
