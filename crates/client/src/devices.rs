//! A user's devices.
//!
//! Once they are set up, no device keeps the user's own key in the clear. Each has a key of its own,
//! and the user's own key vouches for the list of them.

mod adopt;

use std::collections::BTreeMap;

use lofleet_repo::{Vault, phrase};
use lofleet_wire::{Enrolment, Keypair, PrivKey, PubKey, Sig};

use crate::login::register;
use crate::net::Credentials;
use crate::platform::{self, blocking};
use crate::replica::keyring::{self, DeviceState};
use crate::replica::{Db, Stored, Tx, brokers, repos};
use crate::steps::user_repo::{self, Enrolled, Entry};
use crate::steps::{Written, tickets};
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
        let (device, known) = (consenting(&state), self.brokers().await?);
        let mut unreached = self.tell_brokers(&own, &[device]).await?;
        if !known.is_empty() && unreached.len() == known.len() {
            return Err(unreached.swap_remove(0).error.into());
        }
        let (name, words) = (name.to_owned(), phrase(&own));
        let set_up = self.replica.write(move |tx| {
            become_device(tx, &own, state)?;
            enrol(tx, &own, name)?;
            for broker in brokers::logins(tx.db)?.into_iter().rev() {
                user_repo::record(tx, &Entry::Login(broker.into()))?;
            }
            let all = repos::all(tx.db)?;
            Ok::<_, DeviceError>(all.iter().try_for_each(|repo| user_repo::record_repo(tx, repo))?)
        });
        set_up.await?;
        self.erase_key_file().await.map(|()| words)
    }

    /// Opens the user's own key for the life of this value and its clones. Joining or leaving a repository,
    /// joining a community and removing a device need it. Without devices it does nothing.
    pub async fn unlock(&self, password: &str) -> Result<(), DeviceError> {
        if let Some(device) = self.replica.keyring().await?.device {
            let own = open(device.vault, password).await?;
            self.replica.set_own_key(Some(own.clone()));
            // Devices that were set up in version 1 get a key each in repositories from now on.
            let vouch =
                self.replica.write(move |tx| match keyring::device_lists(tx.db)?.is_empty() {
                    true => user_repo::vouch(tx, &own, &[]),
                    false => Ok(()),
                });
            if let Err(crate::WriteError::Storage(error)) = vouch.await {
                return Err(error.into());
            }
        }
        Ok(())
    }

    /// The phrase that [`Self::set_up_devices`] gave. It needs [`Self::unlock`].
    pub async fn recovery_phrase(&self) -> Result<String, DeviceError> {
        Ok(phrase(&self.own_key().await?))
    }

    /// Shuts devices out of the user's brokers, and out of each repository at its next
    /// sync, which replaces the keys. It needs [`Self::unlock`], and is harmless to repeat.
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
        Ok(self.tell_brokers(&own, &Vec::from_iter(devices.iter().map(|&key| (key, None)))).await?)
    }

    /// What a broker should know: each removed device, and each of the others with its consent.
    pub(crate) async fn device_changes(&self) -> Stored<Vec<(PubKey, Option<Sig>)>> {
        // If the other brokers are away, what this device knows must do.
        let _ = self.sync_devices().await;
        let changes = self.replica.read(|db| {
            let Some(state) = DeviceState::load(db)? else { return Ok(Vec::new()) };
            let (known, mut named) = (keyring::devices(db)?, names(db)?);
            let consent = |key| Some((key, Some(named.remove(&key)?.1?)));
            let kept = known.kept.into_iter().filter_map(consent).chain([consenting(&state)]);
            let mut changes = BTreeMap::from_iter(kept);
            changes.extend(known.removed.into_iter().map(|key| (key, None)));
            Ok(changes.into_iter().collect())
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
        devices: &[(PubKey, Option<Sig>)],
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
    let seal = if platform::is_simulated() { Vault::seal_weakly } else { Vault::seal };
    let vault = blocking(move || seal(&key, &password, &mut platform::rng())).await?;
    let seed = PrivKey::generate(&mut platform::rng());
    Ok(DeviceState { user: own.public(), seed, vault, working: Vec::new(), position: 0 })
}

fn consenting(state: &DeviceState) -> (PubKey, Option<Sig>) {
    let device = Keypair::new(&state.seed);
    (device.public(), Some(Enrolment::consent(&device, &state.user)))
}

fn become_device(tx: &mut Tx, own: &Keypair, state: DeviceState) -> Result<(), DeviceError> {
    if tx.keys.device.is_some() {
        return Err(DeviceError::AlreadySetUp);
    }
    state.save(tx.db)?;
    (tx.keys.own, tx.keys.device) = (Some(own.clone()), Some(state));
    tx.states.clear();
    Ok(user_repo::start(tx, own)?)
}

/// Adds this device to the user's list, under a name.
fn enrol(tx: &mut Tx, own: &Keypair, name: String) -> Written<()> {
    user_repo::vouch(tx, own, &[])?;
    user_repo::record(tx, &Entry::Device(Enrolled::new(&tx.keys.device_key(), &own.public(), name)))
}

fn remove(tx: &mut Tx, own: &Keypair, devices: Vec<PubKey>) -> Result<(), DeviceError> {
    let known = keyring::devices(tx.db)?;
    match devices.iter().find(|key| !known.kept.contains(key) && !known.removed.contains(key)) {
        Some(&key) => Err(DeviceError::Unknown(key)),
        None => Ok(user_repo::vouch(tx, own, &devices)?),
    }
}

/// What each device calls itself, and its consent. One that version 1 set up has given none.
fn names(db: &Db) -> Stored<BTreeMap<PubKey, (String, Option<Sig>)>> {
    let (mut names, Some(repo)) = (BTreeMap::new(), repos::users(db)?) else {
        return Ok(BTreeMap::new());
    };
    for entry in user_repo::entries(db, &repo, Position::START)?.0 {
        match entry {
            Entry::DeviceV1(named) => _ = names.entry(named.key).or_insert((named.name, None)),
            Entry::Device(it) if it.is_signed() => {
                _ = names.insert(it.device.key, (it.device.name, Some(it.consent)))
            }
            _ => {}
        }
    }
    Ok(names)
}

/// Has a device that version 1 set up give its consent, so that the others can add it at a new broker.
pub(crate) fn give_consent(tx: &mut Tx) -> Written<()> {
    let (device, user) = (tx.keys.device_key(), tx.keys.user());
    match names(tx.db)?.remove(&device.public()) {
        Some((name, None)) => {
            user_repo::record(tx, &Entry::Device(Enrolled::new(&device, &user, name)))
        }
        _ => Ok(()),
    }
}

fn list(db: &Db) -> Stored<Vec<Device>> {
    let Some(state) = DeviceState::load(db)? else { return Ok(Vec::new()) };
    let (this, mut names) = (Keypair::new(&state.seed).public(), names(db)?);
    let device =
        |key| Device { key, name: names.remove(&key).unwrap_or_default().0, is_this: key == this };
    let mut devices = Vec::from_iter(keyring::devices(db)?.kept.into_iter().map(device));
    devices.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(devices)
}
