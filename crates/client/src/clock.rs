//! The [`Clock`]: the device's time, set right by the brokers that it has heard. Where they differ, the one
//! that is nearest to the device counts.
//!
//! It says what has expired and when a commit was made. Nothing that cannot be fetched again is deleted
//! on its word: that takes [`crate::replica::brokers::agreed_time`].

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_wire::PubKey;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::platform;

/// A smaller difference may be the delay of a slow link.
const TOLERANCE_SECONDS: i64 = 120;

#[derive(Default)]
pub(crate) struct Clock(Mutex<BTreeMap<PubKey, Correction>>);

#[derive(Clone, Copy)]
struct Correction {
    skew: Skew,
    /// When it was measured, by both of the device's clocks.
    device: SystemTime,
    steady: Instant,
}

/// How many seconds a device's clock is ahead of a broker's, or with a negative number behind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Skew(pub i64);

impl Skew {
    /// The broker's time, when the device's is this.
    pub fn correct(self, time: SystemTime) -> SystemTime {
        let span = Duration::from_secs(self.0.unsigned_abs());
        if self.0 > 0 { time.checked_sub(span) } else { time.checked_add(span) }.unwrap_or(time)
    }

    pub(crate) fn is_near(self, other: Self) -> bool {
        self.0.abs_diff(other.0) <= TOLERANCE_SECONDS.unsigned_abs()
    }
}

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64
}

impl Clock {
    pub(crate) fn now(&self) -> SystemTime {
        self.skew().correct(platform::now())
    }

    pub(crate) fn skew(&self) -> Skew {
        let all = self.0.lock();
        all.values().filter_map(Correction::skew).min_by_key(|it| it.0.abs()).unwrap_or_default()
    }

    /// Gives the difference from this broker.
    pub(crate) fn handle_broker_time(&self, broker: PubKey, time: SystemTime) -> Skew {
        let (device, mut all) = (platform::now(), self.0.lock());
        let (measured, known) =
            (Skew(seconds(device) - seconds(time)), all.get(&broker).and_then(Correction::skew));
        let skew =
            [Skew(0)].into_iter().chain(known).find(|it| it.is_near(measured)).unwrap_or(measured);
        all.insert(broker, Correction { skew, device, steady: Instant::now() });
        skew
    }
}

impl Correction {
    /// It no longer holds once the device's clock has been set.
    fn skew(&self) -> Option<Skew> {
        let expected = seconds(self.device + self.steady.elapsed());
        ((seconds(platform::now()) - expected).abs() <= TOLERANCE_SECONDS).then_some(self.skew)
    }
}

#[test]
fn of_brokers_that_differ_the_nearest_counts_whichever_answers_last() {
    let (clock, day) = (Clock::default(), Duration::from_secs(86_400));
    let hear = |broker, days| {
        clock.handle_broker_time(PubKey([broker; 32]), SystemTime::now() + day * days)
    };
    let days = || (clock.skew().0 - 60) / -86_400;
    hear(1, 3);
    assert_eq!(days(), 3);
    assert_eq!(hear(2, 0), Skew(0));
    assert_ne!(hear(1, 3), Skew(0));
    assert_eq!(clock.skew(), Skew(0));
}
