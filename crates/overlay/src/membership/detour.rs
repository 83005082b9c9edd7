//! When to dial a peer through the gateway: its [`Detour`].
//!
//! Every try costs airtime, so pauses grow much further than those between direct dials.

use std::time::Duration;

use rand::{Rng, RngExt};

use super::DialFailure;

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE_FOR_ABSENT: Duration = Duration::from_secs(1800);
const MAX_PAUSE_FOR_DECLINED: Duration = Duration::from_secs(6 * 3600);
/// For a gateway that does not answer, which costs no airtime.
const LOCAL_PAUSE: Duration = Duration::from_secs(4);
/// The side that accepted a lost link waits this much longer, so that the two do not both dial.
const DEFERENCE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Detour {
    failures: u32,
    not_before: Duration,
    is_dialling: bool,
}

impl Detour {
    /// Says whether to dial now.
    pub(super) fn poll_dial(&mut self, now: Duration) -> bool {
        self.not_before <= now && !std::mem::replace(&mut self.is_dialling, true)
    }

    pub(super) fn handle_linked(&mut self) {
        self.is_dialling = false;
    }

    /// The peer is there after all, or has been given another address.
    pub(super) fn forgive(&mut self) {
        (self.failures, self.not_before) = (0, Duration::ZERO);
    }

    pub(super) fn handle_failure(
        &mut self,
        failure: DialFailure,
        now: Duration,
        rng: &mut impl Rng,
    ) {
        let pause = match failure {
            DialFailure::Local => LOCAL_PAUSE,
            DialFailure::Unreachable => self.longer_pause().min(MAX_PAUSE_FOR_ABSENT),
            DialFailure::Declined => self.longer_pause().min(MAX_PAUSE_FOR_DECLINED),
        };
        (self.not_before, self.is_dialling) =
            (now + pause.mul_f64(rng.random_range(0.5..1.0)), false);
    }

    pub(super) fn handle_lost(
        &mut self,
        had_lasted: bool,
        was_dialled: bool,
        now: Duration,
        rng: &mut impl Rng,
    ) {
        if had_lasted {
            self.forgive();
        }
        let from = if was_dialled { now } else { now + DEFERENCE };
        self.handle_failure(DialFailure::Unreachable, from, rng);
    }

    fn longer_pause(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        FIRST_PAUSE * (1 << self.failures.min(16))
    }
}
