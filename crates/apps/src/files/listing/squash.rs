//! What a compaction keeps of the changes to files.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use lofleet_client::{Change, Skew, platform};
use lofleet_wire::Digest;

use super::Listing;
use crate::files::queue::predecessor;
use crate::files::{Entry, edit, entries};

/// Leaves only the versions that are current at the time `now`. Where the content of one is `absent` from the
/// brokers, the last that can be read stays too.
pub(crate) fn squash(
    mut changes: Vec<Change>,
    now: SystemTime,
    absent: &HashSet<Digest>,
) -> Vec<Change> {
    let ahead = platform::now().duration_since(now).unwrap_or_default();
    let mut listing = Listing { skew: Skew(ahead.as_secs() as i64 + 1), ..Listing::default() };
    changes.iter().for_each(|change| listing.take(change));
    let is_absent = |entry: &Entry| entry.content().is_some_and(|it| absent.contains(&it.id()));
    let (mut wanted, mut seen) = (HashMap::new(), HashSet::new());
    for entry in listing.names.values().flat_map(|versions| versions.live()) {
        let is_due = is_absent(entry) && entry.expires().is_none();
        let before = is_due.then(|| predecessor(&listing, entry, is_absent)).flatten();
        wanted.insert((&entry.name, entry.commit), (entry.item, before.map(|it| it.commit)));
        wanted.extend(before.map(|it| ((&it.name, it.commit), (it.item, None))));
    }
    changes.retain_mut(|change| {
        if !edit::is_edit(change) {
            return true;
        }
        let mut kept = entries(change);
        kept.retain_mut(|entry| {
            let found = wanted.get(&(&entry.name, entry.commit)).filter(|it| it.0 == entry.item);
            let Some(&(_, before)) = found else { return false };
            // The versions in between go.
            entry.replaces.extend(before.filter(|it| !entry.replaces.contains(it)));
            // A device that is behind still has the file under its old name, with its permissions.
            if entry.link.is_none() {
                entry.link =
                    listing.arrivals(entry).first().and_then(|arrival| arrival.link.clone());
            }
            true
        });
        let files = kept.iter().filter_map(|entry| Some(entry.item.content()?.id())).collect();
        let is_kept = !kept.is_empty() && seen.insert((change.author, change.id));
        change.narrow(edit::encode(kept.into_iter().map(Into::into).collect()).into(), files);
        is_kept
    });
    changes
}
