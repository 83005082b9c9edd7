//! Decides which packet goes on the air next, and when: the [`Governor`]. It does no I/O.
//!
//! No hour holds more airtime than the limit. Signals go first and may use all of it. The rest
//! leave them a tenth, and long packets leave a tenth more for acknowledgements. The radio gets one
//! packet at a time, since its own queue knows no order and overflows silently.

use std::collections::VecDeque;
use std::time::Duration;

use lofleet_api::gateway::{MAX_FRAME_PACKET_BYTES, MAX_PACKET_BYTES, Modulation};

use crate::ledger::{HOUR, Ledger, Used};

/// How much of the limit may be in use after a packet of two frames, and after one of one frame.
pub const BULK_SHARE: f64 = 0.8;
const SHORT_SHARE: f64 = 0.9;
/// The most that [`Class::Stack`] gets, so that others' traffic cannot shut out the gateway's own.
const STACK_SHARE: f64 = 0.6;
/// A link has at most two packets waiting in a class.
const MAX_QUEUED: [usize; 3] = [256, 256, 16];
/// Of a perishable packet. By then its sender has tried again or given up.
const LIFETIME: Duration = Duration::from_secs(30);
/// Lets the radio sense the channel, and others take a turn.
const GAP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Signal,
    /// The rest of what the gateway itself sends.
    Tunnel,
    /// What Reticulum sends unasked: relayed packets, answers and keepalives.
    Stack,
}

impl Class {
    pub const ALL: [Self; 3] = [Self::Signal, Self::Tunnel, Self::Stack];

    pub fn label(self) -> &'static str {
        ["signal", "tunnel", "stack"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet<T> {
    pub class: Class,
    pub bytes: Vec<u8>,
    /// Nobody waits for it to leave, so it is dropped rather than sent late.
    pub is_perishable: bool,
    /// Comes back when the packet has left, or has been dropped.
    pub token: T,
}

pub(crate) enum Step<T> {
    /// It is in the ledger already, which must be saved before the packet is sent.
    Send(Packet<T>, Duration),
    Drop(Packet<T>),
    /// Until then, or until a packet comes.
    Wait(Option<Duration>),
}

pub(crate) struct Governor<T> {
    pub(crate) ledger: Ledger,
    modulation: Modulation,
    limit: Duration,
    /// Each packet with the time that it came.
    queues: [VecDeque<(Duration, Packet<T>)>; 3],
    free_at: Duration,
    last: Class,
}

impl<T> Governor<T> {
    /// `limit` is for any hour, and holds at least two of the longest packets.
    pub(crate) fn new(modulation: Modulation, limit: Duration, ledger: Ledger) -> Self {
        let (queues, free_at) = Default::default();
        Self { ledger, modulation, limit, queues, free_at, last: Class::Stack }
    }

    pub(crate) fn queued(&self) -> usize {
        self.queues.iter().map(VecDeque::len).sum()
    }

    /// Gives back a packet that has no room.
    pub(crate) fn handle_packet(&mut self, now: Duration, packet: Packet<T>) -> Option<Packet<T>> {
        let class = packet.class as usize;
        if packet.bytes.len() > MAX_PACKET_BYTES || self.queues[class].len() >= MAX_QUEUED[class] {
            return Some(packet);
        }
        self.queues[class].push_back((now, packet));
        None
    }

    pub(crate) fn remove(&mut self, is_unwanted: impl Fn(&T) -> bool) -> Vec<Packet<T>> {
        let mut removed = Vec::new();
        for queue in &mut self.queues {
            let unwanted: VecDeque<_>;
            (unwanted, *queue) = queue.drain(..).partition(|it| is_unwanted(&it.1.token));
            removed.extend(unwanted.into_iter().map(|it| it.1));
        }
        removed
    }

    pub(crate) fn poll(&mut self, now: Duration) -> Step<T> {
        let lifetime = LIFETIME.max(self.modulation.airtime(MAX_PACKET_BYTES) * 8);
        for queue in &mut self.queues {
            let stale = queue.iter().position(|it| it.1.is_perishable && now > it.0 + lifetime);
            if let Some((_, packet)) = stale.and_then(|at| queue.remove(at)) {
                return Step::Drop(packet);
            }
        }
        if self.queued() == 0 || now < self.free_at {
            return Step::Wait((self.queued() > 0).then_some(self.free_at));
        }
        let order: &[Class] = match self.last {
            // While a signal waits for airtime, nothing else takes any.
            _ if !self.queues[Class::Signal as usize].is_empty() => &[Class::Signal],
            Class::Tunnel => &[Class::Stack, Class::Tunnel],
            _ => &[Class::Tunnel, Class::Stack],
        };
        let used = self.ledger.used(now);
        for &class in order {
            let mut candidates = self.queues[class as usize].iter();
            let chosen = match class {
                Class::Signal => candidates.take(1).position(|it| self.fits(used, &it.1)),
                _ => candidates.position(|it| self.fits(used, &it.1)),
            };
            if let Some((_, packet)) = chosen.and_then(|at| self.queues[class as usize].remove(at))
            {
                let airtime = self.modulation.airtime(packet.bytes.len());
                self.ledger.record(now, airtime, class == Class::Stack);
                (self.free_at, self.last) = (now + airtime + GAP, class);
                return Step::Send(packet, airtime);
            }
        }
        Step::Wait(self.ledger.next_release(now))
    }

    fn fits(&self, used: Used, Packet { class, bytes, .. }: &Packet<T>) -> bool {
        let airtime = self.modulation.airtime(bytes.len());
        let share = match class {
            Class::Signal => 1.0,
            _ if bytes.len() <= MAX_FRAME_PACKET_BYTES => SHORT_SHARE,
            _ => BULK_SHARE,
        };
        (self.limit >= HOUR || used.all + airtime <= self.limit.mul_f64(share))
            && (*class != Class::Stack || used.stack + airtime <= self.limit.mul_f64(STACK_SHARE))
    }
}

#[cfg(test)]
mod tests;
