//! Gets one block from the peers.
//!
//! All are asked for its first kilobyte, and the first to answer for the rest. So a dead or slow peer
//! costs nothing while another has the block, and blocks that are fetched together come from several.
//! If that peer fails, the next goes on from the last byte that was verified.

use std::sync::Arc;
use std::time::Duration;

use bao_tree::io::BaoContentItem;
use bao_tree::{ChunkNum, ChunkRanges};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use iroh::endpoint::Connection;
use iroh_blobs::get::fsm::{self, BlobContentNext, ConnectedNext};
use iroh_blobs::protocol::GetRequest;
use lofleet_wire::limits::MAX_BLOCK_BYTES;
use lofleet_wire::{Bytes, Digest};
use tokio::time::timeout;

use crate::Inner;

/// For connecting and the first kilobyte.
const ANSWER_DEADLINE: Duration = Duration::from_millis(1000);
/// For the rest of a block from one peer.
const TRANSFER_DEADLINE: Duration = Duration::from_millis(1500);
/// For all peers together, after which the origin is asked.
const DEADLINE: Duration = Duration::from_millis(2500);
pub(crate) const CHUNK_BYTES: usize = 1024;

pub(crate) enum Failure {
    /// The peer says that it lacks the block, which is no fault.
    Absent,
    Fault,
}

pub(crate) async fn from_peers(inner: &Arc<Inner>, scope: Digest, id: Digest) -> Option<Bytes> {
    let mut answers = FuturesUnordered::new();
    for (peer, contact) in inner.peers.to_ask(&scope) {
        let inner = inner.clone();
        // On its own task, so that a dead peer is found out even when another answers.
        answers.push(tokio::spawn(async move {
            let ask = async {
                let (connection, mut start) = (
                    contact.connect(&inner.endpoint, &peer).await.ok_or(Failure::Fault)?,
                    Vec::new(),
                );
                get(&connection, id, ChunkRanges::from(..ChunkNum(1)), BLOCK, &mut start)
                    .await
                    .map(|()| (connection, start))
            };
            match timeout(ANSWER_DEADLINE, ask).await {
                Ok(Ok((connection, start))) => return Some((contact, connection, start)),
                Ok(Err(Failure::Absent)) => {}
                Ok(Err(Failure::Fault)) | Err(_) => contact.handle_failure(),
            }
            None
        }));
    }
    let transfer = async {
        let mut block = Vec::new();
        while let Some(answer) = answers.next().await {
            let Ok(Some((contact, connection, start))) = answer else { continue };
            if contact.is_resting() {
                continue;
            }
            block.truncate(block.len() / CHUNK_BYTES * CHUNK_BYTES);
            block = if block.is_empty() { start } else { block };
            let rest = ChunkRanges::from(ChunkNum((block.len() / CHUNK_BYTES) as u64)..);
            if block.len() >= CHUNK_BYTES {
                let _ =
                    timeout(TRANSFER_DEADLINE, get(&connection, id, rest, BLOCK, &mut block)).await;
            }
            if Digest::of(&block) == id {
                contact.handle_success();
                return Some(block.into());
            }
            contact.handle_failure();
        }
        None
    };
    timeout(DEADLINE, transfer).await.ok()?
}

/// Where a buffer starts in its content, and the most bytes that the content may have.
#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub(crate) start: u64,
    pub(crate) most_bytes: u64,
}

const BLOCK: Window = Window { start: 0, most_bytes: MAX_BLOCK_BYTES as u64 };

/// Appends to `block` what is verified and follows on from it.
pub(crate) async fn get(
    connection: &Connection,
    id: Digest,
    ranges: ChunkRanges,
    window: Window,
    block: &mut Vec<u8>,
) -> Result<(), Failure> {
    let request = GetRequest::blob_ranges(id.0.into(), ranges);
    let connected = fsm::start(connection.clone(), request, Default::default()).next().await;
    let Ok(ConnectedNext::StartRoot(root)) = connected.map_err(|_| Failure::Fault)?.next().await
    else {
        return Err(Failure::Fault);
    };
    let (mut content, size) =
        root.next().next().await.map_err(|_| match connection.close_reason() {
            Some(_) => Failure::Fault,
            None => Failure::Absent,
        })?;
    if size > window.most_bytes {
        return Err(Failure::Fault);
    }
    while let BlobContentNext::More((next, item)) = content.next().await {
        if let BaoContentItem::Leaf(leaf) = item.map_err(|_| Failure::Fault)? {
            let known = (window.start + block.len() as u64).checked_sub(leaf.offset);
            let known = known.ok_or(Failure::Fault)? as usize;
            block.extend_from_slice(leaf.data.get(known..).unwrap_or_default());
        }
        content = next;
    }
    Ok(())
}
