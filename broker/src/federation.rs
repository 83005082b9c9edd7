//! Shares overlays with other brokers: the [`Federation`].
//!
//! It runs one [`Host`] for each overlay that a member or an admin asked for, and one [`Link`] for each
//! broker that it talks to. The routing itself is `lofleet_overlay`'s; this module does the I/O.
//! In a fleet every replica accepts links, and the one that holds a lease dials.

mod credentials;
mod dial;
mod fetch;
mod global;
mod host;
mod link;
mod listen;
mod log;
mod metrics;
mod radio;
mod search;
mod status;
mod tls;
mod transport;
mod tunnel;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use lofleet_api::{BrokerConfig, PeerConfig};
use lofleet_store::{Directory, Hosting, Job, Lease, Overlay, Request, Sponsor, Store};
use lofleet_swarm::Swarm;
use lofleet_wire::limits::MAX_PEER_HINTS;
use lofleet_wire::{Carrier, Digest, Keypair, Peer, PeerAddress, PrivKey, PubKey, SymKey};
use parking_lot::{Mutex, RwLock};
use prometheus::Registry;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::host::Host;
use self::link::Link;
use self::metrics::Metrics;
use self::transport::Transport;
use crate::StartError;
use crate::refusal::{Outcome, Refusal, within};
use crate::verifier::Verifier;

/// How long after a replica dies another takes over its dialling.
const DIAL_LEASE: Duration = Duration::from_secs(8);
const LEASE_INTERVAL: Duration = Duration::from_secs(1);
const STOP_DEADLINE: Duration = Duration::from_secs(1);
/// Blocks on their way from peers to the store, over all overlays.
const MAX_FETCHES: usize = 48;

/// The overlays that are running. The store tells it of changes.
#[derive(Default)]
pub(crate) struct Hosts(RwLock<HashMap<Overlay, Arc<Host>>>);

impl Hosts {
    pub(crate) fn handle_change(&self, overlay: Overlay, topics: Option<&[PubKey]>) {
        self.get(overlay).inspect(|host| host.handle_change(topics));
    }

    fn get(&self, overlay: Overlay) -> Option<Arc<Host>> {
        self.0.read().get(&overlay).cloned()
    }

    fn all(&self) -> Vec<Arc<Host>> {
        self.0.read().values().cloned().collect()
    }
}

/// What the federation uses of the rest of the broker.
pub(crate) struct Parts {
    pub(crate) store: Store,
    pub(crate) verifier: Verifier,
    pub(crate) hosts: Arc<Hosts>,
    pub(crate) key: Keypair,
}

pub(crate) struct Federation {
    store: Store,
    verifier: Verifier,
    hosts: Arc<Hosts>,
    key: Keypair,
    config: PeerConfig,
    transport: Transport,
    swarm: Option<Swarm>,
    global: Option<Mutex<lofleet_overlay::Global>>,
    metrics: Metrics,
    links: dial::Links,
    allowances: radio::Allowances,
    fetches: Semaphore,
    /// The directory that `hosts` is in line with.
    applied: Mutex<Arc<Directory>>,
    dials: AtomicBool,
    lease: tokio::sync::Mutex<Option<Lease>>,
    started: (Instant, Duration),
    stopping: CancellationToken,
    /// Cancelled when an essential task panics.
    broken: CancellationToken,
}

impl Federation {
    /// None of the tasks that it starts in `tasks` ends while the broker is healthy.
    pub(crate) async fn start(
        broker: &BrokerConfig,
        Parts { store, verifier, hosts, key }: Parts,
        registry: &Registry,
        tasks: &mut JoinSet<()>,
    ) -> Result<Arc<Self>, StartError> {
        let mut config = broker.peers.clone();
        let (transport, listener) = Transport::new(&key, config.listen)?;
        config.listen = listener.as_ref().map(|listener| listener.address);
        if config.addresses.is_empty() {
            config.addresses.extend(default_address(broker, config.listen));
        }
        let swarm = start_swarm(broker, &key).await?;
        let global = config.global.clone().map(|named| {
            lofleet_overlay::Global::new(
                key.clone(),
                config.addresses.clone(),
                named,
                rand::random(),
            )
        });
        let federation = Arc::new(Self {
            dials: AtomicBool::new(!store.is_shared()),
            global: global.map(Mutex::new),
            metrics: Metrics::new(registry),
            links: Default::default(),
            allowances: Default::default(),
            fetches: Semaphore::new(MAX_FETCHES),
            applied: Default::default(),
            lease: Default::default(),
            started: (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default()),
            stopping: CancellationToken::new(),
            broken: CancellationToken::new(),
            store,
            verifier,
            hosts,
            key,
            config,
            transport,
            swarm,
        });
        tasks.spawn(federation.broken.clone().cancelled_owned());
        tasks.spawn(federation.clone().follow_directory());
        if let (Some(listener), Some(swarm)) = (listener, federation.swarm.clone()) {
            tracing::info!(peers = %listener.address, "other brokers may link");
            tasks.spawn(listen::run(federation.clone(), listener));
            tasks.spawn(swarm.serve());
        }
        if federation.store.is_shared() {
            tasks.spawn(federation.clone().compete_to_dial());
            tasks.spawn(status::report(federation.clone()));
        }
        if federation.global.is_some() {
            tasks.spawn(global::run(federation.clone()));
        }
        Ok(federation)
    }

    /// Ends the links so that peers notice at once, and lets another replica dial.
    pub(crate) async fn stop(&self) {
        self.stopping.cancel();
        let hand_over = async {
            if let Some(lease) = self.lease.lock().await.take() {
                let _ = lease.finish("").await;
            }
        };
        let swarm = futures::future::join_all(self.swarm.iter().map(Swarm::close));
        let closing = futures::future::join3(hand_over, self.transport.close(), swarm);
        let _ = timeout(STOP_DEADLINE, closing).await;
    }

    /// This broker, as others dial it.
    pub(crate) fn own_peers(&self) -> Vec<Peer> {
        let peer =
            |address: &PeerAddress| Peer { key: self.key.public(), address: address.clone() };
        self.config.addresses.iter().map(peer).collect()
    }

    /// Where another broker can join an overlay, if it is hosted.
    pub(crate) fn peers_of(&self, overlay: Overlay) -> Option<Vec<Peer>> {
        let directory = self.store.directory();
        let (hosting, mut peers) = (directory.hosting(overlay)?, self.own_peers());
        let named = self.named(hosting);
        // The key alone is of use to a broker that has a tunnel to this one.
        let is_on_mesh = named.iter().chain(&self.config.mesh_peers).any(|it| it.address.is_mesh());
        if peers.is_empty() && is_on_mesh {
            let (host, port) = (dial::NO_HOST.into(), lofleet_wire::DEFAULT_PEER_PORT);
            let address = PeerAddress { carrier: Carrier::Either, host, port };
            peers.push(Peer { key: self.key.public(), address });
        }
        for peer in named.into_iter().chain(hosting.peers(false)) {
            if peer.key != self.key.public()
                && peer.address.is_shareable()
                && !peers.contains(&peer)
            {
                peers.push(peer);
            }
        }
        peers.truncate(MAX_PEER_HINTS);
        Some(peers)
    }

    /// Hosts an overlay for a member.
    pub(crate) async fn host_for(
        &self,
        member: PubKey,
        name: Digest,
        seed: PrivKey,
        mut peers: Vec<Peer>,
    ) -> Outcome<()> {
        within(peers.len(), MAX_PEER_HINTS, "peers in a request")?;
        peers.retain(|peer| peer.key != self.key.public() && peer.address.is_shareable());
        let PeerConfig { listen, allowed, upstream, mesh_peers, .. } = &self.config;
        let overlay = self.store.overlay(name, &Keypair::new(&seed).public());
        if listen.is_none() && allowed.is_empty() && upstream.is_none() && mesh_peers.is_empty() {
            let directory = self.store.fresh_directory().await?;
            return directory.hosting(overlay).map(drop).ok_or_else(|| {
                Refusal::denied(
                    "this broker links to no others; ask its admin for --peer-listen, --peer-allow, \
                     --upstream or --mesh-peer, and then run `lofleet repo federate`",
                )
            });
        }
        let (sponsor, directory) = (Sponsor::Member(member), self.store.fresh_directory().await?);
        let earlier = directory.hosting(overlay).and_then(|hosting| hosting.requests.get(&sponsor));
        let credentials = earlier.map(|it| it.credentials.clone()).unwrap_or_default();
        Ok(self
            .store
            .host(sponsor, Request { credentials, ..Request::new(name, seed, peers) })
            .await?)
    }

    /// An edge broker hosts whatever its members join. One that cannot still serves them.
    pub(crate) async fn handle_join(&self, member: PubKey, overlay: Overlay, key: &Keypair) {
        if self.config.upstream.is_some()
            && self.store.directory().hosting(overlay).is_none()
            && let Err(refusal) = self.host_for(member, overlay.name, key.seed(), Vec::new()).await
        {
            tracing::warn!(overlay = %overlay.name, "cannot federate: {}", refusal.detail);
        }
    }

    /// The peers that are dialled whatever their address.
    fn named(&self, hosting: &Hosting) -> Vec<Peer> {
        self.config.upstream.iter().cloned().chain(hosting.peers(true)).collect()
    }

    fn allows(&self, address: IpAddr) -> bool {
        self.config.allowed.iter().any(|allowed| allowed.contains(address))
    }

    /// The span since the Unix epoch, by a clock that does not jump.
    fn now(&self) -> Duration {
        self.started.1 + self.started.0.elapsed()
    }

    /// Runs `work` on a task of its own, until the broker stops.
    fn spawn(&self, work: impl Future<Output: Send> + Send + 'static) {
        let work = self.stopping.clone().run_until_cancelled_owned(work);
        tokio::spawn(async { drop(work.await) });
    }

    /// Like [`Self::spawn`] for work that ends by itself. If it panics, the broker stops.
    fn spawn_essential(&self, work: impl Future<Output: Send + 'static> + Send + 'static) {
        let (task, broken) = (tokio::spawn(work), self.broken.clone());
        tokio::spawn(async move {
            if task.await.is_err_and(|error| error.is_panic()) {
                broken.cancel();
            }
        });
    }

    async fn follow_directory(self: Arc<Self>) {
        let mut changes = self.store.watch_directory();
        loop {
            self.apply_directory();
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    /// Starts, changes and stops hosts to match the directory as last loaded.
    fn apply_directory(self: &Arc<Self>) {
        let mut applied = self.applied.lock();
        let directory = self.store.directory();
        if Arc::ptr_eq(&applied, &directory) {
            return;
        }
        let mut hosts = self.hosts.0.write();
        hosts
            .extract_if(|overlay, _| directory.hosting(*overlay).is_none())
            .for_each(|it| it.1.stop());
        for hosting in directory.hostings() {
            let host = hosts.entry(hosting.overlay).or_insert_with(|| Host::start(self, hosting));
            host.configure(hosting);
        }
        *applied = directory;
    }

    async fn compete_to_dial(self: Arc<Self>) {
        loop {
            let mut held = self.lease.lock().await;
            let is_needed = !self.stopping.is_cancelled() && !self.hosts.0.read().is_empty();
            *held = match held.take().filter(|_| is_needed) {
                Some(lease) => lease.renew().await.is_ok().then_some(lease),
                None if is_needed => {
                    self.store.lease_for(Job::Dial, DIAL_LEASE).await.ok().flatten()
                }
                None => None,
            };
            self.dials.store(held.is_some(), Relaxed);
            drop(held);
            sleep(LEASE_INTERVAL).await;
        }
    }
}

/// The address that it listens on, or for any address the host that clients dial.
fn default_address(config: &BrokerConfig, listen: Option<SocketAddr>) -> Option<PeerAddress> {
    let listen = listen?;
    let host = match config.public_urls.first() {
        _ if !listen.ip().is_unspecified() => listen.ip().to_string(),
        Some(url) => url.host(),
        None => {
            tracing::warn!("other brokers will not learn where this one is; set --peer-address");
            return None;
        }
    };
    Some(PeerAddress { carrier: Carrier::Either, host, port: listen.port() })
}

async fn start_swarm(config: &BrokerConfig, key: &Keypair) -> Result<Option<Swarm>, StartError> {
    let Some(peers) = config.peers.listen else { return Ok(None) };
    let swarm = Swarm::start(lofleet_swarm::Config {
        listen: config.peers.swarm_listen.unwrap_or(SocketAddr::new(peers.ip(), 0)),
        folder: config.storage.data.join("swarm"),
        cache_bytes: config.peers.swarm_cache_bytes,
        key: SymKey::derive("Lofleet swarm cache v1", &[&key.seed().0]),
    });
    Ok(Some(swarm.await?))
}
