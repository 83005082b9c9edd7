//! How far long transfers have come: [`Progress`]. It is polled, so a slow reader holds nothing up.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// What a transfer is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// From files into the replica.
    Reading,
    Sending,
    Receiving,
    /// From the replica into files.
    Writing,
}

/// One transfer that is under way. What an earlier attempt brought counts as done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transfer {
    pub stage: Stage,
    pub done_bytes: u64,
    pub total_bytes: Option<u64>,
}

/// Clones show the same transfers.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Mutex<Vec<Weak<Counter>>>>);

/// Counts one transfer, which is shown until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Meter(Arc<Counter>);

#[derive(Debug)]
struct Counter {
    stage: Stage,
    done_bytes: AtomicU64,
    total_bytes: Option<u64>,
}

impl Progress {
    /// The oldest first.
    pub fn transfers(&self) -> Vec<Transfer> {
        let transfer = |counter: Arc<Counter>| {
            let Counter { stage, total_bytes, .. } = *counter;
            let done_bytes = counter.done_bytes.load(Relaxed).min(total_bytes.unwrap_or(u64::MAX));
            Transfer { stage, done_bytes, total_bytes }
        };
        self.0.lock().iter().filter_map(Weak::upgrade).map(transfer).collect()
    }

    /// The library counts sending and receiving. An application counts the other stages.
    pub fn start(&self, stage: Stage, total_bytes: Option<u64>) -> Meter {
        let counter = Arc::new(Counter { stage, done_bytes: AtomicU64::new(0), total_bytes });
        let mut all = self.0.lock();
        all.retain(|counter| counter.strong_count() > 0);
        all.push(Arc::downgrade(&counter));
        Meter(counter)
    }
}

impl Meter {
    /// Counts more bytes as done.
    pub fn advance(&self, bytes: u64) {
        self.0.done_bytes.fetch_add(bytes, Relaxed);
    }
}
