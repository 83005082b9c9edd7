//! The one way into a branch, for this user's commits and everyone else's: [`Ingest`].
//!
//! A commit is applied after its parents, and only if they give its author the right. One that
//! lacks a parent or its body waits, so the order of arrival makes no difference to the result.

use lofleet_repo::{
    BranchKeys, Invalid, MAX_BODY_BYTES, OpenedEvent, Roster, WholeObject, authorize,
    open_envelope, roster_after,
};
use lofleet_wire::{
    Block, CommitBody, Digest, Event, Keypair, Member, ObjectContent, Raw, Ref, Repository,
};

use super::events::{self, Awaited, NewEvent};
use super::repos::{self, Branch, Repo};
use super::{Db, Stored, blocks, commits};
use crate::StorageError;

/// Why a commit was not applied.
enum Setback {
    Waits(Awaited),
    Invalid(Invalid),
    Storage(StorageError),
}

impl From<StorageError> for Setback {
    fn from(error: StorageError) -> Self {
        Self::Storage(error)
    }
}

/// Adds events to one branch, within the caller's transaction.
pub(crate) struct Ingest<'a> {
    db: &'a mut Db,
    user: &'a Keypair,
    repo: &'a Repo,
    branch: &'a Branch,
    /// How many commits this has applied.
    pub(crate) applied: u64,
}

impl<'a> Ingest<'a> {
    pub(crate) fn new(db: &'a mut Db, user: &'a Keypair, repo: &'a Repo, to: &'a Branch) -> Self {
        Self { db, user, repo, branch: to, applied: 0 }
    }

    /// Takes an event from the broker's log, or else a new one for the outbox.
    pub(crate) async fn handle_event(&mut self, event: &Raw<Event>, in_log: bool) -> Stored<()> {
        let opened = match self.branch.keys.open_event(event) {
            Ok(opened) => opened,
            Err(error) => {
                tracing::warn!("ignoring event {}: {error}", event.id());
                return Ok(());
            }
        };
        let commit = opened.commit.reference.id;
        let is_new = commits::roster(self.db, self.branch, &commit).await?.is_none();
        // Any writer can repack a commit, and must not be able to hide its body that way.
        let replaces = is_new && opened.body_block.is_some();
        let new = NewEvent { event, commit, in_log, replaces };
        let row = events::upsert(self.db, self.repo.row, self.branch, new).await?;
        if is_new {
            let woken = self.settle(row, &opened).await?;
            self.settle_all(woken).await?;
        }
        Ok(())
    }

    /// Goes on with the commits that waited for an object which is now whole.
    pub(crate) async fn handle_object(&mut self, id: Digest) -> Stored<()> {
        let woken = events::wake(self.db, self.branch, Awaited::Object(id)).await?;
        self.settle_all(woken).await
    }

    async fn settle_all(&mut self, mut rows: Vec<i64>) -> Stored<()> {
        while let Some(row) = rows.pop() {
            let opened = self.branch.keys.open_event(&*events::get(self.db, row).await?);
            let opened = opened.map_err(|error| StorageError::Damaged(error.into()))?;
            if commits::roster(self.db, self.branch, &opened.commit.reference.id).await?.is_none() {
                rows.extend(self.settle(row, &opened).await?);
            }
        }
        Ok(())
    }

    /// Applies, parks or drops one event, and gives those that waited for it.
    async fn settle(&mut self, row: i64, opened: &OpenedEvent) -> Stored<Vec<i64>> {
        let id = opened.commit.reference.id;
        match self.apply(opened).await {
            Ok(()) => {
                self.applied += 1;
                events::stop_waiting(self.db, row).await?;
                return events::wake(self.db, self.branch, Awaited::Parent(id)).await;
            }
            Err(Setback::Waits(on)) => events::wait(self.db, self.branch, row, on).await?,
            Err(Setback::Invalid(why)) => {
                tracing::warn!("ignoring commit {id}: {why}");
                events::delete(self.db, row).await?;
            }
            Err(Setback::Storage(error)) => return Err(error),
        }
        Ok(Vec::new())
    }

    async fn apply(&mut self, opened: &OpenedEvent) -> Result<(), Setback> {
        let (commit, keys) = (&opened.commit, self.branch.keys);
        let parents: Vec<_> = commit.parents().collect();
        if keys.is_root() && parents.is_empty() && commit.reference != self.repo.root_commit {
            return Err(Setback::Invalid(Invalid::BadStart));
        }
        let mut before = Roster::default();
        for parent in parents {
            let roster = commits::roster(self.db, self.branch, &parent).await?;
            before.merge(&roster.ok_or(Setback::Waits(Awaited::Parent(parent)))?);
        }
        authorize(&keys, commit, &before).map_err(Setback::Invalid)?;
        let body = self.read_body(commit.content.body, opened.body_block.as_ref()).await?;
        let roster = roster_after(commit, body.as_ref(), before).map_err(Setback::Invalid)?;
        let mut ops = None;
        match body.filter(|body| body.commit_type() == commit.commit_type) {
            Some(CommitBody::Transaction(transaction)) => ops = Some(transaction.ops),
            Some(CommitBody::Repository(repository)) => self.find_main(&repository).await?,
            Some(CommitBody::Branch(branch)) => self.take_keys(&branch.members).await?,
            Some(CommitBody::AddMembers(added)) => self.take_keys(&added.members).await?,
            _ => {}
        }
        Ok(commits::insert(self.db, self.branch, commit, &roster, ops.as_deref()).await?)
    }

    /// `None` if the object is not a body.
    async fn read_body(
        &mut self,
        root: Ref,
        inline: Option<&Raw<Block>>,
    ) -> Result<Option<CommitBody>, Setback> {
        let mut object = WholeObject::new(self.branch.keys.convergence_key(), root, MAX_BODY_BYTES);
        while let Some(id) = object.wanted() {
            let block = match inline {
                Some(block) => Some(block.clone()),
                None => blocks::get(self.db, self.repo.row, &id).await?,
            };
            let block = block.ok_or(Setback::Waits(Awaited::Object(root.id)))?;
            if object.handle_block(&block).is_err() {
                return Ok(None);
            }
        }
        match object.finish() {
            Ok(ObjectContent::Body(body)) => Ok(Some(body)),
            _ => Ok(None),
        }
    }

    /// The main branch is the first that the repository's definition lists.
    async fn find_main(&mut self, repository: &Repository) -> Result<(), Setback> {
        let Some(&definition) = repository.branches.first() else { return Ok(()) };
        if repos::main_branch(self.db, self.repo.row).await?.is_none()
            && let Some(CommitBody::Branch(main)) = self.read_body(definition, None).await?
        {
            let keys = BranchKeys::new(self.branch.keys.repo, definition, &main);
            repos::insert_branch(self.db, self.repo.row, &keys).await?;
        }
        Ok(())
    }

    async fn take_keys(&mut self, members: &[Member]) -> Stored<()> {
        let me = self.user.public();
        for member in members {
            if self.branch.keys.is_root() && member.id == me {
                for seed in open_envelope(&self.repo.keys.id, member, self.user).unwrap_or_default()
                {
                    repos::add_signing_key(self.db, self.repo.row, &seed).await?;
                }
            }
        }
        Ok(())
    }
}
