//! A [`Change`]: one transaction of a repository, as an application sees it.

use std::time::SystemTime;

use lofleet_repo::{Attachment, Retained, unix_millis};
use lofleet_wire::{Bytes, Digest, PubKey, Timestamp};

/// A place in the order in which one replica applied changes. It means nothing to another replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position(pub u64);

impl Position {
    /// Before the first change.
    pub const START: Self = Self(0);
}

/// A transaction whose author signed it and had the right to.
///
/// A change comes after all that its author had seen and that still counts. Concurrent changes come in different orders
/// on different replicas, so an application's state must not depend on that order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    pub position: Position,
    /// The same on every replica, and after any fork. It is the id of the commit that first made it.
    pub id: Digest,
    pub author: PubKey,
    /// Whether this device made it. A compaction forgets that.
    pub is_local: bool,
    /// By the author's clock, which nothing checks.
    pub time: SystemTime,
    /// When it disappears from brokers and replicas.
    pub expires: Option<SystemTime>,
    /// The commits that it follows. Some may not be transactions, and a compaction leaves none.
    pub parents: Vec<Digest>,
    /// The ids of the files that it refers to.
    pub files: Vec<Digest>,
    /// The application's own bytes.
    pub ops: Bytes,
    pub(crate) attachments: Vec<Attachment>,
}

/// The next changes of a branch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// A revocation or a compaction has taken away changes that were given before. Forget them all:
    /// `list` begins at the start again.
    pub starts_over: bool,
    pub list: Vec<Change>,
    /// Where to go on from.
    pub next: Position,
    /// Whether the replica has more already.
    pub has_more: bool,
}

impl Change {
    /// With the files that [`Self::files`] still lists.
    pub(crate) fn into_retained(self) -> Retained {
        let Self { id, author, time, expires, files, ops, mut attachments, .. } = self;
        attachments.retain(|attachment| files.contains(&attachment.root.id));
        let (unix_millis, expiry) = (unix_millis(time), expires.map(Timestamp::at));
        Retained { id, author, unix_millis, expiry, attachments, ops }
    }
}
