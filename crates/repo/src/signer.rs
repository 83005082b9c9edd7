//! Who signs a commit: a user's own key, or a working key that it vouches for.
//!
//! A user with several devices keeps their own key locked away. The devices share a working key,
//! which is replaced by one of a later generation whenever a device is removed.

use lofleet_wire::{Keypair, PubKey, Sig, versioned};

const DOMAIN: &[u8] = b"Lofleet delegation v1\0";

versioned! {
    /// A user's word that `key` acts for them, until a later generation is known.
    #[derive(Copy)]
    pub struct Delegation {
        pub user: PubKey,
        pub key: PubKey,
        pub generation: u32,
        pub sig: Sig,
    }
}

impl Delegation {
    pub fn new(user: &Keypair, key: PubKey, generation: u32) -> Self {
        let unsigned = Self { user: user.public(), key, generation, sig: Sig([0; 64]) };
        Self { sig: user.sign(&unsigned.signed_bytes()), ..unsigned }
    }

    pub fn is_signed(&self) -> bool {
        self.user.verifies(&self.signed_bytes(), &self.sig)
    }

    /// Of one user's delegations, every replica prefers the greatest.
    pub fn recency(&self) -> (u32, PubKey) {
        (self.generation, self.key)
    }

    pub(crate) fn signed_bytes(&self) -> Vec<u8> {
        [DOMAIN, &self.key.0, &self.generation.to_le_bytes()].concat()
    }
}

#[derive(Clone, Debug)]
pub struct Signer {
    pub key: Keypair,
    pub delegation: Option<Delegation>,
}

impl Signer {
    pub fn user(&self) -> PubKey {
        self.delegation.map_or_else(|| self.key.public(), |delegation| delegation.user)
    }

    pub fn generation(&self) -> u32 {
        generation(self.delegation.as_ref())
    }
}

impl From<Keypair> for Signer {
    fn from(key: Keypair) -> Self {
        Self { key, delegation: None }
    }
}

/// A user's own key is never superseded.
pub(crate) fn generation(delegation: Option<&Delegation>) -> u32 {
    delegation.map_or(u32::MAX, |delegation| delegation.generation)
}
