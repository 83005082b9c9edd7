//! The airtime that still counts against the duty cycle: the [`Ledger`].
//!
//! Times are spans since the machine started, so setting the clock changes nothing. A saved ledger
//! that is read on another boot counts none of the time in between.

use std::collections::VecDeque;
use std::time::Duration;

use lofleet_wire::{Bytes, DecodeError, Digest, Wire, record, versioned};

pub(crate) const HOUR: Duration = Duration::from_secs(3600);
/// How long a radio may wait for a free channel, with a packet that is already counted.
pub(crate) const LONGEST_HOLD: Duration = Duration::from_secs(60);
/// Packets that are this close share an entry, which bounds the ledger at about 370 entries.
const GRAIN_MS: u64 = 10_000;

record! {
    #[derive(Copy)]
    struct Entry {
        until_ms: u64,
        all_us: u64,
        /// Of that, what Reticulum sent unasked.
        stack_us: u64,
    }
}

versioned! {
    /// On disk its hash follows it, in every version.
    struct Saved {
        boot: String,
        at_ms: u64,
        entries: Vec<Entry>,
    }
}

#[derive(Clone, Default)]
pub(crate) struct Ledger(VecDeque<Entry>);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Damaged,
    Newer,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Used {
    pub(crate) all: Duration,
    pub(crate) stack: Duration,
}

fn millis(time: Duration) -> u64 {
    time.as_millis() as u64
}

impl Ledger {
    /// For when nothing is known of the last hour.
    pub(crate) fn spent(now: Duration, limit: Duration) -> Self {
        let mut ledger = Self::default();
        ledger.record(now, limit, false);
        ledger
    }

    /// An empty `boot` is one that cannot be told from others.
    pub(crate) fn restore(bytes: &[u8], boot: &str, now: Duration) -> Result<Self, Unreadable> {
        let whole = bytes.split_last_chunk().filter(|(body, sum)| Digest::of(body).0 == **sum);
        let saved = Saved::from_bytes(whole.ok_or(Unreadable::Damaged)?.0.to_vec());
        let Saved { boot: then, at_ms, mut entries } = saved.map_err(|error| match error {
            DecodeError::UnknownTag { .. } => Unreadable::Newer,
            _ => Unreadable::Damaged,
        })?;
        if boot.is_empty() || boot != then || millis(now) < at_ms {
            for Entry { until_ms, .. } in &mut entries {
                *until_ms = until_ms.saturating_sub(at_ms).saturating_add(millis(now) + 1);
            }
        }
        Ok(Self(entries.into()))
    }

    pub(crate) fn save(&self, boot: &str, now: Duration) -> Bytes {
        let entries = self.current(now).collect();
        let body = Saved { boot: boot.into(), at_ms: millis(now), entries }.to_bytes();
        [&body[..], &Digest::of(&body).0].concat().into()
    }

    pub(crate) fn record(&mut self, now: Duration, airtime: Duration, is_stack: bool) {
        self.0.retain(|entry| entry.until_ms > millis(now));
        let until_ms = (millis(now + airtime + LONGEST_HOLD + HOUR) + 1).next_multiple_of(GRAIN_MS);
        if self.0.back().is_none_or(|last| last.until_ms < until_ms) {
            self.0.push_back(Entry { until_ms, all_us: 0, stack_us: 0 });
        }
        if let Some(last) = self.0.back_mut() {
            let micros = airtime.as_nanos().div_ceil(1000) as u64;
            last.all_us += micros;
            last.stack_us += if is_stack { micros } else { 0 };
        }
    }

    pub(crate) fn used(&self, now: Duration) -> Used {
        self.current(now).fold(Used::default(), |used, entry| Used {
            all: used.all + Duration::from_micros(entry.all_us),
            stack: used.stack + Duration::from_micros(entry.stack_us),
        })
    }

    /// When some airtime next comes free.
    pub(crate) fn next_release(&self, now: Duration) -> Option<Duration> {
        self.current(now).next().map(|entry| Duration::from_millis(entry.until_ms))
    }

    fn current(&self, now: Duration) -> impl Iterator<Item = Entry> {
        self.0.iter().copied().filter(move |entry| entry.until_ms > millis(now))
    }
}

#[test]
fn only_the_same_boot_counts_the_time_that_it_was_down() {
    let (second, mut ledger) = (Duration::from_secs(1), Ledger::default());
    ledger.record(HOUR, second, false);
    let saved = ledger.save("one", HOUR);
    let used = |boot, now| Ledger::restore(&saved, boot, now).unwrap().used(now).all;
    assert_eq!([used("one", HOUR * 2), used("one", HOUR * 3)], [second, Duration::ZERO]);
    assert_eq!([used("two", HOUR * 3), used("two", second), used("one", second)], [second; 3]);
    for at in 0..saved.len() {
        let mut damaged = saved.to_vec();
        damaged[at] ^= 1;
        assert_eq!(Ledger::restore(&damaged, "one", HOUR).err(), Some(Unreadable::Damaged));
        assert_eq!(Ledger::restore(&saved[..at], "one", HOUR).err(), Some(Unreadable::Damaged));
    }
}
