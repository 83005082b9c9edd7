//! What all connections share.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lofleet_store::{Failure, Role, Store};
use lofleet_wire::{BrokerUrl, Digest, Invitation, Keypair, SymKey};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::budget::Budgets;
use crate::federation::Federation;
use crate::hub::Hub;
use crate::joins::Joins;
use crate::metrics::Metrics;
use crate::tls::Tls;
use crate::verifier::Verifier;

pub(crate) struct Context {
    pub(crate) store: Store,
    pub(crate) hub: Arc<Hub>,
    pub(crate) federation: Arc<Federation>,
    pub(crate) distribution: Option<lofleet_distribution::Service>,
    pub(crate) verifier: Verifier,
    pub(crate) budgets: Budgets,
    pub(crate) joins: Joins,
    pub(crate) metrics: Metrics,
    pub(crate) keypair: Keypair,
    pub(crate) token_key: SymKey,
    pub(crate) token_lifetime: Duration,
    pub(crate) tls: Option<Arc<Tls>>,
    pub(crate) urls: Vec<BrokerUrl>,
    pub(crate) draining: CancellationToken,
    /// The connections that a drain waits for.
    pub(crate) connections: TaskTracker,
}

impl Context {
    pub(crate) async fn invite(
        &self,
        name: &str,
        role: Role,
        expires: SystemTime,
        tls_key: Option<Digest>,
    ) -> Result<Invitation, Failure> {
        let tls_key = tls_key.or_else(|| self.tls.as_ref()?.self_signed_key());
        let code = self.store.invite(name, role, expires).await?;
        Ok(Invitation::new(self.urls.clone(), self.keypair.public(), code, tls_key))
    }
}
