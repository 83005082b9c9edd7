//! The governor on a virtual clock, with a radio that holds packets back and machines that restart.

use proptest::prelude::*;

use super::*;
use crate::ledger::LONGEST_HOLD;

#[derive(Clone, Debug)]
enum Action {
    Offer {
        class: Class,
        bytes: usize,
        count: usize,
    },
    /// Time passes while bulk and relayed packets of this size never run out.
    Flood {
        seconds: u64,
        bytes: usize,
    },
    Pass {
        seconds: u64,
    },
    /// With `uptime`, it comes back on a machine that has been up for that long.
    Restart {
        down: u64,
        uptime: Option<u64>,
    },
}

fn action() -> impl Strategy<Value = Action> {
    let class = prop::sample::select(&Class::ALL[..]);
    let seconds = || prop_oneof![0..5_u64, 0..300_u64, 0..4000_u64];
    prop_oneof![
        4 => (class, 1..=508_usize, 1..6_usize)
            .prop_map(|(class, bytes, count)| Action::Offer { class, bytes, count }),
        2 => (seconds(), 1..=508_usize).prop_map(|(seconds, bytes)| Action::Flood { seconds, bytes }),
        2 => seconds().prop_map(|seconds| Action::Pass { seconds }),
        2 => (seconds(), prop::option::of(0..100_000_u64))
            .prop_map(|(down, uptime)| Action::Restart { down, uptime }),
    ]
}

struct World {
    governor: Governor<()>,
    /// The true time, and what the machine's clock says.
    time: Duration,
    uptime: Duration,
    boot: u32,
    disk: lofleet_wire::Bytes,
    /// When each packet was on the air, in truth.
    aired: Vec<(Duration, Duration, Class)>,
    holds: Vec<u8>,
    /// Since when the first of the waiting signals has been first.
    signal_since: Option<Duration>,
    signals: usize,
}

impl World {
    fn new(spreading_factor: u8, limit: Duration, holds: Vec<u8>) -> Self {
        let modulation = Modulation::new(125_000, spreading_factor, 5).unwrap();
        let limit = limit.max(modulation.airtime(MAX_PACKET_BYTES) * 2);
        let (time, uptime, boot, aired, signal_since, signals) = Default::default();
        let governor = Governor::new(modulation, limit, Ledger::default());
        let disk = governor.ledger.save("0", uptime);
        Self { governor, time, uptime, boot, disk, aired, holds, signal_since, signals }
    }

    fn offer(&mut self, class: Class, bytes: usize) {
        let is_perishable = class == Class::Stack;
        let packet = Packet { class, bytes: vec![0; bytes], is_perishable, token: () };
        let refused = self.governor.handle_packet(self.uptime, packet);
        if class == Class::Signal {
            assert!(refused.is_none());
            self.signals += 1;
            self.signal_since.get_or_insert(self.time);
        }
    }

    fn pass(&mut self, span: Duration, flood: Option<usize>) {
        let end = self.uptime + span;
        loop {
            for class in [Class::Tunnel, Class::Stack] {
                if let Some(bytes) =
                    flood.filter(|_| self.governor.queues[class as usize].is_empty())
                {
                    self.offer(class, bytes);
                }
            }
            match self.governor.poll(self.uptime) {
                Step::Send(packet, airtime) => self.send(packet.class, airtime),
                Step::Drop(packet) => assert_eq!(packet.class, Class::Stack),
                Step::Wait(_) if self.uptime == end => return,
                Step::Wait(until) => {
                    let step = until.unwrap_or(end).min(end) - self.uptime;
                    assert!(!step.is_zero());
                    (self.time, self.uptime) = (self.time + step, self.uptime + step);
                }
            }
            let waited = self.signal_since.map_or(Duration::ZERO, |since| self.time - since);
            assert!(waited < HOUR + LONGEST_HOLD * 2, "a signal starves");
        }
    }

    fn send(&mut self, class: Class, airtime: Duration) {
        self.disk = self.governor.ledger.save(&self.boot.to_string(), self.uptime);
        let hold = LONGEST_HOLD * self.holds[self.aired.len() % self.holds.len()].into() / 255;
        self.aired.push((self.time + hold, self.time + hold + airtime, class));
        assert!(class == Class::Signal || self.signals == 0, "{class:?} went before a signal");
        self.signals -= usize::from(class == Class::Signal);
        self.signal_since = (self.signals > 0).then_some(self.time);
    }

    fn restart(&mut self, down: Duration, uptime: Option<Duration>) {
        (self.time, self.uptime) = (self.time + down, uptime.unwrap_or(self.uptime + down));
        self.boot += u32::from(uptime.is_some());
        let ledger = Ledger::restore(&self.disk, &self.boot.to_string(), self.uptime).unwrap();
        self.governor = Governor::new(self.governor.modulation, self.governor.limit, ledger);
        (self.signals, self.signal_since) = (0, None);
    }

    /// Counts every packet that touches an hour as wholly within it.
    fn busiest_hour(&self) -> Duration {
        let mut changes = Vec::new();
        for &(start, end, _) in &self.aired {
            changes.extend([(start, false, end - start), (end + HOUR, true, end - start)]);
        }
        changes.sort();
        let sums = changes.into_iter().scan(Duration::ZERO, |sum, (_, is_end, airtime)| {
            *sum = if is_end { *sum - airtime } else { *sum + airtime };
            Some(*sum)
        });
        sums.max().unwrap_or_default()
    }

    fn airtime_of(&self, class: Class) -> Duration {
        self.aired.iter().filter(|it| it.2 == class).map(|it| it.1 - it.0).sum()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_hour_exceeds_the_duty_cycle_and_no_signal_starves(
        spreading_factor in 7..=12_u8,
        limit_ms in prop::sample::select(&[3_600, 36_000, 360_000][..]),
        holds in prop::collection::vec(prop_oneof![Just(0), Just(255), any::<u8>()], 1..20),
        actions in prop::collection::vec(action(), 1..40),
    ) {
        let mut world = World::new(spreading_factor, Duration::from_millis(limit_ms), holds);
        let span = Duration::from_secs;
        for action in actions {
            match action {
                Action::Offer { class, bytes, count } => (0..count).for_each(|_| world.offer(class, bytes)),
                Action::Flood { seconds, bytes } => world.pass(span(seconds), Some(bytes)),
                Action::Pass { seconds } => world.pass(span(seconds), None),
                Action::Restart { down, uptime } => world.restart(span(down), uptime.map(span)),
            }
        }
        while world.signals > 0 {
            world.pass(LONGEST_HOLD, Some(100));
        }
        prop_assert!(world.busiest_hour() <= world.governor.limit, "{:?}", world.busiest_hour());
    }
}

#[test]
fn a_flood_uses_its_share_and_leaves_room_for_a_signal_at_once() {
    for (bytes, share) in [(499, BULK_SHARE), (100, SHORT_SHARE)] {
        let mut world = World::new(7, Duration::from_secs(36), vec![0]);
        world.pass(HOUR / 2, Some(bytes));
        let [own, relayed] = [Class::Tunnel, Class::Stack].map(|class| world.airtime_of(class));
        assert!((36.0 * share - (own + relayed).as_secs_f64()).abs() < 1.0, "{own:?} {relayed:?}");
        assert!(own.abs_diff(relayed) < Duration::from_secs(1));
        world.offer(Class::Signal, 243);
        world.pass(Duration::ZERO, Some(bytes));
        assert_eq!(world.signals, 0);
    }
}

#[test]
fn with_no_duty_cycle_only_relayed_packets_are_capped() {
    let mut world = World::new(7, HOUR, vec![0]);
    for _ in 0..3600 {
        (0..2).for_each(|_| world.offer(Class::Stack, 499));
        world.pass(Duration::from_secs(1), None);
    }
    assert_eq!(world.airtime_of(Class::Stack).as_secs().div_ceil(10), 216);
    world.offer(Class::Tunnel, 499);
    world.pass(Duration::from_secs(1), None);
    assert!(!world.airtime_of(Class::Tunnel).is_zero());
}

#[test]
fn link_requests_that_waited_for_airtime_are_dropped_and_data_is_kept() {
    let mut world = World::new(7, Duration::from_secs(36), vec![0]);
    world.pass(HOUR / 2, Some(100));
    let (governor, now) = (&mut world.governor, world.uptime);
    governor.remove(|()| true);
    for is_perishable in [false, true] {
        let packet = Packet { class: Class::Tunnel, bytes: vec![0; 100], is_perishable, token: () };
        assert!(governor.handle_packet(now, packet).is_none());
    }
    let later = now + HOUR;
    assert!(matches!(governor.poll(later), Step::Drop(packet) if packet.is_perishable));
    assert!(matches!(governor.poll(later), Step::Send(packet, _) if !packet.is_perishable));
}
