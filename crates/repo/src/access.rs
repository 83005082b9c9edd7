//! A member's secrets for one epoch: [`Access`], and the [`Envelope`] that brings them.

use lofleet_wire::{Digest, Keypair, PrivKey, PubKey, SymKey, Wire, record, versioned};
use rand::CryptoRng;

use crate::sealed_box::SealedBox;
use crate::{Charter, EpochKeys, Role, UnusableKey};

const DOMAIN: &[u8] = b"Lofleet envelope v1\0";

versioned! {
    pub struct Access {
        pub keys: EpochKeys,
        /// What the topic keys of all but the root branch derive from. Readers lack it.
        pub writer: Option<SymKey>,
        /// The steward keys of this and earlier epochs. Owners alone have them.
        pub stewards: Vec<PrivKey>,
    }
}

record! {
    /// An [`Access`] that is sealed to one key.
    pub struct Envelope {
        pub epoch: Digest,
        pub to: PubKey,
        sealed: SealedBox,
    }
}

impl Access {
    /// For a new epoch. `writer` is its random secret, and what readers get derives from it.
    pub fn new(charter: &Charter, writer: SymKey, stewards: Vec<PrivKey>) -> Self {
        let keys = EpochKeys { charter: charter.hash(), secret: reader_secret(&writer) };
        Self { keys, writer: Some(writer), stewards }
    }

    pub fn read_only(keys: EpochKeys) -> Self {
        Self { keys, writer: None, stewards: Vec::new() }
    }

    pub fn limited_to(&self, role: Role) -> Self {
        let stewards = if role == Role::Owner { self.stewards.clone() } else { Vec::new() };
        Self { keys: self.keys, writer: self.writer.filter(|_| role >= Role::Writer), stewards }
    }

    /// The writers' secret, if it belongs to this epoch.
    pub fn checked_writer(&self) -> Option<SymKey> {
        self.writer.filter(|writer| reader_secret(writer) == self.keys.secret)
    }

    pub fn topic(&self, branch: &PubKey) -> Option<Keypair> {
        let seed = SymKey::derive("Lofleet topic v1", &[&self.writer?.0, &branch.0]);
        Some(Keypair::new(&PrivKey(seed.0)))
    }

    pub fn seal(&self, to: PubKey, rng: &mut impl CryptoRng) -> Result<Envelope, UnusableKey> {
        let sealed = SealedBox::seal(&to, DOMAIN, &self.to_bytes(), rng)?;
        Ok(Envelope { epoch: self.keys.id(), to, sealed })
    }
}

impl Envelope {
    pub fn open(&self, key: &Keypair) -> Option<Access> {
        let access = Access::from_bytes(self.sealed.open(key, DOMAIN)?).ok()?;
        (access.keys.id() == self.epoch).then_some(access)
    }
}

fn reader_secret(writer: &SymKey) -> SymKey {
    SymKey::derive("Lofleet epoch secret v1", &[&writer.0])
}
