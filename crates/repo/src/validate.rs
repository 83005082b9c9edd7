//! Decides whether a signed commit is valid, from its ancestors alone.
//!
//! All that matters of the ancestors is their [`Roster`]. Rights only widen within a branch, so the
//! roster after several parents is their union, and every replica reaches the same verdict whatever
//! order commits arrive in.

use std::collections::BTreeMap;

use lofleet_wire::{CommitBody, CommitType, Member, PubKey, versioned};

use crate::{BranchKeys, SignedCommit};

/// Why a commit has no place in its branch.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    #[error("a branch starts with its definition, signed by the branch key, and only there")]
    BadStart,
    #[error("{0} is not a member of the branch")]
    NotMember(PubKey),
    #[error("{0} may not make commits of type {1:?}")]
    NotPermitted(PubKey, CommitType),
    #[error("commits of type {0:?} do not belong in this branch")]
    WrongBranch(CommitType),
    #[error("the body is not a readable {0:?}")]
    BadBody(CommitType),
}

versioned! {
    /// The members of a branch as of some commit.
    #[derive(Default)]
    pub struct Roster {
        /// For each member, one bit for each type of commit that they may make.
        rights: BTreeMap<PubKey, u16>,
    }
}

fn bit(commit_type: CommitType) -> u16 {
    1 << commit_type as u16
}

impl Roster {
    pub fn merge(&mut self, other: &Self) {
        for (member, rights) in &other.rights {
            *self.rights.entry(*member).or_default() |= rights;
        }
    }

    pub fn permits(&self, member: &PubKey, commit_type: CommitType) -> bool {
        self.rights.get(member).is_some_and(|rights| rights & bit(commit_type) != 0)
    }

    pub fn contains(&self, member: &PubKey) -> bool {
        self.rights.contains_key(member)
    }

    fn add(&mut self, members: &[Member]) {
        for member in members {
            let rights = self.rights.entry(member.id).or_default();
            member.commit_types.iter().for_each(|&commit_type| *rights |= bit(commit_type));
        }
    }
}

/// Checks the author's right to make the commit, given the union of its parents' rosters.
pub fn authorize(
    branch: &BranchKeys,
    commit: &SignedCommit,
    before: &Roster,
) -> Result<(), Invalid> {
    let (author, commit_type) = (commit.content.author, commit.commit_type);
    let is_first = commit.parents().next().is_none();
    if is_first || commit_type == CommitType::Branch {
        let defines = commit_type == CommitType::Branch && commit.content.body == branch.definition;
        return (is_first && defines && author == branch.id).then_some(()).ok_or(Invalid::BadStart);
    }
    let belongs = match commit_type {
        CommitType::Repository | CommitType::AddBranch | CommitType::RemoveBranch => {
            branch.is_root()
        }
        CommitType::Transaction | CommitType::Snapshot => !branch.is_root(),
        _ => true,
    };
    if !belongs {
        Err(Invalid::WrongBranch(commit_type))
    } else if !before.contains(&author) {
        Err(Invalid::NotMember(author))
    } else if !before.permits(&author, commit_type) {
        Err(Invalid::NotPermitted(author, commit_type))
    } else {
        Ok(())
    }
}

/// The roster after an authorised commit. `body` is `None` if it could not be read.
///
/// Application data with a bad body is valid and has no effect, so that a replica which never sees
/// the body agrees with one that does.
pub fn roster_after(
    commit: &SignedCommit,
    body: Option<&CommitBody>,
    mut roster: Roster,
) -> Result<Roster, Invalid> {
    match (commit.commit_type, body.filter(|body| body.commit_type() == commit.commit_type)) {
        (_, Some(CommitBody::Branch(branch))) => roster.add(&branch.members),
        (_, Some(CommitBody::AddMembers(added))) => roster.add(&added.members),
        (_, Some(_)) | (CommitType::Transaction | CommitType::Snapshot | CommitType::Ack, None) => {
        }
        (commit_type, None) => return Err(Invalid::BadBody(commit_type)),
    }
    Ok(roster)
}
