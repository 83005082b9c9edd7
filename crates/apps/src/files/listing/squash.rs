//! What a compaction keeps of the changes to files.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use lofleet_client::{Change, Skew, platform};
use lofleet_wire::Digest;

use super::Listing;
use crate::files::edit::Item;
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
        let earlier = if is_due { listing.way_back(entry, is_absent) } else { Vec::new() };
        wanted
            .extend(earlier.into_iter().chain([entry]).map(|it| ((&it.name, it.commit), it.item)));
    }
    changes.retain_mut(|change| {
        if !edit::is_edit(change) {
            return true;
        }
        let mut kept = entries(change);
        kept.retain_mut(|entry| {
            if wanted.get(&(&entry.name, entry.commit)) != Some(&entry.item) {
                return false;
            }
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

impl Listing {
    /// The versions and renames from `entry` back to the latest version that is not skipped, which comes last.
    /// It is empty if there is none.
    pub(crate) fn way_back<'a>(
        &'a self,
        mut entry: &'a Entry,
        is_skipped: impl Fn(&Entry) -> bool,
    ) -> Vec<&'a Entry> {
        let mut way = Vec::new();
        loop {
            let old = entry.renamed_from().map_or(&[][..], |name| self.versions(&name));
            let departure =
                old.iter().find(|it| it.commit == entry.commit && it.item == Item::Removed);
            let from = departure.unwrap_or(entry);
            let versions = self.versions(&from.name);
            let mut earlier =
                versions[..versions.partition_point(|it| it.position < from.position)].iter();
            let Some(before) =
                earlier.rfind(|it| it.file().is_some() && from.replaces.contains(&it.commit))
            else {
                return Vec::new();
            };
            way.extend(departure.into_iter().chain([before]));
            if !is_skipped(before) {
                return way;
            }
            entry = before;
        }
    }
}
