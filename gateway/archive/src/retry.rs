//! How long to wait after failures: a [`Backoff`].

use std::time::Duration;

/// It doubles from the first pause to the longest.
#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    pub(crate) const fn new(first_seconds: u64, longest_seconds: u64) -> Self {
        let (first, longest) = (first_seconds, longest_seconds);
        Self { first: Duration::from_secs(first), longest: Duration::from_secs(longest) }
    }

    /// `earlier` counts the failures before this one.
    pub(crate) fn after(self, earlier: u32) -> Duration {
        self.longest.min(self.first * (1 << earlier.min(20)))
    }
}
