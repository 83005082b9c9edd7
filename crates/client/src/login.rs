//! Logging in, which pins a [`Broker`]'s key, and calls to its admin API.

use std::path::Path;

use lofleet_wire::{
    AccountOp, AccountResult, AdminCall, AdminReply, BrokerUrl, DeviceChange, Enrolment,
    Invitation, PubKey, ResultCode, Sig, SymKey,
};

use crate::net::{Connection, Credentials};
use crate::replica::brokers;
use crate::steps::tickets;
use crate::steps::user_repo::{self, Entry};
use crate::{BrokerError, Client, StorageError, SyncError, Trust, WriteError};

/// The most addresses of an invitation that are tried.
const MAX_INVITATION_URLS: usize = 16;

/// A community's broker.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Broker {
    /// Every connection checks that the broker holds this key.
    pub key: PubKey,
    pub url: BrokerUrl,
    pub(crate) trust: Trust,
}

impl Client {
    /// Logs in as an existing member, and makes this the broker of new repositories.
    ///
    /// The broker must have `key`, or else the key that it had at the last login to this address.
    /// With neither, the key that it shows is trusted from now on.
    /// `trust` is remembered for the address; `None` keeps what was.
    ///
    /// A broker that is new to a user with several devices needs [`Self::unlock`] first.
    pub async fn login(
        &self,
        url: &BrokerUrl,
        key: Option<PubKey>,
        trust: Option<&Trust>,
    ) -> Result<Broker, SyncError> {
        let address = url.clone();
        let pinned = self.replica.read(move |db| brokers::pinned_key(db, &address)).await?;
        self.login_at(url, key.or(pinned), self.trust_at(url, trust).await?, None).await
    }

    /// Becomes a member, and logs in at the first of the invitation's addresses that works.
    pub async fn redeem(
        &self,
        invitation: &Invitation,
        trust: Option<&Trust>,
    ) -> Result<Broker, SyncError> {
        let mut first_failure = None;
        for url in invitation.urls.iter().take(MAX_INVITATION_URLS) {
            let known = self.trust_at(url, trust).await?;
            let trust = Trust { tls_key: invitation.tls_key.or(known.tls_key), ..known };
            match self.login_at(url, Some(invitation.broker), trust, Some(invitation.code)).await {
                Err(SyncError::Broker(error)) if concerns_the_address(&error) => {
                    first_failure.get_or_insert(error);
                }
                outcome => return outcome,
            }
        }
        Err(first_failure.map_or(SyncError::NoBroker, SyncError::Broker))
    }

    /// The brokers that this user has logged in to, the latest first.
    pub async fn brokers(&self) -> Result<Vec<Broker>, StorageError> {
        self.replica.read(brokers::logins).await
    }

    async fn trust_at(&self, url: &BrokerUrl, given: Option<&Trust>) -> Result<Trust, SyncError> {
        let url = url.clone();
        let known = self.replica.read(move |db| brokers::trust(db, &url)).await?;
        Ok(given.cloned().or(known).unwrap_or_default())
    }

    async fn login_at(
        &self,
        url: &BrokerUrl,
        key: Option<PubKey>,
        trust: Trust,
        invitation: Option<SymKey>,
    ) -> Result<Broker, SyncError> {
        let keys = self.replica.keyring().await?;
        let key = match (&keys.own, invitation) {
            (Some(own), _) => {
                let credentials = Credentials { invitation, ..Credentials::of_user(own) };
                register(url, &trust, key, &credentials, &self.device_changes().await?).await?
            }
            (None, Some(_)) => return Err(SyncError::Locked),
            (None, None) => {
                match Connection::open(url, &trust, key, &Credentials::of_device(&keys)).await {
                    // The broker may not have been told of this device yet.
                    Err(BrokerError::Refused { code: ResultCode::ACCESS_DENIED, .. }) => {
                        return Err(SyncError::Locked);
                    }
                    outcome => outcome?.1.broker,
                }
            }
        };
        let broker = Broker { key, url: url.clone(), trust };
        let login = broker.clone();
        let record = self.replica.write(move |tx| {
            let adopted = tickets::take_login(tx, &login)?;
            let told = user_repo::record(tx, &Entry::Login(login.into())).and_then(|()| {
                adopted.iter().try_for_each(|repo| user_repo::record_repo(tx, repo))
            });
            match told {
                Err(WriteError::Storage(error)) => return Err(error),
                Err(error) => {
                    tracing::warn!("cannot tell your other devices of this login: {error}")
                }
                Ok(()) => {}
            }
            Ok(())
        });
        Ok(record.await.map(|()| broker)?)
    }
}

/// Logs in with the user's own key, adds each device that comes with its consent and removes the others,
/// and gives the broker's key.
pub(crate) async fn register(
    url: &BrokerUrl,
    trust: &Trust,
    key: Option<PubKey>,
    own: &Credentials,
    devices: &[(PubKey, Option<Sig>)],
) -> Result<PubKey, BrokerError> {
    let (mut connection, hello) = Connection::open(url, trust, key, own).await?;
    for &(device, consent) in devices {
        let change = DeviceChange::new(&own.key, &hello, device, consent.is_some());
        let op = consent.map_or(AccountOp::Device(change.clone()), |consent| {
            AccountOp::Enrol(Enrolment { change, consent })
        });
        connection.account(op).await?;
    }
    Ok(hello.broker)
}

fn concerns_the_address(error: &BrokerError) -> bool {
    !matches!(error, BrokerError::Refused { code, .. } if *code != ResultCode::WRONG_HOST)
}

/// Calls the admin API of the broker that this home last logged in to. It is never sent twice.
pub async fn admin_call(home: &Path, call: AdminCall) -> Result<AdminReply, SyncError> {
    let client = Client::open(home).await?;
    let broker = client.brokers().await?.into_iter().next().ok_or(SyncError::NoBroker)?;
    let credentials = Credentials::of_device(&client.replica.keyring().await?);
    let (mut connection, _) =
        Connection::open(&broker.url, &broker.trust, Some(broker.key), &credentials).await?;
    match connection.account(AccountOp::Admin(call)).await? {
        Some(AccountResult::Admin(reply)) => Ok(reply),
        _ => Err(BrokerError::Protocol("it did not answer the admin call").into()),
    }
}
