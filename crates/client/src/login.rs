//! Logging in, which pins a [`Broker`]'s key, and calls to its admin API.

use std::path::Path;

use lofleet_wire::{
    AccountOp, AccountResult, AdminCall, AdminReply, BrokerMessage, BrokerPayload, BrokerResponse,
    BrokerUrl, Invitation, PubKey, ResultCode, SymKey,
};

use crate::net::Connection;
use crate::replica::brokers;
use crate::{BrokerError, Client, SyncError, Trust};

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
    pub async fn login(
        &self,
        url: &BrokerUrl,
        key: Option<PubKey>,
        trust: Option<&Trust>,
    ) -> Result<Broker, SyncError> {
        let pinned = brokers::pinned_key(&mut *self.0.replica.read().await?, url).await?;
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

    async fn trust_at(&self, url: &BrokerUrl, given: Option<&Trust>) -> Result<Trust, SyncError> {
        let known = brokers::trust(&mut *self.0.replica.read().await?, url).await?;
        Ok(given.cloned().or(known).unwrap_or_default())
    }

    async fn login_at(
        &self,
        url: &BrokerUrl,
        key: Option<PubKey>,
        trust: Trust,
        invitation: Option<SymKey>,
    ) -> Result<Broker, SyncError> {
        let (_, key) = Connection::open(url, &trust, key, &self.0.user, invitation).await?;
        let broker = Broker { key, url: url.clone(), trust };
        let mut write = self.0.replica.write().await?;
        brokers::record_login(write.db(), &broker).await?;
        brokers::adopt_repos(write.db()).await?;
        write.commit().await?;
        Ok(broker)
    }
}

fn concerns_the_address(error: &BrokerError) -> bool {
    !matches!(error, BrokerError::Refused { code, .. } if *code != ResultCode::WRONG_HOST)
}

/// Calls the admin API of the broker that this home last logged in to. It is never sent twice.
pub async fn admin_call(home: &Path, call: AdminCall) -> Result<AdminReply, SyncError> {
    let Client(shared) = Client::open(home).await?;
    let broker = brokers::latest_login(&mut *shared.replica.read().await?).await?;
    let Broker { key, url, trust } = broker.ok_or(SyncError::NoBroker)?;
    let (mut connection, _) = Connection::open(&url, &trust, Some(key), &shared.user, None).await?;
    connection.queue(&BrokerMessage::account_request(1, AccountOp::Admin(call)));
    let answer = connection.receive::<BrokerMessage>().await?.content;
    let BrokerPayload::Response(BrokerResponse::V1(response)) = answer else {
        return Err(BrokerError::Protocol("it did not answer the admin call").into());
    };
    let detail = match response.content {
        Some(AccountResult::Admin(reply)) => return Ok(reply),
        Some(AccountResult::Detail(detail)) => detail,
        None => String::new(),
    };
    Err(BrokerError::Refused { code: response.result, detail }.into())
}
