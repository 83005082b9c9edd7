//! Asking for part of a block over a radio link, and answering: the link's [`Ranges`].
//!
//! One range is outstanding in each direction, so a commit never has more than that before it.

use std::sync::Arc;

use lofleet_overlay::frames::{Range, RangeAnswer, RangeReply, Slice};
use lofleet_overlay::{Frame, MAX_RANGE_BYTES, range_bytes};
use lofleet_store::{Crossing, Overlay, ReadError, Store};
use lofleet_wire::{Block, MAX_UNASKED_RADIO_BYTES, Raw, Wire};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::{Channel, Link};
use crate::federation::Federation;
use crate::federation::radio::Direction;
use crate::federation::tunnel::answer_deadline;

/// More than a peer asks, since one that it gave up on may still be running here.
const MAX_ANSWERING: usize = 4;

pub(super) struct Ranges {
    /// The number of the last request. Whoever asks holds it until the answer.
    asking: tokio::sync::Mutex<u32>,
    waiting: Mutex<Option<(u32, oneshot::Sender<RangeAnswer>)>>,
    answering: Arc<Semaphore>,
}

impl Default for Ranges {
    fn default() -> Self {
        let (asking, waiting) = Default::default();
        Self { asking, waiting, answering: Arc::new(Semaphore::new(MAX_ANSWERING)) }
    }
}

impl Ranges {
    pub(super) fn handle_reply(&self, RangeReply { request, answer }: RangeReply) {
        if let Some((_, tell)) = self.waiting.lock().take_if(|(number, _)| *number == request) {
            let _ = tell.send(answer);
        }
    }
}

impl Channel {
    /// Asks for what follows `at`, once the allowance lets it. `None` if the link has ended.
    pub(in crate::federation) async fn get_range(
        &self,
        federation: &Federation,
        at: Crossing,
        is_any_size: bool,
    ) -> Option<RangeAnswer> {
        let (link, pace) = (&self.link, self.link.path.pace()?);
        let answer = async {
            let (mut last, length) = (link.ranges.asking.lock().await, range_bytes(pace));
            federation.await_allowance(link, Direction::In, length).await;
            *last = last.wrapping_add(1);
            let (channel, request, (tell, told)) = (self.number, *last, oneshot::channel());
            *link.ranges.waiting.lock() = Some((request, tell));
            let Crossing { block, bytes: start } = at;
            link.send(&Frame::Range(Range { channel, request, block, start, length, is_any_size }));
            let answer = timeout(answer_deadline(pace), told).await.ok().and_then(Result::ok);
            let answer = answer.unwrap_or(RangeAnswer::Absent);
            if size(&answer) > length {
                link.end("the peer sent more than it was asked for");
                return None;
            }
            federation.spend_allowance(link, Direction::In, size(&answer));
            Some(answer)
        };
        link.ended.run_until_cancelled(answer).await?
    }
}

impl Link {
    pub(super) fn handle_range(self: &Arc<Self>, federation: &Arc<Federation>, range: Range) {
        let reply = move |answer| Frame::RangeReply(RangeReply { request: range.request, answer });
        let channel = self.state.lock().channels.get(&range.channel).cloned();
        let (Some(channel), Ok(turn)) =
            (channel, self.ranges.answering.clone().try_acquire_owned())
        else {
            return self.send(&reply(RangeAnswer::Absent));
        };
        let (link, federation) = (self.clone(), federation.clone());
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(async move {
            if !channel.may_read().await {
                return link.send(&reply(RangeAnswer::Absent));
            }
            let answer = answer(&federation.store, channel.host.overlay, range).await;
            let answer = answer.unwrap_or(RangeAnswer::Absent);
            // Several peers may be asking one radio.
            federation.await_allowance(&link, Direction::Out, size(&answer)).await;
            federation.spend_allowance(&link, Direction::Out, size(&answer));
            federation.metrics.served_by_link.inc_by(size(&answer).into());
            drop(turn);
            link.send(&reply(answer));
        }));
    }
}

fn size(answer: &RangeAnswer) -> u32 {
    if let RangeAnswer::Slice(slice) = answer { slice.bytes.len() as u32 } else { 0 }
}

async fn answer(store: &Store, overlay: Overlay, range: Range) -> Result<RangeAnswer, ReadError> {
    let Some(found) = store.find(overlay, range.block).await? else {
        // This broker may be waiting for it too, behind another radio link.
        if range.is_any_size {
            store.ask_by_radio(overlay, &[range.block]).await?;
        }
        let waiting = store.waiting_for_radio(overlay, &[range.block], false, false).await?;
        let is_large = waiting.iter().any(|object| !object.is_queued);
        return Ok(if is_large { RangeAnswer::Large } else { RangeAnswer::Absent });
    };
    if !range.is_any_size && found.size() > MAX_UNASKED_RADIO_BYTES {
        return Ok(RangeAnswer::Large);
    }
    let block = store.read(found).await?;
    let is_leaf = || Raw::<Block>::from_bytes(block.clone()).is_ok_and(|it| it.children.is_empty());
    if !range.is_any_size && !is_leaf() {
        return Ok(RangeAnswer::Large);
    }
    let start = block.len().min(range.start as usize);
    let end = block.len().min(start + range.length.min(MAX_RANGE_BYTES) as usize);
    let bytes = block[start..end].to_vec().into();
    Ok(RangeAnswer::Slice(Slice { block_bytes: block.len() as u32, bytes }))
}
