//! The [`Clock`]: the device's time, set right by the broker that was last heard.
//!
//! It says what has expired and when a commit was made. Nothing that cannot be fetched again is deleted
//! on its word: that takes [`crate::replica::brokers::agreed_time`].

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::platform;

/// A smaller difference may be the delay of a slow link.
const TOLERANCE_SECONDS: i64 = 120;

#[derive(Default)]
pub(crate) struct Clock(Mutex<Option<Correction>>);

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

    /// A measurement no longer holds once the device's clock has been set.
    pub(crate) fn skew(&self) -> Skew {
        let holds = |it: &Correction| {
            let expected = seconds(it.device + it.steady.elapsed());
            (seconds(platform::now()) - expected).abs() <= TOLERANCE_SECONDS
        };
        self.0.lock().filter(holds).map_or(Skew(0), |it| it.skew)
    }

    pub(crate) fn handle_broker_time(&self, time: SystemTime) {
        let (device, known) = (platform::now(), self.skew());
        let measured = Skew(seconds(device) - seconds(time));
        let skew = [Skew(0), known].into_iter().find(|it| it.is_near(measured));
        let skew = skew.unwrap_or(measured);
        *self.0.lock() = Some(Correction { skew, device, steady: Instant::now() });
    }
}
