//! Bounds the bytes of decisions, which no quota counts: token buckets, each a [`Rate`] and a time.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use lofleet_wire::{Event, Raw};
use tokio::time::Instant;

/// About what a decision's rows take beside its bytes.
const ROW_BYTES: u64 = 256;

#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) bytes_per_second: u32,
    pub(crate) burst_bytes: u64,
}

impl Rate {
    fn time_for(self, bytes: u64) -> Duration {
        Duration::from_secs(bytes) / self.bytes_per_second
    }
}

/// For each key, when what it has spent will have been paid for. Full buckets are forgotten.
pub(crate) struct Buckets<K>(HashMap<K, Instant>);

impl<K> Default for Buckets<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Copy + Eq + Hash> Buckets<K> {
    /// Spends from all of these, or from none and says when to try again. A bucket that is not empty
    /// allows any one batch, so no debt is ever greater than that.
    pub(crate) fn spend(
        &mut self,
        from: &[(K, Rate)],
        bytes: u64,
        now: Instant,
    ) -> Result<(), Instant> {
        let wait = |(key, rate): &(K, Rate)| {
            let debt = self.0.get(key)?.saturating_duration_since(now);
            debt.checked_sub(rate.time_for(rate.burst_bytes)).filter(|wait| !wait.is_zero())
        };
        if let Some(wait) = from.iter().filter_map(wait).max() {
            return Err(now + wait);
        }
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, paid_until| *paid_until > now);
        }
        for &(key, rate) in from {
            let paid_until = self.0.entry(key).or_insert(now);
            *paid_until = now.max(*paid_until) + rate.time_for(bytes);
        }
        Ok(())
    }
}

pub(crate) fn cost(decisions: &[Raw<Event>]) -> u64 {
    decisions.iter().map(|event| ROW_BYTES + event.bytes().len() as u64).sum()
}

#[test]
fn a_key_gets_a_burst_and_then_its_rate_and_slows_no_other() {
    let (rate, now) = (Rate { bytes_per_second: 10, burst_bytes: 100 }, Instant::now());
    let (mut buckets, later) = (Buckets::default(), now + Duration::from_secs(5));
    let mut spend = |key, bytes, at| buckets.spend(&[(key, rate)], bytes, at);
    assert_eq!(
        [spend(1, 100, now), spend(1, 50, now), spend(1, 1, now)],
        [Ok(()), Ok(()), Err(later)]
    );
    assert_eq!([spend(2, 100, now), spend(1, 1, later)], [Ok(()); 2]);
}
