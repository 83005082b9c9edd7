//! The [`Client`]: one user's keys and repositories, on one device.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use lofleet_repo::Link;
use lofleet_wire::PubKey;

use crate::platform::blocking;
use crate::replica::{Replica, Tx, purge, repos};
use crate::steps::tickets::{self, Bearer};
use crate::steps::user_repo::{self, Entry, Named};
use crate::{Progress, Repository, RepositoryError, Skew, StorageError, home};

/// One user on one device. Clones share everything.
#[derive(Clone)]
pub struct Client {
    home: Arc<PathBuf>,
    pub(crate) user: PubKey,
    pub(crate) replica: Replica,
    progress: Progress,
}

impl Client {
    /// Opens a home folder. The first use makes the folder and a key.
    pub async fn open(home: impl AsRef<Path>) -> Result<Self, StorageError> {
        let home = Arc::new(std::path::absolute(&home).map_err(home::at(home.as_ref()))?);
        let folder = home.clone();
        let (replica, user) = blocking(move || home::open(&folder)).await??;
        purge::run(&replica).await;
        Ok(Self { home, user, replica, progress: Progress::default() })
    }

    /// The key by which communities and other members know this user, on all of their devices.
    pub fn key(&self) -> PubKey {
        self.user
    }

    /// The time by the brokers that this value has reached, and until then by the device's own clock.
    /// Count lifetimes from it.
    pub fn now(&self) -> SystemTime {
        self.replica.clock().now()
    }

    /// How far the device's own clock is from [`Self::now`].
    pub fn skew(&self) -> Skew {
        self.replica.clock().skew()
    }

    /// The folder that it was opened on.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// The transfers of this value and its clones.
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// In the order of their names. A private branch is listed as `REPOSITORY/NAME`.
    pub async fn repositories(&self) -> Result<Vec<Repository>, StorageError> {
        let all = self.replica.read(repos::all).await?.into_iter();
        Ok(all.filter(|repo| !repo.is_users()).map(|repo| Repository::new(self, repo)).collect())
    }

    /// Finds one by the user's own name for it.
    pub async fn repository(&self, name: &str) -> Result<Repository, RepositoryError> {
        let found = self.repositories().await?.into_iter().find(|repo| repo.name() == name);
        found.ok_or_else(|| RepositoryError::NotFound(name.into()))
    }

    /// Makes a repository that this user owns. It belongs on the broker of the latest login, or
    /// else of the next one.
    pub async fn create_repository(&self, name: &str) -> Result<Repository, RepositoryError> {
        let name = name.to_owned();
        Ok(Repository::new(self, self.replica.write(move |tx| create(tx, &name, None)).await?))
    }

    /// Takes the keys from a link that [`Repository::invite`] made for this user; the content comes
    /// with the first sync. `name` defaults to the inviter's. Joining again is harmless, and
    /// renames the repository if there is a `name`.
    ///
    /// If the repository is federated and the user has logged in only elsewhere, it goes on the broker
    /// of their latest login, which is asked to join its overlay.
    ///
    /// A link is sealed to the user's own key, so with several devices [`Self::unlock`] comes first.
    pub async fn join(
        &self,
        link: &str,
        name: Option<&str>,
    ) -> Result<Repository, RepositoryError> {
        let own = self.replica.keyring().await?.own.ok_or(RepositoryError::Locked)?;
        let link =
            Link::open(link, &own).map_err(|error| RepositoryError::BadLink(error.into()))?;
        let name = name.map(str::to_owned);
        let join = move |tx: &mut Tx| {
            let called = |theirs: &str| name.clone().unwrap_or_else(|| theirs.into());
            let repo = match link {
                Link::V1(it) => {
                    tickets::take_v1(tx, &it.ticket, &called(&it.ticket.name), Bearer::Link)
                }
                Link::V2(it) => {
                    tickets::take(tx, &it.ticket, &called(&it.ticket.name), Bearer::Link)
                }
            }?;
            if tx.keys.device.is_some() {
                user_repo::vouch(tx, &own, &[])?;
            }
            user_repo::record_repo(tx, &repo)?;
            name.map_or(Ok(repo.clone()), |name| rename(tx, &repo, name))
        };
        Ok(Repository::new(self, self.replica.write(join).await?))
    }
}

/// Makes a repository, or a private branch of `parent`.
pub(crate) fn create(
    tx: &mut Tx,
    name: &str,
    parent: Option<&repos::Repo>,
) -> Result<repos::Repo, RepositoryError> {
    let repo = tickets::create(tx, name, parent)?;
    user_repo::record_repo(tx, &repo)?;
    Ok(repo)
}

pub(crate) fn rename(
    tx: &mut Tx,
    repo: &repos::Repo,
    name: String,
) -> Result<repos::Repo, RepositoryError> {
    tickets::rename(tx.db, repo, &name)?;
    let renamed = repos::at(tx.db, repo.row)?;
    if renamed.name != repo.name {
        user_repo::record(tx, &Entry::Rename(Named { key: repo.id, name }))?;
    }
    Ok(renamed)
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("key", &self.key()).field("home", &self.home()).finish()
    }
}
