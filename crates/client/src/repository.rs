//! A [`Repository`] in the replica. Members, branches and syncing have modules of their own.

use std::fmt;

use lofleet_wire::PubKey;

use crate::replica::repos::{self, Repo};
use crate::replica::{Replica, Tx, brokers, outbox};
use crate::steps::user_repo;
use crate::{Broker, Client, RepositoryError, Role, StorageError, WriteError, client};

/// Branches of signed changes that its members share. Clones share everything.
#[derive(Clone)]
pub struct Repository {
    pub(crate) client: Client,
    pub(crate) stored: Repo,
}

/// How this user stands in a repository, as far as the replica knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// `None` until the invitation has arrived, and after a revocation.
    pub role: Option<Role>,
    pub is_revoked: bool,
    /// How many of this device's commits are on no broker yet.
    pub queued: u64,
    /// A member or a device has been removed and still has the current keys. Commits stay queued
    /// until any owner syncs, which replaces them.
    pub awaits_owner: bool,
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
        self.stored.id
    }

    /// The client whose home holds it.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// What the replica knows of it. No broker is asked.
    pub async fn status(&self) -> Result<Status, StorageError> {
        let (repo, user) = (self.stored.row, self.client.user);
        let status = move |db: &_| {
            let summary = repos::summary(db, repo)?;
            Ok(Status {
                role: summary.seats.get(&user).map(|seat| seat.role),
                is_revoked: summary.revoked.contains(&user),
                queued: outbox::queued(db, repo)?,
                awaits_owner: summary.awaits_owner,
            })
        };
        self.replica().read(status).await
    }

    /// Empty until the user first logs in.
    pub async fn brokers(&self) -> Result<Vec<Broker>, StorageError> {
        let repo = self.stored.row;
        let hosts = self.replica().read(move |db| brokers::hosts(db, repo)).await?;
        Ok(hosts.into_iter().map(|host| host.broker).collect())
    }

    /// Keeps the repository on one more broker, from [`Client::brokers`]. Syncing copies it there,
    /// and from then on carries commits both ways. Links name all of its brokers.
    pub async fn add_broker(&self, broker: &Broker) -> Result<(), WriteError> {
        let key = broker.key;
        self.change_brokers(move |tx, repo| Ok(brokers::add_host(tx.db, repo.row, &key)?)).await
    }

    /// Stops using a broker, which keeps what it has. The last one cannot be removed.
    pub async fn remove_broker(&self, broker: &Broker) -> Result<(), WriteError> {
        let key = broker.key;
        self.change_brokers(move |tx, repo| {
            brokers::remove_host(tx.db, repo.row, &key)?;
            Ok(!brokers::hosts(tx.db, repo.row)?.is_empty())
        })
        .await
    }

    /// `change` says whether the number of brokers is still within its bounds.
    async fn change_brokers(
        &self,
        change: impl Fn(&Tx, &Repo) -> Result<bool, WriteError> + Send + 'static,
    ) -> Result<(), WriteError> {
        self.write(move |tx, repo| {
            for repo in repos::family(tx.db, repo)? {
                change(tx, &repo)?.then_some(()).ok_or(WriteError::BrokerCount)?;
                user_repo::record_repo(tx, &repo)?;
            }
            Ok(())
        })
        .await
    }

    /// Makes a branch that the other members cannot read and are not told of. Any member may.
    ///
    /// It has its own keys and members, so it is used like a repository: invite members of this one
    /// to it. It is synced with this one, and whoever is revoked here is revoked there.
    pub async fn create_private_branch(&self, name: &str) -> Result<Self, RepositoryError> {
        if self.stored.parent.is_some() {
            return Err(WriteError::Nested.into());
        }
        let name = name.to_owned();
        let stored = self.write(move |tx, parent| client::create(tx, &name, Some(parent))).await?;
        Ok(Self::new(&self.client, stored))
    }

    pub(crate) fn replica(&self) -> &Replica {
        &self.client.replica
    }

    pub(crate) async fn write<T: Send + 'static, E: From<StorageError> + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx, &Repo) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let repo = self.stored.clone();
        self.replica().write(move |tx| work(tx, &repo)).await
    }
}

impl fmt::Debug for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Repository").field("name", &self.name()).field("id", &self.id()).finish()
    }
}
