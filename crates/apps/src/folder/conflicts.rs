//! Gives each side of a conflict a name of its own, by a commit.
//!
//! The names depend on the versions alone, so members who do this at once do the same.

use std::collections::{BTreeMap, HashSet};
use std::time::SystemTime;

use lofleet_client::WriteError;
use lofleet_wire::Digest;

use super::{FolderError, Round};
use crate::disk::marked;
use crate::files::edit::{Batch, Edit, Item};
use crate::files::{Entry, Listing, Name, NameError};

/// Where content that was made at `time` goes when another version keeps its name.
pub(super) fn conflict_name(name: &Name, time: SystemTime, id: &Digest) -> Result<Name, NameError> {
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
    if live.len() < 2 && !has_folder {
        return Losers::default();
    }
    let outdated =
        HashSet::<_>::from_iter(live.iter().flat_map(|it| replaced_contents(listing, it)));
    let mut fresh = live.clone();
    fresh.retain(|entry| !outdated.contains(&entry.hash()));
    if fresh.is_empty() {
        fresh.clone_from(&live);
    }
    fresh.sort_by_key(|entry| (entry.time, entry.commit));
    let kept = fresh.last().filter(|_| !has_folder).and_then(|entry| entry.hash());
    let mut moved = BTreeMap::from_iter(fresh.into_iter().map(|entry| (entry.hash(), entry)));
    moved.remove(&kept);
    let all = live.iter().filter(|entry| entry.hash() != kept).map(|entry| entry.commit);
    Losers { all: all.collect(), moved: moved.into_values().collect() }
}

/// The other contents that a version descends from. Somebody had each and replaced it, so a version
/// that only repeats one, as `touch` makes it, is no side of a conflict.
fn replaced_contents(listing: &Listing, of: &Entry) -> Vec<Option<Digest>> {
    let (mut ancestors, mut contents) = (HashSet::<_>::from_iter(&of.replaces), Vec::new());
    for entry in listing.versions(&of.name).iter().rev() {
        if entry.file().is_some() && ancestors.contains(&entry.commit) {
            ancestors.extend(&entry.replaces);
            contents.extend((entry.hash() != of.hash()).then(|| entry.hash()));
        }
    }
    contents
}

impl Round<'_> {
    pub(super) async fn resolve_conflicts(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let all = listing.entries().map(|entry| (&entry.name, losers(listing, &entry.name)));
        let due =
            all.filter(|(name, losers)| !losers.all.is_empty() && !self.rules.ignore(name, false));
        let due = Vec::from_iter(due);
        let moved = due.iter().flat_map(|(_, losers)| &losers.moved);
        self.download(&Vec::from_iter(moved.filter_map(|entry| entry.content()))).await?;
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
                    batch.add(&mut writer, Edit::new(place, Vec::new(), entry.item)).await?;
                }
                batch.add(&mut writer, Edit::new(name, all, Item::Removed)).await?;
                batch.commit(&mut writer).await
            };
            match commit.await {
                Ok(_) => {
                    self.outcome.conflicts.extend(places.into_iter().map(|it| (name.clone(), it)))
                }
                Err(WriteError::MissingBlock(_)) => self.outcome.waiting += 1,
                Err(error @ WriteError::TooLarge(_)) => self.fail(name, crate::describe(&error)),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}
