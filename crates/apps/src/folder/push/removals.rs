//! Commits the going of names: deletions, and the old names of what was renamed.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use lofleet_wire::Digest;

use super::Pending;
use super::renames::Renames;
use crate::files::edit::{Edit, Item, Link};
use crate::files::{Entry, Listing, Name};
use crate::folder::index::Record;
use crate::folder::{FolderError, Round};

impl Round<'_> {
    /// What the index has and the folder lacks, unless it only has to be forgotten.
    pub(super) fn find_gone(&mut self) -> BTreeMap<Name, Record> {
        let is_there = |name, record: &Record| {
            self.scan.found.get(name).is_some_and(|it| it.is_none() == (*record == Record::Folder))
        };
        let gone = self.index.records().iter().filter(|(name, record)| !is_there(*name, record));
        let mut gone = BTreeMap::from_iter(gone.map(|(name, record)| (name.clone(), *record)));
        gone.retain(|name, record| {
            let (is_ignored, is_closed) =
                (self.rules.ignore(name, *record == Record::Folder), self.scan.is_closed(name));
            if is_ignored || (!is_closed && !self.may_write) {
                self.index.set(name, None);
            }
            self.may_write && !is_ignored && !is_closed
        });
        gone
    }

    /// The current versions that the folder had.
    fn seen(&self, listing: &Listing, name: &Name) -> Vec<Digest> {
        let hash = self.index.file(name).map(|known| known.hash);
        listing.live(name).filter(|entry| entry.hash() == hash).map(|entry| entry.commit).collect()
    }

    /// Takes out the renames that the repository has already, as after a round that was cut short.
    pub(super) fn adopt_known_renames(&mut self, listing: &Listing, renames: &mut Renames) {
        renames.files.retain(|to, from| {
            let came_from = |entry: &Entry| {
                listing.arrivals(entry).iter().any(|it| it.renamed_from().as_ref() == Some(from))
            };
            let is_known = self.index.file(to).is_none()
                && self.seen(listing, from).is_empty()
                && listing.live(to).any(came_from);
            if is_known {
                self.index.set(to, self.index.file(from).map(Record::File));
            }
            !is_known
        });
    }

    /// Gives the folders that something has left.
    pub(super) async fn push_deletions(
        &mut self,
        listing: &Listing,
        pending: &mut Pending,
        gone: BTreeMap<Name, Record>,
        renames: &Renames,
    ) -> Result<BTreeSet<Name>, FolderError> {
        let renamed = HashSet::<_>::from_iter(renames.files.values());
        let (mut files, mut folders) = (Vec::new(), Vec::new());
        for (name, record) in gone.into_iter().filter(|(name, _)| !renamed.contains(name)) {
            match record {
                _ if self.seen(listing, &name).is_empty() => self.index.set(&name, None),
                Record::File(_) => files.push(name),
                Record::Folder => folders.push(name),
            }
        }
        let going = self.screen(files, folders)?;
        for name in &going {
            let edit = Edit::new(name, self.seen(listing, name), Item::Removed);
            self.queue(pending, name, edit, None).await?;
        }
        Ok(going.iter().chain(renamed).flat_map(Name::path).collect())
    }

    /// It is in one commit with the edit that was queued last. It names the version that the folder
    /// had even if that has been replaced, so that the replacement follows.
    pub(super) fn push_departure(
        &mut self,
        listing: &Listing,
        pending: &mut Pending,
        from: &Name,
        to: &Name,
    ) {
        let seen = self.seen(listing, from).into_iter();
        let seen = BTreeSet::from_iter(seen.chain(self.index.file(from).map(|known| known.commit)));
        let edit = Edit::new(from, seen.into_iter().collect(), Item::Removed);
        pending.batch.push(edit.linked(Link::To(to.to_string())));
        // A folder may have taken the name.
        pending.records.push((from.clone(), self.scan.found.get(from).map(|_| Record::Folder)));
        self.outcome.committed.renamed += 1;
    }

    /// These come last, since whatever is still in a renamed folder then follows it.
    pub(super) async fn push_folder_renames(
        &mut self,
        pending: &mut Pending,
        renames: &Renames,
    ) -> Result<(), FolderError> {
        for (old, new) in &renames.folders {
            let mut left = self.index.records().range(old.descendants());
            if left.all(|(_, record)| *record == Record::Folder) {
                let edit = Edit::new(old, Vec::new(), Item::Removed);
                pending
                    .batch
                    .add(&mut pending.writer, edit.linked(Link::FolderTo(new.to_string())))
                    .await?;
            }
        }
        self.commit(pending).await
    }
}
