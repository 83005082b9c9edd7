//! Starting, running and stopping a [`Broker`].

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use lofleet_api::{BrokerConfig, Secret, SecretFileError};
use lofleet_distribution::Service;
use lofleet_store::{Clock, Failure, OpenError, Role};
use lofleet_wire::{BrokerUrl, Invitation, PubKey};
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::budget::Budgets;
use crate::context::Context;
use crate::federation::{Federation, Parts};
use crate::metrics::Metrics;
use crate::observers::Observers;
use crate::tls::{Tls, TlsError};
use crate::verifier::Verifier;
use crate::{admin, http, listener, storage};

/// Below the 30 seconds that Kubernetes allows by default.
const DRAIN_DEADLINE: Duration = Duration::from_secs(20);
/// In the data folder, for public blobs that are arriving.
const SPOOL: &str = "spool";
const FIRST_INVITATION_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {address}; {flag} chooses another address")]
    Listen { address: SocketAddr, flag: &'static str, source: io::Error },
    #[error(transparent)]
    Secret(#[from] SecretFileError),
    #[error("the data needs its secret, and {0} is missing; restore it, or pass --secret-file")]
    SecretLost(PathBuf),
    #[error(
        "--database needs --secret-file, since all replicas share one secret; for a new community, \
         `openssl rand -hex 32` makes one"
    )]
    SecretNotShared,
    #[error("{0} is not a key that anyone could sign with; `lofleet id` prints a user's key")]
    UnusableKey(PubKey),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Swarm(#[from] lofleet_swarm::StartError),
    #[error(transparent)]
    Distribution(#[from] lofleet_distribution::StartError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] Failure),
}

#[derive(Debug, thiserror::Error)]
#[error("an essential task of the broker died")]
pub struct TaskDied;

pub struct Broker {
    pub(crate) context: Arc<Context>,
    /// None of these ends while the broker is healthy.
    tasks: JoinSet<()>,
}

impl Broker {
    /// Opens the store and starts serving.
    pub async fn start(config: BrokerConfig) -> Result<Self, StartError> {
        if let Some(&key) = config.admins.iter().chain(&config.members).find(|k| !k.is_usable()) {
            return Err(StartError::UnusableKey(key));
        }
        let tls = config.tls.clone().map(Tls::load).transpose()?.map(Arc::new);
        let (clients, address) = listen(config.listen, "--listen")?;
        let (admins, admin_address) = listen(config.admin_listen, "--admin-listen")?;
        let (urls, clock) = (urls(&config, address), Clock(SystemTime::now));
        let (mut broker, secret) = Self::open(&config, urls, tls.clone(), clock).await?;
        let (tasks, ctx) = (&mut broker.tasks, broker.context.clone());
        tasks.spawn(listener::serve_admins(admins, admin::port(ctx.clone(), &secret)));
        let most = listener::most_connections(config.limits.connections);
        tasks.spawn(listener::serve_clients(clients, most, http::router(ctx.clone()), ctx));
        if let Some(tls) = tls {
            tasks.spawn(tls.keep_fresh());
        }
        let key = secret.broker_key();
        tracing::info!(clients = %address, admin = %admin_address, %key, "the broker is ready");
        Ok(broker)
    }

    /// Starts all but the client and admin ports.
    pub(crate) async fn open(
        config: &BrokerConfig,
        urls: Vec<BrokerUrl>,
        tls: Option<Arc<Tls>>,
        clock: Clock,
    ) -> Result<(Self, Secret), StartError> {
        let (registry, observers, mut tasks) =
            (Registry::new(), Arc::new(Observers::default()), JoinSet::new());
        let (hub, hosts) = (observers.hub.clone(), observers.hosts.clone());
        let (store, secret) =
            storage::open(config, clock, observers, &registry, &mut tasks).await?;
        for (keys, role) in [(&config.admins, Role::Admin), (&config.members, Role::Member)] {
            for &key in keys {
                store.enrol(key, "", role).await?;
            }
        }
        let (verifier, key) = (Verifier::start(store.clone(), &mut tasks), secret.broker_keypair());
        let parts = Parts { store: store.clone(), verifier: verifier.clone(), hosts, key };
        let mut distribution = None;
        if config.distribution.is_on() {
            let (settings, spool) = (config.distribution.clone(), config.storage.data.join(SPOOL));
            let service =
                Service::start(settings, &secret, store.clone(), spool, &registry, &mut tasks);
            distribution = Some(service.await?);
        }
        let context = Arc::new(Context {
            distribution,
            federation: Federation::start(config, parts, &registry, &mut tasks).await?,
            keypair: secret.broker_keypair(),
            token_key: secret.login_token_key(),
            urls,
            metrics: Metrics::new(registry),
            budgets: Budgets::new(config.limits.requests_per_second),
            token_lifetime: config.limits.token_lifetime,
            tls,
            joins: Default::default(),
            draining: CancellationToken::new(),
            connections: TaskTracker::new(),
            verifier,
            store,
            hub,
        });
        tasks.spawn(context.hub.clone().pump(context.store.clone()));
        Ok((Self { context, tasks }, secret))
    }

    pub fn has_admin(&self) -> bool {
        self.context.store.directory().accounts.values().any(|account| account.role == Role::Admin)
    }

    /// An invitation for an admin, as long as there is none.
    pub async fn first_invitation(&self) -> Result<Option<Invitation>, Failure> {
        if self.has_admin() {
            return Ok(None);
        }
        let expires = self.context.store.now() + FIRST_INVITATION_LIFETIME;
        self.context.invite("admin", Role::Admin, expires, None).await.map(Some)
    }

    /// Serves until `stop`. Then it answers the requests that it has read, and closes.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), TaskDied> {
        tokio::select! {
            () = stop => {}
            _ = self.tasks.join_next() => return Err(TaskDied),
        }
        tracing::info!("draining");
        self.context.draining.cancel();
        self.context.connections.close();
        if tokio::time::timeout(DRAIN_DEADLINE, self.context.connections.wait()).await.is_err() {
            tracing::warn!("some connections did not finish in time");
        }
        self.context.federation.stop().await;
        self.tasks.shutdown().await;
        let _ = tokio::time::timeout(Duration::from_secs(2), self.context.store.close()).await;
        Ok(())
    }
}

fn listen(
    address: SocketAddr,
    flag: &'static str,
) -> Result<(TcpListener, SocketAddr), StartError> {
    listener::bind(address).map_err(|source| StartError::Listen { address, flag, source })
}

/// The public URLs, or else the address that the broker listens on.
fn urls(config: &BrokerConfig, mut address: SocketAddr) -> Vec<BrokerUrl> {
    if !config.public_urls.is_empty() {
        return config.public_urls.clone();
    }
    if address.ip().is_unspecified() {
        tracing::warn!("invitations will work on this machine alone; set --public-url");
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let scheme = if config.tls.is_some() { "wss" } else { "ws" };
    let address = SocketAddr::new(address.ip(), address.port());
    vec![format!("{scheme}://{address}").parse().expect("an IP address and a port make a URL")]
}
