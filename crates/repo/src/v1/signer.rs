//! Who signs a commit: a user's own key, or a working key that it vouches for.
//!
//! A user with several devices keeps their own key locked away. The devices share a working key,
//! which is replaced by one of a later generation whenever a device is removed.

use lofleet_wire::{PubKey, Sig, versioned};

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

/// A user's own key is never superseded.
pub(crate) fn generation(delegation: Option<&Delegation>) -> u32 {
    delegation.map_or(u32::MAX, |delegation| delegation.generation)
}
