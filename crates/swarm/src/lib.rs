//! Fetches blocks from iroh peers, and from an origin when they fail: the [`Swarm`].
//!
//! A block's id is its iroh hash, and every 16 KiB of it is verified as it arrives. What has been
//! fetched goes into a bounded cache, which is all that this node serves, and may be deleted at any
//! time. Each block belongs to a *scope*, and goes only to the peers that were named for that scope.
//! No relay or DNS server is ever contacted. [`public`] does the same for blobs that anyone may have.

mod cache;
mod fetch;
mod peers;
pub mod public;
mod serve;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use iroh::endpoint::QuicTransportConfig;
use iroh::endpoint::presets::Minimal;
use iroh::{Endpoint, RelayMode, SecretKey};
use lofleet_wire::{Bytes, Digest, PubKey, SymKey};

use self::cache::Cache;
use self::peers::Peers;

/// The round trip that QUIC assumes until it has measured one. A lost first packet is sent again
/// after three of them, which must leave time for a peer to answer before it is given up.
const FIRST_ROUND_TRIP: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("cannot start the swarm on {address}")]
pub struct StartError {
    address: SocketAddr,
    source: Box<dyn std::error::Error + Send + Sync>,
}

pub struct Config {
    pub listen: SocketAddr,
    pub folder: PathBuf,
    pub cache_bytes: u64,
    /// Hides block ids in the names of the cache's files.
    pub key: SymKey,
}

/// Another node's iroh key, and its address if it may be dialled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub key: PubKey,
    pub address: Option<SocketAddr>,
}

/// Bytes of blocks, since the start.
#[derive(Default)]
pub struct Counters {
    pub from_peers: AtomicU64,
    pub from_origin: AtomicU64,
    pub served: AtomicU64,
}

/// Clones share everything.
#[derive(Clone)]
pub struct Swarm(Arc<Inner>);

struct Inner {
    endpoint: Endpoint,
    cache: Cache,
    peers: Peers,
    counters: Counters,
}

impl Swarm {
    /// The node has a new key each time. It serves while [`Self::serve`] runs.
    pub async fn start(
        Config { listen, folder, cache_bytes, key }: Config,
    ) -> Result<Self, StartError> {
        let failed = |source| StartError { address: listen, source };
        let endpoint = bind(&rand::random(), Some(listen)).await?;
        let cache =
            tokio::task::spawn_blocking(move || Cache::open(folder, cache_bytes, key)).await;
        let (cache, (peers, counters)) =
            (cache.map_err(|error| failed(error.into()))?, Default::default());
        Ok(Self(Arc::new(Inner { endpoint, cache, peers, counters })))
    }

    /// This node, as its peers should know it.
    pub fn local(&self) -> Peer {
        let endpoint = &self.0.endpoint;
        Peer {
            key: PubKey(*endpoint.id().as_bytes()),
            address: endpoint.bound_sockets().first().copied(),
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.0.counters
    }

    /// Replaces the peers that are asked for a scope's blocks, and that may ask for them.
    pub fn set_peers(&self, scope: Digest, peers: Vec<Peer>) {
        self.0.peers.set(scope, peers);
    }

    /// Tries the cache, then the scope's peers for a bounded time, then `origin`. Whatever it gives has
    /// the right hash, and is seeded from then on.
    pub async fn fetch(
        &self,
        scope: Digest,
        id: Digest,
        origin: impl Future<Output = Option<Bytes>>,
    ) -> Option<Bytes> {
        if let Some(block) = self.cached(scope, id).await {
            return Some(block);
        }
        let (block, counter) = match fetch::from_peers(&self.0, scope, id).await {
            Some(block) => (block, &self.0.counters.from_peers),
            None => (
                origin.await.filter(|block| Digest::of(block) == id)?,
                &self.0.counters.from_origin,
            ),
        };
        counter.fetch_add(block.len() as u64, Relaxed);
        self.seed(scope, id, block.clone()).await;
        Some(block)
    }

    pub async fn cached(&self, scope: Digest, id: Digest) -> Option<Bytes> {
        let inner = self.0.clone();
        tokio::task::spawn_blocking(move || inner.cache.get(&scope, &id)).await.ok()?
    }

    /// A cache that cannot be written to is no error.
    pub async fn seed(&self, scope: Digest, id: Digest, block: Bytes) {
        let inner = self.0.clone();
        if let Ok(Err(error)) =
            tokio::task::spawn_blocking(move || inner.cache.put(&scope, &id, &block)).await
        {
            tracing::debug!(%error, "cannot write to the swarm's cache");
        }
    }

    /// Tells the peers that this node is going.
    pub async fn close(&self) {
        self.0.endpoint.close().await;
    }

    pub async fn serve(self) {
        serve::run(self.0).await;
    }
}

/// With no address it may dial anywhere, from any port.
async fn bind(seed: &[u8; 32], listen: Option<SocketAddr>) -> Result<Endpoint, StartError> {
    let address = listen.unwrap_or(([0; 4], 0).into());
    let failed = |source| StartError { address, source };
    let mut builder = Endpoint::builder(Minimal)
        .secret_key(SecretKey::from_bytes(seed))
        .alpns(vec![iroh_blobs::ALPN.into()])
        .transport_config(QuicTransportConfig::builder().initial_rtt(FIRST_ROUND_TRIP).build())
        .relay_mode(RelayMode::Disabled)
        .clear_address_lookup();
    if let Some(listen) = listen {
        let bound = builder.clear_ip_transports().bind_addr(listen);
        builder = bound.map_err(|error| failed(error.into()))?;
    }
    let endpoint = builder.bind().await.map_err(|error| failed(error.into()))?;
    // Lets the runtime learn that the socket is writable. Of the dials that wait for that, iroh
    // wakes only the last, and the others lose their first packet.
    tokio::time::sleep(Duration::from_millis(1)).await;
    Ok(endpoint)
}
