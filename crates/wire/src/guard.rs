//! Guards, which say who must agree before a broker drops a topic.
//!
//! Anyone in an overlay may add a guard, and only its own key can retire it. A topic is dropped when
//! all of its guards are retired, so someone who keeps an old key cannot do it alone.

use crate::{Digest, Keypair, PubKey, Sig, Wire, versioned};

const RETIREMENT_DOMAIN: &[u8] = b"Lofleet retirement v1\0";

/// Nobody can sign for this key, so a topic that it guards stays.
pub const PERMANENT_GUARD: PubKey = PubKey([0; 32]);

versioned! {
    /// Makes `key` a guard of each topic.
    pub struct Guard {
        pub key: PubKey,
        pub topics: Vec<PubKey>,
    }

    /// A guard's consent to dropping its topics.
    pub struct Retirement {
        pub guard: Guard,
        pub sig: Sig,
    }
}

impl Retirement {
    pub fn new(overlay: &Digest, key: &Keypair, topics: Vec<PubKey>) -> Self {
        let guard = Guard { key: key.public(), topics };
        Self { sig: key.sign(&signed_bytes(overlay, &guard)), guard }
    }

    pub fn is_signed_for(&self, overlay: &Digest) -> bool {
        self.guard.key.verifies(&signed_bytes(overlay, &self.guard), &self.sig)
    }
}

fn signed_bytes(overlay: &Digest, guard: &Guard) -> Vec<u8> {
    [RETIREMENT_DOMAIN, &overlay.0, &guard.to_bytes()].concat()
}
