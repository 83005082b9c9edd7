//! Waits for [`Bursts`] of changes to end. It does no I/O and reads no clock.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

const QUIET: Duration = Duration::from_secs(2);
/// What never stops changing is reported this often.
const LONGEST_BURST: Duration = Duration::from_secs(30);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

pub(super) struct Bursts<K> {
    stamps: BTreeMap<K, u64>,
    /// When each is reported if it stays as it is, and at the latest.
    due: BTreeMap<K, (Instant, Instant)>,
}

impl<K> Default for Bursts<K> {
    fn default() -> Self {
        Self { stamps: BTreeMap::new(), due: BTreeMap::new() }
    }
}

impl<K: Copy + Ord> Bursts<K> {
    pub(super) fn begin(&mut self, stamps: BTreeMap<K, u64>) {
        self.stamps = stamps;
    }

    /// Gives those whose burst has ended. One that has come or gone has changed too.
    pub(super) fn handle_stamps(&mut self, now: Instant, stamps: BTreeMap<K, u64>) -> Vec<K> {
        let old = std::mem::replace(&mut self.stamps, stamps);
        for key in old.keys().chain(self.stamps.keys()) {
            if old.get(key) != self.stamps.get(key) {
                self.due.entry(*key).or_insert((now, now + LONGEST_BURST)).0 = now + QUIET;
            }
        }
        self.due.extract_if(.., |_, due| due.0.min(due.1) <= now).map(|it| it.0).collect()
    }

    /// Reports it again later, even if it does not change.
    pub(super) fn put_off(&mut self, now: Instant, key: K) {
        self.due.insert(key, (now + PAUSE_AFTER_FAILURE, now + PAUSE_AFTER_FAILURE));
    }
}

#[test]
fn a_burst_is_reported_once_two_seconds_after_its_end_and_an_endless_one_now_and_then() {
    let (mut bursts, start, mut reports) = (Bursts::default(), Instant::now(), Vec::new());
    bursts.begin([("burst", 0), ("endless", 0), ("still", 0), ("gone", 0)].into());
    for second in 1..=62 {
        let stamps = [("burst", second.min(5)), ("endless", second), ("still", 0)];
        let settled = bursts.handle_stamps(start + Duration::from_secs(second), stamps.into());
        reports.extend(settled.into_iter().map(|key| (second, key)));
    }
    assert_eq!(reports, [(3, "gone"), (7, "burst"), (31, "endless"), (62, "endless")]);
}
