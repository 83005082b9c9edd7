//! A [`ContentKey`] seals commits. A repository has any number, and any member may make one.

use lofleet_wire::{Bytes, KeyId, KeyWrap, Keypair, Note, PubKey, SymKey, Wire, record};
use rand::rngs::ChaCha20Rng;
use rand::{CryptoRng, SeedableRng};

use crate::RepoKeys;
use crate::cipher::Cipher;
use crate::sealed_box::SealedBox;

const ENVELOPE_DOMAIN: &[u8] = b"Lofleet envelope v2\0";
const WRAP: &str = "Lofleet key wrap v2";
const NOTE: &str = "Lofleet note v2";

record! {
    #[derive(Copy)]
    pub struct ContentKey {
        secret: SymKey,
    }
}

impl ContentKey {
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self { secret: SymKey::generate(rng) }
    }

    pub fn id(&self) -> KeyId {
        let hash = SymKey::derive("Lofleet key id v2", &[&self.secret.0]);
        std::array::from_fn(|index| hash.0[index])
    }

    /// What the keys of files' blocks derive from.
    pub fn for_files(&self, repo: PubKey) -> RepoKeys {
        RepoKeys { id: repo, secret: self.secret }
    }

    /// The envelope follows from the key, so whoever has the key can check anyone's. `None` if nothing
    /// can be sealed to `to`.
    pub(crate) fn envelope(&self, to: &PubKey) -> Option<Bytes> {
        let seed = SymKey::derive("Lofleet envelope seed v2", &[&self.secret.0, &to.0]);
        let mut rng = ChaCha20Rng::from_seed(seed.0);
        Some(SealedBox::seal(to, ENVELOPE_DOMAIN, &self.secret.0, &mut rng).ok()?.to_bytes())
    }

    pub(crate) fn from_envelope(id: &KeyId, sealed: &Bytes, opener: &Keypair) -> Option<Self> {
        Self::named(id, SealedBox::from_bytes(sealed.clone()).ok()?.open(opener, ENVELOPE_DOMAIN)?)
    }

    pub(crate) fn wrap(&self, other: &Self) -> KeyWrap {
        KeyWrap { id: other.id(), sealed: self.cipher(WRAP).seal(&[], &other.secret.0) }
    }

    pub(crate) fn unwrap(&self, wrap: &KeyWrap) -> Option<Self> {
        Self::named(&wrap.id, self.cipher(WRAP).open(&[], &wrap.sealed)?)
    }

    pub fn seal_note(&self, content: &impl Wire) -> Note {
        Note { key: self.id(), sealed: self.cipher(NOTE).seal(&[], &content.to_bytes()) }
    }

    pub(crate) fn open_note<T: Wire>(&self, note: &Note) -> Option<T> {
        T::from_bytes(self.cipher(NOTE).open(&[], &note.sealed)?).ok()
    }

    pub(crate) fn cipher(&self, purpose: &str) -> Cipher {
        Cipher::new(purpose, &self.secret)
    }

    fn named(id: &KeyId, bytes: Vec<u8>) -> Option<Self> {
        Some(Self { secret: SymKey(bytes.try_into().ok()?) }).filter(|key| key.id() == *id)
    }
}
