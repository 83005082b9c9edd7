//! Ed25519 under one rule, alone or in a batch: ZIP 215, with small-order keys refused.
//!
//! ZIP 215 makes a batch agree with single checks, so all replicas accept the same signatures.
//! Anyone can sign for a small-order key, so such a key proves nothing.

use std::collections::HashMap;
use std::fmt;

use curve25519_dalek::edwards::CompressedEdwardsY;
use ed25519_zebra::{Signature, SigningKey, VerificationKey, VerificationKeyBytes, batch};
use rand::CryptoRng;

use crate::{Digest, PrivKey, PubKey, Sig, SymKey};

/// A private key made ready for signing.
#[derive(Clone)]
pub struct Keypair(SigningKey);

impl Keypair {
    pub fn new(seed: &PrivKey) -> Self {
        Self(SigningKey::from_bytes(&seed.0))
    }

    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self::new(&PrivKey::generate(rng))
    }

    /// The key that stands for knowing an overlay's secret. A broker scopes storage by its public
    /// half, and keeps nothing that leads back to the secret.
    pub fn of_overlay(overlay: &Digest, secret: &SymKey) -> Self {
        Self::new(&PrivKey(SymKey::derive("Lofleet overlay key v1", &[&overlay.0, &secret.0]).0))
    }

    /// The secret of the overlay that takes over from the one that this key stands for. A broker that
    /// hosts the one can then host the other.
    pub fn successor_secret(&self, successor: &Digest) -> SymKey {
        SymKey::derive("Lofleet successor secret v2", &[&self.seed().0, &successor.0])
    }

    pub fn seed(&self) -> PrivKey {
        PrivKey(self.0.to_bytes())
    }

    pub fn public(&self) -> PubKey {
        PubKey(self.0.verification_key().into())
    }

    pub fn sign(&self, message: &[u8]) -> Sig {
        Sig(self.0.sign(message).to_bytes())
    }
}

impl fmt::Debug for Keypair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keypair").field(&self.public()).finish()
    }
}

impl PubKey {
    /// Whether only the holder of a private key can sign for this one.
    pub fn is_usable(&self) -> bool {
        CompressedEdwardsY(self.0).decompress().is_some_and(|point| !point.is_small_order())
    }

    #[doc(hidden)]
    pub fn verifies(&self, message: &[u8], sig: &Sig) -> bool {
        self.is_usable()
            && VerificationKey::try_from(self.0)
                .and_then(|key| key.verify(&Signature::from_bytes(&sig.0), message))
                .is_ok()
    }
}

/// Signatures to check together, which is several times faster than one by one.
#[derive(Default)]
pub struct SignatureBatch {
    /// `None` stands for a signature whose key is not usable.
    items: Vec<Option<batch::Item>>,
    usable: HashMap<PubKey, bool>,
}

impl SignatureBatch {
    pub fn push(&mut self, key: &PubKey, message: &[u8], sig: &Sig) {
        let usable = *self.usable.entry(*key).or_insert_with(|| key.is_usable());
        let item = (VerificationKeyBytes::from(key.0), Signature::from_bytes(&sig.0), message);
        self.items.push(usable.then(|| item.into()));
    }

    /// Whether each signature holds, in the order pushed.
    pub fn verify(self, rng: &mut impl CryptoRng) -> Vec<bool> {
        let mut verifier = batch::Verifier::new();
        self.items.iter().flatten().for_each(|item| verifier.queue(item.clone()));
        let all_hold = self.items.len() > 1 && verifier.verify(rng).is_ok();
        let holds = |item: batch::Item| all_hold || item.verify_single().is_ok();
        self.items.into_iter().map(|item| item.is_some_and(holds)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The identity point, and a signature that plain ZIP 215 accepts from it for any message.
    fn small_order() -> (PubKey, Sig) {
        let (mut key, mut sig) = ([0; 32], [0; 64]);
        (key[0], sig[0]) = (1, 1);
        let plain = VerificationKey::try_from(key).unwrap();
        assert!(plain.verify(&Signature::from_bytes(&sig), b"anything").is_ok());
        (PubKey(key), Sig(sig))
    }

    #[test]
    fn a_batch_gives_the_same_verdicts_as_single_checks() {
        let signer = Keypair::new(&PrivKey([1; 32]));
        let good = (signer.public(), signer.sign(b"hello"));
        let wrong = (signer.public(), signer.sign(b"other"));
        for (cases, expected) in [
            (vec![good], vec![true]),
            (vec![wrong], vec![false]),
            (vec![good, small_order(), good], vec![true, false, true]),
            (vec![good, wrong, small_order()], vec![true, false, false]),
        ] {
            let mut batch = SignatureBatch::default();
            cases.iter().for_each(|(key, sig)| batch.push(key, b"hello", sig));
            let single: Vec<_> =
                cases.iter().map(|(key, sig)| key.verifies(b"hello", sig)).collect();
            assert_eq!(single, expected);
            assert_eq!(batch.verify(&mut rand::rng()), expected);
        }
    }
}
