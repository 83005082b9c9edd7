//! Bounds on the memory that requests and answers take. Whoever is over a bound waits.
//!
//! Room for a large message is taken before its body is read, from the account and then from the
//! broker, so a few slow senders cannot use up the broker's. Small messages have a pool of their
//! own, which is held only while the store works on them.

use std::collections::HashMap;
use std::sync::Arc;

use lofleet_wire::PubKey;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MIB: usize = 1024 * 1024;
pub(crate) const SMALL_MESSAGE_BYTES: usize = 32 * 1024;
const BROKER_SMALL_BYTES: usize = 16 * MIB;
const BROKER_LARGE_BYTES: usize = 64 * MIB;
const ACCOUNT_INCOMING_BYTES: usize = 24 * MIB;
const ACCOUNT_OUTGOING_BYTES: usize = 32 * MIB;
/// About what a request's task and rows take, whatever its size.
const LEAST_CHARGE_BYTES: usize = 4096;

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
}

impl Allowance {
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
    /// One entry for each account that has logged in.
    accounts: Mutex<HashMap<PubKey, Arc<Allowance>>>,
}

impl Default for Budgets {
    fn default() -> Self {
        let (small, large) = (Pool::new(BROKER_SMALL_BYTES), Pool::new(BROKER_LARGE_BYTES));
        Self { small, large, accounts: Mutex::default() }
    }
}

impl Budgets {
    pub(crate) fn of(&self, user: PubKey) -> Arc<Allowance> {
        let new = || Allowance {
            incoming: Pool::new(ACCOUNT_INCOMING_BYTES),
            outgoing: Pool::new(ACCOUNT_OUTGOING_BYTES),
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
