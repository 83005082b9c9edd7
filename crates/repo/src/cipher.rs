//! Seals bytes under a shared key with ChaCha20-Poly1305.
//!
//! The nonce is a keyed hash of what is sealed, as in SIV modes. So equal input gives equal output,
//! which lets two members found the same repository, and no restored home can repeat a nonce.

use chacha20poly1305::ChaCha20Poly1305;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use lofleet_wire::{Bytes, SymKey};

const NONCE_BYTES: usize = 12;

pub(crate) struct Cipher(SymKey);

impl Cipher {
    /// Each `purpose` has its own key.
    pub(crate) fn new(purpose: &str, secret: &SymKey) -> Self {
        Self(SymKey::derive(purpose, &[&secret.0]))
    }

    /// `context` must be the same to open it, and has one length for each purpose.
    pub(crate) fn seal(&self, context: &[u8], plain: &[u8]) -> Bytes {
        let hash = SymKey::derive("Lofleet nonce v2", &[&self.0.0, context, plain]);
        let nonce: [u8; NONCE_BYTES] = std::array::from_fn(|index| hash.0[index]);
        let sealed = self.aead().encrypt(&nonce.into(), Payload { msg: plain, aad: context });
        [&nonce[..], &sealed.expect("nothing that fits in memory is too long")].concat().into()
    }

    pub(crate) fn open(&self, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (&nonce, msg) = sealed.split_first_chunk::<NONCE_BYTES>()?;
        self.aead().decrypt(&nonce.into(), Payload { msg, aad: context }).ok()
    }

    fn aead(&self) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new(&self.0.0.into())
    }
}
