//! Fetches over fast links the objects that peers' events need, so that their community may go
//! offline afterwards.
//!
//! A tree is fetched from the top, so a stored block always has a parent or a topic that keeps it,
//! and a fetch that was cut short goes on where it was. Each level comes in random order, so brokers
//! that fetch one object together have different blocks to give one another.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, StreamExt};
use lofleet_store::{CLAIM, Failure, Want, WriteError};
use lofleet_wire::limits::MAX_TREE_DEPTH;
use lofleet_wire::{Digest, Raw, Wire};
use rand::seq::SliceRandom;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::{Federation, Host};

/// For each overlay.
const MAX_OBJECTS: usize = 64;
const MAX_BLOCKS: usize = 8;
/// An object is put off once this many of its blocks have failed.
const MAX_FAILED_BLOCKS: usize = 16;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Gathers outcomes and new wants, so that they share a transaction.
const LEAST_PAUSE: Duration = Duration::from_millis(20);

struct Fetcher {
    federation: Arc<Federation>,
    host: Arc<Host>,
    blocks: Semaphore,
}

pub(super) async fn run(federation: Arc<Federation>, host: Arc<Host>) {
    let fetcher = Arc::new(Fetcher { federation, host, blocks: Semaphore::new(MAX_BLOCKS) });
    loop {
        let Err(failure) = fetcher.keep_fetching().await;
        tracing::warn!(error = &failure as &dyn std::error::Error, "cannot fetch from peers");
        sleep(CLAIM).await;
    }
}

impl Fetcher {
    async fn keep_fetching(self: &Arc<Self>) -> Result<std::convert::Infallible, Failure> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        let (mut running, mut claimed) = (JoinSet::new(), HashSet::new());
        let (mut renewed, mut directory) = (Instant::now(), store.watch_directory());
        loop {
            let mut ended = Vec::new();
            tokio::select! {
                Some(done) = running.join_next() => ended.push(done),
                () = self.host.wanted.notified() => {}
                // A quota may have been raised.
                Ok(()) = directory.changed(), if self.host.has_fast_link() => store.retry_wants(overlay).await?,
                () = sleep(POLL_INTERVAL) => {}
            }
            sleep(LEAST_PAUSE).await;
            ended.extend(std::iter::from_fn(|| running.try_join_next()));
            let mut outcomes = Vec::new();
            for done in ended {
                let (want, is_fetched) = done.map_err(|_| Failure::Stopped)?;
                claimed.remove(&want);
                outcomes.push((want, Some(is_fetched)));
            }
            if renewed.elapsed() > CLAIM / 3 {
                outcomes.extend(claimed.iter().map(|&want| (want, None)));
                renewed = Instant::now();
            }
            store.settle_wants(overlay, outcomes).await?;
            if self.host.has_fast_link() && claimed.len() < MAX_OBJECTS {
                let due = store.claim_wants(overlay, MAX_OBJECTS - claimed.len()).await?;
                for want in due.into_iter().filter(|&want| claimed.insert(want)) {
                    let this = self.clone();
                    running.spawn(async move { (want, this.fetch_object(want).await) });
                }
            }
        }
    }

    /// Says whether there is nothing more to do for it.
    async fn fetch_object(&self, want: Want) -> bool {
        if want.topic.is_none() {
            return self.fetch_block(want, want.root).await == Ok(true);
        }
        for _ in 0..=MAX_TREE_DEPTH {
            let mut absent =
                match self.federation.store.absent_below(self.host.overlay, want.root).await {
                    Ok(Some(absent)) if !absent.is_empty() => absent,
                    // No client can read a tree that is past the limits either.
                    Ok(_) => return true,
                    Err(_) => return false,
                };
            absent.shuffle(&mut rand::rng());
            let fetching = stream::iter(absent).map(|id| self.fetch_block(want, id));
            let (mut outcomes, mut failures) = (fetching.buffer_unordered(MAX_BLOCKS), 0);
            while let Some(outcome) = outcomes.next().await {
                failures += usize::from(outcome != Ok(true));
                if outcome.is_err() || failures >= MAX_FAILED_BLOCKS {
                    return false;
                }
            }
            if failures > 0 {
                return false;
            }
        }
        false
    }

    /// Says whether a peer had it. It fails if the store would not take it.
    async fn fetch_block(&self, want: Want, id: Digest) -> Result<bool, ()> {
        let (federation, host) = (&self.federation, &self.host);
        let _turns = (self.blocks.acquire().await, federation.fetches.acquire().await);
        if federation.store.missing(host.overlay, &[id]).await.map_err(drop)?.is_empty() {
            return Ok(true);
        }
        let bytes = federation.fetch(host, id, want.topic, Some(want.origin)).await;
        let Some(Ok(block)) = bytes.map(Raw::from_bytes) else { return Ok(false) };
        let stored = federation.store.put(host.author(&federation.store, want.origin), block).await;
        stored.map(|_| true).map_err(|error| {
            if let WriteError::OverQuota(..) = error {
                tracing::debug!(overlay = %host.overlay.name, "cannot keep a peer's block: {error}");
            }
        })
    }
}
