//! Signs commits and checks their signatures.
//!
//! A commit's metadata names its type, so the right to make it can be checked without its body.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_wire::{
    Block, Commit, CommitBody, CommitContent, CommitType, Digest, Event, Keypair, Need,
    ObjectContent, Raw, Ref, Wire, versioned,
};
use rand::CryptoRng;

use crate::{BranchKeys, BuiltObject, EventError, ObjectBuilder};

/// The most `deps` and `acks` of one commit.
pub const MAX_PARENTS: usize = 256;
/// The most objects that one commit refers to.
pub const MAX_REFS: usize = 1024;
/// The largest encoded body.
pub const MAX_BODY_BYTES: usize = 16 * 1024 * 1024;
/// The largest body that rides in its event. With the bounds above, every event fits its limit.
const MAX_INLINE_BODY_BYTES: usize = 64 * 1024;
/// 9999-12-31T23:59:59.999Z, the last time that can be written down.
const MAX_UNIX_MILLIS: u64 = 253_402_300_799_999;

versioned! {
    struct CommitMetadata {
        commit_type: CommitType,
        unix_millis: u64,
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
    #[error("a commit's body holds at most {MAX_BODY_BYTES} bytes")]
    BodyTooLarge,
}

/// A commit before it is signed.
#[derive(Clone, Debug)]
pub struct CommitDraft {
    pub seq: u32,
    pub deps: Vec<Ref>,
    /// Objects that the body refers to. Brokers keep them as long as they keep the commit.
    pub refs: Vec<Ref>,
    pub body: CommitBody,
    pub time: SystemTime,
}

/// A commit that is ready to publish.
#[derive(Debug)]
pub struct SealedCommit {
    pub reference: Ref,
    pub event: Raw<Event>,
    /// The blocks of a body that is too large for the event, which lists it as a need.
    pub body_blocks: Vec<Raw<Block>>,
}

impl CommitDraft {
    /// Signs the commit as `author`, and its event with the branch's `topic` key.
    pub fn seal(
        self,
        branch: &BranchKeys,
        author: &Keypair,
        topic: &Keypair,
        rng: &mut impl CryptoRng,
    ) -> Result<SealedCommit, DraftError> {
        if self.deps.len() > MAX_PARENTS {
            return Err(DraftError::TooManyParents);
        }
        if self.refs.len() > MAX_REFS {
            return Err(DraftError::TooManyRefs);
        }
        let since_epoch = self.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let metadata = CommitMetadata {
            commit_type: self.body.commit_type(),
            unix_millis: u64::try_from(since_epoch.as_millis()).unwrap_or(u64::MAX),
        };
        let body = ObjectContent::Body(self.body);
        let body_bytes = body.to_bytes().len();
        if body_bytes > MAX_BODY_BYTES {
            return Err(DraftError::BodyTooLarge);
        }
        let mut body = ObjectBuilder::build(branch.convergence_key(), &body, &[]);
        let content = CommitContent {
            author: author.public(),
            seq: self.seq,
            branch: branch.definition,
            deps: self.deps,
            acks: Vec::new(),
            refs: self.refs,
            metadata: metadata.to_bytes(),
            body: body.root,
            expiry: None,
        };
        let mut needs: Vec<_> = content.refs.iter().map(|object| object.id).collect();
        let object = build(branch, Commit { sig: author.sign(&content.to_bytes()), content });
        let mut blocks: Vec<_> = object.blocks.into_iter().rev().collect();
        if body_bytes <= MAX_INLINE_BODY_BYTES {
            blocks.append(&mut body.blocks);
        } else {
            needs.push(body.root.id);
        }
        blocks.extend(object.dep_list);
        needs.sort_unstable();
        needs.dedup();
        let needs = needs.into_iter().map(|id| Need { id, expiry: None }).collect();
        let event = branch.seal_event(&object.root, blocks, needs, topic, rng);
        Ok(SealedCommit { reference: object.root, event, body_blocks: body.blocks })
    }
}

fn parents(content: &CommitContent) -> impl Iterator<Item = Digest> {
    content.deps.iter().chain(&content.acks).map(|parent| parent.id)
}

fn build(branch: &BranchKeys, commit: Commit) -> BuiltObject {
    let parents: Vec<_> = parents(&commit.content).collect();
    ObjectBuilder::build(branch.convergence_key(), &ObjectContent::Commit(commit), &parents)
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
}

impl SignedCommit {
    pub(crate) fn verify(
        branch: &BranchKeys,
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
        if !content.author.verifies(&content.to_bytes(), &commit.sig) {
            return Err(EventError::BadAuthorSignature);
        }
        // Otherwise a member could replay another's commit under a new id by changing its header.
        if build(branch, commit).root != reference {
            return Err(EventError::NotCanonical);
        }
        let metadata = CommitMetadata::from_bytes(content.metadata.clone())?;
        let time = UNIX_EPOCH + Duration::from_millis(metadata.unix_millis.min(MAX_UNIX_MILLIS));
        Ok(Self { reference, content, commit_type: metadata.commit_type, time })
    }

    /// The commits that must be applied before this one.
    pub fn parents(&self) -> impl Iterator<Item = Digest> {
        parents(&self.content)
    }
}
