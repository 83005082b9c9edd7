//! Answers iroh-blobs requests for single blocks, from the cache.
//!
//! A stranger is cut off after the handshake. A peer gets the same answer for a block of another
//! scope as for one that is not here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bao_tree::ChunkRanges;
use iroh::endpoint::{Connection, Incoming, RecvStream, SendStream};
use iroh_blobs::protocol::{ERR_PERMISSION, Request};
use lofleet_wire::{Digest, PubKey};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Inner;

const MAX_CONNECTIONS: usize = 1024;
const MAX_REQUESTS_PER_CONNECTION: usize = 16;
/// Each holds up to a block in memory.
const MAX_ANSWERS: usize = 32;
const DEADLINE: Duration = Duration::from_secs(5);

pub(crate) async fn run(inner: Arc<Inner>) {
    let (mut connections, answers) = (JoinSet::new(), Arc::new(Semaphore::new(MAX_ANSWERS)));
    while let Some(incoming) = inner.endpoint.accept().await {
        while connections.try_join_next().is_some() {}
        if connections.len() < MAX_CONNECTIONS {
            connections.spawn(serve(inner.clone(), incoming, answers.clone()));
        }
    }
}

async fn serve(inner: Arc<Inner>, incoming: Incoming, answers: Arc<Semaphore>) -> Option<()> {
    let connection: Connection = timeout(DEADLINE, incoming).await.ok()?.ok()?;
    let (peer, mut requests) = (PubKey(*connection.remote_id().as_bytes()), JoinSet::new());
    // The link that vouches for a peer may be a moment behind it.
    if inner.peers.scopes_of(&peer).is_empty() {
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
    while !inner.peers.scopes_of(&peer).is_empty() {
        let streams = connection.accept_bi().await.ok()?;
        while requests.try_join_next().is_some() {}
        if requests.len() >= MAX_REQUESTS_PER_CONNECTION {
            requests.join_next().await;
        }
        requests.spawn(timeout(DEADLINE, answer(inner.clone(), peer, streams, answers.clone())));
    }
    connection.close(ERR_PERMISSION, b"");
    None
}

/// A stream that ends with nothing in it says that the block is not here.
async fn answer(
    inner: Arc<Inner>,
    peer: PubKey,
    (mut send, mut receive): (SendStream, RecvStream),
    answers: Arc<Semaphore>,
) -> Option<()> {
    let (id, ranges) = read_request(&mut receive).await?;
    let scope =
        inner.peers.scopes_of(&peer).into_iter().find(|scope| inner.cache.has(scope, &id))?;
    let (_turn, reader) = (answers.acquire().await.ok()?, inner.clone());
    let encoded = tokio::task::spawn_blocking(move || reader.cache.encode(&scope, &id, &ranges))
        .await
        .ok()??;
    inner.counters.served.fetch_add(encoded.len() as u64, Relaxed);
    send.write_chunk(encoded.into()).await.ok()
}

/// Only a request for ranges of one blob is understood.
pub(crate) async fn read_request(receive: &mut RecvStream) -> Option<(Digest, ChunkRanges)> {
    let (Request::Get(request), _) = Request::read_async(receive).await.ok()? else {
        return None;
    };
    let ranges =
        request.ranges.is_blob().then(|| request.ranges.iter_infinite().next().cloned())??;
    Some((Digest(*request.hash.as_bytes()), ranges))
}
