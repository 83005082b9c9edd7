//! What differs for links through a gateway: their [`Path`], and the [`Allowance`] of objects.

use std::time::Duration;

use lofleet_wire::Pace;

/// The bounds of one range of a block.
pub const MIN_RANGE_BYTES: u32 = 256;
pub const MAX_RANGE_BYTES: u32 = 4096;
/// Within those, a range takes this long, and a commit waits no longer behind one.
const RANGE_SECONDS: u32 = 4;
/// A request and the framing of its answer, with their TLS records.
const RANGE_OVERHEAD_BYTES: u64 = 112;

/// How a link reaches its peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    Direct,
    /// Through gateways, over a fast backbone.
    Backbone,
    Radio(Pace),
}

impl Path {
    pub fn is_mesh(self) -> bool {
        self != Self::Direct
    }

    pub fn pace(self) -> Option<Pace> {
        if let Self::Radio(pace) = self { Some(pace) } else { None }
    }

    pub fn is_radio(self) -> bool {
        self.pace().is_some()
    }
}

/// How much of a block to ask for at once.
pub fn range_bytes(pace: Pace) -> u32 {
    pace.bytes_per_second.saturating_mul(RANGE_SECONDS).clamp(MIN_RANGE_BYTES, MAX_RANGE_BYTES)
}

/// A token bucket for the ranges that one radio sends or brings, kept as the time when it is full.
///
/// It holds a quarter of an hour's bytes and gains half of them in an hour, so every hour leaves
/// at least a quarter to commits.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    full_at: Duration,
}

impl Allowance {
    /// How long until a range of this size may go. One that is larger than the bucket needs it full.
    pub fn wait_for(&self, bytes: u32, pace: Pace, now: Duration) -> Duration {
        let slack = Pace::BURST.saturating_sub(cost(bytes, pace));
        self.full_at.saturating_sub(now).saturating_sub(slack)
    }

    pub fn spend(&mut self, bytes: u32, pace: Pace, now: Duration) {
        self.full_at = self.full_at.max(now).saturating_add(cost(bytes, pace));
    }

    pub fn is_full(&self, now: Duration) -> bool {
        self.full_at <= now
    }
}

fn cost(bytes: u32, pace: Pace) -> Duration {
    pace.allowance_for(u64::from(bytes) + RANGE_OVERHEAD_BYTES)
}

#[test]
fn ranges_take_half_of_a_day_and_at_most_three_quarters_of_any_hour() {
    let hour = Duration::from_secs(3600);
    for (bytes_per_second, bytes_per_hour) in [(450, 160_000), (450, 16_000), (20, 7_000)] {
        let pace = Pace { bytes_per_second, bytes_per_hour };
        let (mut allowance, mut now, mut sent) = (Allowance::default(), hour, Vec::new());
        while now < 25 * hour {
            now += allowance.wait_for(range_bytes(pace), pace, now);
            allowance.spend(range_bytes(pace), pace, now);
            sent.push(now);
            now += pace.time_for(range_bytes(pace).into());
        }
        let hours_worth = |ranges: usize| {
            let bytes = ranges as u64 * (u64::from(range_bytes(pace)) + RANGE_OVERHEAD_BYTES);
            bytes as f64 / f64::from(bytes_per_hour)
        };
        for &start in &sent {
            let within = sent.iter().filter(|at| (start..start + hour).contains(at));
            assert!(hours_worth(within.count()) <= 0.751, "{pace:?}");
        }
        assert!((12.0..12.5).contains(&hours_worth(sent.len())), "{pace:?}");
    }
}
