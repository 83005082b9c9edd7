//! The [`Definition`] of a branch other than the root.
//!
//! What an application knows as one branch is a line of these. Each fork adds one, with a new topic,
//! which continues from the final heads of the last or from a snapshot.

use lofleet_wire::{Branch, Bytes, CommitBody, Digest, Ref, Wire, record, versioned};

use super::BranchKeys;

record! {
    /// What an owner chose for a branch, which forks carry over.
    pub struct Policy {
        pub id: Digest,
        /// Rises when an owner chooses anew.
        pub revision: u32,
        pub name: String,
        /// Whether all of the repository's writers may write, or only those who are named.
        pub is_open: bool,
        /// Whether members may give its files to outsiders. Only the main branch's counts.
        pub allows_sharing: bool,
        /// The application's own.
        pub metadata: Bytes,
    }
}

versioned! {
    /// The metadata of a `Branch`.
    pub struct Lineage {
        pub policy: Policy,
        /// The definition that this one continues, and the last commits there that count.
        pub previous: Option<Digest>,
        pub heads: Vec<Digest>,
        /// How many `Snapshot` commits, signed by the branch key, it opens with.
        pub snapshots: u32,
    }

    pub struct Definition {
        pub object: Ref,
        pub branch: Branch,
        pub lineage: Lineage,
    }
}

impl Definition {
    /// `None` unless `body`, which `object` holds, defines a branch.
    pub fn parse(root: &BranchKeys, object: Ref, body: CommitBody) -> Option<Self> {
        let CommitBody::Branch(branch) = body else { return None };
        let lineage = Lineage::from_bytes(branch.metadata.clone()).ok()?;
        (branch.id != root.id).then_some(Self { object, branch, lineage })
    }

    /// `root` is the root branch of its epoch.
    pub fn keys(&self, root: &BranchKeys) -> BranchKeys {
        BranchKeys::new(root.repo, self.object, &self.branch)
    }

    pub fn policy(&self) -> &Policy {
        &self.lineage.policy
    }
}
