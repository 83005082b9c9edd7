//! Commits and their nine kinds of body.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{
    Digest, Empty, PubKey, Ref, RelTime, Sig, SymKey, Timestamp, choice, record, versioned,
};

record! {
    /// What a commit's author signs.
    pub struct CommitContent {
        pub author: PubKey,
        /// Counts per author and branch.
        pub seq: u32,
        pub branch: Ref,
        pub deps: Vec<Ref>,
        pub acks: Vec<Ref>,
        pub refs: Vec<Ref>,
        pub metadata: Bytes,
        pub body: Ref,
        /// When the body expires; the commit itself never does.
        pub expiry: Option<Timestamp>,
    }

    pub struct Member {
        pub id: PubKey,
        pub commit_types: Vec<CommitType>,
        pub metadata: Bytes,
    }
}

versioned! {
    pub struct Commit {
        pub content: CommitContent,
        pub sig: Sig,
    }

    pub struct Repository {
        pub id: PubKey,
        pub branches: Vec<Ref>,
        pub allow_ext_requests: bool,
        pub metadata: Bytes,
    }

    pub struct BranchRef {
        pub branch: Ref,
    }

    pub struct Branch {
        pub id: PubKey,
        pub topic: PubKey,
        pub secret: SymKey,
        pub members: Vec<Member>,
        pub quorum: BTreeMap<CommitType, u32>,
        pub ack_delay: RelTime,
        pub tags: Bytes,
        pub metadata: Bytes,
    }

    /// Adds members, or widens the rights of existing ones.
    pub struct AddMembers {
        pub members: Vec<Member>,
        pub quorum: Option<BTreeMap<CommitType, u32>>,
        pub ack_delay: Option<RelTime>,
    }

    pub struct EndOfBranch {
        pub fork: Option<ForkRef>,
        pub expiry: Timestamp,
    }

    pub struct Transaction {
        pub ops: Bytes,
    }

    pub struct Snapshot {
        pub heads: Vec<Digest>,
        pub content: Bytes,
    }
}

choice! {
    pub enum CommitBody {
        0 => Repository(Repository),
        1 => AddBranch(BranchRef),
        2 => RemoveBranch(BranchRef),
        3 => Branch(Branch),
        4 => AddMembers(AddMembers),
        5 => EndOfBranch(EndOfBranch),
        6 => Transaction(Transaction),
        7 => Snapshot(Snapshot),
        8 => Ack(Empty),
    }

    /// The kinds of commit. An application's changes are `Transaction`s, and its states `Snapshot`s.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    #[non_exhaustive]
    pub enum CommitType {
        0 => Repository,
        1 => AddBranch,
        2 => RemoveBranch,
        3 => Branch,
        4 => AddMembers,
        5 => EndOfBranch,
        6 => Transaction,
        7 => Snapshot,
        8 => Ack,
    }

    pub enum ForkRef {
        0 => Plain(Ref),
        1 => Encrypted(Bytes),
    }
}

impl CommitBody {
    pub fn commit_type(&self) -> CommitType {
        match self {
            Self::Repository(_) => CommitType::Repository,
            Self::AddBranch(_) => CommitType::AddBranch,
            Self::RemoveBranch(_) => CommitType::RemoveBranch,
            Self::Branch(_) => CommitType::Branch,
            Self::AddMembers(_) => CommitType::AddMembers,
            Self::EndOfBranch(_) => CommitType::EndOfBranch,
            Self::Transaction(_) => CommitType::Transaction,
            Self::Snapshot(_) => CommitType::Snapshot,
            Self::Ack(_) => CommitType::Ack,
        }
    }
}
