//! How an [`Edit`] is written into a commit's `ops`, alone or as one of many that were compacted.

use std::sync::Arc;

use automerge::{ActorId, ChangeHash};
use lofleet_client::{Change, platform};
use lofleet_wire::{Bytes, Digest, PubKey, Wire, choice, record};
use rand::RngExt;

use super::guarded;
use super::promotion::Promotion;

/// Tells these `ops` from those of other applications in the same repository.
const MARK: &[u8] = b"lofleet/doc\0";
/// What one commit holds.
pub(super) const MAX_BYTES: usize = 16 * 1024 * 1024;
/// An Automerge chunk starts with 4 magic bytes, a checksum of 4, and its type.
const CHUNK_TYPE_AT: usize = 8;
const UNCOMPRESSED_CHANGE: u8 = 1;
/// How many more operations than bytes an edit may have.
pub(super) const FREE_OPERATIONS: usize = 100_000;
/// The most that any edit can have. A compacted edit keeps its operations but not its bytes.
const MAX_OPERATIONS: usize = FREE_OPERATIONS + MAX_BYTES;
const ACTOR_TAG_BYTES: usize = 8;

choice! {
    enum DocEdit {
        0 => Single(Single),
        1 => Compacted(Compacted),
        2 => Promoting(Promoting),
    }
}

record! {
    struct Single {
        name: String,
        supersedes: Option<[u8; 32]>,
        /// Empty if the edit only supersedes another.
        change: Bytes,
    }

    /// An edit of strings that it makes texts of.
    struct Promoting {
        name: String,
        promotions: Vec<Bytes>,
        change: Bytes,
    }

    struct Compacted {
        name: String,
        /// The id of the change that holds this. No writer's change contains its own id, so an
        /// imitation stays void even if a compaction retains it unread.
        carrier: Digest,
        entries: Vec<Entry>,
    }

    pub(super) struct Entry {
        hash: [u8; 32],
        supersedes: Option<Supersession>,
        change: Bytes,
    }

    struct Supersession {
        hash: [u8; 32],
        /// The id of the change that the superseding edit first came in.
        id: Digest,
    }
}

/// The start of a user's key. Their actors end with it, so nobody can take another's sequence numbers.
pub(super) type Tag = [u8; ACTOR_TAG_BYTES];

/// What documents need of a branch's [`Change`].
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) id: Digest,
    pub(super) author: PubKey,
    pub(super) is_local: bool,
    pub(super) is_retained: bool,
    pub(super) expires: bool,
    pub(super) ops: Bytes,
}

#[derive(Clone)]
pub(super) struct Edit {
    pub(super) id: Digest,
    pub(super) author: Tag,
    pub(super) is_compacted: bool,
    /// An edit by the same author that this one makes again.
    pub(super) supersedes: Option<ChangeHash>,
    /// `None` unless it is sound and in its author's name.
    pub(super) version: Option<Version>,
}

/// An Automerge change, as its author made it or as a compaction left it.
#[derive(Clone)]
pub(super) struct Version {
    /// The hash that its author gave it. Dependencies are always in terms of these.
    pub(super) hash: ChangeHash,
    pub(super) change: Arc<automerge::Change>,
}

pub(super) fn tag(user: &PubKey) -> Tag {
    std::array::from_fn(|index| user.0[index])
}

pub(super) fn new_actor(user: &PubKey) -> ActorId {
    [platform::rng().random(), tag(user)].concat().into()
}

/// Run-length encoding lets a few bytes stand for any number of operations.
pub(super) fn is_modest(change: &automerge::Change) -> bool {
    change.len() <= FREE_OPERATIONS + change.raw_bytes().len()
}

pub(super) fn encode(
    name: &str,
    supersedes: Option<ChangeHash>,
    change: Option<&automerge::Change>,
) -> Vec<u8> {
    let change = change.map(|it| Bytes::copy_from_slice(it.raw_bytes())).unwrap_or_default();
    let supersedes = supersedes.map(|hash| hash.0);
    DocEdit::Single(Single { name: name.into(), supersedes, change }).to_ops()
}

pub(super) fn encode_promoting(
    name: &str,
    promotions: &[automerge::Change],
    change: &automerge::Change,
) -> Vec<u8> {
    if promotions.is_empty() {
        return encode(name, None, Some(change));
    }
    let bytes = |change: &automerge::Change| Bytes::copy_from_slice(change.raw_bytes());
    let (promotions, change) = (promotions.iter().map(bytes).collect(), bytes(change));
    DocEdit::Promoting(Promoting { name: name.into(), promotions, change }).to_ops()
}

pub(super) fn encode_compacted(name: &str, carrier: Digest, entries: Vec<Entry>) -> Vec<u8> {
    DocEdit::Compacted(Compacted { name: name.into(), carrier, entries }).to_ops()
}

fn parse_change(bytes: Bytes) -> Option<automerge::Change> {
    // A compressed change could be of any size.
    (bytes.get(CHUNK_TYPE_AT) == Some(&UNCOMPRESSED_CHANGE))
        .then(|| guarded(|| automerge::Change::try_from(&bytes[..]).ok()))?
        .filter(|change| change.author().is_none())
}

impl DocEdit {
    fn to_ops(&self) -> Vec<u8> {
        let mut ops = MARK.to_vec();
        self.encode(&mut ops);
        ops
    }

    fn from_ops(ops: &Bytes) -> Option<Self> {
        Self::from_bytes(ops.starts_with(MARK).then(|| ops.slice(MARK.len()..))?).ok()
    }
}

impl Entry {
    /// `change` stands for the one that has `hash`. `rework` is that edit's id and what it supersedes.
    pub(super) fn new(
        hash: ChangeHash,
        rework: Option<(Digest, ChangeHash)>,
        change: &automerge::Change,
    ) -> Self {
        let supersedes = rework.map(|(id, hash)| Supersession { hash: hash.0, id });
        Self { hash: hash.0, supersedes, change: Bytes::copy_from_slice(change.raw_bytes()) }
    }

    fn into_edit(self, carrier: Digest) -> Option<Edit> {
        let change = parse_change(self.change).filter(|it| it.len() <= MAX_OPERATIONS)?;
        Some(Edit {
            id: self.supersedes.as_ref().map_or(carrier, |it| it.id),
            author: *change.actor_id().to_bytes().last_chunk()?,
            is_compacted: true,
            supersedes: self.supersedes.map(|it| ChangeHash(it.hash)),
            version: Some(Version { hash: ChangeHash(self.hash), change: change.into() }),
        })
    }
}

impl From<&Change> for Stored {
    fn from(change: &Change) -> Self {
        let &Change { id, author, is_local, is_retained, expires, .. } = change;
        let (expires, ops) = (expires.is_some(), change.ops.clone());
        Self { id, author, is_local, is_retained, expires, ops }
    }
}

impl Stored {
    /// The name of the document that it edits, if any.
    pub(super) fn name(&self) -> Option<String> {
        Some(match DocEdit::from_ops(&self.ops)? {
            DocEdit::Single(single) => single.name,
            DocEdit::Promoting(promoting) => promoting.name,
            DocEdit::Compacted(compacted) => compacted.name,
        })
    }

    /// What it holds of the document `name`. An author's own edit comes after its promotions.
    pub(super) fn edits(&self, name: &str) -> Vec<Edit> {
        match DocEdit::from_ops(&self.ops) {
            Some(DocEdit::Single(single)) if single.name == name => vec![self.single(single)],
            Some(DocEdit::Promoting(it)) if it.name == name => {
                let own =
                    self.single(Single { name: it.name, supersedes: None, change: it.change });
                let promotions = it.promotions.into_iter().filter_map(parse_change);
                let sound = promotions
                    .filter(|it| it.len() <= it.raw_bytes().len() && Promotion::is_one(it));
                let edits =
                    sound.map(|it| Edit { version: Some(Version::original(it)), ..own.clone() });
                edits.chain([own.clone()]).collect()
            }
            Some(DocEdit::Compacted(it))
                if it.name == name && self.is_retained && it.carrier == self.id =>
            {
                it.entries.into_iter().filter_map(|entry| entry.into_edit(self.id)).collect()
            }
            _ => Vec::new(),
        }
    }

    fn single(&self, Single { supersedes, change, .. }: Single) -> Edit {
        let author = tag(&self.author);
        let version = parse_change(change)
            .filter(|change| change.actor_id().to_bytes().ends_with(&author) && is_modest(change))
            .map(Version::original);
        let supersedes = supersedes.map(ChangeHash);
        Edit { id: self.id, author, is_compacted: false, supersedes, version }
    }
}

impl Edit {
    pub(super) fn hash(&self) -> Option<ChangeHash> {
        self.version.as_ref().map(|version| version.hash)
    }
}

impl Version {
    pub(super) fn original(change: automerge::Change) -> Self {
        Self { hash: change.hash(), change: change.into() }
    }
}
