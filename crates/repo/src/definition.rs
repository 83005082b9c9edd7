//! The [`Definition`] of a branch other than the root.
//!
//! What an application knows as one branch is a line of these. Each fork adds one, with a new topic,
//! which continues from the final heads of the last or from a snapshot.

use std::collections::BTreeMap;

use lofleet_wire::{
    Block, Branch, Bytes, CommitBody, CommitType, Digest, Keypair, Member, ObjectContent, PubKey,
    Raw, Ref, SymKey, Wire, record, versioned,
};
use rand::CryptoRng;

use crate::{Access, Admission, BranchKeys, ObjectBuilder, Role, Roster, Seat};

/// The id of the branch that every repository has.
pub const MAIN_BRANCH: Digest = Digest([0; 32]);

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

impl Policy {
    /// The rights that a role brings in this branch.
    pub fn commit_types(&self, role: Role) -> Vec<CommitType> {
        use CommitType::*;
        match role {
            Role::Owner => vec![AddMembers, Transaction, Snapshot, Ack],
            Role::Writer if self.is_open => vec![Transaction, Ack],
            Role::Writer | Role::Reader => Vec::new(),
        }
    }

    /// Entries for those whose seats bring rights that `roster` does not give them yet.
    pub fn lacking(&self, seats: &BTreeMap<PubKey, Seat>, roster: &Roster) -> Vec<Member> {
        let entry = |(user, seat): (&PubKey, &Seat)| {
            let types = self.commit_types(seat.role);
            let has = |&kind: &_| roster.members.get(user).is_some_and(|it| it.may(kind));
            let lacks = !types.iter().all(has);
            lacks.then(|| Admission::to_branch(*user, types, seat.floor, Bytes::new()))
        };
        seats.iter().filter_map(entry).collect()
    }
}

impl Definition {
    /// Defines a branch for the seated members, who keep what `before` gave them. Also gives the
    /// branch key and the definition's blocks. `None` without the writers' secret.
    pub fn new(
        repo: PubKey,
        access: &Access,
        lineage: Lineage,
        seats: &BTreeMap<PubKey, Seat>,
        before: &Roster,
        rng: &mut impl CryptoRng,
    ) -> Option<(Self, Keypair, Vec<Raw<Block>>)> {
        let member = |(user, seat): (&PubKey, &Seat)| {
            let (mut types, known) =
                (lineage.policy.commit_types(seat.role), before.members.get(user));
            let kept = known.filter(|_| seat.role >= Role::Writer);
            types.extend(kept.into_iter().flat_map(|standing| standing.commit_types()));
            types.sort_unstable();
            types.dedup();
            let note = known.map(|standing| standing.note.clone()).unwrap_or_default();
            (!types.is_empty() || !note.is_empty())
                .then(|| Admission::to_branch(*user, types, seat.floor, note))
        };
        let key = Keypair::generate(rng);
        let branch = Branch {
            id: key.public(),
            topic: access.topic(&key.public())?.public(),
            secret: SymKey::generate(rng),
            members: seats.iter().filter_map(member).collect(),
            quorum: before.rules.quorum.clone(),
            ack_delay: before.rules.ack_delay,
            tags: Bytes::new(),
            metadata: lineage.to_bytes(),
        };
        let content = ObjectContent::Body(CommitBody::Branch(branch.clone()));
        let object =
            ObjectBuilder::build(access.keys.content(repo).convergence_key(), &content, &[]);
        Some((Self { object: object.root, branch, lineage }, key, object.blocks))
    }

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
