//! The [`Listing`]: the versions of each name, and which are current.
//!
//! A version is current until an edit names it as replaced, whatever the clocks say. Of versions
//! put concurrently, the listing shows the latest by its author's clock. Neither rule depends on
//! the order in which changes arrive. A version that has expired is not shown, nor is what it replaced.

mod history;
mod squash;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use lofleet_client::{Change, Position, Repository, Skew, StorageError};
use lofleet_wire::{Digest, PubKey};

pub(crate) use self::history::MAX_RENAMES;
pub use self::history::VersionError;
pub(crate) use self::squash::squash;
use super::edit::Item;
use super::{Entry, Name, entries};

#[derive(Default)]
struct Versions {
    /// In the order of their arrival.
    all: Vec<Entry>,
    /// Places in `all`.
    current: Vec<usize>,
    /// Versions that an edit replaced while they were not current, in case they have yet to arrive.
    replaced_early: HashSet<Digest>,
}

impl Versions {
    fn current(&self) -> impl Iterator<Item = &Entry> {
        self.current.iter().map(|&place| &self.all[place])
    }

    fn live(&self) -> impl Iterator<Item = &Entry> {
        self.current().filter(|entry| !entry.has_expired())
    }

    fn shown(&self) -> Option<&Entry> {
        self.live().max_by_key(|entry| (entry.time, entry.commit))
    }
}

/// A repository's files and empty folders, as the replica has them.
#[derive(Default)]
pub struct Listing {
    names: BTreeMap<Name, Versions>,
    renamed: BTreeSet<Name>,
    /// The changes that a compaction kept.
    retained: HashSet<(PubKey, Digest)>,
    skew: Skew,
    next: Position,
    latest: Option<(Position, Digest)>,
}

impl Listing {
    pub async fn read(repository: &Repository) -> Result<Self, StorageError> {
        let mut listing = Self::default();
        listing.refresh(repository).await.map(|()| listing)
    }

    /// Takes in what has reached the replica. It loses nothing if it is cancelled.
    pub(crate) async fn refresh(&mut self, repository: &Repository) -> Result<(), StorageError> {
        if self.skew != repository.client().skew() {
            self.skew = repository.client().skew();
            self.names.values_mut().flat_map(|it| &mut it.all).for_each(|it| it.skew = self.skew);
        }
        loop {
            let changes = repository.main().changes(self.next).await?;
            if changes.starts_over {
                self.names.clear();
                self.renamed.clear();
                self.retained.clear();
            }
            changes.list.iter().for_each(|change| self.take(change));
            self.latest = changes.list.last().map(|it| (it.position, it.id)).or(self.latest);
            self.next = changes.next;
            if !changes.has_more {
                return Ok(());
            }
        }
    }

    pub(crate) fn position(&self) -> Position {
        self.next
    }

    /// The last change that it took in.
    pub(crate) fn latest(&self) -> Option<(Position, Digest)> {
        self.latest
    }

    /// In the order of their names.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.names.values().filter_map(Versions::shown)
    }

    /// Also rivals, and those that have expired.
    pub(crate) fn current(&self) -> impl Iterator<Item = &Entry> {
        self.names.values().flat_map(Versions::current)
    }

    /// The names that a file or a folder has left by a rename.
    pub(crate) fn renamed(&self) -> impl Iterator<Item = &Name> {
        self.renamed.iter()
    }

    /// A file, or all that is in a folder. `None` if there is nothing of that name.
    pub fn select(&self, name: &Name) -> Option<Vec<&Entry>> {
        match self.get(name) {
            Some(entry) if self.is_file(name) => Some(vec![entry]),
            _ => self.is_folder(name).then(|| self.within(name).collect()),
        }
    }

    pub fn get(&self, name: &Name) -> Option<&Entry> {
        self.names.get(name)?.shown()
    }

    /// Whether a version with other content was put beside the one that is shown.
    pub fn has_conflict(&self, name: &Name) -> bool {
        let shown = self.get(name).map(Entry::hash);
        self.live(name).any(|entry| Some(entry.hash()) != shown)
    }

    pub(crate) fn within(&self, folder: &Name) -> impl Iterator<Item = &Entry> {
        self.names.range(folder.descendants()).filter_map(|(_, versions)| versions.shown())
    }

    /// In the order of their arrival.
    pub(crate) fn versions(&self, name: &Name) -> &[Entry] {
        self.names.get(name).map_or(&[], |versions| &versions.all)
    }

    /// The current versions that have not expired.
    pub(crate) fn live(&self, name: &Name) -> impl Iterator<Item = &Entry> {
        self.names.get(name).into_iter().flat_map(Versions::live)
    }

    /// The commits that a new version of `name` replaces.
    pub(crate) fn current_commits(&self, name: &Name) -> Vec<Digest> {
        let current = self.names.get(name).into_iter().flat_map(Versions::current);
        current.map(|entry| entry.commit).collect()
    }

    pub(crate) fn is_file(&self, name: &Name) -> bool {
        self.get(name).is_some_and(|entry| entry.item != Item::Folder)
    }

    pub(crate) fn is_folder(&self, name: &Name) -> bool {
        !self.is_file(name) && self.has_folder(name)
    }

    /// Whether it is a folder, even if somebody made it a file at the same time.
    pub(crate) fn has_folder(&self, name: &Name) -> bool {
        self.live(name).any(|entry| entry.item == Item::Folder)
            || self.within(name).next().is_some()
    }

    /// Two owners who compact at once may each keep a part of one change. What either left out had been
    /// replaced.
    fn take(&mut self, change: &Change) {
        if !change.is_retained || self.retained.insert((change.author, change.id)) {
            return entries(change)
                .into_iter()
                .for_each(|it| self.add(Entry { skew: self.skew, ..it }));
        }
        let kept = HashSet::<_>::from_iter(entries(change).into_iter().map(|entry| entry.name));
        for (_, Versions { all, current, .. }) in
            self.names.iter_mut().filter(|it| !kept.contains(it.0))
        {
            current.retain(|&place| {
                (all[place].author, all[place].commit) != (change.author, change.id)
            });
        }
    }

    pub(crate) fn add(&mut self, entry: Entry) {
        self.renamed.extend(entry.renamed_to().map(|_| entry.name.clone()));
        let Versions { all, current, replaced_early } =
            self.names.entry(entry.name.clone()).or_default();
        for replaced in &entry.replaces {
            let before = current.len();
            current.retain(|&place| all[place].commit != *replaced);
            if current.len() == before {
                replaced_early.insert(*replaced);
            }
        }
        if entry.item != Item::Removed && !replaced_early.contains(&entry.commit) {
            current.push(all.len());
        }
        // Most names have one version.
        all.reserve_exact(all.is_empty().into());
        all.push(entry);
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    fn version(commit: u8, seconds: u64, replaces: &[u8]) -> Entry {
        Entry {
            name: "a".parse().unwrap(),
            author: PubKey([0; 32]),
            commit: Digest([commit; 32]),
            time: UNIX_EPOCH + Duration::from_secs(seconds),
            position: Position(commit.into()),
            replaces: replaces.iter().map(|&commit| Digest([commit; 32])).collect(),
            item: Item::Folder,
            link: None,
            skew: Skew(0),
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

    #[test]
    fn a_removal_takes_only_what_it_names_and_an_old_version_is_shown_whatever_its_clock() {
        let mut listing = Listing::default();
        let removal = Entry { item: Item::Removed, ..version(3, 30, &[1]) };
        [version(1, 900, &[]), version(2, 20, &[]), removal]
            .into_iter()
            .for_each(|it| listing.add(it));
        let shown = |listing: &Listing| Vec::from_iter(listing.entries().map(|it| it.commit.0[0]));
        assert_eq!(shown(&listing), [2]);
        assert_eq!(["0101", "0202"].map(|it| shown(&listing.as_of(it).unwrap())), [[1], [2]]);
        assert!(matches!(listing.as_of("0"), Err(VersionError::Ambiguous(_))));
        assert!(matches!(listing.as_of("04"), Err(VersionError::Unknown(_))));
    }
}
