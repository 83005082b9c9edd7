//! A user's devices.
//!
//! Once they are set up, no device keeps the user's own key in the clear. Each has a key of its own
//! for brokers and the user repository, and they share a working key for all other repositories.

mod adopt;

use lofleet_repo::{Delegation, Role, Vault, phrase};
use lofleet_wire::{Keypair, PrivKey, PubKey};

use crate::login::register;
use crate::net::Credentials;
use crate::replica::keyring::{DeviceState, WorkingKey};
use crate::replica::repos::{self, Repo};
use crate::replica::{Db, Stored, Tx, blocking, brokers};
use crate::steps::append::Written;
use crate::steps::user_repo::{self, Entry, Named};
use crate::steps::{duties, fork, members, tickets};
use crate::{Broker, Client, DeviceError, Position, StorageError, SyncError, home};

pub(crate) const MIN_PASSWORD_CHARS: usize = 8;

/// One of the user's devices.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Device {
    pub key: PubKey,
    pub name: String,
    pub is_this: bool,
}

/// A broker that could not be reached, or that refused.
#[derive(Debug)]
#[non_exhaustive]
pub struct Unreached {
    pub broker: Broker,
    pub error: SyncError,
}

impl Client {
    /// Empty until [`Self::set_up_devices`].
    pub async fn devices(&self) -> Result<Vec<Device>, StorageError> {
        self.replica.read(list).await
    }

    /// Locks the user's own key under a password, and makes this the first of their devices. Gives
    /// the recovery phrase, which is that key in words.
    ///
    /// A broker must be reachable, if the user has one. One that is not asks for a new login.
    pub async fn set_up_devices(&self, name: &str, password: &str) -> Result<String, DeviceError> {
        let keys = self.replica.keyring().await?;
        let own = keys.own.filter(|_| keys.device.is_none()).ok_or(DeviceError::AlreadySetUp)?;
        let state = new_state(&own, name, password).await?;
        let (device, known) = (Keypair::new(&state.seed).public(), self.brokers().await?);
        let mut unreached = self.tell_brokers(&own, &[(device, true)]).await?;
        if !known.is_empty() && unreached.len() == known.len() {
            return Err(unreached.swap_remove(0).error.into());
        }
        let (name, words) = (name.to_owned(), phrase(&own));
        let set_up = self.replica.write(move |tx| {
            let repo = become_device(tx, &own, state)?;
            fork::found(tx, &repo, &user_repo::seeds(&own))?;
            enrol(tx, &repo, name)?;
            for broker in brokers::logins(tx.db)?.into_iter().rev() {
                user_repo::record(tx, &Entry::Login(broker.into()))?;
            }
            repos::all(tx.db)?.iter().try_for_each(|repo| user_repo::record_repo(tx, repo))?;
            Ok::<_, DeviceError>(replace_working_key(tx, &own, 0)?)
        });
        set_up.await?;
        self.erase_key_file().await.map(|()| words)
    }

    /// Opens the user's own key for the life of this value and its clones. Joining a repository or a
    /// community, and removing a device, need it. Without devices it does nothing.
    pub async fn unlock(&self, password: &str) -> Result<(), DeviceError> {
        if let Some(device) = self.replica.keyring().await?.device {
            self.replica.set_own_key(Some(open(device.vault, password).await?));
        }
        Ok(())
    }

    /// The phrase that [`Self::set_up_devices`] gave. It needs [`Self::unlock`].
    pub async fn recovery_phrase(&self) -> Result<String, DeviceError> {
        Ok(phrase(&self.own_key().await?))
    }

    /// Shuts devices out of the user's brokers, and replaces every key that they knew. Sync each
    /// repository afterwards. It needs [`Self::unlock`], and is harmless to repeat.
    ///
    /// The brokers that are returned still let the devices in, so try again later.
    pub async fn remove_devices(&self, devices: &[PubKey]) -> Result<Vec<Unreached>, DeviceError> {
        let own = self.own_key().await?;
        if devices.contains(&self.replica.keyring().await?.device_key().public()) {
            return Err(DeviceError::ThisDevice);
        }
        // Being offline does not hold this up, and shows in the result.
        let _ = self.sync_devices().await;
        let (user, keys) = (own.clone(), devices.to_vec());
        self.replica.write(move |tx| remove(tx, &user, keys)).await?;
        Ok(self
            .tell_brokers(&own, &Vec::from_iter(devices.iter().map(|&key| (key, false))))
            .await?)
    }

    /// What a broker should know: each device, and whether it is still in.
    pub(crate) async fn device_changes(&self) -> Stored<Vec<(PubKey, bool)>> {
        // If the other brokers are away, what this device knows must do.
        let _ = self.sync_devices().await;
        let changes = self.replica.read(|db| {
            let summary = repos::users(db)?.map(|repo| repos::summary(db, repo.row)).transpose()?;
            let removed = summary.unwrap_or_default().revoked.into_iter().map(|key| (key, false));
            Ok(removed.chain(list(db)?.into_iter().map(|device| (device.key, true))).collect())
        });
        changes.await
    }

    async fn own_key(&self) -> Result<Keypair, DeviceError> {
        let keys = self.replica.keyring().await?;
        keys.device.ok_or(DeviceError::NotSetUp)?;
        keys.own.ok_or(DeviceError::Locked)
    }

    /// Adds or removes devices at every known broker. Gives those of the user's logins that failed.
    async fn tell_brokers(
        &self,
        own: &Keypair,
        devices: &[(PubKey, bool)],
    ) -> Stored<Vec<Unreached>> {
        let credentials = Credentials::of_user(own);
        let tell = async |(broker, is_login): (Broker, bool)| {
            let told =
                register(&broker.url, &broker.trust, Some(broker.key), &credentials, devices).await;
            let error = told.err().filter(|error| is_login || error.is_temporary())?.into();
            Some(Unreached { broker, error })
        };
        let all = self.replica.read(brokers::all).await?.into_iter().map(tell);
        Ok(futures::future::join_all(all).await.into_iter().flatten().collect())
    }

    async fn erase_key_file(&self) -> Result<(), DeviceError> {
        let folder = self.home().to_owned();
        Ok(blocking(move || home::erase_key(&folder)).await??)
    }
}

async fn open(vault: Vault, password: &str) -> Result<Keypair, DeviceError> {
    let password = password.to_owned();
    blocking(move || vault.open(&password)).await?.ok_or(DeviceError::WrongPassword)
}

async fn new_state(own: &Keypair, name: &str, password: &str) -> Result<DeviceState, DeviceError> {
    tickets::check_name(name).map_err(|_| DeviceError::BadName)?;
    if password.chars().count() < MIN_PASSWORD_CHARS {
        return Err(DeviceError::ShortPassword);
    }
    let (key, password) = (own.clone(), password.to_owned());
    let vault = blocking(move || Vault::seal(&key, &password, &mut rand::rng())).await?;
    let seed = PrivKey::generate(&mut rand::rng());
    Ok(DeviceState { user: own.public(), seed, vault, working: Vec::new(), position: 0 })
}

/// Gives the user repository, which is still empty.
fn become_device(tx: &mut Tx, own: &Keypair, state: DeviceState) -> Result<Repo, DeviceError> {
    if tx.keys.device.is_some() {
        return Err(DeviceError::AlreadySetUp);
    }
    state.save(tx.db)?;
    (tx.keys.own, tx.keys.device) = (Some(own.clone()), Some(state));
    let ticket = user_repo::seeds(own).ticket(&own.clone().into(), None);
    let repo = repos::insert(tx.db, "", &ticket)?;
    tickets::unpack(tx, &repo, &ticket)?;
    brokers::adopt_repos(tx.db)?;
    Ok(repo)
}

/// Makes this device a writer of the user repository.
fn enrol(tx: &mut Tx, repo: &Repo, name: String) -> Written<()> {
    let key = tx.keys.device_key().public();
    members::invite(tx, repo, key, Role::Writer)?;
    user_repo::record(tx, &Entry::Device(Named { key, name }))
}

fn remove(tx: &mut Tx, own: &Keypair, mut devices: Vec<PubKey>) -> Result<(), DeviceError> {
    let repo = repos::users(tx.db)?.ok_or(DeviceError::NotSetUp)?;
    let summary = repos::summary(tx.db, repo.row)?;
    let is_known = |key: &&PubKey| summary.seats.contains_key(key) || summary.revoked.contains(key);
    if let Some(&key) = devices.iter().find(|key| !is_known(key) || **key == own.public()) {
        return Err(DeviceError::Unknown(key));
    }
    devices.retain(|key| summary.seats.contains_key(key));
    members::as_owner(tx, &repo, |tx, government| match devices.is_empty() {
        true => Ok(()),
        false => fork::fork(tx, &repo, government, &devices, None),
    })?;
    // Counting removals keeps two that were concurrent from ending in one generation.
    let (removals, latest) =
        (repos::summary(tx.db, repo.row)?.revoked.len() as u32, tx.keys.member());
    let known = latest.delegation.map_or(0, |delegation| delegation.generation);
    if !devices.is_empty() || known < removals {
        replace_working_key(tx, own, removals.max(known.saturating_add(1)))?;
    }
    Ok(())
}

fn replace_working_key(tx: &mut Tx, own: &Keypair, generation: u32) -> Written<()> {
    let key = Keypair::generate(tx.rng);
    let delegation = Delegation::new(own, key.public(), generation);
    user_repo::record(tx, &Entry::WorkingKey(WorkingKey { seed: key.seed(), delegation }))?;
    Ok(repos::all(tx.db)?.iter().try_for_each(|repo| duties::perform(tx, repo))?)
}

fn list(db: &Db) -> Stored<Vec<Device>> {
    let (Some(repo), Some(state)) = (repos::users(db)?, DeviceState::load(db)?) else {
        return Ok(Vec::new());
    };
    let (entries, _) = user_repo::entries(db, &repo, Position::START)?;
    let name_of = |key: PubKey| {
        entries.iter().rev().find_map(|(change, entry)| match entry {
            Entry::Device(named) if named.key == key && change.author == key => {
                Some(named.name.clone())
            }
            _ => None,
        })
    };
    let this = Keypair::new(&state.seed).public();
    let keys = repos::summary(db, repo.row)?.seats.into_keys().filter(|key| *key != state.user);
    let mut devices: Vec<_> = keys
        .map(|key| Device { key, name: name_of(key).unwrap_or_default(), is_this: key == this })
        .collect();
    devices.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(devices)
}
