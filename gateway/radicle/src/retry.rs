//! When to try something again: a [`Retry`]. It reads no clock.

use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy, Default)]
pub(crate) struct Retry {
    pub(crate) failures: u32,
    not_before: Option<Instant>,
}

impl Retry {
    pub(crate) fn is_due(&self, now: Instant) -> bool {
        self.not_before.is_none_or(|time| time <= now)
    }

    /// The pause doubles from about a second. It varies, so that two ends do not keep colliding.
    pub(crate) fn put_off(&mut self, now: Instant, longest: Duration) {
        let pause = longest.min(Duration::from_secs(2 << self.failures.min(20)));
        self.not_before = Some(now + pause.mul_f64(rand::random_range(0.5..1.0)));
        self.failures = self.failures.saturating_add(1);
    }
}
