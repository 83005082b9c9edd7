//! Asking for a block over a link, and answering: the link's [`Requests`].

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use lofleet_overlay::{Frame, PIECE_BYTES, Search, frames};
use lofleet_wire::limits::MAX_BLOCK_BYTES;
use lofleet_wire::{Bytes, Digest};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::receive::Ended;
use super::{Channel, Link};
use crate::federation::Federation;

const MAX_ASKED: usize = 12;
/// More than a peer asks, since one that it gave up on may still be running here.
const MAX_ANSWERING: usize = 32;
/// Of those, how many have a block from the store in memory.
const MAX_READING: usize = 4;
/// A request fails when the link has brought nothing but pings for this long, and for each hop.
const PATIENCE: Duration = Duration::from_secs(6);
const PATIENCE_PER_HOP: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(900);

type Waiting = (Vec<u8>, oneshot::Sender<Vec<u8>>);

pub(super) struct Requests {
    waiting: Mutex<HashMap<u32, Waiting>>,
    next: AtomicU32,
    progress: AtomicU64,
    asking: Semaphore,
    answering: Arc<Semaphore>,
    reading: Semaphore,
}

impl Default for Requests {
    fn default() -> Self {
        let (waiting, next, progress) = Default::default();
        let [asking, answering, reading] =
            [MAX_ASKED, MAX_ANSWERING, MAX_READING].map(Semaphore::new);
        Self { waiting, next, progress, asking, answering: Arc::new(answering), reading }
    }
}

impl Requests {
    /// An answer may be waiting behind what has just come.
    pub(super) fn handle_progress(&self) {
        self.progress.fetch_add(1, Relaxed);
    }

    pub(super) fn handle_piece(&self, piece: frames::Piece) -> Ended<()> {
        let mut waiting = self.waiting.lock();
        let Some((block, _)) = waiting.get_mut(&piece.request) else { return Ok(()) };
        if block.len() + piece.bytes.len() > MAX_BLOCK_BYTES {
            return Err("the peer sent a block that is too large");
        }
        block.extend_from_slice(&piece.bytes);
        if piece.is_last
            && let Some((block, tell)) = waiting.remove(&piece.request)
        {
            let _ = tell.send(block);
        }
        Ok(())
    }

    pub(super) fn handle_absent(&self, request: u32) {
        self.waiting.lock().remove(&request);
    }
}

/// Forgets a request, however its wait ends.
struct Asked<'a>(&'a Requests, u32);

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        self.0.handle_absent(self.1);
    }
}

impl Channel {
    /// Whatever it gives has the right hash.
    pub(in crate::federation) async fn get(&self, search: Search) -> Option<Bytes> {
        let (link, requests) = (&self.link, &self.link.requests);
        let answer = async {
            let _turn = requests.asking.acquire().await.ok()?;
            let (request, (tell, mut told)) =
                (requests.next.fetch_add(1, Relaxed), oneshot::channel());
            requests.waiting.lock().insert(request, (Vec::new(), tell));
            let _asked = Asked(requests, request);
            link.send(&Frame::Get(frames::Get { channel: self.number, request, search }));
            let patience = PATIENCE + PATIENCE_PER_HOP * search.hops_left.into();
            loop {
                let before = requests.progress.load(Relaxed);
                match timeout(patience, &mut told).await {
                    Ok(block) => return block.ok(),
                    Err(_) if requests.progress.load(Relaxed) == before => return None,
                    Err(_) => {}
                }
            }
        };
        let block = link.ended.run_until_cancelled(timeout(DEADLINE, answer)).await?.ok()??;
        if Digest::of(&block) != search.block {
            link.end("the peer sent a wrong block");
            return None;
        }
        Some(block.into())
    }
}

impl Link {
    pub(super) fn handle_get(self: &Arc<Self>, federation: &Arc<Federation>, get: frames::Get) {
        let frames::Get { channel, request, search } = get;
        let channel = self.state.lock().channels.get(&channel).cloned();
        let (Some(channel), Ok(turn)) =
            (channel, self.requests.answering.clone().try_acquire_owned())
        else {
            return self.send(&Frame::Absent(request));
        };
        let (link, federation) = (self.clone(), federation.clone());
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(async move {
            if !channel.may_read().await {
                return link.send(&Frame::Absent(request));
            }
            let host = &channel.host;
            let reading = link.requests.reading.acquire().await;
            let block = match federation.held(host, search.block).await {
                Some(block) => Some(block),
                None => {
                    drop(reading);
                    federation.pass_on(host, search, link.peer).await
                }
            };
            match block {
                Some(block) => {
                    federation.metrics.served_by_link.inc_by(block.len() as u64);
                    link.send_block(request, block).await;
                }
                None => link.send(&Frame::Absent(request)),
            }
            drop(turn);
        }));
    }

    async fn send_block(&self, request: u32, mut block: Bytes) {
        loop {
            let bytes = block.split_to(block.len().min(PIECE_BYTES));
            let piece = Frame::Piece(frames::Piece { request, is_last: block.is_empty(), bytes });
            if self.pieces.send(piece.to_padded()).await.is_err() || block.is_empty() {
                return;
            }
        }
    }
}
