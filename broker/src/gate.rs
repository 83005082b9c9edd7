//! Bounds the connections that have not yet proved who they are.
//!
//! When the [`Gate`] is full, accepting pauses, and the oldest waiting connection is cut once it has
//! had a fair chance. So idle sockets lock nobody out, and a crowd of honest clients gets through.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

const MAX_WAITING: usize = 512;
const LOGIN_DEADLINE: Duration = Duration::from_secs(10);
const FAIR_CHANCE: Duration = Duration::from_secs(2);

/// The time of arrival, made unique.
type Arrival = (Instant, u64);

#[derive(Default)]
pub(crate) struct Gate {
    waiting: Mutex<BTreeMap<Arrival, CancellationToken>>,
    left: Notify,
}

impl Gate {
    /// Waits until one more connection may come in.
    pub(crate) async fn has_room(&self) {
        loop {
            let oldest = {
                let mut waiting = self.waiting.lock();
                let is_full = waiting.len() >= MAX_WAITING;
                let Some(oldest) = waiting.first_entry().filter(|_| is_full) else { return };
                if oldest.key().0.elapsed() >= FAIR_CHANCE {
                    return oldest.remove().cancel();
                }
                oldest.key().0
            };
            let _ = tokio::time::timeout_at(oldest + FAIR_CHANCE, self.left.notified()).await;
        }
    }

    pub(crate) fn enter(self: &Arc<Self>, local_address: IpAddr) -> Arc<Ticket> {
        let (arrival, cut) = ((Instant::now(), rand::random()), CancellationToken::new());
        self.waiting.lock().insert(arrival, cut.clone());
        let admitted = AtomicBool::new(false);
        Arc::new(Ticket { gate: self.clone(), arrival, cut, admitted, local_address })
    }
}

/// One connection's place at the gate.
pub(crate) struct Ticket {
    gate: Arc<Gate>,
    arrival: Arrival,
    cut: CancellationToken,
    admitted: AtomicBool,
    /// The broker's own address on this connection.
    pub(crate) local_address: IpAddr,
}

impl Ticket {
    /// The connection has shown an account's signature or token.
    pub(crate) fn admit(&self) {
        if !self.admitted.swap(true, Ordering::Relaxed) {
            self.gate.waiting.lock().remove(&self.arrival);
            self.gate.left.notify_one();
        }
    }

    /// Ends when the connection must be closed, which an admitted one never is.
    pub(crate) async fn expired(&self) {
        let _ =
            tokio::time::timeout_at(self.arrival.0 + LOGIN_DEADLINE, self.cut.cancelled()).await;
        if self.admitted.load(Ordering::Relaxed) {
            std::future::pending().await
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.admit();
    }
}
