//! The [`Client`]: one user's key and repositories.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use lofleet_repo::{Genesis, Link};
use lofleet_wire::{Keypair, PubKey};
use tokio::sync::watch;

use crate::home::{self, Home};
use crate::replica::ingest::Ingest;
use crate::replica::repos::{self, Repo};
use crate::replica::{Db, Replica, Stored, blocks, brokers};
use crate::{Broker, Repository, RepositoryError, StorageError, Trust};

pub(crate) const MAX_NAME_BYTES: usize = 100;

/// One user on one device. Clones share everything.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    home: PathBuf,
    pub(crate) user: Keypair,
    pub(crate) replica: Replica,
    /// Marked whenever this process applies a commit.
    pub(crate) applied: watch::Sender<()>,
    /// Marked whenever this process adds to an outbox.
    pub(crate) queued: watch::Sender<()>,
}

impl Client {
    /// Opens a home folder. The first use makes the folder and a key.
    pub async fn open(home: impl AsRef<Path>) -> Result<Self, StorageError> {
        let home = std::path::absolute(&home).map_err(home::at(home.as_ref()))?;
        let folder = home.clone();
        let prepared = tokio::task::spawn_blocking(move || Home::prepare(&folder)).await;
        let prepared = prepared.map_err(|error| home::at(&home)(error.into()))??;
        let replica = Replica::open(&prepared.database).await?;
        let (applied, queued) = Default::default();
        Ok(Self(Arc::new(Shared { home, user: prepared.user, replica, applied, queued })))
    }

    /// The key by which communities and other members know this user.
    pub fn key(&self) -> PubKey {
        self.0.user.public()
    }

    pub fn home(&self) -> &Path {
        &self.0.home
    }

    /// In the order of their names.
    pub async fn repositories(&self) -> Result<Vec<Repository>, StorageError> {
        let all = repos::all(&mut *self.0.replica.read().await?).await?;
        Ok(all.into_iter().map(|repo| Repository::new(self, repo)).collect())
    }

    pub async fn repository(&self, name: &str) -> Result<Repository, RepositoryError> {
        let found = self.repositories().await?.into_iter().find(|repo| repo.name() == name);
        found.ok_or_else(|| RepositoryError::NotFound(name.into()))
    }

    /// Makes a repository that this user owns. It belongs on the broker of the latest login, or
    /// else of the next one.
    pub async fn create_repository(&self, name: &str) -> Result<Repository, RepositoryError> {
        let genesis = Genesis::new(&self.0.user, SystemTime::now(), &mut rand::rng());
        let mut write = self.0.replica.write().await?;
        check_name(name, &repos::all(write.db()).await?)?;
        let repo = self.found(write.db(), name, &genesis).await?;
        write.commit().await?;
        Ok(Repository::new(self, repo))
    }

    /// Takes the keys from a link that [`Repository::invite`] made for this user; the content comes
    /// with the first sync. `name` defaults to the inviter's. Joining again changes nothing.
    pub async fn join(
        &self,
        link: &str,
        name: Option<&str>,
    ) -> Result<Repository, RepositoryError> {
        let link = Link::open(link, &self.0.user);
        let link = link.map_err(|error| RepositoryError::BadLink(error.into()))?;
        let mut write = self.0.replica.write().await?;
        let all = repos::all(write.db()).await?;
        if let Some(known) = all.iter().find(|repo| repo.keys.id == link.repo.id) {
            return Ok(Repository::new(self, known.clone()));
        }
        let (name, root) = (name.unwrap_or(&link.name), link.root_branch());
        check_name(name, &all)?;
        let trust = Trust { tls_key: link.tls_key, ..Trust::default() };
        let broker = Broker { key: link.broker, url: link.broker_url.clone(), trust };
        brokers::record_hint(write.db(), &broker).await?;
        let repo =
            repos::insert(write.db(), name, &root, link.root_commit, Some(broker.key)).await?;
        write.commit().await?;
        Ok(Repository::new(self, repo))
    }

    async fn found(&self, db: &mut Db, name: &str, genesis: &Genesis) -> Stored<Repo> {
        let [first, second] = &genesis.root_commits;
        let repo = repos::insert(db, name, &genesis.root, first.reference, None).await?;
        brokers::adopt_repos(db).await?;
        blocks::insert(db, repo.row, &genesis.blocks).await?;
        // The second commit of the root branch brings the main branch into being.
        for (branch, commit) in [(0, first), (0, second), (1, &genesis.main_commit)] {
            let branch = repos::branches(db, repo.row).await?[branch];
            let mut ingest = Ingest::new(db, &self.0.user, &repo, &branch);
            ingest.handle_event(&commit.event, false).await?;
        }
        Ok(repo)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("key", &self.key()).field("home", &self.home()).finish()
    }
}

fn check_name(name: &str, others: &[Repo]) -> Result<(), RepositoryError> {
    let is_plain = name == name.trim() && !name.contains(|c: char| c == '/' || c.is_control());
    if !is_plain || !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        Err(RepositoryError::BadName(name.chars().take(MAX_NAME_BYTES).collect()))
    } else if others.iter().any(|other| other.name == name) {
        Err(RepositoryError::NameTaken(name.into()))
    } else {
        Ok(())
    }
}
