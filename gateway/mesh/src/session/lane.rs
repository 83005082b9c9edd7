//! Segments that arrive once and in order over a link that loses packets: a [`Lane`].
//!
//! It is selective repeat, made for a channel that both ends share. A burst ends with a poll, and
//! only a poll is answered. The answer echoes the last packet heard, so whatever went before that
//! and is not acknowledged was lost. A timeout sends a short probe rather than data, and no timer
//! runs while a packet waits for airtime.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use lofleet_wire::Bytes;

use super::wire::Packet;
use super::{Failure, Timing};

/// How far past a gap segments may go. It is what an acknowledgement's bits cover.
const SPAN: usize = 16;
const MAX_TRIES: u32 = 12;
/// While the other end is in doubt.
const MAX_DOUBTFUL_TRIES: u32 = 4;
/// Up to this size, a segment costs hardly more than a probe.
const SHORT_PAYLOAD_BYTES: usize = 162;
/// After this many rounds in which answers came and no segment arrived, sending slows down. That is
/// how a relay looks that has airtime left for short packets alone.
const MAX_FRUITLESS_ROUNDS: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_secs(120);

pub(super) trait Source {
    fn has_more(&self) -> bool;
    fn take(&mut self, most_bytes: usize) -> Bytes;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    /// With the turn that it was last sent in.
    Flying(u64),
    Lost,
    Arrived,
}

#[derive(Default)]
pub(super) struct Lane {
    pub(super) resent: u64,
    /// Set until the other end next answers.
    pub(super) is_doubtful: bool,
    is_streams: bool,
    /// The segments from number `first` on.
    flight: VecDeque<(Fate, Bytes)>,
    first: u32,
    turn: u64,
    answered: u64,
    /// The last poll, and when it left.
    poll: Option<(u64, Option<Duration>)>,
    round_trip: Duration,
    /// When something last left or came.
    since: Duration,
    tries: u32,
    must_probe: bool,
    fruitless: u32,
    resume_at: Option<Duration>,
    /// Whether a packet without a segment, and one with, still waits for the radio.
    waiting: [bool; 2],
    next: u32,
    early: BTreeMap<u32, Bytes>,
    echo: u8,
    answer_at: Option<Duration>,
}

impl Lane {
    pub(super) fn new(is_streams: bool) -> Self {
        Self { is_streams, ..Self::default() }
    }

    pub(super) fn is_drained(&self) -> bool {
        self.flight.is_empty()
    }

    /// Has the other end prove soon that it is still there.
    pub(super) fn doubt(&mut self) {
        (self.is_doubtful, self.must_probe, self.tries) = (true, true, 0);
    }

    /// Gives the payloads that are now in order.
    pub(super) fn handle_packet(
        &mut self,
        now: Duration,
        timing: &Timing,
        packet: Packet,
    ) -> Result<Vec<Bytes>, Failure> {
        self.handle_acknowledgement(now, timing, &packet)?;
        self.since = now;
        if (packet.turn.wrapping_sub(self.echo) as i8) > 0 {
            self.echo = packet.turn;
        }
        if packet.is_poll {
            self.answer_at.get_or_insert(now + timing.answer_delay);
        }
        let is_due =
            |number: u32| number.checked_sub(self.next).is_some_and(|it| it <= SPAN as u32);
        self.early.extend(packet.segment.filter(|(number, _)| is_due(*number)));
        let mut payloads = Vec::new();
        while let Some(payload) = self.early.remove(&self.next) {
            self.next = self.next.checked_add(1).ok_or(Failure::WornOut)?;
            payloads.push(payload);
        }
        Ok(payloads)
    }

    fn handle_acknowledgement(
        &mut self,
        now: Duration,
        timing: &Timing,
        &Packet { next, beyond, echo, .. }: &Packet,
    ) -> Result<(), Failure> {
        if next.saturating_sub(self.first) as usize > self.flight.len() {
            return Err(Failure::Broke("it acknowledged what was never sent"));
        }
        let echoed = self.turn.saturating_sub((self.turn as u8).wrapping_sub(echo).into());
        let (mut has_progress, mut has_loss) = (false, false);
        for (number, (fate, _)) in (u64::from(self.first)..).zip(&mut self.flight) {
            let ahead = number.checked_sub(next.into());
            if ahead.is_none_or(|it| (1..=16).contains(&it) && beyond >> (it - 1) & 1 == 1) {
                has_progress |= std::mem::replace(fate, Fate::Arrived) != Fate::Arrived;
            } else if matches!(*fate, Fate::Flying(turn) if turn <= echoed) {
                (*fate, has_loss) = (Fate::Lost, true);
            }
        }
        while self.flight.pop_front_if(|(fate, _)| *fate == Fate::Arrived).is_some() {
            self.first = self.first.checked_add(1).ok_or(Failure::WornOut)?;
        }
        if echoed > self.answered {
            (self.answered, self.tries, self.is_doubtful) = (echoed, 0, false);
        }
        if let Some((_, Some(left))) = self.poll.take_if(|(turn, _)| *turn == echoed) {
            self.round_trip = (self.round_trip * 3 + now.saturating_sub(left)) / 4;
        }
        if has_progress {
            (self.fruitless, self.resume_at) = (0, None);
        } else if has_loss {
            self.fruitless += 1;
            let excess = self.fruitless.checked_sub(MAX_FRUITLESS_ROUNDS);
            let pause =
                |excess: u32| (timing.least_timeout * (1 << excess.min(10))).min(LONGEST_PAUSE);
            self.resume_at = excess.map(|excess| now + pause(excess));
        }
        Ok(())
    }

    /// A packet has been on the air, or has been dropped.
    pub(super) fn handle_left(&mut self, now: Duration, has_segment: bool) {
        (self.waiting[usize::from(has_segment)], self.since) = (false, now);
        if let Some((_, left)) = &mut self.poll {
            left.get_or_insert(now);
        }
    }

    pub(super) fn next_due(&self, timing: &Timing) -> Option<Duration> {
        let answer_at = self.answer_at.filter(|_| !self.waiting[0]);
        [answer_at, self.resume_at, self.timeout_at(timing)].into_iter().flatten().min()
    }

    fn timeout_at(&self, timing: &Timing) -> Option<Duration> {
        let is_waiting = self.waiting == [false; 2] && (self.is_doubtful || self.flying() > 0);
        // Two ends that cannot hear each other must not keep trying at the same moment.
        let spread = f64::from(timing.seed.wrapping_mul(2 * self.turn as u32 + 1) >> 24) / 640.0;
        let factor = 1.25_f64.powi(self.tries.min(6) as i32) + spread;
        let timeout = timing.least_timeout.max(self.round_trip * 2).mul_f64(factor);
        is_waiting.then_some(self.since + timeout)
    }

    fn flying(&self) -> usize {
        self.flight.iter().filter(|(fate, _)| matches!(fate, Fate::Flying(_))).count()
    }

    pub(super) fn poll_packet(
        &mut self,
        now: Duration,
        timing: &Timing,
        source: &mut impl Source,
    ) -> Result<Option<Packet>, Failure> {
        self.resume_at.take_if(|at| *at <= now);
        if self.timeout_at(timing).is_some_and(|at| at <= now) {
            self.handle_timeout()?;
        }
        let segment = self.next_segment(timing, source);
        let is_probe = self.must_probe && !self.waiting[1];
        let must_answer = self.answer_at.is_some_and(|at| at <= now);
        if segment.is_none() && (self.waiting[0] || !(is_probe || must_answer)) {
            return Ok(None);
        }
        // An answer that overtakes a waiting segment must not make that look lost.
        self.turn +=
            u64::from(segment.is_some() || is_probe || (!self.waiting[1] && self.flying() > 0));
        let turn = self.turn - u64::from(segment.is_none() && self.waiting[1]);
        let ends_burst = |(number, _): &(u32, _)| {
            self.choose(timing, source).is_none()
                || number % timing.poll_interval == timing.poll_interval - 1
        };
        let is_poll = is_probe || segment.as_ref().is_some_and(ends_burst);
        if is_poll {
            self.poll = Some((turn, None));
        }
        self.must_probe &= !is_poll;
        (self.answer_at, self.waiting[usize::from(segment.is_some())]) = (None, true);
        let bit = |number: &u32| 1 << (number - self.next - 1);
        let (next, beyond) = (self.next, self.early.keys().map(bit).sum());
        let (is_streams, turn, echo) = (self.is_streams, turn as u8, self.echo);
        Ok(Some(Packet { is_streams, is_poll, turn, echo, next, beyond, segment }))
    }

    fn handle_timeout(&mut self) -> Result<(), Failure> {
        self.tries += 1;
        if self.tries >= if self.is_doubtful { MAX_DOUBTFUL_TRIES } else { MAX_TRIES } {
            return Err(Failure::Silent);
        }
        self.must_probe = true;
        if self.flight.len() == 1 && self.flight[0].1.len() <= SHORT_PAYLOAD_BYTES {
            self.flight[0].0 = Fate::Lost;
        }
        Ok(())
    }

    /// The place in `flight` of what could go next.
    fn choose(&self, timing: &Timing, source: &impl Source) -> Option<usize> {
        let burst = if self.fruitless < MAX_FRUITLESS_ROUNDS { timing.burst } else { 1 };
        let new = (self.flight.len() < SPAN && source.has_more()).then_some(self.flight.len());
        let lost = self.flight.iter().position(|(fate, _)| *fate == Fate::Lost);
        lost.or(new).filter(|_| self.flying() < burst && self.resume_at.is_none())
    }

    fn next_segment(&mut self, timing: &Timing, source: &mut impl Source) -> Option<(u32, Bytes)> {
        let at = self.choose(timing, source).filter(|_| !self.waiting[1])?;
        if at == self.flight.len() {
            self.flight.push_back((Fate::Lost, source.take(timing.payload_bytes)));
        } else {
            self.resent += 1;
        }
        self.flight[at].0 = Fate::Flying(self.turn + 1);
        Some((self.first.wrapping_add(at as u32), self.flight[at].1.clone()))
    }
}
