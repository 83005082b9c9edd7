//! Guards, which say who must agree before a broker drops a topic.
//!
//! Anyone in an overlay may add a guard, and only its own key can retire it. A topic is dropped when
//! all of its guards are retired, so someone who keeps an old key cannot do it alone.

use crate::{Digest, Keypair, PubKey, Sig, record, versioned};

const RETIREMENT_DOMAIN: &[u8] = b"Lofleet retirement v1\0";

/// Nobody can sign for this key, so a topic that it guards stays.
pub const PERMANENT_GUARD: PubKey = PubKey([0; 32]);

record! {
    /// One guard of one topic. It only ever goes from standing to retired.
    #[derive(Copy)]
    pub struct Guard {
        pub topic: PubKey,
        pub key: PubKey,
        /// The key's consent to dropping the topic.
        pub retirement: Option<Sig>,
    }
}

versioned! {
    pub struct Guards {
        pub guards: Vec<Guard>,
    }
}

impl Guard {
    pub fn standing(topic: PubKey, key: PubKey) -> Self {
        Self { topic, key, retirement: None }
    }

    pub fn retired(overlay: &Digest, topic: PubKey, key: &Keypair) -> Self {
        Self {
            topic,
            key: key.public(),
            retirement: Some(key.sign(&signed_bytes(overlay, &topic))),
        }
    }

    pub fn is_retired_in(&self, overlay: &Digest) -> bool {
        self.retirement
            .is_some_and(|sig| self.key.verifies(&signed_bytes(overlay, &self.topic), &sig))
    }
}

fn signed_bytes(overlay: &Digest, topic: &PubKey) -> Vec<u8> {
    [RETIREMENT_DOMAIN, &overlay.0, &topic.0].concat()
}
