//! The time, as the database holds it: Unix seconds.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_wire::Timestamp;

/// The expiry of what does not expire. Partial indexes name the same number.
pub(crate) const NEVER: i64 = i64::MAX;

#[derive(Clone, Copy)]
pub struct Clock(pub fn() -> SystemTime);

impl Clock {
    pub(crate) fn now(self) -> i64 {
        seconds((self.0)())
    }

    pub(crate) fn after(self, wait: Duration) -> i64 {
        self.now().saturating_add_unsigned(wait.as_secs())
    }
}

pub(crate) fn seconds(time: SystemTime) -> i64 {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    i64::try_from(since_epoch.as_secs()).unwrap_or(NEVER)
}

pub(crate) fn expiry(timestamp: Option<Timestamp>) -> i64 {
    timestamp.map_or(NEVER, |timestamp| seconds(timestamp.to_time()))
}
