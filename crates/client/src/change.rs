//! A [`Change`]: one transaction of a repository, as an application sees it.

use std::time::SystemTime;

use lofleet_wire::{Bytes, Digest, PubKey};

/// A place in the order in which one replica applied changes. It means nothing to another replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(pub u64);

impl Position {
    /// Before the first change.
    pub const START: Self = Self(0);
}

/// A transaction whose author signed it and had the right to.
///
/// A change comes after all that its author had seen. Concurrent changes come in different orders
/// on different replicas, so an application's state must not depend on that order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    pub position: Position,
    /// The commit's id, which is the same on every replica.
    pub id: Digest,
    pub author: PubKey,
    /// By the author's clock, which nothing checks.
    pub time: SystemTime,
    /// The commits that it follows. Some may not be transactions.
    pub parents: Vec<Digest>,
    /// The ids of the files that it refers to.
    pub files: Vec<Digest>,
    /// The application's own bytes.
    pub ops: Bytes,
}
