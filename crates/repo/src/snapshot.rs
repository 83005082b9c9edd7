//! What a compaction leaves: a [`Snapshot`], which travels in [`Part`]s.

use std::collections::HashSet;

use lofleet_wire::{Bytes, Digest, Mark, PubKey, Timestamp, record, versioned};

use crate::Attachment;

record! {
    /// A change that outlives its commit, on the word of the owner who compacted.
    pub struct Retained {
        pub branch: Digest,
        pub id: Digest,
        pub mark: Mark,
        /// Whether the owner rewrote it, so that it may stand for other changes too.
        pub is_summary: bool,
        pub author: PubKey,
        pub unix_millis: u64,
        pub expiry: Option<Timestamp>,
        pub attachments: Vec<Attachment>,
        pub ops: Bytes,
    }

    /// A commit that no other follows.
    #[derive(Copy, PartialOrd, Ord)]
    pub struct Head {
        pub branch: Digest,
        pub id: Digest,
    }
}

versioned! {
    #[derive(Default)]
    pub struct Part {
        pub retained: Vec<Retained>,
        /// The commits and changes that the compaction accounts for, kept or not, from the start of
        /// the repository on. A late commit may have them as parents.
        pub covered: Vec<Mark>,
        pub heads: Vec<Head>,
    }
}

/// All that the parts of one compaction say, but for the retained changes.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub covered: HashSet<Mark>,
    pub heads: Vec<Head>,
    /// The events that brokers drop for it.
    pub replaces: HashSet<Mark>,
}
