//! Signs commits, and reads what they say of themselves.
//!
//! A commit's metadata names its type, so the right to make it can be checked without its body.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_wire::{
    Block, Commit, CommitBody, CommitContent, CommitType, Digest, Event, Keypair, Need,
    ObjectContent, PubKey, Raw, Ref, SymKey, Timestamp, Wire, record, versioned,
};
use rand::CryptoRng;

use crate::signer::generation;
use crate::{
    BlockSize, BranchKeys, BuiltObject, Delegation, EventError, ObjectBuilder, OpenedEvent, Signer,
};

/// The most `deps` and `acks` of one commit.
pub const MAX_PARENTS: usize = 256;
/// The most objects that one commit refers to.
pub const MAX_REFS: usize = 1024;
/// The most bytes of one transaction.
pub const MAX_OPS_BYTES: usize = 16 * 1024 * 1024;
/// The largest encoded body. The largest transaction fits in a snapshot.
pub const MAX_BODY_BYTES: usize = MAX_OPS_BYTES + 1024 * 1024;
/// The largest body that rides in its event. With the bounds above, every event fits its limit.
const MAX_INLINE_BODY_BYTES: usize = 64 * 1024;
/// 9999-12-31T23:59:59.999Z, the last time that can be written down.
const MAX_UNIX_MILLIS: u64 = 253_402_300_799_999;

versioned! {
    struct CommitMetadata {
        commit_type: CommitType,
        unix_millis: u64,
        delegation: Option<Delegation>,
        origin: Option<Digest>,
    }
}

record! {
    /// An object that a commit refers to. Brokers keep it as long as the commit, or until it expires.
    #[derive(Copy)]
    pub struct Attachment {
        pub root: Ref,
        pub expiry: Option<Timestamp>,
    }
}

/// Why a commit cannot be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DraftError {
    #[error("a commit follows at most {MAX_PARENTS} commits")]
    TooManyParents,
    #[error("a commit refers to at most {MAX_REFS} objects")]
    TooManyRefs,
    #[error("a commit holds at most {MAX_OPS_BYTES} bytes")]
    BodyTooLarge,
}

/// A commit before it is signed.
#[derive(Clone, Debug)]
pub struct CommitDraft {
    pub seq: u32,
    pub deps: Vec<Ref>,
    pub acks: Vec<Ref>,
    pub refs: Vec<Attachment>,
    pub body: CommitBody,
    pub time: SystemTime,
    /// When the body expires.
    pub expiry: Option<Timestamp>,
    /// The commit that this one repeats, because a fork left it behind.
    pub origin: Option<Digest>,
}

/// A commit that is ready to publish.
#[derive(Debug)]
pub struct SealedCommit {
    pub opened: OpenedEvent,
    pub event: Raw<Event>,
    /// The blocks of a body that is large or expires, which the event lists as a need.
    pub body_blocks: Vec<Raw<Block>>,
}

pub fn unix_millis(time: SystemTime) -> u64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_millis().min(MAX_UNIX_MILLIS.into()) as u64
}

pub fn from_unix_millis(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(millis.min(MAX_UNIX_MILLIS))
}

impl CommitDraft {
    /// With no parents, and nothing attached.
    pub fn new(body: CommitBody, time: SystemTime) -> Self {
        let (deps, acks, refs) = Default::default();
        Self { seq: 0, deps, acks, refs, body, time, expiry: None, origin: None }
    }

    /// Signs the commit as `author`, and its event with the branch's `topic` key.
    pub fn seal(
        self,
        branch: &BranchKeys,
        author: &Signer,
        topic: &Keypair,
        rng: &mut impl CryptoRng,
    ) -> Result<SealedCommit, DraftError> {
        self.check_size()?;
        let metadata = CommitMetadata {
            commit_type: self.body.commit_type(),
            unix_millis: unix_millis(self.time),
            delegation: author.delegation,
            origin: self.origin,
        };
        let (key, body) = (branch.convergence_key(), ObjectContent::Body(self.body).to_bytes());
        if body.len() > MAX_BODY_BYTES {
            return Err(DraftError::BodyTooLarge);
        }
        let is_inline = body.len() <= MAX_INLINE_BODY_BYTES && self.expiry.is_none();
        let mut builder = ObjectBuilder::new(key, BlockSize::MAX, self.expiry);
        builder.write(&body);
        let mut body = builder.finish(&[]);
        let content = CommitContent {
            author: author.key.public(),
            seq: self.seq,
            branch: branch.definition,
            deps: self.deps,
            acks: self.acks,
            refs: self.refs.iter().map(|attachment| attachment.root).collect(),
            metadata: metadata.to_bytes(),
            body: body.root,
            expiry: self.expiry,
        };
        let sig = author.key.sign(&content.to_bytes());
        let object = build(key, Commit { sig, content: content.clone() });
        let need = |it: &Attachment| Need { id: it.root.id, expiry: it.expiry, is_body: false };
        let mut needs: Vec<_> = self.refs.iter().map(need).collect();
        let mut blocks: Vec<_> = object.blocks.into_iter().rev().collect();
        let body_block = body.blocks.pop_if(|_| is_inline);
        let body_need = Need { id: body.root.id, expiry: self.expiry, is_body: true };
        needs.extend((!is_inline).then_some(body_need));
        blocks.extend(body_block.iter().cloned().chain(object.dep_list));
        needs.sort_unstable_by_key(|need| need.id);
        needs.dedup();
        let event = branch.seal_event(&object.root, blocks, needs, topic, rng);
        let commit = SignedCommit::new(object.root, content, metadata);
        let opened = OpenedEvent { commit, body_block, attachments: self.refs };
        Ok(SealedCommit { opened, event, body_blocks: body.blocks })
    }

    fn check_size(&self) -> Result<(), DraftError> {
        match &self.body {
            _ if self.deps.len() + self.acks.len() > MAX_PARENTS => Err(DraftError::TooManyParents),
            _ if self.refs.len() > MAX_REFS => Err(DraftError::TooManyRefs),
            CommitBody::Transaction(it) if it.ops.len() > MAX_OPS_BYTES => {
                Err(DraftError::BodyTooLarge)
            }
            _ => Ok(()),
        }
    }
}

fn parents(content: &CommitContent) -> impl Iterator<Item = Digest> {
    content.deps.iter().chain(&content.acks).map(|parent| parent.id)
}

fn build(convergence_key: SymKey, commit: Commit) -> BuiltObject {
    let parents: Vec<_> = parents(&commit.content).collect();
    ObjectBuilder::build(convergence_key, &ObjectContent::Commit(commit), &parents)
}

/// A commit of this branch that its author did sign. Whether they had the right to is for
/// [`crate::authorize`] to say.
#[derive(Clone, Debug)]
pub struct SignedCommit {
    pub reference: Ref,
    pub content: CommitContent,
    pub commit_type: CommitType,
    /// By the author's clock, which nothing checks.
    pub time: SystemTime,
    pub delegation: Option<Delegation>,
    pub origin: Option<Digest>,
}

impl SignedCommit {
    fn new(reference: Ref, content: CommitContent, metadata: CommitMetadata) -> Self {
        let CommitMetadata { commit_type, unix_millis, delegation, origin } = metadata;
        let time = from_unix_millis(unix_millis);
        Self { reference, content, commit_type, time, delegation, origin }
    }

    /// Checks all but the signatures, which the caller must.
    pub(crate) fn parse(
        branch: &BranchKeys,
        convergence_key: SymKey,
        reference: Ref,
        commit: Commit,
    ) -> Result<Self, EventError> {
        let content = commit.content.clone();
        if content.branch != branch.definition {
            return Err(EventError::OtherBranch);
        }
        if parents(&content).count() > MAX_PARENTS || content.refs.len() > MAX_REFS {
            return Err(EventError::TooManyLinks);
        }
        // Otherwise a member could replay another's commit under a new id by changing its header.
        if build(convergence_key, commit).root != reference {
            return Err(EventError::NotCanonical);
        }
        let metadata = CommitMetadata::from_bytes(content.metadata.clone())?;
        if metadata.delegation.is_some_and(|delegation| delegation.key != content.author) {
            return Err(EventError::BadDelegation);
        }
        Ok(Self::new(reference, content, metadata))
    }

    /// The commits that must be applied before this one: its `deps`, then its `acks`.
    pub fn parents(&self) -> impl Iterator<Item = Digest> {
        parents(&self.content)
    }

    /// The member on whose behalf it is made.
    pub fn user(&self) -> PubKey {
        self.delegation.map_or(self.content.author, |delegation| delegation.user)
    }

    pub fn generation(&self) -> u32 {
        generation(self.delegation.as_ref())
    }

    /// Whether it is part of the snapshot that a compacted branch opens with.
    pub fn is_compaction(&self, branch: &BranchKeys) -> bool {
        self.commit_type == CommitType::Snapshot && self.user() == branch.id && !branch.is_root()
    }
}
