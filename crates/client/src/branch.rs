//! A [`Branch`], and reading its changes.

mod rules;

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use lofleet_repo::MAIN_BRANCH;
use lofleet_wire::{Digest, PubKey, Timestamp};
use rusqlite::params;

pub use self::rules::{BranchMember, BranchOptions};
use crate::replica::views::{self, View};
use crate::replica::{Db, Stored, blob, changes, commits};
use crate::{Change, Changes, Position, Repository, RepositoryError, StorageError};

pub(crate) type Validator = Arc<dyn Fn(&Change) -> Result<(), String> + Send + Sync>;

/// A history of changes with its own permissions. Every member of the repository can read it.
#[derive(Clone)]
pub struct Branch {
    pub(crate) repository: Repository,
    pub(crate) id: Digest,
    name: String,
    pub(crate) validator: Option<Validator>,
}

/// Who has acknowledged a change, by a later commit or explicitly.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Durability {
    /// Never its author.
    pub acknowledged_by: Vec<PubKey>,
    /// How many the branch asks for. A change counts with or without them.
    pub quorum: u32,
}

impl Durability {
    /// Whether enough other members have the change.
    pub fn has_quorum(&self) -> bool {
        self.acknowledged_by.len() >= self.quorum as usize
    }
}

impl Repository {
    /// The branch that every repository has.
    pub fn main(&self) -> Branch {
        self.handle(MAIN_BRANCH, "main".into())
    }

    /// In the order of their names. Two owners may have chosen one name at once.
    pub async fn branches(&self) -> Result<Vec<Branch>, StorageError> {
        let repo = self.stored.row;
        let views = self.replica().read(move |db| views::all(db, repo)).await?;
        Ok(views.into_iter().map(|view| self.handle(view.id, view.name)).collect())
    }

    /// Of several with this name, every replica gives the same one.
    pub async fn branch(&self, name: &str) -> Result<Branch, RepositoryError> {
        let found = self.branches().await?.into_iter().find(|branch| branch.name == name);
        found.ok_or_else(|| RepositoryError::NoBranch(name.into()))
    }

    fn handle(&self, id: Digest, name: String) -> Branch {
        Branch { repository: self.clone(), id, name, validator: None }
    }
}

impl Branch {
    /// What the branch is called in its repository.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The repository that it belongs to.
    pub fn repository(&self) -> &Repository {
        &self.repository
    }

    /// Adds the application's own rule. Through the returned value, a change that breaks it cannot
    /// be committed, and is left out when someone else has committed it.
    ///
    /// For replicas to agree, `check` must look at nothing but the change's id, author, time, files
    /// and `ops`.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let home = tempfile::tempdir()?;
    /// # let client = lofleet_client::Client::open(&home).await?;
    /// let chat = client.create_repository("chat").await?.main().validated_by(|change| {
    ///     if change.ops.len() <= 280 { Ok(()) } else { Err("it is too long".into()) }
    /// });
    /// assert!(chat.writer().commit(vec![b'a'; 281], &[]).await.is_err());
    /// # Ok(())
    /// # }
    /// ```
    pub fn validated_by(
        self,
        check: impl Fn(&Change) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        Self { validator: Some(Arc::new(check)), ..self }
    }

    /// The next changes in the replica, as many as fit a few megabytes.
    pub async fn changes(&self, after: Position) -> Result<Changes, StorageError> {
        self.changes_at(after, self.repository.client.now()).await
    }

    async fn changes_at(&self, after: Position, now: SystemTime) -> Result<Changes, StorageError> {
        let page = self.read(move |db, view| view.page(db, after, now)).await?;
        let mut page =
            page.unwrap_or(Changes { starts_over: after != Position::START, ..Changes::default() });
        page.list
            .retain(|change| self.validator.as_ref().is_none_or(|check| check(change).is_ok()));
        Ok(page)
    }

    /// All of the changes in the replica, as one page.
    pub async fn history(&self) -> Result<Changes, StorageError> {
        self.history_at(self.repository.client.now()).await
    }

    /// Less what has expired by `now`.
    pub(crate) async fn history_at(&self, now: SystemTime) -> Result<Changes, StorageError> {
        let (mut all, mut after) = (Vec::new(), Position::START);
        loop {
            let Changes { starts_over, list, next, has_more } = self.changes_at(after, now).await?;
            all.truncate(if starts_over { 0 } else { all.len() });
            all.extend(list);
            after = next;
            if !has_more {
                return Ok(Changes { list: all, next, ..Changes::default() });
            }
        }
    }

    /// The position after the latest change in the replica.
    pub async fn position(&self) -> Result<Position, StorageError> {
        Ok(self.read(|_, view| Ok(Position(view.end as u64))).await?.unwrap_or_default())
    }

    /// Every change that this replica has of the branch, with those that do not count and those that a
    /// recent compaction took away.
    pub async fn former_changes(&self) -> Result<Vec<Change>, StorageError> {
        self.select("source != 1 ORDER BY row").await
    }

    /// This device's changes that are on no broker yet, the oldest first.
    pub async fn queued(&self) -> Result<Vec<Change>, StorageError> {
        self.select(
            "source = 0 AND commit_row IN (SELECT row FROM commits INDEXED BY unsent_commits
            WHERE repo = ?1 AND unsent NOTNULL AND counts AND dropped ISNULL) ORDER BY row",
        )
        .await
    }

    /// The last that this replica has of those made by [`crate::Writer::snapshot`] since the latest
    /// compaction. Its parents are the heads that it stands for.
    pub async fn latest_snapshot(&self) -> Result<Option<Change>, StorageError> {
        let filter = "source = 1 AND NOT EXISTS (SELECT 1 FROM commits
            WHERE commits.row = commit_row AND (NOT counts OR commits.dropped NOTNULL)) ORDER BY row DESC LIMIT 1";
        Ok(self.select(filter).await?.pop())
    }

    /// `change` must have come from this branch since it last started over.
    pub async fn durability(&self, change: &Change) -> Result<Durability, StorageError> {
        let (repo, position) = (self.repository.stored.row, change.position);
        let users = self.read(move |db, view| {
            let commit = view.commit_at(db, position)?;
            commit.map_or(Ok(Vec::new()), |row| commits::acknowledgers(db, repo, row, usize::MAX))
        });
        let quorum = self.policy().await?.map_or(0, |policy| policy.quorum.members);
        Ok(Durability { acknowledged_by: users.await?.unwrap_or_default(), quorum })
    }

    async fn select(&self, filter: &str) -> Stored<Vec<Change>> {
        let (repo, id, now) =
            (self.repository.stored.row, self.id, Timestamp::at(self.repository.client.now()));
        let filter =
            format!("repo = ?1 AND branch = ?2 AND (expiry ISNULL OR expiry > ?3) AND {filter}");
        let select = move |db: &_| changes::select(db, &filter, params![repo, blob(&id), now.0]);
        self.repository.replica().read(select).await
    }

    /// `None` if the branch has not arrived, or has been removed.
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Db, View) -> Stored<T> + Send + 'static,
    ) -> Stored<Option<T>> {
        let (repo, id) = (self.repository.stored.row, self.id);
        let read = move |db: &_| views::find(db, repo, &id)?.map(|view| work(db, view)).transpose();
        self.repository.replica().read(read).await
    }
}

impl fmt::Debug for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Branch").field("name", &self.name).field("of", &self.repository).finish()
    }
}
