//! Decides whether a signed commit is valid, from its ancestors alone.
//!
//! All that matters of the ancestors is their merged [`Roster`] and the expiry of the parents, so
//! every replica reaches the same verdict whatever order commits arrive in.

use lofleet_wire::{CommitBody, CommitType, PubKey, Timestamp};

use super::{BranchKeys, Fork, MAX_MEMBERS, Role, RootStart, Roster, SignedCommit};

/// Why a commit has no place in its branch.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub(super) enum Invalid {
    #[error("a branch starts with its definition, signed by the branch key, and only there")]
    BadStart,
    #[error("{0} is not a member of the branch")]
    NotMember(PubKey),
    #[error("{0} may not make commits of type {1:?}")]
    NotPermitted(PubKey, CommitType),
    #[error("it is signed by a removed device of {0}")]
    Superseded(PubKey),
    #[error("commits of type {0:?} do not belong in this branch")]
    WrongBranch(CommitType),
    #[error("only acknowledgements follow the end of a branch")]
    AfterEnd,
    #[error("it outlives a commit that it depends on")]
    Outlives,
    #[error("commits of type {0:?} cannot expire")]
    CannotExpire(CommitType),
    #[error("the body is not a readable {0:?}")]
    BadBody(CommitType),
    #[error("the fork does not follow from this epoch's members")]
    BadFork,
}

/// What a commit's validity needs of one of its parents.
pub(super) struct Parent<'a> {
    pub roster: &'a Roster,
    pub expiry: Option<Timestamp>,
}

/// Checks the author's right to make the commit, and gives the roster before it. `parents` are in
/// the order of [`SignedCommit::parents`].
pub(super) fn authorize(
    branch: &BranchKeys,
    commit: &SignedCommit,
    parents: &[Parent],
) -> Result<Roster, Invalid> {
    use CommitType::*;
    let (user, commit_type, expiry) = (commit.user(), commit.commit_type, commit.content.expiry);
    let is_data = matches!(commit_type, Transaction | Snapshot);
    if expiry.is_some() && !is_data {
        return Err(Invalid::CannotExpire(commit_type));
    }
    if parents.is_empty() || commit_type == Branch {
        // The root branch's key is in its charter, and so is checked with the body.
        let is_defined = commit.content.body == branch.definition && user == branch.id;
        let is_start = parents.is_empty() && commit_type == Branch;
        let holds = is_start && (is_defined || branch.is_root());
        return holds.then(Roster::default).ok_or(Invalid::BadStart);
    }
    let deps = &parents[..commit.content.deps.len()];
    if deps.iter().filter_map(|dep| dep.expiry).any(|end| expiry.is_none_or(|own| own > end)) {
        return Err(Invalid::Outlives);
    }
    let mut before = parents[0].roster.clone();
    parents[1..].iter().for_each(|parent| before.merge(parent.roster));
    if is_data == branch.is_root() && !matches!(commit_type, AddMembers | Ack) {
        return Err(Invalid::WrongBranch(commit_type));
    }
    if before.has_ended && commit_type != Ack {
        return Err(Invalid::AfterEnd);
    }
    if commit.is_compaction(branch) {
        return Ok(before);
    }
    match before.members.get(&user) {
        None => Err(Invalid::NotMember(user)),
        Some(it) if !it.may(commit_type) => Err(Invalid::NotPermitted(user, commit_type)),
        Some(it) if commit.generation() < it.seat.floor => Err(Invalid::Superseded(user)),
        Some(_) => Ok(before),
    }
}

/// The roster after an authorised commit. `body` is `None` if it could not be read.
///
/// Application data with a bad or expired body is valid and has no effect, so that a replica which
/// never sees the body agrees with one that does.
pub(super) fn roster_after(
    branch: &BranchKeys,
    commit: &SignedCommit,
    body: Option<&CommitBody>,
    mut roster: Roster,
) -> Result<Roster, Invalid> {
    use CommitType::*;
    match (commit.commit_type, body.filter(|body| body.commit_type() == commit.commit_type)) {
        (_, Some(CommitBody::Branch(definition))) if branch.is_root() => {
            let start = RootStart::of(branch, definition);
            let start = start.filter(|start| start.charter.key == commit.content.author);
            roster = Roster::of_charter(&start.ok_or(Invalid::BadStart)?.charter);
        }
        (_, Some(CommitBody::Branch(definition))) => roster = Roster::of(definition),
        (_, Some(CommitBody::AddMembers(added))) => roster.add(added),
        (_, Some(CommitBody::EndOfBranch(end))) => {
            let fork = Fork::of(end).filter(|fork| follows(fork, branch, commit, &roster));
            roster.has_ended = fork.ok_or(Invalid::BadFork).map(|_| true)?;
        }
        (_, Some(_)) | (Transaction | Snapshot | Ack, None) => {}
        (commit_type, None) => return Err(Invalid::BadBody(commit_type)),
    }
    Ok(roster)
}

/// A fork keeps its author, and makes nobody earlier than they were.
fn follows(fork: &Fork, root: &BranchKeys, commit: &SignedCommit, before: &Roster) -> bool {
    let (charter, next_rank) = (&fork.charter, before.next_rank());
    let mut owners = charter.seats.iter().filter(|(_, seat)| seat.role == Role::Owner);
    let keeps_ranks = owners.all(|(user, seat)| {
        let known = before.members.get(user).map(|standing| standing.seat.rank);
        seat.rank >= known.unwrap_or(u32::MAX).min(next_rank)
    });
    keeps_ranks
        && charter.parents.contains(&root.definition.id)
        && (charter.author, charter.generation) == (commit.user(), commit.generation())
        && charter.empowers(&charter.author, charter.generation)
        && charter.seats.len().max(charter.parents.len()) <= 2 * MAX_MEMBERS
}
