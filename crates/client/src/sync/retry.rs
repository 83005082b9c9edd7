//! When to try again: [`Retry`].

use std::time::Duration;

use rand::RngExt;
use tokio::time::Instant;

use crate::net::Silence;
use crate::{BrokerError, SyncError, platform};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// How long to keep trying a broker that has not answered, so that being offline is found quickly.
const PATIENCE_AT_FIRST: Duration = Duration::from_secs(1);
/// How long to keep trying without progress once it has answered, which outlasts a restart.
const PATIENCE_ONCE_CONNECTED: Duration = Duration::from_secs(30);
/// Ends an exchange with a broker that takes blocks and keeps losing them.
const MAX_PAUSES: u32 = 200;

/// Pauses that double, with jitter so that a broker's clients do not all come back together.
pub(crate) struct Retry {
    pause: Duration,
    /// The start, or the end of the last attempt that achieved something.
    since: Instant,
    has_connected: bool,
    pauses: u32,
}

impl Retry {
    pub(crate) fn new() -> Self {
        Self { pause: FIRST_PAUSE, since: Instant::now(), has_connected: false, pauses: 0 }
    }

    pub(crate) fn handle_connected(&mut self) {
        self.has_connected = true;
    }

    pub(crate) fn handle_progress(&mut self) {
        (self.pause, self.since) = (FIRST_PAUSE, Instant::now());
    }

    /// The time that it took to find a broker silent was time without progress.
    pub(crate) fn handle_failure(&mut self, error: &SyncError) {
        if matches!(error, SyncError::Broker(BrokerError::Disconnected(cause)) if cause.is::<Silence>())
            && let Some(start) = Instant::now().checked_sub(Silence::LASTS)
        {
            self.since = self.since.min(start);
        }
    }

    pub(crate) fn is_exhausted(&self) -> bool {
        let patience = if self.has_connected { PATIENCE_ONCE_CONNECTED } else { PATIENCE_AT_FIRST };
        self.since.elapsed() >= patience || self.pauses >= MAX_PAUSES
    }

    pub(crate) async fn pause(&mut self) {
        let jittered = self.pause.mul_f64(platform::rng().random_range(0.5..1.0));
        self.pause = (self.pause * 2).min(MAX_PAUSE);
        self.pauses = self.pauses.saturating_add(1);
        tokio::time::sleep(jittered).await;
    }
}
