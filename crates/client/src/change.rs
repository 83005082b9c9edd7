//! A [`Change`]: one transaction of a repository, as an application sees it.

use std::time::SystemTime;

use lofleet_repo::{Attachment, Retained, unix_millis};
use lofleet_wire::{Bytes, Digest, Mark, PubKey, Timestamp};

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
    /// The same on every replica, and after any compaction. It is the id of the commit that made it.
    pub id: Digest,
    pub author: PubKey,
    /// Whether this device made it. A compaction forgets that.
    pub is_local: bool,
    /// Whether it is here on the word of an owner, who compacted, upgraded or copied the repository.
    pub is_retained: bool,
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
    pub(crate) branch: Digest,
    pub(crate) mark: Mark,
    pub(crate) is_excerpt: bool,
}

/// The next changes of a branch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// A compaction, or for a reader a removal, has taken away changes that were given before. Forget them all:
    /// `list` begins at the start again.
    pub starts_over: bool,
    pub list: Vec<Change>,
    /// Where to go on from.
    pub next: Position,
    /// Whether the replica has more already.
    pub has_more: bool,
}

impl Change {
    /// For a compaction: keeps only a part of what this change did. Unlike a change whose `ops` were
    /// set, it then goes if another owner, compacting at the same time, leaves it out.
    pub fn narrow(&mut self, ops: Bytes, files: Vec<Digest>) {
        (self.ops, self.files, self.is_excerpt) = (ops, files, true);
    }

    /// With the files that [`Self::files`] still lists.
    pub(crate) fn into_retained(self) -> Retained {
        let Self { branch, id, mark, author, time, expires, files, ops, mut attachments, .. } =
            self;
        attachments.retain(|attachment| files.contains(&attachment.root.id));
        let (unix_millis, expiry) = (unix_millis(time), expires.map(Timestamp::at));
        Retained {
            branch,
            id,
            mark,
            is_summary: false,
            author,
            unix_millis,
            expiry,
            attachments,
            ops,
        }
    }
}
