//! Two sessions on a virtual clock, joined by a link that loses, delays, repeats and holds packets.

use std::collections::BTreeMap;

use lofleet_api::gateway::tunnel::Speed;
use lofleet_api::gateway::{Identity, Modulation};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use super::streams::{MAX_STREAMS, WINDOW_BYTES};
use super::wire::{Cause, Hello, Presence, Target};
use super::*;
use crate::signal::{Kind, Position, Signal};

/// Reticulum's header, IV, padding and tag around a link packet's payload.
fn on_air(payload_bytes: usize) -> usize {
    67 + (payload_bytes + 1).next_multiple_of(16)
}

enum Due {
    Left(Token),
    Arrives(Bytes),
}

struct Pair {
    ends: [Session; 2],
    modulation: Modulation,
    now: Duration,
    due: BTreeMap<(Duration, usize), (usize, Due)>,
    sent: Vec<(usize, usize)>,
    controls: [Vec<Control>; 2],
    received: [BTreeMap<u16, (Vec<u8>, bool)>; 2],
    resets: Vec<Cause>,
    loss: f64,
    /// Whether packets also wait for airtime, come twice and change places.
    is_wild: bool,
    is_reading: bool,
    rng: StdRng,
}

impl Pair {
    fn new(seed: u64, is_slow: bool) -> Self {
        let modulation = Modulation::new(125_000, 7, 5).unwrap();
        let radio = is_slow.then_some((modulation, Duration::from_secs(36)));
        let path = Path { payload_bytes: 8000, round_trip: Duration::from_secs(1), hops: 1, radio };
        let mut rng = StdRng::seed_from_u64(seed);
        let mut ends = [true, false].map(|it| Session::new(path.timing(rng.random()), it));
        let presence = Presence { boot: 0, latest: Position::default(), missed: 0, offers: 0 };
        let hello = Hello { presence, follows: Position::default(), speed: Speed { radio: None } };
        ends.iter_mut().for_each(|end| end.send(&Control::Hello(hello.clone())));
        let (now, due, sent, controls, received, resets, loss, is_wild) = Default::default();
        let is_reading = true;
        let mut pair = Self {
            ends,
            modulation,
            now,
            due,
            sent,
            controls,
            received,
            resets,
            loss,
            is_wild,
            is_reading,
            rng,
        };
        pair.settle().unwrap();
        pair.sent.clear();
        pair
    }

    /// Runs until neither end has anything to do.
    fn settle(&mut self) -> Result<(), Failure> {
        for _ in 0..1_000_000 {
            (0..2).try_for_each(|end| self.drain(end))?;
            let timers = self.ends.iter().filter_map(Session::next_due);
            let Some(next) = timers.chain(self.due.keys().next().map(|it| it.0)).min() else {
                return Ok(());
            };
            self.now = self.now.max(next);
            match self.due.first_entry().filter(|it| it.key().0 <= self.now).map(|it| it.remove()) {
                Some((end, Due::Left(token))) => self.ends[end].handle_left(self.now, token),
                Some((end, Due::Arrives(bytes))) => {
                    self.controls[end].extend(self.ends[end].handle_packet(self.now, bytes)?);
                }
                None => {}
            }
        }
        panic!("it never settles");
    }

    fn drain(&mut self, end: usize) -> Result<(), Failure> {
        while let Some((id, event)) = self.ends[end].streams.poll_event() {
            let (bytes, has_ended) = self.received[end].entry(id).or_default();
            match event {
                StreamEvent::Data(data) => {
                    assert!(!*has_ended);
                    bytes.extend(&data);
                    self.ends[end]
                        .streams
                        .handle_read(id, data.len() * usize::from(self.is_reading));
                }
                StreamEvent::End => *has_ended = true,
                StreamEvent::Reset(cause) => self.resets.push(cause),
                _ => {}
            }
        }
        while let Some((bytes, token)) = self.ends[end].poll_packet(self.now)? {
            let mut wild = |chance, millis| {
                let happens = self.is_wild && self.rng.random_bool(chance);
                happens.then(|| Duration::from_millis(self.rng.random_range(0..millis)))
            };
            let held = wild(0.05, 3_600_000).filter(|_| token.has_segment).unwrap_or_default();
            let left = self.now + held + self.modulation.airtime(on_air(bytes.len()).min(508));
            let arrivals = [Some(wild(0.1, 3000).unwrap_or_default()), wild(0.1, 20_000)];
            let key = self.sent.len() * 3 + self.now.as_nanos() as usize;
            self.sent.push((end, bytes.len()));
            self.due.insert((left, key), (end, Due::Left(token)));
            for (copy, delay) in arrivals.into_iter().flatten().enumerate() {
                if !self.rng.random_bool(self.loss) {
                    self.due.insert(
                        (left + delay, key + 1 + copy),
                        (1 - end, Due::Arrives(bytes.clone())),
                    );
                }
            }
        }
        Ok(())
    }

    fn open(&mut self, end: usize, length: usize) -> (u16, Vec<u8>) {
        let (streams, mut bytes) = (&mut self.ends[end].streams, vec![0; length]);
        self.rng.fill_bytes(&mut bytes);
        let id = streams.open(Target::Service("test".into())).unwrap();
        streams.write(id, &bytes);
        streams.finish(id);
        (id, bytes)
    }
}

#[test]
fn streams_and_signals_arrive_whole_and_in_order_whatever_the_link_does() {
    let identity = Identity::generate();
    let signal = |number| Signal::new(&identity.keypair(), number, Kind::NOTE, vec![1; 300].into());
    let signals = Vec::from_iter((1..20).map(signal).map(Control::Signal));
    for seed in 0..200 {
        let mut pair = Pair::new(seed, seed % 4 > 0);
        (pair.loss, pair.is_wild) = ((seed % 5) as f64 * 0.05, seed % 3 > 0);
        let lengths = [0, 1, 413, 20_000, if seed % 4 > 0 { 5000 } else { 600_000 }];
        let streams =
            Vec::from_iter(lengths.iter().enumerate().map(|(n, &it)| pair.open(n % 2, it)));
        signals.iter().for_each(|signal| pair.ends[0].send(signal));
        assert_eq!(pair.settle(), Ok(()), "seed {seed}");
        for (number, (id, bytes)) in streams.into_iter().enumerate() {
            assert!(pair.received[1 - number % 2][&id] == (bytes, true), "seed {seed}");
        }
        assert!(pair.controls[1][1..] == signals && pair.ends[0].is_drained(), "seed {seed}");
    }
}

#[test]
fn a_reader_that_stops_holds_up_its_own_stream_alone_after_one_window() {
    let mut pair = Pair::new(1, false);
    pair.is_reading = false;
    let [(long, bytes), (short, _)] = [1_000_000, 10].map(|length| pair.open(0, length));
    pair.settle().unwrap();
    assert_eq!((pair.received[1][&long].0.len(), pair.received[1][&short].1), (WINDOW_BYTES, true));
    pair.is_reading = true;
    pair.ends[1].streams.handle_read(long, WINDOW_BYTES);
    pair.settle().unwrap();
    assert!(pair.received[1][&long] == (bytes, true));
}

#[test]
fn a_burst_draws_one_short_answer_and_a_signal_of_90_bytes_fits_one_frame() {
    let mut pair = Pair::new(1, true);
    pair.open(0, 2000);
    pair.settle().unwrap();
    assert_eq!(pair.sent, [(0, 431), (0, 431), (0, 431), (0, 431), (0, 378), (1, 9)]);
    let body = vec![0; 90].into();
    pair.ends[0].send(&Control::Signal(Signal::new(
        &Identity::generate().keypair(),
        9,
        Kind::NOTE,
        body,
    )));
    pair.settle().unwrap();
    // Eight more bytes are for an interface access code.
    assert!(matches!(pair.sent[6..], [(0, signal), (1, 9)] if on_air(signal) + 8 <= 254));
}

#[test]
fn a_silent_peer_is_probed_and_then_given_up() {
    let mut pair = Pair::new(1, true);
    pair.loss = 1.0;
    pair.open(0, 100_000);
    assert_eq!(pair.settle(), Err(Failure::Silent));
    assert_eq!(pair.sent, [[(0, 431)].repeat(6), [(0, 9)].repeat(11)].concat());
    let mut pair = Pair::new(1, true);
    pair.ends[0].doubt();
    assert_eq!(pair.settle(), Ok(()));
    pair.loss = 1.0;
    pair.ends[0].doubt();
    assert_eq!((pair.settle(), pair.sent.len()), (Err(Failure::Silent), 6));
}

#[test]
fn streams_beyond_the_limit_are_refused_and_the_link_goes_on() {
    let mut pair = Pair::new(1, false);
    for _ in 0..MAX_STREAMS {
        pair.open(0, 1);
    }
    assert_eq!(pair.ends[0].streams.open(Target::Service("more".into())), None);
    pair.open(1, 1);
    pair.settle().unwrap();
    assert_eq!(pair.resets, [Cause::TooMany; 2]);
}

#[test]
fn damaged_packets_end_the_link_or_are_ignored() {
    let mut failures = 0;
    for seed in 0..3000 {
        let mut pair = Pair::new(seed, true);
        pair.open(0, 20);
        let mut bytes = pair.ends[0].poll_packet(pair.now).unwrap().unwrap().0.to_vec();
        for _ in 0..pair.rng.random_range(1..4) {
            let at = pair.rng.random_range(0..bytes.len());
            bytes[at] = pair.rng.random_range(0..6_u8).wrapping_sub(1);
        }
        failures += usize::from(pair.ends[1].handle_packet(pair.now, bytes.into()).is_err());
        let _ = pair.drain(1);
    }
    assert!((500..2500).contains(&failures), "{failures}");
}
