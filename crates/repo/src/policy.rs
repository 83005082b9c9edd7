//! A repository's branches and who may write them: the [`Policies`] that owners' notes add up to.

use std::collections::BTreeMap;

use lofleet_wire::{Bytes, CommitType, Digest, PubKey, RelTime, Role, choice, record};

use crate::MAIN_BRANCH;

record! {
    /// When a change counts as durable.
    #[derive(Copy)]
    pub struct Quorum {
        /// How many other members must acknowledge it.
        pub members: u32,
        pub ack_delay: RelTime,
    }

    /// Rights beyond those of a member's role.
    pub struct BranchGrant {
        pub user: PubKey,
        /// The invitation that the rights end with. `None` is a place among the founders.
        pub invitation: Option<Digest>,
        pub commit_types: Vec<CommitType>,
        /// The application's own.
        pub note: Bytes,
    }

    pub struct Policy {
        pub name: String,
        /// Whether all of the repository's writers may write, or only those who are granted it.
        pub is_open: bool,
        /// The application's own.
        pub metadata: Bytes,
        pub quorum: Quorum,
        pub grants: Vec<BranchGrant>,
    }

    pub struct BranchNote {
        pub branch: Digest,
        pub change: BranchChange,
    }

    pub struct Policies {
        /// `None` for a branch that has been removed, which is for good.
        pub branches: BTreeMap<Digest, Option<Policy>>,
    }
}

choice! {
    pub enum BranchChange {
        /// Makes the branch, or replaces all of its policy.
        0 => Define(Policy),
        1 => Grant(BranchGrant),
        2 => Quorum(Quorum),
        3 => Remove,
    }
}

impl Default for Quorum {
    fn default() -> Self {
        Self { members: 0, ack_delay: RelTime::Minutes(10) }
    }
}

impl Default for Policies {
    fn default() -> Self {
        let (metadata, quorum, grants) = Default::default();
        let main = Policy { name: "main".into(), is_open: true, metadata, quorum, grants };
        Self { branches: [(MAIN_BRANCH, Some(main))].into() }
    }
}

impl Policy {
    /// The rights of a member, who has this role by this invitation.
    pub fn rights(&self, user: &PubKey, role: Role, invitation: Option<Digest>) -> Vec<CommitType> {
        use CommitType::*;
        let mut rights = match role {
            Role::Owner => vec![AddMembers, Transaction, Snapshot, Ack],
            Role::Writer if self.is_open => vec![Transaction, Ack],
            Role::Writer => Vec::new(),
            _ => return Vec::new(),
        };
        rights.extend(self.grants_to(user, invitation).flat_map(|it| &it.commit_types));
        rights.sort_unstable();
        rights.dedup();
        rights
    }

    pub fn grants_to(
        &self,
        user: &PubKey,
        invitation: Option<Digest>,
    ) -> impl Iterator<Item = &BranchGrant> {
        self.grants.iter().filter(move |it| (it.user, it.invitation) == (*user, invitation))
    }
}

impl Policies {
    pub fn get(&self, branch: &Digest) -> Option<&Policy> {
        self.branches.get(branch)?.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Digest, &Policy)> {
        self.branches.iter().filter_map(|(id, policy)| Some((id, policy.as_ref()?)))
    }

    /// Takes the next note, and says whether its signer had the right.
    pub fn apply(
        &mut self,
        BranchNote { branch, change }: &BranchNote,
        (user, role, invitation): (&PubKey, Role, Option<Digest>),
    ) -> bool {
        let may_grant =
            |it: &Policy| it.rights(user, role, invitation).contains(&CommitType::AddMembers);
        match (change, self.branches.get_mut(branch)) {
            (_, Some(None)) => return false,
            (BranchChange::Define(policy), _) if role == Role::Owner => {
                self.branches.insert(*branch, Some(policy.clone()));
            }
            (BranchChange::Remove, _) if role == Role::Owner && *branch != MAIN_BRANCH => {
                self.branches.insert(*branch, None);
            }
            (BranchChange::Grant(grant), Some(Some(policy))) if may_grant(policy) => {
                policy.grants.push(grant.clone());
            }
            (BranchChange::Quorum(quorum), Some(Some(policy))) if may_grant(policy) => {
                policy.quorum = *quorum;
            }
            _ => return false,
        }
        true
    }
}
