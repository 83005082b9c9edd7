//! What a [`Listing`] knows of the past: its log, its earlier states, and the names that files had.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::time::SystemTime;

use lofleet_client::Position;
use lofleet_wire::Digest;

use super::Listing;
use crate::files::edit::Item;
use crate::files::{Entry, Name};

/// The most renames of one file that are traced at a time.
pub(crate) const MAX_RENAMES: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum VersionError {
    #[error("there is no version {0:?}; `lofleet log` shows those that no compaction has dropped")]
    Unknown(String),
    #[error("several versions start with {0:?}; give more of it")]
    Ambiguous(String),
}

impl Listing {
    /// The listing as it was when the commit whose id starts with `version` had just arrived.
    pub fn as_of(&self, version: &str) -> Result<Self, VersionError> {
        let (start, mut past) = (version.trim().to_ascii_lowercase(), Self::default());
        let commits = BTreeSet::from_iter(self.all().map(|entry| (entry.position, entry.commit)));
        let mut found = commits.into_iter().filter(|it| it.1.to_string().starts_with(&start));
        let (position, _) = found.next().ok_or_else(|| VersionError::Unknown(version.into()))?;
        if found.next().is_some() {
            return Err(VersionError::Ambiguous(version.into()));
        }
        for mut entry in self.all().filter(|entry| entry.position <= position).cloned() {
            if entry.position == position && entry.item != Item::Removed {
                entry.replaces = past.current_commits(&entry.name);
            }
            past.add(entry);
        }
        Ok(past)
    }

    /// The listing of the changes that were made before `time`, by their authors' clocks.
    pub fn before(&self, time: SystemTime) -> Self {
        let mut past = Self::default();
        self.all().filter(|entry| entry.time < time).for_each(|entry| past.add(entry.clone()));
        past
    }

    /// Every version and removal, or those of one file or folder under each name that it had, the
    /// latest to arrive first. A rename is listed once.
    pub fn log(&self, of: Option<&Name>) -> Vec<&Entry> {
        let is_wanted = |name: &&Name| of.is_none_or(|of| name.is_at_or_within(of));
        let wanted = self.names.keys().filter(is_wanted);
        let mut unvisited = Vec::from_iter(wanted.map(|it| (it.clone(), Position(u64::MAX))));
        let mut ends = BTreeMap::from_iter(unvisited.clone());
        let until =
            |name: &Name, end| self.versions(name).iter().filter(move |it| it.position <= end);
        while let Some((name, end)) = unvisited.pop() {
            for (origin, end) in
                until(&name, end).filter_map(|it| Some((it.origin()?, it.position)))
            {
                if ends.get(&origin).is_none_or(|known| *known < end) {
                    ends.insert(origin.clone(), end);
                    unvisited.push((origin, end));
                }
            }
        }
        let mut log = Vec::from_iter(ends.iter().flat_map(|(name, end)| until(name, *end)));
        let arrivals = log.iter().filter_map(|it| Some((it.commit, it.renamed_from()?)));
        let arrivals = HashSet::<_>::from_iter(arrivals);
        log.retain(|it| {
            it.renamed_to().is_none() || !arrivals.contains(&(it.commit, it.name.clone()))
        });
        log.sort_by_key(|entry| std::cmp::Reverse(entry.position));
        log
    }

    /// What the file or folder `name` was called in `past`, if it was there.
    pub fn name_in(&self, past: &Self, name: &Name) -> Option<Name> {
        let (mut unvisited, mut seen) = (VecDeque::from([name.clone()]), HashSet::new());
        while let Some(name) = unvisited.pop_front().filter(|_| seen.len() <= MAX_RENAMES) {
            if past.select(&name).is_some() {
                return Some(name);
            }
            let files = self.versions(&name).iter().rev().filter_map(Entry::origin);
            let renames = self.renamed().flat_map(|old| self.versions(old));
            let folders = renames.filter(|it| it.folder_renamed_to().as_ref() == Some(&name));
            let former = files.chain(folders.map(|it| it.name.clone()));
            unvisited.extend(former.filter(|it| seen.insert(it.clone())));
        }
        None
    }

    /// The versions of its name that `of` descends from, back to those that came from another name.
    pub(crate) fn lineage(&self, of: &Entry) -> HashSet<Digest> {
        let mut found = HashSet::from_iter(of.replaces.iter().copied());
        for entry in self.versions(&of.name).iter().rev() {
            if entry.file().is_some() && entry.origin().is_none() && found.contains(&entry.commit) {
                found.extend(&entry.replaces);
            }
        }
        found
    }

    /// The versions by which a file came from one name to the next, the nearest first.
    pub(crate) fn arrivals<'a>(&'a self, of: &'a Entry) -> Vec<&'a Entry> {
        let (mut found, mut unvisited) = (Vec::new(), VecDeque::from([of]));
        while let Some(next) = unvisited.pop_front().filter(|_| found.len() < MAX_RENAMES) {
            let lineage = self.lineage(next);
            let earlier = self.versions(&next.name).iter().rev();
            for arrival in
                [next].into_iter().chain(earlier.filter(|it| lineage.contains(&it.commit)))
            {
                let Some(origin) = arrival.origin() else { continue };
                let is_departure =
                    |it: &&Entry| it.commit == arrival.commit && it.item == Item::Removed;
                unvisited.extend(self.versions(&origin).iter().find(is_departure));
                found.push(arrival);
            }
        }
        found
    }

    /// Whether `past` ends within the changes that an owner vouched for, as a compaction does.
    pub(crate) fn may_lack_history_of(&self, past: &Self) -> bool {
        past.all().all(|entry| self.is_retained(entry))
    }

    /// Whether an owner vouched for this version, as a compaction does.
    pub(crate) fn is_retained(&self, entry: &Entry) -> bool {
        self.retained.contains(&(entry.author, entry.commit))
    }

    /// Whether such a version is later than `past`. A name that `past` lacks may then have been there.
    pub(crate) fn was_compacted_after(&self, past: &Self) -> bool {
        let is_later =
            |it: &Entry| !past.versions(&it.name).iter().any(|old| old.commit == it.commit);
        self.all().any(|entry| self.is_retained(entry) && is_later(entry))
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Entry> {
        self.names.values().flat_map(|versions| &versions.all)
    }
}
