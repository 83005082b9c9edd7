//! Putting and getting blocks over a WebSocket.

use std::sync::Arc;

use lofleet_store::{Author, Overlay};
use lofleet_wire::limits::{MAX_BLOCK_BYTES, MAX_IDS_PER_REQUEST};
use lofleet_wire::{Block, BlockGet, BrokerOverlayResult, Digest, Raw, ResultCode, TreeWalk, Wire};

use super::reply::{Answer, Items, Peer};
use crate::budget::Permit;
use crate::context::Context;
use crate::refusal::{Outcome, Refusal, within};

/// A block, and the room that it takes.
pub(super) struct Loaded {
    pub(super) block: Raw<Block>,
    pub(super) room: [Permit; 2],
}

impl Peer {
    /// Waits for room, and reads a block into it.
    pub(super) async fn load(&self, overlay: Overlay, id: Digest) -> Outcome<Option<Loaded>> {
        let store = &self.context.store;
        let Some(found) = store.find(overlay, id).await? else { return Ok(None) };
        let room =
            [self.outgoing.take(found.size()).await, self.allowance.outgoing(found.size()).await];
        if self.outbox.is_closed() {
            return Err(Refusal::closing());
        }
        let block = Raw::from_bytes(store.read(found).await?);
        let block = block.map_err(|error| Refusal::new(ResultCode::OBJECT_UNPARSABLE, error))?;
        Ok(Some(Loaded { block, room }))
    }

    /// The next block of a walk.
    pub(super) async fn next(
        &self,
        overlay: Overlay,
        walk: &mut TreeWalk,
    ) -> Outcome<Option<Loaded>> {
        while let Some(id) = walk.poll_block() {
            let loaded = self.load(overlay, id).await?.ok_or_else(|| Refusal::no_block(id))?;
            if walk.handle_children(id, &loaded.block.children)? {
                return Ok(Some(loaded));
            }
        }
        Ok(None)
    }
}

pub(super) async fn put(
    context: Arc<Context>,
    author: Author,
    block: Raw<Block>,
) -> Outcome<Answer> {
    within(block.bytes().len(), MAX_BLOCK_BYTES, "bytes in a block")?;
    context.store.put(author, block).await?;
    Ok(None)
}

pub(super) async fn get(items: Items, overlay: Overlay, get: BlockGet) -> Outcome<()> {
    let send = |Loaded { block, room }| items.send(BrokerOverlayResult::Block(block), room);
    if !get.include_children {
        return send(
            items.peer.load(overlay, get.id).await?.ok_or_else(|| Refusal::no_block(get.id))?,
        );
    }
    let (_turn, mut walk) = (items.peer.walks.take(1).await, TreeWalk::new(&[get.id]));
    while let Some(loaded) = Box::pin(items.peer.next(overlay, &mut walk)).await? {
        send(loaded)?;
    }
    Ok(())
}

pub(super) async fn missing(
    context: Arc<Context>,
    overlay: Overlay,
    ids: Vec<Digest>,
) -> Outcome<Answer> {
    within(ids.len(), MAX_IDS_PER_REQUEST, "ids in a request")?;
    Ok(Some(BrokerOverlayResult::Ids(context.store.missing(overlay, &ids).await?)))
}
