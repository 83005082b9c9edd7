//! Bounds the connections that have not yet proved who they are.
//!
//! When the [`Gate`] is full, accepting pauses, and the oldest waiting connection is cut once it has
//! had a fair chance. So idle sockets lock nobody out, and a crowd of honest clients gets through.
//! Visitors, who read public data, have places of their own, and keep them while they are not idle.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

const MAX_WAITING: usize = 512;
const LOGIN_DEADLINE: Duration = Duration::from_secs(10);
const FAIR_CHANCE: Duration = Duration::from_secs(2);
/// Each may hold a piece of a blob in memory.
const MAX_VISITORS: usize = 512;
const VISITOR_IDLE_DEADLINE: Duration = Duration::from_secs(60);

/// The time of arrival, made unique.
type Arrival = (Instant, u64);

pub(crate) struct Gate {
    waiting: Mutex<BTreeMap<Arrival, CancellationToken>>,
    left: Notify,
    visitors: Arc<Semaphore>,
}

impl Default for Gate {
    fn default() -> Self {
        Self {
            waiting: Mutex::default(),
            left: Notify::new(),
            visitors: Semaphore::new(MAX_VISITORS).into(),
        }
    }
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
        let (admitted, visit) = Default::default();
        Arc::new(Ticket { gate: self.clone(), arrival, cut, admitted, visit, local_address })
    }
}

/// One connection's place at the gate.
pub(crate) struct Ticket {
    gate: Arc<Gate>,
    arrival: Arrival,
    cut: CancellationToken,
    admitted: AtomicBool,
    visit: Mutex<Option<Visit>>,
    /// The broker's own address on this connection.
    pub(crate) local_address: IpAddr,
}

struct Visit {
    _place: OwnedSemaphorePermit,
    works: usize,
    last_work: Instant,
}

/// While it lasts, the visitor is waiting for the broker, and so is not idle.
pub(crate) struct Work(Arc<Ticket>);

impl Ticket {
    /// The connection has shown an account's signature or token.
    pub(crate) fn admit(&self) {
        if !self.admitted.swap(true, Ordering::Relaxed) {
            self.leave_the_queue();
        }
    }

    /// The connection wants public data. `None` if there is no place for one more that does.
    pub(crate) fn visit(self: &Arc<Self>) -> Option<Work> {
        let mut visit = self.visit.lock();
        if visit.is_none() {
            let _place = self.gate.visitors.clone().try_acquire_owned().ok()?;
            *visit = Some(Visit { _place, works: 0, last_work: Instant::now() });
            self.leave_the_queue();
        }
        visit.as_mut()?.works += 1;
        Some(Work(self.clone()))
    }

    /// Ends when the connection must be closed, which an admitted one never is.
    pub(crate) async fn expired(&self) {
        let _ =
            tokio::time::timeout_at(self.arrival.0 + LOGIN_DEADLINE, self.cut.cancelled()).await;
        while !self.admitted.load(Ordering::Relaxed) {
            let idle =
                |it: &Visit| if it.works > 0 { Duration::ZERO } else { it.last_work.elapsed() };
            let idle = self.visit.lock().as_ref().map_or(Duration::MAX, idle);
            if idle >= VISITOR_IDLE_DEADLINE {
                return;
            }
            // On the heap, since every connection has this future and few come here.
            Box::pin(tokio::time::sleep(VISITOR_IDLE_DEADLINE - idle)).await;
        }
        std::future::pending().await
    }

    fn leave_the_queue(&self) {
        self.gate.waiting.lock().remove(&self.arrival);
        self.gate.left.notify_one();
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        if let Some(visit) = &mut *self.0.visit.lock() {
            (visit.works, visit.last_work) = (visit.works - 1, Instant::now());
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.admit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_visitor_stays_while_the_broker_works_and_is_cut_when_idle() {
        let gate = Arc::<Gate>::default();
        let enter = || gate.enter([127, 0, 0, 1].into());
        let (ticket, start) = (enter(), Instant::now());
        let work = ticket.visit().unwrap();
        let working = async {
            tokio::time::sleep(Duration::from_secs(500)).await;
            drop(work);
        };
        tokio::join!(ticket.expired(), working);
        assert_eq!(start.elapsed().as_secs(), 560);

        let others = Vec::from_iter(std::iter::from_fn(|| enter().visit()));
        assert_eq!(others.len(), MAX_VISITORS - 1);
        drop(ticket);
        assert!(enter().visit().is_some());
    }
}
