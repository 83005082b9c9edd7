//! What clients and brokers say of the objects that have not crossed a radio link, and its [`Pace`].

use std::time::Duration;

use crate::{Digest, record, versioned};

/// A file crosses a radio link unasked only if it is one block of at most this size.
pub const MAX_UNASKED_RADIO_BYTES: usize = 4096;

const HOUR: Duration = Duration::from_secs(3600);
/// Below those of the slowest radio. They bound every wait that is worked out from a pace.
const LEAST_BYTES_PER_SECOND: u32 = 5;
const LEAST_BYTES_PER_HOUR: u32 = 200;

record! {
    /// What a radio link carries, in either direction.
    #[derive(Copy)]
    pub struct Pace {
        pub bytes_per_second: u32,
        /// What the duty cycles let through.
        pub bytes_per_hour: u32,
    }

    /// An object that an event needs, and that only a radio link could bring now.
    #[derive(Copy)]
    pub struct WaitingObject {
        pub id: Digest,
        /// Whether it is queued for the radio. If not, it waits for a fast path.
        pub is_queued: bool,
        /// How much of it the radio has brought.
        pub received_bytes: u64,
    }
}

versioned! {
    pub struct WaitingReq {
        /// The roots of objects.
        pub ids: Vec<Digest>,
        /// Whether to queue them for the radio. That lasts until they have arrived.
        pub is_asking: bool,
    }

    #[derive(Default)]
    pub struct Waiting {
        /// That of the overlay's radio link, while it has one.
        pub pace: Option<Pace>,
        /// Whether a link through a gateway is being made, or has commits yet to carry.
        pub is_catching_up: bool,
        pub objects: Vec<WaitingObject>,
    }
}

impl Pace {
    /// Objects may use this much of their allowance at once: a quarter of an hour's bytes.
    pub const BURST: Duration = Duration::from_secs(1800);

    /// How long `bytes` take while there is airtime.
    pub fn time_for(&self, bytes: u64) -> Duration {
        span(bytes, Duration::from_secs(1), self.bytes_per_second.max(LEAST_BYTES_PER_SECOND))
    }

    /// How long objects take to earn `bytes`. They get half of each hour's, and commits the rest.
    pub fn allowance_for(&self, bytes: u64) -> Duration {
        span(bytes, 2 * HOUR, self.bytes_per_hour.max(LEAST_BYTES_PER_HOUR))
    }

    /// How long an object takes over a link that carries no other.
    pub fn estimate(&self, bytes: u64) -> Duration {
        self.time_for(bytes).max(self.allowance_for(bytes).saturating_sub(Self::BURST))
    }
}

fn span(bytes: u64, period: Duration, bytes_per_period: u32) -> Duration {
    let millis = u128::from(bytes) * period.as_millis() / u128::from(bytes_per_period);
    Duration::from_millis(millis.try_into().unwrap_or(u64::MAX))
}

#[test]
fn a_small_object_takes_its_airtime_and_a_large_one_its_share_of_the_duty_cycle() {
    let pace = Pace { bytes_per_second: 450, bytes_per_hour: 160_000 };
    assert_eq!(pace.estimate(36_000), Duration::from_secs(80));
    assert_eq!(pace.estimate(840_000), 10 * HOUR);
    assert!(Pace { bytes_per_second: 0, bytes_per_hour: 0 }.estimate(u64::MAX) > HOUR);
}
