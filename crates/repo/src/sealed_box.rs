//! Seals bytes to a member's key with HPKE (RFC 9180): base mode, X25519, HKDF-SHA256 and
//! ChaCha20-Poly1305.
//!
//! A member has one key, an Ed25519 one. Its X25519 form comes from the standard map (RFC 7748), as
//! in libsodium and age; see Thormarker, "On using the same key pair for Ed25519 and an X25519
//! based KEM", 2021.

use curve25519_dalek::edwards::CompressedEdwardsY;
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256 as X25519;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use lofleet_wire::{Bytes, Keypair, PubKey, record};
use rand::CryptoRng;
use sha2::{Digest, Sha512};

/// Nothing can be sealed to this key, because no private key belongs to it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not a valid public key; ask for the output of `lofleet id` again")]
pub struct UnusableKey(PubKey);

record! {
    pub(crate) struct SealedBox {
        encapsulated_key: [u8; 32],
        ciphertext: Bytes,
    }
}

impl SealedBox {
    /// `purpose` must be the same to open the box.
    pub(crate) fn seal(
        recipient: &PubKey,
        purpose: &[u8],
        content: &[u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Self, UnusableKey> {
        let unusable = || UnusableKey(*recipient);
        let point = CompressedEdwardsY(recipient.0).decompress();
        let point = point.filter(|point| !point.is_small_order() && point.is_torsion_free());
        let public = point.ok_or_else(unusable)?.to_montgomery();
        let public = <X25519 as Kem>::PublicKey::from_bytes(&public.0).map_err(|_| unusable())?;
        let (key, ciphertext) = hpke::single_shot_seal_with_rng::<
            ChaCha20Poly1305,
            HkdfSha256,
            X25519,
        >(&OpModeS::Base, &public, purpose, content, &[], rng)
        .map_err(|_| unusable())?;
        Ok(Self { encapsulated_key: key.to_bytes().into(), ciphertext: ciphertext.into() })
    }

    pub(crate) fn open(&self, recipient: &Keypair, purpose: &[u8]) -> Option<Vec<u8>> {
        let expanded = Sha512::digest(recipient.seed().0);
        let private = <X25519 as Kem>::PrivateKey::from_bytes(&expanded[..32]).ok()?;
        let key = <X25519 as Kem>::EncappedKey::from_bytes(&self.encapsulated_key).ok()?;
        hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, X25519>(
            &OpModeR::Base,
            &private,
            &key,
            purpose,
            &self.ciphertext,
            &[],
        )
        .ok()
    }
}
