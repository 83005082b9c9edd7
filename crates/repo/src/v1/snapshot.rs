//! The content of the snapshots that a compacted branch opens with.

use lofleet_wire::{Bytes, Digest, Mark, PubKey, Timestamp, record, versioned};

use super::Attachment;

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
