//! Makes an empty home one of a user's devices, from a pairing code or a recovery phrase.

use std::path::Path;

use lofleet_repo::{Vault, parse_phrase};
use lofleet_wire::{BrokerUrl, Keypair, PubKey, text, versioned};

use super::{become_device, consenting, enrol, names, new_state, open};
use crate::login::register;
use crate::net::Credentials;
use crate::replica::{brokers, repos};
use crate::steps::user_repo::{self, Login};
use crate::{Broker, Client, DeviceError, SyncError, Trust};

const CODE_KIND: &str = "device";

versioned! {
    struct PairingCode {
        vault: Vault,
        /// The user repository there names the other brokers.
        broker: Login,
    }
}

impl Client {
    /// A code for [`Self::pair`]. With the password it gives all that this user has, for ever, so
    /// pass it on privately.
    pub async fn pairing_code(&self) -> Result<String, DeviceError> {
        let vault = self.replica.keyring().await?.device.ok_or(DeviceError::NotSetUp)?.vault;
        let unreached = self.sync_devices().await?.unreached;
        let is_reached = |broker: &Broker| unreached.iter().all(|it| it.broker.key != broker.key);
        let broker =
            self.brokers().await?.into_iter().find(is_reached).ok_or(SyncError::NoBroker)?;
        Ok(text::encode(CODE_KIND, &PairingCode { vault, broker: broker.into() }))
    }

    /// Makes an empty home one more device of the user who made `code`. It syncs each of their
    /// repositories that it can reach. If this is cut short, call it again.
    pub async fn pair(
        home: impl AsRef<Path>,
        code: &str,
        name: &str,
        password: &str,
    ) -> Result<Self, DeviceError> {
        let code =
            text::decode(CODE_KIND, code).map_err(|error| DeviceError::BadCode(error.into()))?;
        let PairingCode { vault, broker } = code;
        let (own, Broker { key, url, trust }) = (open(vault, password).await?, broker.into());
        Self::open(home).await?.adopt(own, (&url, Some(key), trust), name, password).await
    }

    /// The same with the recovery phrase, a new password and one of the user's brokers. Lost devices
    /// stay until [`Self::remove_devices`].
    pub async fn recover(
        home: impl AsRef<Path>,
        phrase: &str,
        broker: &BrokerUrl,
        trust: Option<&Trust>,
        name: &str,
        password: &str,
    ) -> Result<Self, DeviceError> {
        let own = parse_phrase(phrase).map_err(|error| DeviceError::BadPhrase(error.into()))?;
        let place = (broker, None, trust.cloned().unwrap_or_default());
        Self::open(home).await?.adopt(own, place, name, password).await
    }

    async fn adopt(
        mut self,
        own: Keypair,
        (url, key, trust): (&BrokerUrl, Option<PubKey>, Trust),
        name: &str,
        password: &str,
    ) -> Result<Self, DeviceError> {
        let is_used = !self.repositories().await?.is_empty() || !self.brokers().await?.is_empty();
        let begun = self.replica.keyring().await?.device;
        if self.user != own.public() && (is_used || begun.is_some()) {
            return Err(DeviceError::HomeInUse);
        }
        let mut state = new_state(&own, name, password).await?;
        state.seed = begun.map_or(state.seed, |begun| begun.seed);
        let this = [consenting(&state)];
        let key = register(url, &trust, key, &Credentials::of_user(&own), &this).await;
        let broker = Broker { key: key.map_err(SyncError::from)?, url: url.clone(), trust };

        let user = own.clone();
        let begin = self.replica.write(move |tx| {
            brokers::record_login(tx.db, &broker)?;
            match tx.keys.device.clone() {
                Some(known) => {
                    let known = super::DeviceState { vault: state.vault, ..known };
                    known.save(tx.db)?;
                    tx.keys.device = Some(known);
                }
                None => become_device(tx, &user, state)?,
            }
            Ok::<_, DeviceError>(brokers::adopt_repos(tx.db).map(drop)?)
        });
        begin.await?;
        self.user = own.public();
        self.replica.set_own_key(Some(own.clone()));
        self.erase_key_file().await?;

        self.sync_devices().await?;
        let (name, user) = (name.to_owned(), own.clone());
        let enrol = self.replica.write(move |tx| {
            let (Some(repo), Some(device)) = (repos::users(tx.db)?, tx.keys.device.as_mut()) else {
                return Err(DeviceError::NotSetUp);
            };
            if !names(tx.db)?.is_empty() {
                return Ok(enrol(tx, &user, name).map(|()| true)?);
            }
            // Another broker may have a user repository of version 1, so the next try starts afresh.
            device.position = 0;
            device.save(tx.db)?;
            repos::forget(tx.db, repo.row)?;
            Ok(user_repo::start(tx, &user).map(|()| false)?)
        });
        if !enrol.await? {
            return Err(DeviceError::NotOnBroker);
        }
        for unreached in self.tell_brokers(&own, &this).await? {
            tracing::warn!("log in to {} again once it can be reached", unreached.broker.url);
        }
        self.sync_devices().await?;
        // Only the user's own key opens what was sealed before this device was known.
        for repository in self.repositories().await? {
            if let Err(error) = repository.exchange().await {
                tracing::debug!("cannot sync {:?} yet: {error}", repository.name());
            }
        }
        Ok(self)
    }
}
