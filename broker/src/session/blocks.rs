//! Putting, getting and copying blocks over a WebSocket.

use std::collections::HashMap;
use std::sync::Arc;

use lofleet_store::{Author, Overlay};
use lofleet_wire::limits::{MAX_BLOCK_BYTES, MAX_IDS_PER_REQUEST};
use lofleet_wire::{
    Block, BlockGet, BrokerOverlayResult, Digest, ObjectCopy, Raw, ResultCode, TreeWalk, Wire,
};
use tokio::task::JoinSet;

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
    pub(super) async fn room_for(&self, bytes: usize) -> Outcome<[Permit; 2]> {
        let room = [self.outgoing.take(bytes).await, self.allowance.outgoing(bytes).await];
        if self.outbox.is_closed() { Err(Refusal::closing()) } else { Ok(room) }
    }

    /// Waits for room, and reads a block into it.
    pub(super) async fn load(&self, overlay: Overlay, id: Digest) -> Outcome<Option<Loaded>> {
        let Context { store, federation, .. } = &*self.context;
        let Some(found) = federation.find(overlay, id).await? else { return Ok(None) };
        let room = self.room_for(found.size()).await?;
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
    if get.include_children {
        let _turn = items.peer.allowance.walk().await;
        return Box::pin(send_trees(&items, overlay, &[get.id], 0)).await;
    }
    let loaded =
        items.peer.load(overlay, get.id).await?.ok_or_else(|| Refusal::no_block(get.id))?;
    items.send_block(loaded.block, loaded.room)
}

/// Sends each block once, after its children, but for the first `skipped`.
pub(super) async fn send_trees(
    items: &Items,
    overlay: Overlay,
    roots: &[Digest],
    mut skipped: u32,
) -> Outcome<()> {
    let mut walk = TreeWalk::new(roots);
    while let Some(Loaded { block, room }) = items.peer.next(overlay, &mut walk).await? {
        match skipped.checked_sub(1) {
            Some(fewer) => skipped = fewer,
            None => items.send_block(block, room)?,
        }
    }
    Ok(())
}

/// Puts the same ciphertext again with another expiry, which changes every id and no key.
pub(super) async fn copy(peer: Arc<Peer>, author: Author, copy: ObjectCopy) -> Outcome<Answer> {
    if copy.expiry.is_some_and(|expiry| expiry.to_time() <= peer.context.store.now()) {
        return Err(Refusal::bad_value("that expiry has passed"));
    }
    let mut walk = TreeWalk::new(&[copy.id]);
    let (mut copies, mut puts) = (HashMap::new(), JoinSet::new());
    while let Some(Loaded { block, room }) = peer.next(author.overlay, &mut walk).await? {
        let children = block.children.iter().map(|child| copies[child]).collect();
        let (id, header) = (block.id(), block.into_value());
        let block = Raw::from(Block { children, expiry: copy.expiry, ..header });
        copies.insert(id, block.id());
        let put = put(peer.context.clone(), author, block);
        puts.spawn(async move { (put.await, room).0 });
        while let Some(done) = puts.try_join_next() {
            done.map_err(|_| Refusal::closing())??;
        }
    }
    puts.join_all().await.into_iter().try_for_each(|done| done.map(drop))?;
    Ok(Some(BrokerOverlayResult::ObjectId(copies[&copy.id])))
}

pub(super) async fn missing(
    context: Arc<Context>,
    overlay: Overlay,
    ids: Vec<Digest>,
) -> Outcome<Answer> {
    within(ids.len(), MAX_IDS_PER_REQUEST, "ids in a request")?;
    Ok(Some(BrokerOverlayResult::Ids(context.store.missing(overlay, &ids).await?)))
}
