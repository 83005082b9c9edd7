//! Gives each side of a conflict a name of its own, by a commit.
//!
//! The names depend on the versions alone, so members who do this at once do the same.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::SystemTime;

use lofleet_wire::Digest;

use super::{FolderError, Round};
use crate::disk::marked;
use crate::files::edit::{Batch, Edit, Item, Link};
use crate::files::{Entry, Listing, Name, NameError};

/// Where content that was made at `time` goes when another version keeps its name.
pub(crate) fn conflict_name(name: &Name, time: SystemTime, id: &Digest) -> Result<Name, NameError> {
    let note = format!(" (conflict {} {})", &crate::rfc3339(time)[..10], hex::encode(&id.0[..4]));
    Name::below(name.parent().as_ref(), &marked(name.last_part(), &note))
}

/// The versions of one name that must leave it.
#[derive(Default)]
struct Losers<'a> {
    all: Vec<Digest>,
    /// One for each content that must be kept.
    moved: Vec<&'a Entry>,
}

fn losers<'a>(listing: &'a Listing, name: &Name) -> Losers<'a> {
    let live = Vec::from_iter(listing.live(name).filter(|entry| entry.file().is_some()));
    let has_folder = !live.is_empty() && listing.has_folder(name);
    let may_be_removed = |entry: &&Entry| !entry.replaces.is_empty();
    if live.len() < 2 && !has_folder && !live.iter().any(may_be_removed) {
        return Losers::default();
    }
    let mut fresh = live.clone();
    fresh.retain(|entry| !is_touch_of_removed(listing, entry));
    let rivals = fresh.clone();
    fresh.retain(|entry| !rivals.iter().any(|rival| outdates(listing, rival, entry)));
    if fresh.is_empty() {
        fresh = rivals;
    }
    fresh.sort_by_key(|entry| (entry.time, entry.commit));
    let kept = fresh.last().filter(|_| !has_folder).and_then(|entry| entry.hash());
    let mut moved = BTreeMap::from_iter(fresh.into_iter().map(|entry| (entry.hash(), entry)));
    moved.remove(&kept);
    let all = live.iter().filter(|entry| entry.hash() != kept).map(|entry| entry.commit);
    Losers { all: all.collect(), moved: moved.into_values().collect() }
}

/// The commits that a version replaces, directly or not, and whether the content changed on the way.
pub(super) fn ancestors(listing: &Listing, of: &Entry) -> HashMap<Digest, bool> {
    let mut found = HashMap::from_iter(of.replaces.iter().map(|commit| (*commit, false)));
    for entry in listing.versions(&of.name).iter().rev().filter(|entry| entry.file().is_some()) {
        if let Some(has_changed) = found.get_mut(&entry.commit) {
            *has_changed |= entry.hash() != of.hash();
            let has_changed = *has_changed;
            entry
                .replaces
                .iter()
                .for_each(|commit| *found.entry(*commit).or_default() |= has_changed);
        }
    }
    found
}

/// Whether the author of `rival` had the content of `entry` and replaced it. Then `entry` only repeats
/// it, as `touch` or an equal copy does, and is no side of a conflict. Going back to it on purpose is one.
fn outdates(listing: &Listing, rival: &Entry, entry: &Entry) -> bool {
    if rival.hash() == entry.hash() {
        return false;
    }
    let (theirs, own) = (ancestors(listing, rival), ancestors(listing, entry));
    let mut equals = listing.versions(&entry.name).iter().filter(|it| it.hash() == entry.hash());
    equals.any(|it| theirs.contains_key(&it.commit) && own.get(&it.commit) != Some(&true))
}

/// Whether it only changes the time or the mode of a version that somebody removed meanwhile.
fn is_touch_of_removed(listing: &Listing, entry: &Entry) -> bool {
    let versions = listing.versions(&entry.name);
    let removed = versions.iter().filter(|it| it.item == Item::Removed).flat_map(|it| &it.replaces);
    let removed = HashSet::<_>::from_iter(removed);
    if removed.is_empty() {
        return false;
    }
    let own = ancestors(listing, entry);
    let mut equals = versions.iter().filter(|it| it.hash() == entry.hash());
    equals.any(|it| removed.contains(&it.commit) && own.get(&it.commit) == Some(&false))
}

impl Round<'_> {
    pub(super) async fn resolve_conflicts(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let all = listing.entries().map(|entry| (&entry.name, losers(listing, &entry.name)));
        let due =
            all.filter(|(name, losers)| !losers.all.is_empty() && !self.rules.ignore(name, false));
        let due = Vec::from_iter(due);
        let moved = due.iter().flat_map(|(_, losers)| &losers.moved);
        self.download(&Vec::from_iter(moved.copied())).await?;
        let mut writer = self.repository.main().writer();
        for (name, Losers { all, moved }) in due {
            let places = moved.iter().map(|entry| conflict_name(name, entry.time, &entry.commit));
            let Ok(places) = places.collect::<Result<Vec<_>, _>>() else {
                self.fail(name, "it has two versions, and its name is too long to mark one");
                continue;
            };
            let commit = async {
                let mut batch = Batch::default();
                for (entry, place) in moved.iter().zip(&places) {
                    let copy = Edit::new(place, Vec::new(), entry.item);
                    batch.add(&mut writer, copy.linked(Link::CopyOf(name.to_string()))).await?;
                }
                batch.push(Edit::new(name, all, Item::Removed).linked(Link::Conflict));
                batch.commit(&mut writer).await
            };
            let made = commit.await;
            if self.note_commit(name, made)? {
                self.outcome.conflicts.extend(places.into_iter().map(|it| (name.clone(), it)));
            }
        }
        Ok(())
    }
}
