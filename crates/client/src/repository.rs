//! A [`Repository`] in the replica. Writing, inviting and syncing have modules of their own.

use std::fmt;

use lofleet_wire::PubKey;

use crate::replica::repos::{self, Branch, Repo};
use crate::replica::{Replica, Stored, brokers, commits, events};
use crate::{Broker, Change, Client, Position, StorageError};

/// A history of signed changes that its members share. Clones share everything.
#[derive(Clone)]
pub struct Repository {
    pub(crate) client: Client,
    pub(crate) stored: Repo,
}

impl Repository {
    pub(crate) fn new(client: &Client, stored: Repo) -> Self {
        Self { client: client.clone(), stored }
    }

    /// This user's own name for it.
    pub fn name(&self) -> &str {
        &self.stored.name
    }

    /// The same for every member.
    pub fn id(&self) -> PubKey {
        self.stored.keys.id
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    /// `None` until the user first logs in.
    pub async fn broker(&self) -> Result<Option<Broker>, StorageError> {
        brokers::of_repo(&mut *self.replica().read().await?, self.stored.row).await
    }

    /// How many commits have not been seen in the broker's log.
    pub async fn queued(&self) -> Result<u64, StorageError> {
        events::outbox_length(&mut *self.replica().read().await?, self.stored.row).await
    }

    /// The next changes in the replica, as many as fit a few megabytes. Call it again with the
    /// last one's position until there are none.
    pub async fn changes(&self, after: Position) -> Result<Vec<Change>, StorageError> {
        let Some(main) = self.main_branch().await? else { return Ok(Vec::new()) };
        commits::changes(&mut *self.replica().read().await?, &main, after).await
    }

    /// The position of the latest change in the replica.
    pub async fn position(&self) -> Result<Position, StorageError> {
        let Some(main) = self.main_branch().await? else { return Ok(Position::START) };
        commits::last_position(&mut *self.replica().read().await?, &main).await
    }

    pub(crate) fn replica(&self) -> &Replica {
        &self.client.0.replica
    }

    pub(crate) async fn branches(&self) -> Stored<Vec<Branch>> {
        repos::branches(&mut *self.replica().read().await?, self.stored.row).await
    }

    pub(crate) async fn main_branch(&self) -> Stored<Option<Branch>> {
        repos::main_branch(&mut *self.replica().read().await?, self.stored.row).await
    }
}

impl fmt::Debug for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Repository").field("name", &self.name()).field("id", &self.id()).finish()
    }
}
