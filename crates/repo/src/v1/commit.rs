//! What a commit says of itself.
//!
//! A commit's metadata names its type, so the right to make it can be checked without its body.

use std::time::SystemTime;

use lofleet_wire::limits::MAX_PARENTS;
use lofleet_wire::{
    Commit, CommitContent, CommitType, Digest, ObjectContent, PubKey, Ref, SymKey, Wire, versioned,
};

use super::signer::generation;
use super::{BranchKeys, Delegation, EventError};
use crate::{BuiltObject, MAX_REFS, ObjectBuilder, from_unix_millis};

versioned! {
    struct CommitMetadata {
        commit_type: CommitType,
        unix_millis: u64,
        delegation: Option<Delegation>,
        origin: Option<Digest>,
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
/// [`super::authorize`] to say.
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
