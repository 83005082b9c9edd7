//! Making, forking and removing branches, and saying who may do what in them.

use std::time::Duration;

use lofleet_repo::{BranchChange, BranchGrant, BranchNote, MAIN_BRANCH, Policy, Quorum};
use lofleet_wire::{Bytes, CommitType, Digest, PubKey, RelTime, SymKey, Wire};

use super::Branch;
use crate::replica::Stored;
use crate::replica::intents::Intent;
use crate::steps::{Work, Written, tickets};
use crate::{Repository, RepositoryError, Role, StorageError, WriteError};

/// The most bytes of a branch's metadata, or of a grant's.
const MAX_METADATA_BYTES: usize = 256 * 1024;

/// What an owner chooses for a branch. By default all of the repository's writers may write, and
/// nobody need acknowledge.
#[derive(Clone, Debug, Default)]
pub struct BranchOptions {
    is_restricted: bool,
    quorum: Quorum,
    metadata: Bytes,
}

/// Someone who may commit to a branch.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BranchMember {
    pub key: PubKey,
    pub commit_types: Vec<CommitType>,
    /// The application's own, from [`Branch::grant`].
    pub metadata: Bytes,
}

impl BranchOptions {
    /// Lets only owners write, and those whom they then [`Branch::grant`] it.
    pub fn restricted(self) -> Self {
        Self { is_restricted: true, ..self }
    }

    /// A transaction is durable once `members` others have acknowledged it. Any later commit does
    /// that. A replica that has made none after `delay` sends an explicit one when it next syncs.
    pub fn quorum(self, members: u32, delay: Duration) -> Self {
        Self { quorum: Quorum { members, ack_delay: RelTime::at_least(delay) }, ..self }
    }

    /// The application's own description of the branch.
    pub fn metadata(self, metadata: impl Into<Bytes>) -> Self {
        Self { metadata: metadata.into(), ..self }
    }

    fn define(self, name: String) -> BranchChange {
        let Self { is_restricted, quorum, metadata } = self;
        BranchChange::Define(Policy {
            name,
            is_open: !is_restricted,
            metadata,
            quorum,
            grants: Vec::new(),
        })
    }
}

fn change(work: &mut Work, branch: Digest, change: BranchChange) -> Written<()> {
    if change.to_bytes().len() > MAX_METADATA_BYTES {
        return Err(WriteError::TooLarge(
            format!("metadata holds at most {MAX_METADATA_BYTES} bytes").into(),
        ));
    }
    let (note, role, rights) = (BranchNote { branch, change }, work.role()?, &work.state.rights);
    let invitation = rights.members.get(&work.user).and_then(|place| place.invitation);
    let may = rights.policies.clone().apply(&note, (&work.user, role, invitation));
    if may { work.intend(Intent::Branch(note)) } else { Err(WriteError::NotOwner) }
}

impl Repository {
    /// Only an owner may.
    ///
    /// ```
    /// use lofleet_client::BranchOptions;
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let home = tempfile::tempdir()?;
    /// # let client = lofleet_client::Client::open(&home).await?;
    /// let club = client.create_repository("club").await?;
    /// let minutes = club.create_branch("minutes", BranchOptions::default().restricted()).await?;
    /// minutes.writer().commit("We met.", &[]).await?;
    /// assert_eq!(club.branches().await?.len(), 2);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn create_branch(
        &self,
        name: &str,
        options: BranchOptions,
    ) -> Result<Branch, RepositoryError> {
        tickets::check_name(name)?;
        let own = name.to_owned();
        let create = self.write(move |work| {
            if work.state.rights.policies.iter().any(|(_, policy)| policy.name == own) {
                return Err(RepositoryError::NameTaken(own));
            }
            let id = Digest(SymKey::generate(work.tx.rng).0);
            Ok(change(work, id, options.define(own)).map(|()| id)?)
        });
        Ok(self.handle(create.await?, name.into()))
    }
}

impl Branch {
    /// Who may commit to it, and which kinds of commit.
    pub async fn members(&self) -> Result<Vec<BranchMember>, StorageError> {
        let id = self.id;
        let members = self.repository.write(move |work| {
            let (rights, mut members) = (&work.state.rights, Vec::new());
            let Some(policy) = rights.policies.get(&id) else { return Ok(members) };
            for seat in &work.state.summary.members {
                let invitation = rights.members.get(&seat.user).and_then(|place| place.invitation);
                let notes =
                    policy.grants_to(&seat.user, invitation).map(|grant| grant.note.clone());
                let metadata = notes.filter(|note| !note.is_empty()).last().unwrap_or_default();
                let commit_types = policy.rights(&seat.user, seat.role, invitation);
                let is_listed = !commit_types.is_empty() || !metadata.is_empty();
                members.extend(is_listed.then_some(BranchMember {
                    key: seat.user,
                    commit_types,
                    metadata,
                }));
            }
            members.sort_by_key(|member| member.key);
            Ok(members)
        });
        members.await
    }

    /// What [`BranchOptions::metadata`] was given.
    pub async fn metadata(&self) -> Result<Bytes, StorageError> {
        Ok(self.policy().await?.map(|policy| policy.metadata).unwrap_or_default())
    }

    /// Lets one of the repository's writers make commits of these types too, until they leave it or the
    /// branch is forked.
    pub async fn grant(
        &self,
        member: PubKey,
        commit_types: &[CommitType],
        metadata: impl Into<Bytes>,
    ) -> Result<(), WriteError> {
        let (commit_types, note) = (commit_types.to_vec(), metadata.into());
        self.change(move |work, _| {
            let role = work.state.summary.role(&member).ok_or(WriteError::NotMember(member))?;
            if role == Role::Reader && !commit_types.is_empty() {
                return Err(WriteError::OnlyReads(member));
            }
            let invitation =
                work.state.rights.members.get(&member).and_then(|place| place.invitation);
            Ok(BranchChange::Grant(BranchGrant { user: member, invitation, commit_types, note }))
        })
        .await
    }

    /// Changes what [`BranchOptions::quorum`] set.
    pub async fn set_quorum(&self, members: u32, delay: Duration) -> Result<(), WriteError> {
        let quorum = Quorum { members, ack_delay: RelTime::at_least(delay) };
        self.change(move |_, _| Ok(BranchChange::Quorum(quorum))).await
    }

    /// Goes on under new options, and with no grants. For whoever loses the right to write, that is as a
    /// revocation: what has reached this device or another writer stays.
    pub async fn fork(&self, options: BranchOptions) -> Result<(), WriteError> {
        self.change(|_, policy| Ok(options.define(policy.name.clone()))).await
    }

    /// Removes the branch for everyone. Brokers drop its commits at the next compaction.
    pub async fn remove(self) -> Result<(), WriteError> {
        (self.id != MAIN_BRANCH).then_some(()).ok_or(WriteError::MainBranch)?;
        self.change(|_, _| Ok(BranchChange::Remove)).await
    }

    pub(super) async fn policy(&self) -> Stored<Option<Policy>> {
        let id = self.id;
        self.repository.write(move |work| Ok(work.state.rights.policies.get(&id).cloned())).await
    }

    async fn change(
        &self,
        make: impl FnOnce(&Work, &Policy) -> Written<BranchChange> + Send + 'static,
    ) -> Written<()> {
        let id = self.id;
        let write = self.repository.write(move |work| {
            work.role()?;
            let made =
                make(work, work.state.rights.policies.get(&id).ok_or(WriteError::BranchRemoved)?)?;
            change(work, id, made)
        });
        write.await
    }
}
