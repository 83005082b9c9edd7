//! For tests: the real broker on a clock that it is given, with connections in memory and no socket.
//!
//! A [`Simulated`] broker and its store stay on the thread that started them. None of this is a
//! stable interface.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use lofleet_api::{BrokerConfig, Limits, StorageConfig};
use lofleet_store::{Clock, Store};
use lofleet_wire::{BrokerUrl, PubKey};
use tokio::io::DuplexStream;
use tokio_util::either::Either;

use crate::gate::Gate;
use crate::{Broker, StartError, TaskDied, http, listener};

/// What a connection holds in each direction before a write waits.
const BUFFER_BYTES: usize = 256 * 1024;
/// The collector's own pause has a random length, so it is left to [`Store::collect`].
const NEVER: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

pub struct Simulated {
    broker: Broker,
    router: Router,
    gate: Arc<Gate>,
}

impl Simulated {
    /// Opens or makes the store in `data`. A secret that is put there first decides the broker's key.
    pub async fn start(data: &Path, url: BrokerUrl, clock: Clock) -> Result<Self, StartError> {
        lofleet_store::stay_on_this_thread();
        let urls = vec![url];
        let (broker, _) = Broker::open(&config(data), urls, None, clock).await?;
        Ok(Self { router: http::router(broker.context.clone()), gate: Arc::default(), broker })
    }

    pub fn key(&self) -> PubKey {
        self.broker.context.keypair.public()
    }

    /// For what an admin does: accounts, quotas, and [`Store::collect`].
    pub fn store(&self) -> &Store {
        &self.broker.context.store
    }

    /// The client's end of a new connection to the client port.
    pub fn connect(&self) -> DuplexStream {
        let (near, far) = tokio::io::duplex(BUFFER_BYTES);
        let (context, ticket) = (&self.broker.context, self.gate.enter(Ipv4Addr::LOCALHOST.into()));
        let stream = Either::Right(Box::new(Either::Right(far)));
        let serving = listener::serve_http(stream, self.router.clone(), context.clone(), ticket);
        context.connections.spawn(serving);
        near
    }

    /// Afterwards its folder can be copied, or started again.
    pub async fn stop(self) -> Result<(), TaskDied> {
        self.broker.run(std::future::ready(())).await
    }
}

fn config(data: &Path) -> BrokerConfig {
    let unbound = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    BrokerConfig {
        storage: StorageConfig { data: data.into(), database: None, s3: None, secret_file: None },
        listen: unbound,
        admin_listen: unbound,
        admins: Vec::new(),
        members: Vec::new(),
        tls: None,
        public_urls: Vec::new(),
        peers: Default::default(),
        distribution: Default::default(),
        limits: Limits {
            member_quota: None,
            overlay_quota: None,
            requests_per_second: NonZeroU32::new(200_000).expect("this is not zero"),
            connections: usize::MAX,
            cache_bytes: 1024 * 1024,
            token_lifetime: Duration::from_secs(12 * 60 * 60),
        },
        collect_interval: NEVER,
        collect_grace: Duration::from_secs(60 * 60),
    }
}
