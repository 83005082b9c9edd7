//! A [`Repository`] in the replica. Members, branches and syncing have modules of their own.

use std::fmt;

use lofleet_wire::{BrokerUse, PubKey};

use crate::replica::brokers::{self, Usage};
use crate::replica::intents::{BrokerChange, Intent};
use crate::replica::repos::{self, Repo};
use crate::replica::{Replica, Tx, outbox};
use crate::steps::{Work, Written, user_repo};
use crate::{Broker, Client, RepositoryError, Role, StorageError, WriteError, client};

/// Branches of signed changes that its members share. Clones share everything.
#[derive(Clone)]
pub struct Repository {
    pub(crate) client: Client,
    /// As it was when this value was made. Its overlay changes at an upgrade.
    pub(crate) stored: Repo,
}

/// Whether two values are the same copy in one home. A user who leaves and joins again has another.
impl PartialEq for Repository {
    fn eq(&self, other: &Self) -> bool {
        self.stored.row == other.stored.row && self.client.home() == other.client.home()
    }
}

/// How this user stands in a repository, as far as the replica knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// `None` until the invitation has arrived, and after a revocation.
    pub role: Option<Role>,
    pub is_revoked: bool,
    /// Whether an owner has deleted it from the brokers.
    pub is_deleted: bool,
    /// How many of this device's commits, decisions and held files are on no broker yet.
    pub queued: u64,
    /// How many of those are [files](Repository::held_files).
    pub held: u64,
    /// Someone was removed elsewhere, such as from a private branch's repository. They get no more keys,
    /// and stay in the list of members until an owner syncs. Nothing waits for that.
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
            let (summary, held) = (repos::summary(db, repo)?, outbox::held(db, repo)?);
            Ok(Status {
                role: summary.role(&user),
                is_deleted: summary.is_deleted,
                is_revoked: summary.is_revoked || summary.former.contains(&user),
                queued: outbox::queued(db, repo)? + held,
                held,
                awaits_owner: summary.awaits_owner,
            })
        };
        self.replica().read(status).await
    }

    /// Empty until the user first logs in.
    pub async fn brokers(&self) -> Result<Vec<Broker>, StorageError> {
        let repo = self.stored.row;
        let hosts = self.replica().read(move |db| brokers::in_use(db, repo)).await?;
        Ok(hosts.into_iter().map(|host| host.broker).collect())
    }

    /// Keeps the repository on one more broker, from [`Client::brokers`]. Syncing copies it there, and
    /// from then on carries commits both ways. The other members who have logged in there use it too.
    /// Only an owner can bring back one that an owner has removed.
    pub async fn add_broker(&self, broker: &Broker) -> Result<(), WriteError> {
        self.change_brokers(broker.clone(), |work, broker| {
            let (db, repo) = (work.db, work.repo.row);
            brokers::add_host(db, repo, &broker.key)?
                .then_some(())
                .ok_or(WriteError::BrokerCount)?;
            for host in brokers::hosts(db, repo)?.iter().filter(|it| it.broker.key == broker.key) {
                brokers::set_usage(db, host.row, Usage::InUse)?;
            }
            work.settle()?;
            if brokers::in_use(db, repo)?.iter().all(|it| it.broker.key != broker.key) {
                work.require_owner()?;
                work.intend(Intent::Broker(BrokerChange {
                    broker: broker.into(),
                    usage: BrokerUse::Restore,
                }))?;
            }
            (brokers::in_use(db, repo)?.len() <= brokers::MAX_HOSTS)
                .then_some(())
                .ok_or(WriteError::BrokerCount)
        })
        .await
    }

    /// Stops using a broker, which keeps what it has. An owner does so for all members, and the broker
    /// then tells them where to go. The last one cannot be removed.
    pub async fn remove_broker(&self, broker: &Broker) -> Result<(), WriteError> {
        self.change_brokers(broker.clone(), |work, broker| {
            let hosts = brokers::in_use(work.db, work.repo.row)?;
            let Some(host) = hosts.iter().find(|it| it.broker.key == broker.key) else {
                return Ok(());
            };
            (hosts.len() > 1).then_some(()).ok_or(WriteError::BrokerCount)?;
            if work.require_owner().is_err() {
                return Ok(brokers::set_usage(work.db, host.row, Usage::Shunned)?);
            }
            // The members must hear where the repository is before they hear where it is not.
            for other in hosts.iter().filter(|it| it.row != host.row) {
                if !work.state.group.roster.brokers.contains_key(&other.broker.key) {
                    work.intend(Intent::Broker(BrokerChange {
                        broker: other.broker.clone().into(),
                        usage: BrokerUse::Use,
                    }))?;
                }
            }
            work.intend(Intent::Broker(BrokerChange {
                broker: broker.into(),
                usage: BrokerUse::Retire,
            }))
        })
        .await
    }

    async fn change_brokers(
        &self,
        broker: Broker,
        change: fn(&mut Work, Broker) -> Written<()>,
    ) -> Written<()> {
        self.transact(move |tx, repo| {
            for repo in repos::family(tx.db, repo)? {
                tx.on(repo.row, |work| change(work, broker.clone()))?;
                user_repo::record_repo(tx, &repo)?;
            }
            Ok(())
        })
        .await
    }

    /// Gives it another name, on all of this user's devices. The other members keep theirs.
    pub async fn rename(&self, name: &str) -> Result<Self, RepositoryError> {
        let name = name.to_owned();
        Ok(Self::new(&self.client, self.transact(|tx, repo| client::rename(tx, repo, name)).await?))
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
        let stored =
            self.transact(move |tx, parent| client::create(tx, &name, Some(parent))).await?;
        Ok(Self::new(&self.client, stored))
    }

    pub(crate) fn replica(&self) -> &Replica {
        &self.client.replica
    }

    pub(crate) async fn write<T: Send + 'static, E: From<StorageError> + Send + 'static>(
        &self,
        steps: impl FnOnce(&mut Work) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let repo = self.stored.row;
        self.replica().write(move |tx| tx.on(repo, steps)).await
    }

    /// For what concerns other repositories too.
    pub(crate) async fn transact<T: Send + 'static, E: From<StorageError> + Send + 'static>(
        &self,
        steps: impl FnOnce(&mut Tx, &Repo) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let repo = self.stored.row;
        self.replica().write(move |tx| steps(tx, &repos::at(tx.db, repo)?)).await
    }
}

impl fmt::Debug for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Repository").field("name", &self.name()).field("id", &self.id()).finish()
    }
}
