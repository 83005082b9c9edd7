//! The two ways to a user's own key once no device keeps it: a password and a recovery phrase.

use argon2::{Algorithm, Argon2, Params, Version};
use bip39::Mnemonic;
use chacha20poly1305::aead::{Aead, KeyInit};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use lofleet_wire::{Bytes, Keypair, PrivKey, versioned};
use rand::CryptoRng;
use unicode_normalization::UnicodeNormalization;

/// RFC 9106's choice for hosts with little memory.
const MEMORY_KIB: u32 = 64 * 1024;
const PASSES: u32 = 3;
const LANES: u32 = 4;
/// A vault that asks for more is refused, since a pairing code comes from outside.
const MAX_MEMORY_KIB: u32 = 1024 * 1024;
const MAX_PASSES: u32 = 16;
const WORDS: usize = 24;

versioned! {
    /// A private key, sealed with XChaCha20-Poly1305 under the Argon2id hash of a password.
    pub struct Vault {
        memory_kib: u32,
        passes: u32,
        /// Serves as the nonce too.
        salt: [u8; 24],
        sealed: Bytes,
    }
}

/// Why text is not a recovery phrase. It never repeats the text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PhraseError {
    #[error("a recovery phrase has {WORDS} words, not {0}")]
    Length(usize),
    #[error("word {0} of the recovery phrase is misspelt")]
    Word(usize),
    #[error("a word of the recovery phrase is wrong, or out of order")]
    Checksum,
}

impl Vault {
    pub fn seal(key: &Keypair, password: &str, rng: &mut impl CryptoRng) -> Self {
        Self::seal_at_cost(key, password, MEMORY_KIB, PASSES, rng)
    }

    /// At the least cost that Argon2 allows, for simulations.
    #[doc(hidden)]
    pub fn seal_weakly(key: &Keypair, password: &str, rng: &mut impl CryptoRng) -> Self {
        Self::seal_at_cost(key, password, 8 * LANES, 1, rng)
    }

    fn seal_at_cost(
        key: &Keypair,
        password: &str,
        memory_kib: u32,
        passes: u32,
        rng: &mut impl CryptoRng,
    ) -> Self {
        let mut vault = Self { memory_kib, passes, salt: [0; 24], sealed: Bytes::new() };
        rng.fill_bytes(&mut vault.salt);
        let cipher = vault.cipher(password).expect("our own costs are within bounds");
        let sealed = cipher.encrypt(&XNonce::from(vault.salt), &key.seed().0[..]);
        Self { sealed: sealed.expect("a key is never too long").into(), ..vault }
    }

    /// `None` for a wrong password.
    pub fn open(&self, password: &str) -> Option<Keypair> {
        let seed =
            self.cipher(password)?.decrypt(&XNonce::from(self.salt), &self.sealed[..]).ok()?;
        Some(Keypair::new(&PrivKey(seed.try_into().ok()?)))
    }

    /// Keyboards differ in how they compose accents, so the password is normalised.
    fn cipher(&self, password: &str) -> Option<XChaCha20Poly1305> {
        if self.memory_kib > MAX_MEMORY_KIB || self.passes > MAX_PASSES {
            return None;
        }
        let params = Params::new(self.memory_kib, self.passes, LANES, None).ok()?;
        let (password, mut key) = (password.nfkc().collect::<String>(), [0; 32]);
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(password.as_bytes(), &self.salt, &mut key).ok()?;
        Some(XChaCha20Poly1305::new(&key.into()))
    }
}

/// The key as words of BIP 39's English list.
pub fn phrase(key: &Keypair) -> String {
    Mnemonic::from_entropy(&key.seed().0).expect("32 bytes make a phrase").to_string()
}

/// Ignores case, numbering and punctuation.
pub fn parse_phrase(text: &str) -> Result<Keypair, PhraseError> {
    let text = text.to_lowercase();
    let words: Vec<_> =
        text.split(|c: char| !c.is_alphabetic()).filter(|w| !w.is_empty()).collect();
    if words.len() != WORDS {
        return Err(PhraseError::Length(words.len()));
    }
    match Mnemonic::parse_normalized(&words.join(" ")).map(|it| it.to_entropy().try_into()) {
        Ok(Ok(seed)) => Ok(Keypair::new(&PrivKey(seed))),
        Err(bip39::Error::UnknownWord(index)) => Err(PhraseError::Word(index + 1)),
        _ => Err(PhraseError::Checksum),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vault_opens_with_its_password_however_its_accents_are_composed() {
        let key = Keypair::new(&PrivKey([1; 32]));
        let vault = Vault::seal(&key, "caf\u{e9} au lait", &mut rand::rng());
        assert_eq!(vault.open("cafe\u{301} au lait").unwrap().public(), key.public());
        assert!(vault.open("cafe au lait").is_none());
        assert!(Vault { memory_kib: u32::MAX, ..vault }.open("caf\u{e9} au lait").is_none());
    }

    #[test]
    fn a_phrase_is_read_as_people_write_it_down_and_mistakes_are_named() {
        let key = Keypair::new(&PrivKey([7; 32]));
        let phrase = phrase(&key);
        let mut words: Vec<_> = phrase.split(' ').collect();
        let noted = (1..).zip(&words).map(|(n, word)| format!("{n}. {}\r\n", word.to_uppercase()));
        let noted = format!("\u{feff}{}", noted.collect::<String>());
        assert_eq!(parse_phrase(&noted).unwrap().public(), key.public());
        let error = |words: &[&str]| parse_phrase(&words.join(" ")).unwrap_err();
        assert_eq!(error(&words[1..]), PhraseError::Length(23));
        words.swap(0, 1);
        assert_eq!(error(&words), PhraseError::Checksum);
        words[4] = "lofleet";
        assert_eq!(error(&words), PhraseError::Word(5));
    }
}
