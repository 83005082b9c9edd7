//! Pseudonyms: Ed25519 keys multiplied by a secret [`Blind`].
//!
//! This is the key blinding of Tor's onion services (rend-spec-v3, appendix A) and of
//! draft-irtf-cfrg-signature-key-blinding. Whoever has the blind can work out a public key's
//! pseudonym, and only the key's holder can sign for it. Without the blind, the two look unrelated.

use curve25519_dalek::Scalar;
use curve25519_dalek::edwards::CompressedEdwardsY;
use ed25519_dalek::VerifyingKey;
use ed25519_dalek::hazmat::{ExpandedSecretKey, raw_sign};
use sha2::{Digest, Sha512};

use crate::{Keypair, PubKey, Sig, SymKey, record};

record! {
    #[derive(Copy)]
    pub struct Blind {
        pub secret: SymKey,
    }
}

/// Signs for a pseudonym. Its signatures are checked like any others.
pub struct BlindedKey {
    secret: ExpandedSecretKey,
    public: VerifyingKey,
}

impl Blind {
    /// `None` if `key` is no point of the curve.
    pub fn pseudonym(&self, key: &PubKey) -> Option<PubKey> {
        let point = CompressedEdwardsY(key.0).decompress()? * self.factor();
        Some(PubKey(point.compress().0))
    }

    pub fn apply(&self, key: &Keypair) -> BlindedKey {
        let plain = ExpandedSecretKey::from_bytes(&Sha512::digest(key.seed().0).into());
        // Nonces derive from the prefix, so each pseudonym needs its own.
        let parts: [&[u8]; 2] = [&plain.hash_prefix, &self.secret.0];
        let hash_prefix = SymKey::derive("Lofleet blinded prefix v1", &parts).0;
        let secret = ExpandedSecretKey { scalar: plain.scalar * self.factor(), hash_prefix };
        BlindedKey { public: VerifyingKey::from(&secret), secret }
    }

    fn factor(&self) -> Scalar {
        Scalar::from_bytes_mod_order_wide(&Sha512::digest(self.secret.0).into())
    }
}

impl BlindedKey {
    pub fn public(&self) -> PubKey {
        PubKey(self.public.to_bytes())
    }

    pub fn sign(&self, message: &[u8]) -> Sig {
        Sig(raw_sign::<Sha512>(&self.secret, message, &self.public).to_bytes())
    }
}

#[test]
fn a_pseudonym_follows_from_the_public_key_and_signs_for_itself_alone() {
    let key = Keypair::new(&crate::PrivKey([1; 32]));
    let [one, other] = [2, 3].map(|byte| Blind { secret: SymKey([byte; 32]) });
    let (pseudonym, sig) = (one.pseudonym(&key.public()).unwrap(), one.apply(&key).sign(b"hello"));
    assert_eq!(one.apply(&key).public(), pseudonym);
    assert!(pseudonym.verifies(b"hello", &sig));
    for unrelated in [key.public(), other.apply(&key).public()] {
        assert!(!unrelated.verifies(b"hello", &sig));
    }
}
