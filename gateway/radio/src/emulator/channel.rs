//! The air between emulated radios: a [`Channel`]. It does no I/O.
//!
//! A radio waits for a random number of slots, and sends its whole queue if it then senses nobody.
//! Sensing takes a slot, so two that start within one collide, as do two that cannot hear each other.

use std::collections::VecDeque;
use std::time::Duration;

use lofleet_api::gateway::{MAX_FRAME_PACKET_BYTES, Modulation};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// What does not fit is dropped without a word, as the firmware does.
const QUEUE_BYTES: usize = 6144;
const SLOT_SYMBOLS: u32 = 12;
const SLOT_RANGE: (Duration, Duration) = (Duration::from_millis(24), Duration::from_millis(100));
const WAIT_SLOTS: std::ops::Range<u32> = 2..17;

#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    /// The chance that one radio misses one LoRa frame, from 0 to 1.
    pub loss: f64,
    /// Whether each radio hears only the one before it and the one after it.
    pub is_chain: bool,
    pub seed: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tuning {
    /// Frequency, bandwidth and spreading factor. Radios that differ in any do not meet.
    pub(super) channel: (u32, u32, u8),
    pub(super) modulation: Modulation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Fate {
    Heard,
    Lost,
    Collided,
    /// The radio was sending at the time.
    Deaf,
}

#[derive(Clone, Debug)]
pub struct Transmission {
    pub sender: usize,
    pub packet: Vec<u8>,
    /// Since the emulator started.
    pub start: Duration,
    pub end: Duration,
    /// For each radio in range.
    pub fates: Vec<(usize, Fate)>,
    tuning: Tuning,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Idle,
    Waiting(Duration),
    /// Until when, and how many more packets go in this turn.
    Sending(Duration, usize),
}

#[derive(Default)]
struct Node {
    tuning: Option<Tuning>,
    queue: VecDeque<Vec<u8>>,
    state: State,
}

pub(super) struct Channel {
    nodes: Vec<Node>,
    /// Those under way, and the earlier ones that overlap them.
    recent: Vec<Transmission>,
    conditions: Conditions,
    rng: StdRng,
}

fn slot(tuning: Tuning) -> Duration {
    (tuning.modulation.symbol() * SLOT_SYMBOLS).clamp(SLOT_RANGE.0, SLOT_RANGE.1)
}

impl Channel {
    pub(super) fn new(radios: usize, conditions: Conditions) -> Self {
        let nodes = (0..radios).map(|_| Node::default()).collect();
        Self {
            nodes,
            recent: Vec::new(),
            rng: StdRng::seed_from_u64(conditions.seed.unwrap_or_else(rand::random)),
            conditions,
        }
    }

    pub(super) fn tune(&mut self, radio: usize, tuning: Option<Tuning>) {
        let node = &mut self.nodes[radio];
        node.tuning = tuning;
        node.queue.retain(|_| tuning.is_some());
    }

    pub(super) fn handle_packet(&mut self, now: Duration, radio: usize, packet: Vec<u8>) {
        let node = &mut self.nodes[radio];
        let queued = node.queue.iter().map(Vec::len).sum::<usize>();
        if node.tuning.is_some() && !packet.is_empty() && queued + packet.len() <= QUEUE_BYTES {
            node.queue.push_back(packet);
            if matches!(node.state, State::Idle) {
                self.wait(radio, now);
            }
        }
    }

    pub(super) fn next_due(&self) -> Option<Duration> {
        self.first_due().map(|(due, _)| due)
    }

    /// Goes on to `now`, or to the end of a transmission before that.
    pub(super) fn poll(&mut self, now: Duration) -> Option<Transmission> {
        loop {
            let (at, radio) = self.first_due().filter(|(due, _)| *due <= now)?;
            if let State::Sending(_, more) = self.nodes[radio].state {
                let ended = self.finish(radio, at);
                match more {
                    0 => self.wait(radio, at),
                    _ => self.send(radio, at, more),
                }
                return ended;
            }
            let sensed = self.recent.iter().filter(|it| {
                self.reaches(it, radio) && it.start + slot(it.tuning) <= at && at < it.end
            });
            match sensed.map(|it| it.end).max() {
                Some(free_at) => self.wait(radio, free_at),
                None => self.send(radio, at, self.nodes[radio].queue.len()),
            }
        }
    }

    fn first_due(&self) -> Option<(Duration, usize)> {
        let due = |(radio, node): (usize, &Node)| match node.state {
            State::Idle => None,
            State::Waiting(due) | State::Sending(due, _) => Some((due, radio)),
        };
        self.nodes.iter().enumerate().filter_map(due).min()
    }

    fn wait(&mut self, radio: usize, from: Duration) {
        let node = &mut self.nodes[radio];
        node.state = match node.tuning.filter(|_| !node.queue.is_empty()) {
            Some(tuning) => State::Waiting(from + slot(tuning) * self.rng.random_range(WAIT_SLOTS)),
            None => State::Idle,
        };
    }

    fn send(&mut self, sender: usize, start: Duration, count: usize) {
        let node = &mut self.nodes[sender];
        node.state = State::Idle;
        let Some((tuning, packet)) = node.tuning.zip(node.queue.pop_front()) else { return };
        let end = start + tuning.modulation.airtime(packet.len());
        node.state = State::Sending(end, count - 1);
        let under_way = self.recent.iter().filter(|it| it.end >= start);
        let oldest = under_way.map(|it| it.start).min().unwrap_or(start);
        self.recent.retain(|it| it.end >= oldest);
        self.recent.push(Transmission { sender, packet, start, end, fates: Vec::new(), tuning });
    }

    fn finish(&mut self, sender: usize, end: Duration) -> Option<Transmission> {
        let mut ended = self.recent.iter().find(|it| (it.sender, it.end) == (sender, end))?.clone();
        let frames = ended.packet.len().div_ceil(MAX_FRAME_PACKET_BYTES);
        for radio in Vec::from_iter((0..self.nodes.len()).filter(|it| self.reaches(&ended, *it))) {
            let is_lost = (0..frames).any(|_| self.rng.random_bool(self.conditions.loss));
            let others = || {
                let overlaps = |it: &&Transmission| it.start < end && ended.start < it.end;
                self.recent.iter().filter(overlaps).filter(|it| it.sender != sender)
            };
            let fate = match is_lost {
                _ if others().any(|it| it.sender == radio) => Fate::Deaf,
                _ if others().any(|it| self.reaches(it, radio)) => Fate::Collided,
                true => Fate::Lost,
                false => Fate::Heard,
            };
            ended.fates.push((radio, fate));
        }
        Some(ended)
    }

    fn reaches(&self, transmission: &Transmission, radio: usize) -> bool {
        let distance = transmission.sender.abs_diff(radio);
        (distance == 1 || (distance > 1 && !self.conditions.is_chain))
            && self.nodes[radio].tuning.is_some_and(|it| it.channel == transmission.tuning.channel)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND: Duration = Duration::from_secs(10);

    /// In how many of 1,000 rounds the first radio's packet meets each fate at the second.
    fn fates(senders: &[usize], bytes: usize, loss: f64, is_chain: bool) -> [usize; 4] {
        let mut channel = Channel::new(4, Conditions { loss, is_chain, seed: Some(1) });
        let modulation = Modulation::new(125_000, 7, 5).unwrap();
        for (radio, frequency_hz) in [1, 1, 1, 2].into_iter().enumerate() {
            channel.tune(radio, Some(Tuning { channel: (frequency_hz, 125_000, 7), modulation }));
        }
        let mut counts = [0; 4];
        for round in 0..1000 {
            senders.iter().for_each(|&it| channel.handle_packet(ROUND * round, it, vec![0; bytes]));
            while let Some(sent) = channel.poll(ROUND * (round + 1)) {
                assert_eq!(sent.end - sent.start, modulation.airtime(bytes));
                if sent.sender == 0 {
                    assert_eq!(sent.fates.len(), if is_chain { 1 } else { 2 });
                    counts[sent.fates[0].1 as usize] += 1;
                }
            }
        }
        counts
    }

    #[test]
    fn each_frame_of_a_packet_can_be_lost() {
        assert_eq!(fates(&[0, 3], 499, 0.0, false), [1000, 0, 0, 0]);
        assert!(matches!(fates(&[0], 254, 0.1, false), [_, 70..130, 0, 0]));
        assert!(matches!(fates(&[0], 255, 0.1, false), [_, 150..230, 0, 0]));
    }

    #[test]
    fn radios_that_start_in_one_slot_or_are_hidden_from_each_other_collide() {
        assert!(matches!(fates(&[0, 1], 499, 0.0, false), [_, 0, 0, 40..100]));
        assert!(matches!(fates(&[0, 2], 499, 0.0, false), [_, 0, 40..100, 0]));
        assert_eq!(fates(&[0, 2], 499, 0.0, true), [0, 0, 1000, 0]);
    }
}
