//! The frames that wait to be sent on one connection, and the loop that sends them.
//!
//! Pushing never waits. The queue is bounded by those who push: requests are not read while it is
//! long, blocks carry permits, and subscriptions fall back to the log.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

use crate::socket::{self, Close};

/// Beyond this, no request is read and no event is queued.
const ROOMY_BYTES: usize = 2 * 1024 * 1024;
/// What a queued frame takes beside its bytes.
const FRAME_OVERHEAD_BYTES: usize = 256;
const MAX_FRAMES_PER_WRITE: usize = 256;
/// Well inside the minute after which proxies close an idle connection.
const PING_INTERVAL: Duration = Duration::from_secs(20);
/// A client that waits for an answer gives up after three of these.
const BUSY_PING_INTERVAL: Duration = Duration::from_secs(5);
const MAX_SILENT_INTERVALS: u32 = 3;
/// A peer that takes this much in an interval is alive, though its pong may be queued behind it.
const SIGN_OF_LIFE_BYTES: usize = 16 * 1024;

#[derive(Default)]
struct Queue {
    frames: VecDeque<Bytes>,
    closed: bool,
}

#[derive(Default)]
pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    queued_bytes: AtomicUsize,
    filled: Notify,
    emptied: Notify,
    /// Whether someone waits for the queue to empty.
    is_awaited: AtomicBool,
    heard: AtomicBool,
    sent_bytes: AtomicUsize,
}

impl Outbox {
    /// Whether the frame will be sent, which it is not after a close.
    pub(crate) fn push(&self, frame: Bytes) -> bool {
        self.add(frame, false)
    }

    /// Sends what is queued, then this, and nothing more.
    pub(crate) fn close(&self, close: &Close) {
        self.add(close.frame(), true);
    }

    fn add(&self, frame: Bytes, is_last: bool) -> bool {
        let mut queue = self.queue.lock();
        if queue.closed {
            return false;
        }
        self.queued_bytes.fetch_add(frame.len() + FRAME_OVERHEAD_BYTES, Relaxed);
        queue.frames.push_back(frame);
        queue.closed = is_last;
        if queue.frames.len() == 1 {
            self.filled.notify_one();
        }
        true
    }

    /// Drops what is queued, and the permits with it.
    pub(crate) fn abandon(&self) {
        *self.queue.lock() = Queue { frames: VecDeque::new(), closed: true };
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.queue.lock().closed
    }

    pub(crate) fn is_roomy(&self) -> bool {
        self.queued_bytes.load(Relaxed) < ROOMY_BYTES
    }

    pub(crate) async fn has_room(&self) {
        while !self.is_roomy() {
            let emptied = pin!(self.emptied.notified());
            if !self.is_roomy() {
                emptied.await;
            }
        }
    }

    /// Waits until nothing is queued.
    pub(crate) async fn is_sent(&self) {
        loop {
            let emptied = pin!(self.emptied.notified());
            if self.queued_bytes.load(Relaxed) == 0 {
                return;
            }
            self.is_awaited.store(true, Relaxed);
            emptied.await;
        }
    }

    /// Notes that the peer is alive.
    pub(crate) fn heard(&self) {
        self.heard.store(true, Relaxed);
    }

    /// Writes frames until the last one has gone.
    pub(crate) async fn send_to(
        &self,
        mut output: impl AsyncWrite + Unpin,
        counter: &IntCounter,
    ) -> io::Result<()> {
        loop {
            let (mut frames, closed) = {
                let mut queue = self.queue.lock();
                (std::mem::take(&mut queue.frames), queue.closed)
            };
            if frames.is_empty() {
                output.flush().await?;
                if closed {
                    return output.shutdown().await;
                }
                self.filled.notified().await;
            }
            while !frames.is_empty() {
                let next = frames.iter().take(MAX_FRAMES_PER_WRITE);
                let slices: Vec<_> = next.map(|frame| IoSlice::new(frame)).collect();
                let written = output.write_vectored(&slices).await?;
                if written == 0 {
                    return Err(io::ErrorKind::WriteZero.into());
                }
                counter.inc_by(written as u64);
                self.advance(&mut frames, written);
            }
        }
    }

    fn advance(&self, frames: &mut VecDeque<Bytes>, written: usize) {
        let (mut left, mut freed) = (written, written);
        while let Some(frame) = frames.front_mut() {
            if left < frame.len() {
                frame.advance(left);
                break;
            }
            (left, freed) = (left - frame.len(), freed + FRAME_OVERHEAD_BYTES);
            frames.pop_front();
        }
        self.sent_bytes.fetch_add(written, Relaxed);
        if self.queued_bytes.fetch_sub(freed, Relaxed) >= ROOMY_BYTES
            || self.is_awaited.load(Relaxed)
        {
            self.emptied.notify_waiters();
        }
    }

    /// For while a message is slow to arrive or to be handled, since the peer's own pings wait behind it.
    pub(crate) async fn show_life(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(BUSY_PING_INTERVAL).await;
            self.push(socket::ping());
        }
    }

    /// Pings the peer, and returns when it has stopped answering.
    pub(crate) async fn keep_alive(&self) {
        let mut silent_intervals = 0;
        while silent_intervals < MAX_SILENT_INTERVALS {
            tokio::time::sleep(PING_INTERVAL).await;
            let is_reading = self.sent_bytes.swap(0, Relaxed) >= SIGN_OF_LIFE_BYTES;
            let is_alive = self.heard.swap(false, Relaxed) || is_reading;
            silent_intervals = if is_alive { 0 } else { silent_intervals + 1 };
            self.push(socket::ping());
        }
    }
}

/// `bytes`, keeping `held` until the last reference to them is gone.
pub(crate) fn holding(bytes: Bytes, held: impl Send + 'static) -> Bytes {
    struct Holder<T>(Bytes, #[allow(dead_code)] T);

    impl<T> AsRef<[u8]> for Holder<T> {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    Bytes::from_owner(Holder(bytes, held))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_is_kept_while_it_answers_and_dropped_a_minute_after_it_stops() {
        let (outbox, start) = (Outbox::default(), tokio::time::Instant::now());
        let answering = async {
            for _ in 0..10 {
                outbox.heard();
                tokio::time::sleep(PING_INTERVAL + Duration::from_millis(1)).await;
            }
        };
        tokio::join!(outbox.keep_alive(), answering);
        assert_eq!(start.elapsed().as_secs(), 200 + 60);
        assert_eq!(outbox.queue.lock().frames, vec![socket::ping(); 13]);
    }
}
