//! Branch heads and branch sync.

use std::collections::BTreeSet;

use lofleet_store::{Overlay, Topic};
use lofleet_wire::limits::MAX_IDS_PER_REQUEST;
use lofleet_wire::{BranchHeadsReq, BranchSyncReq};

use super::blocks;
use super::reply::Items;
use crate::refusal::{Outcome, within};

/// Sends the event of each head that the request does not list.
pub(super) async fn heads(
    items: &Items,
    overlay: Overlay,
    request: &BranchHeadsReq,
) -> Outcome<()> {
    within(request.known_heads.len(), MAX_IDS_PER_REQUEST, "ids in a request")?;
    let (peer, known) = (&items.peer, BTreeSet::from_iter(request.known_heads.iter().copied()));
    let (store, _turn) = (&peer.context.store, peer.allowance.walk().await);
    let topic = store.topic(overlay, request.topic);
    for head in &store.heads(topic).await? - &known {
        if let Some(event) = store.event(topic, head).await? {
            let room = peer.room_for(event.bytes().len()).await?;
            items.send_event(event, room)?;
        }
    }
    Ok(())
}

/// Sends the blocks of the commits that the client lacks. With a `topic`, only its events count.
pub(super) async fn sync(
    items: &Items,
    overlay: Overlay,
    topic: Option<Topic>,
    request: &BranchSyncReq,
) -> Outcome<()> {
    let count = request.heads.len().max(request.known_heads.len());
    within(count, MAX_IDS_PER_REQUEST, "ids in a request")?;
    let _turn = items.peer.allowance.walk().await;
    let commits = items.peer.context.store.lacking(overlay, topic, request).await?;
    blocks::send_trees(items, overlay, &commits, 0).await
}
