//! Takes to its new name, by a commit, what was edited or added while somebody else renamed it.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};

use lofleet_client::{Position, WriteError, Writer};
use lofleet_wire::Digest;

use super::{FolderError, Round};
use crate::files::edit::{Batch, Edit, Item, Link};
use crate::files::{Entry, Listing, MAX_RENAMES, Name};

/// They share a commit, unless the content of one is missing.
const MOVES_AT_ONCE: usize = 256;

struct Move<'a> {
    entry: &'a Entry,
    to: Name,
    /// What it replaces there. `None` if it only repeats content that has been replaced.
    replaces: Option<Vec<Digest>>,
}

/// The rename of `name` that took away one of `bases`, or a version that descends from one.
fn rename_of<'a>(listing: &'a Listing, name: &Name, bases: &HashSet<Digest>) -> Option<&'a Entry> {
    let renames = listing.versions(name).iter().filter(|it| it.file_renamed_to().is_some());
    renames
        .filter(|it| !listing.lineage(it).is_disjoint(bases))
        .min_by_key(|it| (it.time, it.commit))
}

/// An edit replaces the renamed file only if its author had that content. Otherwise they conflict.
fn with_file<'a>(listing: &'a Listing, entry: &'a Entry) -> Option<Move<'a>> {
    let lineage = listing.lineage(entry);
    let first = rename_of(listing, &entry.name, &lineage).filter(|_| entry.file().is_some())?;
    let (mut last, mut to) = (first, first.file_renamed_to()?);
    for _ in 0..MAX_RENAMES {
        let Some(next) = rename_of(listing, &to, &HashSet::from([last.commit])) else { break };
        (last, to) = (next, next.file_renamed_to()?);
    }
    let (taken, versions) = (listing.lineage(first), listing.versions(&entry.name));
    let is_parent = |it: &Entry| entry.replaces.contains(&it.commit);
    let was_seen = |it: &&Entry| {
        is_parent(it) || (lineage.contains(&it.commit) && first.replaces.contains(&it.commit))
    };
    let seen = Vec::from_iter(versions.iter().filter(was_seen).filter_map(Entry::hash));
    let mut there =
        listing.versions(&to).iter().filter(|it| it.commit == last.commit && it.origin().is_some());
    let replaces = if there.any(|it| it.hash().is_some_and(|hash| seen.contains(&hash))) {
        Some(vec![last.commit])
    } else {
        let is_repeated =
            |it: &Entry| is_parent(it) && taken.contains(&it.commit) && it.hash() == entry.hash();
        (!versions.iter().any(is_repeated)).then(Vec::new)
    };
    Some(Move { entry, to, replaces })
}

/// Its author knew of no rename that reached this replica after `known`.
fn with_folder<'a>(listing: &Listing, entry: &'a Entry, mut known: Position) -> Option<Move<'a>> {
    let mut to = entry.name.clone();
    for _ in 0..MAX_RENAMES {
        let above = to.ancestors().flat_map(|folder| listing.versions(&folder));
        let renames = above.filter(|it| it.position > known && it.folder_renamed_to().is_some());
        let Some(next) = renames.min_by_key(|it| (it.position, Reverse(&it.name))) else { break };
        (to, known) = (to.moved(&next.name, &next.folder_renamed_to()?)?, next.position);
    }
    (to != entry.name).then(|| Move { entry, to, replaces: Some(Vec::new()) })
}

async fn commit(writer: &mut Writer, moves: &[Move<'_>]) -> Result<(), WriteError> {
    let mut batch = Batch::default();
    for Move { entry, to, replaces } in moves {
        let departure = Edit::new(&entry.name, vec![entry.commit], Item::Removed);
        let departure = departure.linked(Link::To(to.to_string()));
        if let Some(replaces) = replaces {
            let arrival = Edit::new(to, replaces.clone(), entry.item);
            batch.add(writer, arrival.linked(Link::From(entry.name.to_string()))).await?;
        }
        batch.push(departure);
    }
    batch.commit(writer).await.map(drop)
}

impl Round<'_> {
    pub(super) async fn follow_renames(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let anchor = self.index.anchor()?.map(|(position, _)| position);
        let below = listing.renamed().flat_map(|folder| listing.within(folder)).map(|it| &it.name);
        let names = BTreeSet::from_iter(listing.renamed().chain(below));
        let mut moves = Vec::new();
        for entry in names.into_iter().flat_map(|name| listing.live(name)) {
            // What this round committed was made in the folder as the last round had left it.
            let known = anchor.filter(|_| self.committed.contains(&entry.commit));
            let known = known.unwrap_or(entry.position);
            moves.extend(with_file(listing, entry).or_else(|| with_folder(listing, entry, known)));
        }
        moves.retain(|Move { entry, to, .. }| {
            [&entry.name, to].iter().all(|name| !self.rules.ignore(name, entry.file().is_none()))
        });
        self.download(&Vec::from_iter(moves.iter().map(|it| it.entry))).await?;
        let mut writer = self.repository.main().writer();
        for chunk in moves.chunks(MOVES_AT_ONCE) {
            if commit(&mut writer, chunk).await.is_err() {
                for one in chunk.chunks(1) {
                    let outcome = commit(&mut writer, one).await;
                    self.note_commit(&one[0].entry.name, outcome)?;
                }
            }
        }
        Ok(())
    }
}
