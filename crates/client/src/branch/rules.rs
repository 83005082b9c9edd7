//! Making, forking and removing branches, and saying who may do what in them.

use std::collections::BTreeMap;
use std::time::Duration;

use lofleet_repo::{Admission, Government, MAIN_BRANCH, Policy, Roster};
use lofleet_wire::{AddMembers, Bytes, CommitBody, CommitType, Digest, PubKey, RelTime, SymKey};

use super::{Branch, tip};
use crate::replica::{commits, segments, views};
use crate::steps::append::{Written, append_body, writable};
use crate::steps::fork::Opening;
use crate::steps::members::{adding, as_owner};
use crate::steps::{branches, tickets};
use crate::{Repository, RepositoryError, Role, StorageError, WriteError};

/// What an owner chooses for a branch. By default all of the repository's writers may write, and
/// nobody need acknowledge.
#[derive(Clone, Debug, Default)]
pub struct BranchOptions {
    is_restricted: bool,
    roster: Roster,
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
    pub fn quorum(mut self, members: u32, delay: Duration) -> Self {
        self.roster.rules.quorum = transaction_quorum(members);
        self.roster.rules.ack_delay = RelTime::at_least(delay);
        self
    }

    /// The application's own description of the branch.
    pub fn metadata(self, metadata: impl Into<Bytes>) -> Self {
        Self { metadata: metadata.into(), ..self }
    }

    fn opening(self, id: Digest, revision: u32, name: String) -> Opening {
        let Self { is_restricted, roster, metadata } = self;
        let (is_open, allows_sharing) = (!is_restricted, true);
        Opening::empty(Policy { id, revision, name, is_open, allows_sharing, metadata }, roster)
    }
}

fn transaction_quorum(members: u32) -> BTreeMap<CommitType, u32> {
    [(CommitType::Transaction, members)].into()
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
        let create = self.write(move |tx, repo| {
            if views::all(tx.db, repo.row)?.iter().any(|view| view.name == own) {
                return Err(RepositoryError::NameTaken(own));
            }
            let id = Digest(SymKey::generate(tx.rng).0);
            let opening = options.opening(id, 0, own);
            as_owner(tx, repo, |tx, government| branches::add(tx, repo, government, opening))?;
            Ok(id)
        });
        Ok(self.handle(create.await?, name.into()))
    }
}

impl Branch {
    /// Who may commit to it, and which kinds of commit.
    pub async fn members(&self) -> Result<Vec<BranchMember>, StorageError> {
        let roster = self
            .read(|db, view| tip(db, &view)?.map_or(Ok(None), |it| commits::whole_roster(db, &it)));
        let members = roster.await?.flatten().unwrap_or_default().members.into_iter();
        let member = |(key, standing): (_, lofleet_repo::Standing)| BranchMember {
            key,
            commit_types: standing.commit_types(),
            metadata: standing.note,
        };
        Ok(members.map(member).collect())
    }

    /// What [`BranchOptions::metadata`] was given.
    pub async fn metadata(&self) -> Result<Bytes, StorageError> {
        let found = self
            .read(|db, view| tip(db, &view)?.map(|it| segments::definition(db, &it)).transpose());
        Ok(found.await?.flatten().map(|it| it.lineage.policy.metadata).unwrap_or_default())
    }

    /// Lets one of the repository's writers make commits of these types too. Rights only widen;
    /// [`Self::fork`] narrows them. A grant that is concurrent with a fork must be made again.
    pub async fn grant(
        &self,
        member: PubKey,
        commit_types: &[CommitType],
        metadata: impl Into<Bytes>,
    ) -> Result<(), WriteError> {
        let (id, types, note) = (self.id, commit_types.to_vec(), metadata.into());
        let grant = self.repository.write(move |tx, repo| {
            let seats = crate::replica::repos::summary(tx.db, repo.row)?.seats;
            let seat = seats.get(&member).ok_or(WriteError::NotMember(member))?;
            if seat.role == Role::Reader && !types.is_empty() {
                return Err(WriteError::OnlyReads(member));
            }
            let body = adding(vec![Admission::to_branch(member, types, seat.floor, note)]);
            append_body(tx, repo, &writable(tx, repo, &id)?, body).map(drop)
        });
        grant.await
    }

    /// Changes what [`BranchOptions::quorum`] set.
    pub async fn set_quorum(&self, members: u32, delay: Duration) -> Result<(), WriteError> {
        let (id, quorum) = (self.id, Some(transaction_quorum(members)));
        let body =
            AddMembers { members: Vec::new(), quorum, ack_delay: Some(RelTime::at_least(delay)) };
        let set = self.repository.write(move |tx, repo| {
            append_body(tx, repo, &writable(tx, repo, &id)?, CommitBody::AddMembers(body)).map(drop)
        });
        set.await
    }

    /// Goes on from the changes in this replica under new options, and with no grants. Members
    /// commit their later changes again, if they still may.
    pub async fn fork(&self, options: BranchOptions) -> Result<(), WriteError> {
        let id = self.id;
        let fork = self.repository.write(move |tx, repo| {
            as_owner(tx, repo, |tx, government| {
                let Policy { revision, name, .. } = current(government, &id)?.policy().clone();
                let mut opening = options.opening(id, revision.saturating_add(1), name);
                let before = Opening::continuing(tx, repo, &id)?.lineage;
                opening.lineage.policy.allows_sharing = before.policy.allows_sharing;
                (opening.lineage.previous, opening.lineage.heads) = (before.previous, before.heads);
                branches::add(tx, repo, government, opening)
            })
        });
        fork.await
    }

    /// Removes the branch for everyone. Brokers drop its commits at the next compaction.
    pub async fn remove(self) -> Result<(), WriteError> {
        let id = Some(self.id).filter(|id| *id != MAIN_BRANCH).ok_or(WriteError::MainBranch)?;
        let remove = self.repository.write(move |tx, repo| {
            as_owner(tx, repo, |tx, government| {
                branches::remove(tx, repo, government, current(government, &id)?)
            })
        });
        remove.await
    }
}

fn current<'a>(government: &Government<'a>, id: &Digest) -> Written<&'a lofleet_repo::Definition> {
    government.branches().and_then(|mut all| all.remove(id)).ok_or(WriteError::BranchRemoved)
}
