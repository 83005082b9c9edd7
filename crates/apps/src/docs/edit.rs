//! How an [`Edit`] is written into a commit's `ops`.

use automerge::{ActorId, ChangeHash};
use lofleet_client::Change;
use lofleet_wire::{Bytes, Digest, PubKey, Wire, versioned};

/// Tells these `ops` from those of other applications in the same repository.
const MARK: &[u8] = b"lofleet/doc\0";
/// What one commit holds.
pub(super) const MAX_BYTES: usize = 16 * 1024 * 1024;
/// An Automerge chunk starts with 4 magic bytes, a checksum of 4, and its type.
const CHUNK_TYPE_AT: usize = 8;
const UNCOMPRESSED_CHANGE: u8 = 1;
/// How many more operations than bytes an edit may have.
pub(super) const FREE_OPERATIONS: usize = 100_000;
const ACTOR_TAG_BYTES: usize = 8;

versioned! {
    struct Encoded {
        name: String,
        supersedes: Option<[u8; 32]>,
        /// Empty if the edit only supersedes another.
        change: Bytes,
    }
}

#[derive(Clone)]
pub(super) struct Edit {
    pub(super) id: Digest,
    pub(super) author: PubKey,
    pub(super) is_local: bool,
    pub(super) name: String,
    /// An edit by the same author that this one makes again.
    pub(super) supersedes: Option<ChangeHash>,
    /// `None` unless it is sound and in its author's name.
    pub(super) change: Option<automerge::Change>,
}

/// An actor ends with part of its user's key, so nobody can take another's sequence numbers.
pub(super) fn new_actor(user: &PubKey) -> ActorId {
    [&rand::random::<[u8; 8]>()[..], &user.0[..ACTOR_TAG_BYTES]].concat().into()
}

pub(super) fn encode(
    name: &str,
    supersedes: Option<ChangeHash>,
    change: Option<&automerge::Change>,
) -> Vec<u8> {
    let change = change.map(|it| Bytes::copy_from_slice(it.raw_bytes())).unwrap_or_default();
    let mut ops = MARK.to_vec();
    Encoded { name: name.into(), supersedes: supersedes.map(|hash| hash.0), change }
        .encode(&mut ops);
    ops
}

/// Run-length encoding lets a few bytes stand for any number of operations.
pub(super) fn is_modest(change: &automerge::Change) -> bool {
    change.len() <= FREE_OPERATIONS + change.raw_bytes().len()
}

impl Edit {
    /// `None` unless the change is to a document, and to the `wanted` one if that is given.
    pub(super) fn parse(of: &Change, wanted: Option<&str>) -> Option<Self> {
        let encoded = of.ops.starts_with(MARK).then(|| of.ops.slice(MARK.len()..))?;
        let Encoded { name, supersedes, change } = Encoded::from_bytes(encoded).ok()?;
        if wanted.is_some_and(|wanted| wanted != name) {
            return None;
        }
        // A compressed change could be of any size.
        let change = Some(change).filter(|it| it.get(CHUNK_TYPE_AT) == Some(&UNCOMPRESSED_CHANGE));
        let change = change
            .and_then(|it| super::state::guarded(|| automerge::Change::from_bytes(it.into()).ok()));
        let is_theirs = |change: &automerge::Change| {
            change.actor_id().to_bytes().ends_with(&of.author.0[..ACTOR_TAG_BYTES])
                && change.author().is_none()
                && is_modest(change)
        };
        let (supersedes, change) = (supersedes.map(ChangeHash), change.filter(is_theirs));
        Some(Self { id: of.id, author: of.author, is_local: of.is_local, name, supersedes, change })
    }

    pub(super) fn hash(&self) -> Option<ChangeHash> {
        self.change.as_ref().map(automerge::Change::hash)
    }
}
