//! Bounds on the rate of requests, and on the memory that they take. Whoever is over a bound waits.
//!
//! Room for a large message is taken before its body is read, from the account and then from the
//! broker, so a few slow senders cannot use up the broker's. Small messages have a pool of their
//! own, which is held only while the store works on them.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use lofleet_store::Overlay;
use lofleet_wire::PubKey;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::rate::{Buckets, Rate};

const MIB: usize = 1024 * 1024;
pub(crate) const SMALL_MESSAGE_BYTES: usize = 32 * 1024;
const BROKER_SMALL_BYTES: usize = 16 * MIB;
const BROKER_LARGE_BYTES: usize = 64 * MIB;
const ACCOUNT_INCOMING_BYTES: usize = 24 * MIB;
const ACCOUNT_OUTGOING_BYTES: usize = 32 * MIB;
/// The requests of one account that walk a tree or a history at one time.
const ACCOUNT_WALKS: usize = 8;
/// About what a request's task and rows take, whatever its size.
const LEAST_CHARGE_BYTES: usize = 4096;

/// An account may be this far ahead of its rate.
const BURST: Duration = Duration::from_secs(1);

/// An account's decisions in one overlay. The burst carries a long log to an empty broker.
const DECISIONS_IN_OVERLAY: Rate =
    Rate { bytes_per_second: 64 * 1024, burst_bytes: 32 * MIB as u64 };
/// The same in all overlays together, since anyone can make more.
const DECISIONS_OF_ACCOUNT: Rate =
    Rate { bytes_per_second: 256 * 1024, burst_bytes: 256 * MIB as u64 };

pub(crate) type Permit = OwnedSemaphorePermit;

/// A number of bytes that are lent out in the order asked for.
#[derive(Clone)]
pub(crate) struct Pool {
    free: Arc<Semaphore>,
    size: usize,
}

impl Pool {
    pub(crate) fn new(size: usize) -> Self {
        Self { free: Arc::new(Semaphore::new(size)), size }
    }

    pub(crate) async fn take(&self, bytes: usize) -> Permit {
        let permit = self.free.clone().acquire_many_owned(bytes.min(self.size) as u32).await;
        permit.expect("a pool is never closed")
    }

    /// Waits until all of it has been given back.
    pub(crate) async fn idle(&self) {
        drop(self.take(self.size).await);
    }
}

/// What all connections of one account share.
pub(crate) struct Allowance {
    incoming: Pool,
    outgoing: Pool,
    walks: Pool,
    /// The time that one request is worth.
    pause: Duration,
    /// When the requests so far will have been paid for.
    paid_until: Mutex<Instant>,
    /// By overlay, and `None` for all.
    decided: Mutex<Buckets<Option<Overlay>>>,
    deciding: Pool,
}

impl Allowance {
    /// Waits for a request's turn.
    pub(crate) async fn pace(&self) {
        let (now, paid_until) = {
            let (now, mut paid_until) = (Instant::now(), self.paid_until.lock());
            *paid_until = paid_until.max(now) + self.pause;
            (now, *paid_until)
        };
        if paid_until > now + BURST {
            Box::pin(tokio::time::sleep_until(paid_until - BURST)).await;
        }
    }

    /// Waits for the turn of a batch of decisions. An account has one at a time, so another's batch
    /// never waits behind a flood.
    pub(crate) async fn decide(&self, overlay: Overlay, bytes: u64) -> Permit {
        let from = [(Some(overlay), DECISIONS_IN_OVERLAY), (None, DECISIONS_OF_ACCOUNT)];
        let spend = || self.decided.lock().spend(&from, bytes, Instant::now());
        while let Err(later) = spend() {
            tokio::time::sleep_until(later).await;
        }
        self.deciding.take(1).await
    }

    pub(crate) async fn walk(&self) -> Permit {
        self.walks.take(1).await
    }

    /// Room for a block on its way to a client.
    pub(crate) async fn outgoing(&self, bytes: usize) -> Permit {
        self.outgoing.take(bytes.max(LEAST_CHARGE_BYTES)).await
    }
}

/// Room for one incoming message.
pub(crate) struct Room {
    _account: Option<Permit>,
    broker: Option<Permit>,
}

impl Room {
    /// For a request that will wait on its client, which must hold up no other account.
    pub(crate) fn release_broker(&mut self) {
        self.broker = None;
    }
}

pub(crate) struct Budgets {
    small: Pool,
    large: Pool,
    requests_per_second: NonZeroU32,
    /// One entry for each account that has logged in.
    accounts: Mutex<HashMap<PubKey, Arc<Allowance>>>,
}

impl Budgets {
    pub(crate) fn new(requests_per_second: NonZeroU32) -> Self {
        let (small, large) = (Pool::new(BROKER_SMALL_BYTES), Pool::new(BROKER_LARGE_BYTES));
        Self { small, large, requests_per_second, accounts: Mutex::default() }
    }

    pub(crate) fn of(&self, user: PubKey) -> Arc<Allowance> {
        let new = || Allowance {
            incoming: Pool::new(ACCOUNT_INCOMING_BYTES),
            outgoing: Pool::new(ACCOUNT_OUTGOING_BYTES),
            walks: Pool::new(ACCOUNT_WALKS),
            pause: Duration::from_secs(1) / self.requests_per_second.get(),
            paid_until: Instant::now().into(),
            decided: Mutex::default(),
            deciding: Pool::new(1),
        };
        self.accounts.lock().entry(user).or_insert_with(|| Arc::new(new())).clone()
    }

    /// Reads a message of at most `bytes`, with room for it.
    pub(crate) async fn admit<T>(
        &self,
        account: &Allowance,
        bytes: usize,
        read: impl Future<Output = T>,
    ) -> (T, Room) {
        if bytes <= SMALL_MESSAGE_BYTES {
            let message = read.await;
            let broker = self.small.take(bytes.max(LEAST_CHARGE_BYTES)).await;
            return (message, Room { _account: None, broker: Some(broker) });
        }
        let account = account.incoming.take(bytes).await;
        let broker = self.large.take(bytes).await;
        (read.await, Room { _account: Some(account), broker: Some(broker) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_account_gets_a_burst_and_then_its_rate_and_slows_no_other() {
        let (budgets, start) = (Budgets::new(NonZeroU32::new(100).unwrap()), Instant::now());
        for (account, requests, seconds) in [(1, 100, 0), (1, 300, 3), (2, 100, 3)] {
            for _ in 0..requests {
                budgets.of(PubKey([account; 32])).pace().await;
            }
            assert_eq!(start.elapsed().as_secs(), seconds);
        }
    }
}
