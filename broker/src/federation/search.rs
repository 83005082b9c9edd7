//! Looks for a block: in the swarm, at the peer that told of it, at the other neighbours, and then
//! along its topic or by random walks. Each broker on the way back keeps a copy in its swarm cache.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use lofleet_overlay::Search;
use lofleet_store::{Failure, Found, Overlay, PEERS};
use lofleet_wire::{Bytes, Digest, PubKey, Raw, Wire};
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};

use super::link::Channel;
use super::{Federation, Host};

const MAX_HOPS: u8 = 6;
/// How many neighbours a search starts at.
const FIRST_BRANCHES: usize = 3;
/// How many each further broker asks along a topic. A random walk goes on to one.
const TOPIC_BRANCHES: usize = 2;
const MAX_SEEN: usize = 1024;
/// How long a client waits for a block that is not here.
const CLIENT_DEADLINE: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The searches that have lately passed through.
#[derive(Default)]
pub(super) struct Seen(VecDeque<u64>);

impl Seen {
    fn is_new(&mut self, search: u64) -> bool {
        if self.0.contains(&search) {
            return false;
        }
        self.0.truncate(MAX_SEEN - 1);
        self.0.push_front(search);
        true
    }
}

/// The blocks that are being fetched, so that each crosses once for all who wait for it.
#[derive(Default)]
pub(super) struct Underway(Mutex<HashMap<Digest, Weak<Outcome>>>);

type Outcome = OnceCell<Option<Bytes>>;

impl Underway {
    fn join(&self, block: Digest) -> Arc<Outcome> {
        let mut all = self.0.lock();
        all.retain(|_, outcome| outcome.strong_count() > 0);
        let outcome = all.get(&block).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(block, Arc::downgrade(&outcome));
        outcome
    }
}

impl Federation {
    /// Finds a block for a client, here or else at the overlay's other brokers.
    pub(crate) async fn find(
        &self,
        overlay: Overlay,
        id: Digest,
    ) -> Result<Option<Found>, Failure> {
        let found = self.store.find(overlay, id).await?;
        let Some(host) = found.is_none().then(|| self.hosts.get(overlay)).flatten() else {
            return Ok(found);
        };
        let elsewhere = async {
            if host.has_fast_link() {
                let _turn = self.fetches.acquire().await;
                let block = self.fetch(&host, id, None, None).await;
                // With no cache, the store spares a second fetch. It is swept if no event needs it.
                if let (None, Some(Ok(block))) = (&self.swarm, block.clone().map(Raw::from_bytes)) {
                    let _ = self.store.put(host.author(&self.store, PEERS), block).await;
                }
                if let Some(block) = block {
                    return Ok(Some(Found::elsewhere(overlay, id, block)));
                }
            }
            // A replica that cannot write still answers reads.
            if self.peers_elsewhere(&host).await?.iter().any(|it| it.linked && it.radio.is_none())
                && self.store.ask_for(overlay, id).await.is_ok()
            {
                while self.store.is_asked_for(overlay, id).await? {
                    sleep(POLL_INTERVAL).await;
                }
            }
            Ok::<_, Failure>(None)
        };
        match Box::pin(timeout(CLIENT_DEADLINE, elsewhere)).await.unwrap_or(Ok(None))? {
            Some(found) => Ok(Some(found)),
            None => self.store.find(overlay, id).await,
        }
    }

    /// Whatever it gives has the right hash.
    pub(super) async fn fetch(
        &self,
        host: &Host,
        block: Digest,
        topic: Option<PubKey>,
        origin: Option<PubKey>,
    ) -> Option<Bytes> {
        let over_links = async {
            let search = Search { id: rand::random(), block, topic, hops_left: 0 };
            host.seen.lock().is_new(search.id);
            let mut channels = channels(host, None, None);
            channels.sort_by_key(|channel| Some(channel.link.peer) != origin);
            if let Some(block) = self.ask(&channels, search).await {
                return Some(block);
            }
            channels.truncate(FIRST_BRANCHES);
            self.ask(&channels, Search { hops_left: MAX_HOPS, ..search }).await
        };
        let anywhere = || async {
            match &self.swarm {
                Some(swarm) => swarm.fetch(host.scope, block, over_links).await,
                None => over_links.await,
            }
        };
        host.underway.join(block).get_or_init(anywhere).await.clone()
    }

    /// A block for a peer, from the store or the cache.
    pub(super) async fn held(&self, host: &Host, block: Digest) -> Option<Bytes> {
        match self.store.get(host.overlay, block).await {
            Ok(Some(block)) => Some(block),
            _ => self.swarm.as_ref()?.cached(host.scope, block).await,
        }
    }

    /// Goes on with a peer's search for a block that is not here.
    pub(super) async fn pass_on(&self, host: &Host, search: Search, from: PubKey) -> Option<Bytes> {
        let hops_left = search.hops_left.min(MAX_HOPS).checked_sub(1)?;
        if !host.seen.lock().is_new(search.id) {
            return None;
        }
        let mut channels = channels(host, Some(from), search.topic);
        channels.truncate(if search.topic.is_some() { TOPIC_BRANCHES } else { 1 });
        let block = self.ask(&channels, Search { hops_left, ..search }).await?;
        if let Some(swarm) = &self.swarm {
            swarm.seed(host.scope, search.block, block.clone()).await;
        }
        Some(block)
    }

    /// One after another, so that the block crosses once.
    async fn ask(&self, channels: &[Channel], search: Search) -> Option<Bytes> {
        for channel in channels {
            if let Some(block) = channel.get(search).await {
                self.metrics.fetched_by_link.inc_by(block.len() as u64);
                return Some(block);
            }
        }
        None
    }
}

/// The newest fast channel to each neighbour but one, in random order. With a topic, those that
/// have it.
fn channels(host: &Host, except: Option<PubKey>, topic: Option<PubKey>) -> Vec<Channel> {
    let mut channels = Vec::<Channel>::new();
    for neighbour in host.neighbours.lock().iter() {
        let peer = neighbour.channel.link.peer;
        if Some(peer) != except
            && !neighbour.channel.link.path.is_radio()
            && topic.is_none_or(|topic| neighbour.topics.contains(&topic))
            && channels.iter().all(|other| other.link.peer != peer)
        {
            channels.push(neighbour.channel.clone());
        }
    }
    channels.shuffle(&mut rand::rng());
    channels
}
