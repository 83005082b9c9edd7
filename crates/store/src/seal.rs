//! Encrypts one value at rest: a random salt, and then the value under a key that derives from it.

use lofleet_wire::{SymKey, Wire};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

pub(crate) struct Seal<'a> {
    /// Tells this use of the key from every other.
    pub(crate) context: &'static str,
    pub(crate) key: &'a SymKey,
}

impl Seal<'_> {
    /// The result opens only with the same `place`.
    pub(crate) fn close(&self, place: &[u8], value: &impl Wire) -> Vec<u8> {
        let salt: [u8; 32] = rand::random();
        let mut bytes = salt.to_vec();
        value.encode(&mut bytes);
        let (cipher, nonce) = self.cipher(&salt);
        let tag =
            cipher.seal_in_place_separate_tag(nonce, Aad::from(place), &mut bytes[salt.len()..]);
        bytes.extend_from_slice(tag.expect("a value is far below the cipher's limit").as_ref());
        bytes
    }

    /// The value's encoding, or `None` if it is damaged.
    pub(crate) fn open(&self, place: &[u8], mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let (salt, sealed) = bytes.split_first_chunk_mut()?;
        let (cipher, nonce) = self.cipher(salt);
        Some(cipher.open_in_place(nonce, Aad::from(place), sealed).ok()?.to_vec())
    }

    fn cipher(&self, salt: &[u8; 32]) -> (LessSafeKey, Nonce) {
        let key = SymKey::derive(self.context, &[&self.key.0, salt]);
        let key = UnboundKey::new(&CHACHA20_POLY1305, &key.0).expect("the key has 32 bytes");
        (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
    }
}
