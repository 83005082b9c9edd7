//! The [`Listing`]: which version of each name is current.
//!
//! A version is current until an edit names it as replaced, whatever the clocks say. Of versions
//! put concurrently, the listing shows the latest by its author's clock. Neither rule depends on
//! the order in which changes arrive. A version that has expired is not shown, nor is what it replaced.

use std::collections::{BTreeMap, HashSet};

use lofleet_client::{Change, Position, Repository, StorageError};
use lofleet_wire::Digest;

use super::edit::{self, Item};
use super::{Entry, Name, entries};

#[derive(Default)]
struct Versions {
    current: Vec<Entry>,
    /// Versions that an edit replaced while they were not current, in case they have yet to arrive.
    replaced_early: HashSet<Digest>,
}

impl Versions {
    fn shown(&self) -> Option<&Entry> {
        self.current
            .iter()
            .filter(|entry| !entry.has_expired())
            .max_by_key(|entry| (entry.time, entry.commit))
    }
}

/// A repository's files and empty folders, as the replica has them.
#[derive(Default)]
pub struct Listing(BTreeMap<Name, Versions>);

impl Listing {
    pub async fn read(repository: &Repository) -> Result<Self, StorageError> {
        let (mut listing, mut after) = (Self::default(), Position::START);
        loop {
            let changes = repository.main().changes(after).await?;
            if changes.starts_over {
                listing = Self::default();
            }
            changes.list.iter().flat_map(entries).for_each(|entry| listing.add(entry));
            if !changes.has_more {
                return Ok(listing);
            }
            after = changes.next;
        }
    }

    /// In the order of their names.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.0.values().filter_map(Versions::shown)
    }

    /// A file, or all that is in a folder. `None` if there is nothing of that name.
    pub fn select(&self, name: &Name) -> Option<Vec<&Entry>> {
        match self.get(name) {
            Some(entry) if self.is_file(name) => Some(vec![entry]),
            _ => self.is_folder(name).then(|| self.within(name).collect()),
        }
    }

    pub(super) fn get(&self, name: &Name) -> Option<&Entry> {
        self.0.get(name)?.shown()
    }

    pub(super) fn within(&self, folder: &Name) -> impl Iterator<Item = &Entry> {
        self.0.range(folder.descendants()).filter_map(|(_, versions)| versions.shown())
    }

    /// The commits that a new version of `name` replaces.
    pub(super) fn current_commits(&self, name: &Name) -> Vec<Digest> {
        let current = self.0.get(name).into_iter().flat_map(|versions| &versions.current);
        current.map(|entry| entry.commit).collect()
    }

    pub(super) fn is_file(&self, name: &Name) -> bool {
        self.get(name).is_some_and(|entry| entry.item != Item::Folder)
    }

    pub(super) fn is_folder(&self, name: &Name) -> bool {
        !self.is_file(name) && (self.get(name).is_some() || self.within(name).next().is_some())
    }

    fn add(&mut self, entry: Entry) {
        let versions = self.0.entry(entry.name.clone()).or_default();
        for replaced in &entry.replaces {
            let before = versions.current.len();
            versions.current.retain(|version| version.commit != *replaced);
            if versions.current.len() == before {
                versions.replaced_early.insert(*replaced);
            }
        }
        if !versions.replaced_early.contains(&entry.commit) {
            versions.current.push(entry);
        }
    }
}

/// Leaves of the changes to files only the versions that are current.
pub(crate) fn squash(mut changes: Vec<Change>) -> Vec<Change> {
    let mut listing = Listing::default();
    changes.iter().flat_map(entries).for_each(|entry| listing.add(entry));
    changes.retain_mut(|change| {
        if !edit::is_edit(change) {
            return true;
        }
        let mut kept = entries(change);
        kept.retain(|it| {
            !it.has_expired() && listing.current_commits(&it.name).contains(&it.commit)
        });
        change.files = kept.iter().filter_map(|entry| Some(entry.item.content()?.id())).collect();
        let is_kept = !kept.is_empty();
        change.ops = edit::encode(kept.into_iter().map(Into::into).collect()).into();
        is_kept
    });
    changes
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use lofleet_wire::PubKey;

    use super::*;

    fn version(commit: u8, seconds: u64, replaces: &[u8]) -> Entry {
        Entry {
            name: "a".parse().unwrap(),
            author: PubKey([0; 32]),
            commit: Digest([commit; 32]),
            time: UNIX_EPOCH + Duration::from_secs(seconds),
            replaces: replaces.iter().map(|&commit| Digest([commit; 32])).collect(),
            item: Item::Folder,
        }
    }

    #[test]
    fn a_replacement_beats_a_later_clock_and_concurrent_versions_go_by_clock_in_any_order() {
        let versions = [version(1, 900, &[]), version(2, 20, &[1]), version(3, 10, &[1])];
        for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
            let mut listing = Listing::default();
            order.iter().for_each(|&index| listing.add(versions[index].clone()));
            let shown: Vec<_> = listing.entries().map(|entry| entry.commit).collect();
            assert_eq!(shown, [Digest([2; 32])], "{order:?}");
            assert_eq!(listing.current_commits(&versions[0].name).len(), 2);
        }
    }
}
