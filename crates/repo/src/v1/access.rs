//! A member's secrets for one epoch: [`Access`], and the [`Envelope`] that brings them.

use lofleet_wire::{Digest, Keypair, PrivKey, PubKey, SymKey, Wire, record, versioned};

use super::EpochKeys;
use crate::sealed_box::SealedBox;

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

impl Envelope {
    pub(super) fn open(&self, key: &Keypair) -> Option<Access> {
        let access = Access::from_bytes(self.sealed.open(key, DOMAIN)?).ok()?;
        (access.keys.id() == self.epoch).then_some(access)
    }
}
