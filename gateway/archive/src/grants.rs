//! Writes to the repositories of those who have signed in, with their stored grants.
//!
//! A refresh token is spent by its use, and a second use ends the grant. So an account's grant changes
//! under one lock, in a task that no caller can cancel.

use std::sync::Arc;

use lofleet_api::gateway::Did;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use crate::atproto::{AtError, Grant};
use crate::names::{Cid, RecordKey};
use crate::records::Record;
use crate::{Archive, Failure};

impl Archive {
    /// Gives the record's version.
    pub(crate) async fn put_record<R: Record>(
        self: &Arc<Self>,
        did: &Did,
        key: &RecordKey,
        record: &R,
    ) -> Result<Cid, Failure> {
        #[derive(Deserialize)]
        struct Written {
            cid: Cid,
        }
        let mut input =
            json!({"repo": did, "collection": R::COLLECTION, "rkey": key, "record": record});
        input["record"]["$type"] = R::COLLECTION.into();
        Ok(self.write::<Written>(did, "com.atproto.repo.putRecord", &input).await?.cid)
    }

    /// It succeeds if there is none.
    pub(crate) async fn delete_record<R: Record>(
        self: &Arc<Self>,
        did: &Did,
        key: &RecordKey,
    ) -> Result<(), Failure> {
        let input = json!({"repo": did, "collection": R::COLLECTION, "rkey": key});
        self.write::<IgnoredAny>(did, "com.atproto.repo.deleteRecord", &input).await.map(drop)
    }

    /// Starts a session, and gives its token. The account's earlier grant is revoked.
    pub(crate) async fn keep_grant(&self, grant: &Grant, name: &str) -> Result<String, Failure> {
        let _turn = self.grant_turns.take(&grant.did).await;
        let earlier = self.store.grant(&grant.did)?;
        self.store.set_grant(grant)?;
        let token = self.store.add_session(&grant.did, name)?;
        if let Some(earlier) = earlier {
            self.oauth.revoke(&earlier).await;
        }
        Ok(token)
    }

    /// Revokes those that no session, no waiting change and no mirror needs.
    pub(crate) async fn drop_idle_grants(&self) -> Result<(), Failure> {
        let mirror = self.settings.mirror_account.as_ref();
        for did in self.store.idle_grants()?.iter().filter(|did| Some(*did) != mirror) {
            let _turn = self.grant_turns.take(did).await;
            if let Some(grant) = self.store.take_idle_grant(did)? {
                self.oauth.revoke(&grant).await;
            }
        }
        Ok(())
    }

    /// A grant that is never refreshed lapses.
    pub(crate) async fn keep_alive(self: &Arc<Self>, did: &Did) -> Result<(), Failure> {
        self.refresh(self.grant(did).await?).await.map(drop)
    }

    async fn write<T: DeserializeOwned>(
        self: &Arc<Self>,
        did: &Did,
        procedure: &str,
        input: &Value,
    ) -> Result<T, Failure> {
        let grant = self.grant(did).await?;
        if !grant.is_due() {
            match self.oauth.call(&grant, procedure, input).await {
                Err(error) if error.is_unauthorized() => {}
                outcome => return Ok(outcome?),
            }
        }
        Ok(self.oauth.call(&self.refresh(grant).await?, procedure, input).await?)
    }

    /// None counts once the account has moved to another PDS.
    async fn grant(&self, did: &Did) -> Result<Grant, Failure> {
        let signed_out = || AtError::SignedOut(did.clone());
        let grant = self.store.grant(did)?.ok_or_else(signed_out)?;
        let is_current = self.network.resolve(did).await?.pds.0 == grant.pds;
        Ok(is_current.then_some(grant).ok_or_else(signed_out)?)
    }

    async fn refresh(self: &Arc<Self>, stale: Grant) -> Result<Grant, Failure> {
        let (archive, did) = (self.clone(), stale.did.clone());
        let task = tokio::spawn(async move {
            let (did, store) = (&stale.did, &archive.store);
            let _turn = archive.grant_turns.take(did).await;
            let grant = store.grant(did)?.ok_or_else(|| AtError::SignedOut(did.clone()))?;
            if !grant.has_same_tokens(&stale) {
                return Ok(grant);
            }
            let renewed = archive.oauth.refresh(&grant).await;
            match &renewed {
                Ok(renewed) => store.set_grant(renewed)?,
                Err(AtError::SignedOut(_)) => store.sign_out_everywhere(did)?,
                Err(_) => {}
            }
            archive.metrics.refreshes.inc_by(renewed.is_ok().into());
            Ok(renewed?)
        });
        task.await.unwrap_or_else(|_| Err(AtError::SignedOut(did).into()))
    }
}
