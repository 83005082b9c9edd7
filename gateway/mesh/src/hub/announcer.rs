//! When a gateway announces itself: the [`Announcer`].
//!
//! Beside the regular announces, one goes early when an interface comes up, a new neighbour is heard,
//! or it and a peer cannot find each other. The gap before an early one doubles each time, up to the
//! interval.
//!
//! Once an announce has come by radio, Reticulum ignores a copy that has taken more hops over the
//! backbone. So where there is a backbone, the radio's copy is held back.

use std::collections::VecDeque;
use std::time::Duration;

use lofleet_api::gateway::Address;

const FIRST_GAP: Duration = Duration::from_secs(15);
/// On a slow radio it is this many full packets, so that announces leave the channel to links.
const FIRST_GAP_PACKETS: u32 = 8;
/// Where airtime is scarce it is as long as earns half of one.
const HALF_HOUR: Duration = Duration::from_secs(1800);
/// Reticulum's announces count seconds, and one that is no later than the last is ignored.
const LEAST_GAP: Duration = Duration::from_secs(2);
/// A relay takes up to a second and a half to pass an announce on.
const HEAD_START: Duration = Duration::from_secs(10);
/// Gateways that are switched on together, or hear the same news, must not all send at once.
const SPREAD: Duration = Duration::from_secs(2);
/// Two that cannot hear each other collide at a relay unless they are whole packets apart.
const SPREAD_PACKETS: u32 = 8;
const MAX_NEIGHBOURS: usize = 256;

pub(super) struct Announcer {
    interval: Duration,
    first_gap: Duration,
    gap: Duration,
    spread: Duration,
    has_radio: bool,
    is_seeking: bool,
    last: Option<Duration>,
    early: Option<Duration>,
    /// Each with its boot number.
    neighbours: VecDeque<(Address, u32)>,
    /// The radio's copies, each with its time. [`LEAST_GAP`] bounds their number.
    held: VecDeque<(Duration, Vec<u8>)>,
}

fn soon(now: Duration, spread: Duration) -> Duration {
    now + spread.mul_f64(rand::random())
}

impl Announcer {
    /// `radio` is the time of a full packet, and the hourly airtime.
    pub(super) fn new(interval: Duration, radio: Option<(Duration, Duration)>) -> Self {
        let on_radio = radio.map_or(Duration::ZERO, |(packet, hourly)| {
            (packet * FIRST_GAP_PACKETS).max(HALF_HOUR.mul_f64(packet.div_duration_f64(hourly)))
        });
        let first_gap = FIRST_GAP.max(on_radio.min(interval));
        let spread = radio.map_or(SPREAD, |(packet, _)| SPREAD.max(packet * SPREAD_PACKETS));
        let (last, early, neighbours, held) = Default::default();
        let (gap, has_radio, is_seeking) = (first_gap, radio.is_some(), false);
        Self {
            interval,
            first_gap,
            gap,
            spread,
            has_radio,
            is_seeking,
            last,
            early,
            neighbours,
            held,
        }
    }

    /// For a gateway that others know of by announce alone, since a radio may lose the first.
    pub(super) fn seek_neighbours(&mut self) {
        self.is_seeking = self.has_radio;
    }

    pub(super) fn start_over(&mut self, now: Duration) {
        let earliest = self.last.map_or(now, |last| now.max(last + LEAST_GAP));
        (self.early, self.gap) = (Some(soon(earliest, SPREAD)), self.first_gap / 2);
    }

    pub(super) fn hasten(&mut self, now: Duration) {
        let earliest = self.last.map_or(now, |last| now.max(last + self.gap));
        self.early.get_or_insert_with(|| soon(earliest, self.spread));
    }

    /// A neighbour that has just started knows no paths, and can relay for nobody.
    pub(super) fn handle_neighbour(&mut self, now: Duration, address: Address, boot: u32) {
        if !self.neighbours.contains(&(address, boot)) {
            self.neighbours.truncate(MAX_NEIGHBOURS - 1);
            self.neighbours.push_front((address, boot));
            self.hasten(now);
        }
    }

    pub(super) fn hold(&mut self, now: Duration, packet: Vec<u8>) {
        self.held.push_back((now + HEAD_START, packet));
    }

    pub(super) fn poll_held(&mut self, now: Duration) -> Option<Vec<u8>> {
        self.held.front().filter(|it| it.0 <= now)?;
        self.held.pop_front().map(|it| it.1)
    }

    /// Says whether to announce now.
    pub(super) fn poll(&mut self, now: Duration) -> bool {
        if self.early.is_some_and(|early| early <= now) {
            self.gap = (self.gap * 2).min(self.interval);
        } else if self.last.is_some_and(|last| last + self.interval <= now) {
            // After a quiet interval, news may be answered promptly again.
            self.gap = if self.early.is_none() { self.first_gap } else { self.gap };
        } else {
            return false;
        }
        (self.last, self.early) = (Some(now), None);
        if self.is_seeking && self.neighbours.is_empty() {
            self.hasten(now);
        }
        true
    }
}

#[test]
fn one_that_seeks_neighbours_announces_again_until_it_has_heard_one() {
    let radio = Some((Duration::from_millis(817), Duration::from_secs(360)));
    let counts = [false, true].map(|is_heard| {
        let mut announcer = Announcer::new(Duration::from_secs(3600), radio);
        announcer.seek_neighbours();
        announcer.start_over(Duration::ZERO);
        is_heard.then(|| announcer.handle_neighbour(Duration::ZERO, Address([1; 16]), 0));
        (0..180).filter(|second| announcer.poll(Duration::from_secs(*second))).count()
    });
    assert_eq!(counts, [4, 1]);
}

#[test]
fn however_often_it_is_hastened_it_settles_at_the_interval() {
    let radio = |packet_ms, hourly_ms| {
        Some((Duration::from_millis(packet_ms), Duration::from_millis(hourly_ms)))
    };
    let (slow, scarce) = (radio(18_530, 360_000), radio(817, 3600));
    for (is_hastened, radio, first_hour) in
        [(false, None, 1), (true, None, 8), (true, slow, 5), (true, scarce, 4)]
    {
        let mut announcer = Announcer::new(Duration::from_secs(3600), radio);
        announcer.start_over(Duration::ZERO);
        let mut counts = [0; 3];
        for second in 0..3 * 3600 {
            let now = Duration::from_secs(second);
            is_hastened.then(|| announcer.hasten(now));
            counts[second as usize / 3600] += usize::from(announcer.poll(now));
        }
        assert_eq!(counts, [first_hour, 1, 1]);
    }
}
