//! The content of the snapshots that a compacted branch opens with.

use lofleet_wire::{Bytes, Digest, PubKey, Timestamp, record, versioned};

use crate::Attachment;

/// Stands for a change in a list of those that a snapshot took in.
pub type Mark = [u8; 8];

record! {
    /// A change that outlives its commit, on the word of the owner who compacted.
    pub struct Retained {
        pub id: Digest,
        pub author: PubKey,
        pub unix_millis: u64,
        pub expiry: Option<Timestamp>,
        pub attachments: Vec<Attachment>,
        pub ops: Bytes,
    }
}

versioned! {
    #[derive(Default)]
    pub struct SnapshotPart {
        pub retained: Vec<Retained>,
        /// Changes that the snapshot accounts for, kept or not, so their authors do not repeat them.
        pub covered: Vec<Mark>,
    }
}

/// It covers the author, so nobody can make a change that passes for someone else's.
pub fn mark(author: &PubKey, id: &Digest) -> Mark {
    let hash = Digest::of(&[author.0, id.0].concat());
    std::array::from_fn(|index| hash.0[index])
}
