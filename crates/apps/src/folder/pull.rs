//! Brings the folder to what the repository has.
//!
//! A file is looked at again just before it is replaced or removed, and goes only if its content is a
//! version that somebody has replaced. A new one replaces nothing.

mod litter;
mod moves;
mod sources;
mod write;

use std::collections::HashSet;
use std::io;
use std::time::SystemTime;

use lofleet_client::{Stage, SyncError};
use lofleet_wire::Digest;

use super::conflicts::conflict_name;
use super::index::{Known, Record};
use super::stamp::{self, Stamp};
use super::{FolderError, Round, unusable};
use crate::disk::ADAPTED_MARK;
use crate::files::edit::FileItem;
use crate::files::{Entry, Listing, NO_ROOM, Name};

/// From this many changes on, the disk is flushed as a whole.
const MANY_WRITES: usize = 32;

impl Round<'_> {
    pub(super) async fn pull(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let inherited = self.move_renamed(listing);
        self.save_after_writes()?;
        let (mut folders, mut touched, mut files) = (Vec::new(), Vec::new(), Vec::new());
        for entry in listing.entries() {
            let (name, known) = (&entry.name, self.index.file(&entry.name));
            let file = entry.file().filter(|_| !listing.has_folder(name));
            let same = known.filter(|known| Some(known.hash) == entry.hash());
            let is_in_step = match (file, same) {
                (None, _) => self.index.records().get(name) == Some(&Record::Folder),
                (Some(file), Some(known)) => {
                    known.commit == entry.commit && has_attributes(&known, file)
                }
                (Some(_), None) => false,
            };
            match (file, same) {
                _ if is_in_step || self.scan.held.contains(name) => {}
                _ if self.rules.ignore(name, file.is_none()) => {}
                _ if self.scan.is_closed(name) => self.note_closed(name),
                (None, _) => folders.push(name),
                (Some(file), Some(known)) => touched.push((entry, file, known)),
                (Some(file), None) => files.push((entry, file)),
            }
        }
        let left_out = self.download(&Vec::from_iter(files.iter().map(|it| it.0))).await?;
        files.retain(|(_, file)| !left_out.contains(&file.content.id()));
        self.remove_what_is_gone(listing)?;
        self.restore_spellings();
        self.tree.expect_many_writes(folders.len() + files.len() >= MANY_WRITES);
        for name in folders {
            match self.tree.make(Some(name)) {
                Ok(_) => name.path().for_each(|it| self.index.set(&it, Some(Record::Folder))),
                Err(error) => self.fail(name, error),
            }
        }
        for (entry, file, known) in touched {
            let outcome = self.set_attributes(entry, file, known);
            self.note(&entry.name, outcome);
        }
        self.save_after_writes()?;
        let total_bytes = files.iter().map(|it| it.1.content.length()).fold(0, u64::saturating_add);
        let meter = self.repository.client().progress().start(Stage::Writing, Some(total_bytes));
        self.write_files(listing, &files, &inherited, &meter).await
    }

    fn is_left_alone(&self, name: &Name, is_folder: bool) -> bool {
        self.rules.ignore(name, is_folder)
            || self.scan.is_closed(name)
            || self.scan.held.contains(name)
    }

    /// Reports the versions that the home has no room for, and gives the ids of their content. Whatever
    /// else does not arrive is found missing when it is read.
    pub(super) async fn download(
        &mut self,
        versions: &[&Entry],
    ) -> Result<HashSet<Digest>, FolderError> {
        let files = Vec::from_iter(versions.iter().filter_map(|entry| entry.content()));
        let left_out = match self.repository.download_what_fits(&files).await {
            Ok((_, left_out)) => left_out,
            Err(error) if error.is_temporary() || matches!(error, SyncError::NoBroker) => {
                HashSet::new()
            }
            Err(error) => return Err(error.into()),
        };
        for entry in versions {
            if entry.content().is_some_and(|it| left_out.contains(&it.id()))
                && self.scan.without_room.insert(entry.name.clone())
            {
                self.fail(&entry.name, NO_ROOM);
            }
        }
        Ok(left_out)
    }

    fn save_after_writes(&mut self) -> Result<(), FolderError> {
        self.tree.barrier().map_err(unusable(self.path))?;
        self.save_index()
    }

    /// What is closed for a reason that passes has been counted already.
    fn note_closed(&mut self, name: &Name) {
        if name.path().any(|it| self.scan.excluded.contains(&it)) {
            self.fail(name, "something that is not synced is in its way");
        }
    }

    /// `false` means that the folder changed under the round.
    fn note(&mut self, name: &Name, outcome: io::Result<bool>) {
        match outcome {
            Ok(true) => {}
            Err(error) if error.kind() != io::ErrorKind::NotFound => self.fail(name, error),
            Ok(false) | Err(_) => self.outcome.unsettled.push(name.clone()),
        }
    }

    fn remove_what_is_gone(&mut self, listing: &Listing) -> Result<(), FolderError> {
        let is_gone = |name: &Name, record: &Record| match record {
            Record::File(_) => !listing.is_file(name) || listing.has_folder(name),
            Record::Folder => !listing.has_folder(name),
        };
        // A folder comes after what it holds.
        let gone = self.index.records().iter().rev();
        let gone =
            gone.filter(|(name, record)| is_gone(name, record) && !self.scan.is_closed(name));
        let gone = gone.filter(|(name, _)| !self.scan.held.contains(name));
        let gone = Vec::from_iter(gone.map(|(name, record)| (name.clone(), *record)));
        self.tree.expect_many_writes(gone.len() >= MANY_WRITES);
        for (name, record) in gone {
            let outcome = match record {
                Record::File(_)
                    if self.scan.uncommitted.contains(&name) && !listing.has_folder(&name) =>
                {
                    self.index.set(&name, None);
                    Ok(true)
                }
                Record::File(_) => self.remove_file(listing, &name),
                Record::Folder => self.remove_folder(&name),
            };
            self.note(&name, outcome);
        }
        self.save_after_writes()
    }

    fn remove_file(&mut self, listing: &Listing, name: &Name) -> io::Result<bool> {
        let folder = self.tree.open(name.parent().as_ref())?;
        match self.make_way(listing, name)? {
            Way::Changed => return Ok(false),
            Way::Replace => {
                folder.remove_file(self.tree.part(name))?;
                self.outcome.written.removed += 1;
            }
            Way::Free => {}
        }
        self.tree.flush_folder(&folder)?;
        self.tree.forget(name);
        self.index.set(name, None);
        Ok(true)
    }

    /// One that holds more than litter stays, and stays in the index, or it would be new.
    fn remove_folder(&mut self, name: &Name) -> io::Result<bool> {
        self.clear_litter(name)?;
        let folder = self.tree.open(name.parent().as_ref())?;
        match folder.remove_empty_folder(&self.tree.part(name)) {
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => return Ok(true),
            removed => removed?,
        }
        self.tree.flush_folder(&folder)?;
        self.tree.forget(name);
        self.scan.found.remove(name);
        self.index.set(name, None);
        Ok(true)
    }

    /// Gives an adapted name its own spelling once its twin has gone.
    fn restore_spellings(&mut self) {
        let all = self.tree.spellings.iter();
        let adapted =
            all.filter(|(name, part)| part.contains(ADAPTED_MARK) && name.last_part() != *part);
        for (name, part) in Vec::from_iter(adapted.map(|(name, part)| (name.clone(), part.clone())))
        {
            let opened = self.tree.open(name.parent().as_ref());
            if opened.is_ok_and(|folder| folder.rename(&part, &folder, name.last_part()).is_ok()) {
                self.tree.forget(&name);
                self.tree.adapted.retain(|(adapted, _)| *adapted != name);
            }
        }
    }

    /// Looks at a file again. Content that nobody has replaced is moved aside.
    fn make_way(&mut self, listing: &Listing, name: &Name) -> io::Result<Way> {
        let aside = match self.index.file(name) {
            _ if self.scan.uncommitted.contains(name) => {
                (SystemTime::now(), Digest(rand::random()))
            }
            None => return Ok(Way::Free),
            Some(known) if self.open_unchanged(name, &known)?.is_none() => return Ok(Way::Changed),
            Some(known) => {
                match listing.live(name).find(|entry| entry.hash() == Some(known.hash)) {
                    Some(entry) => (entry.time, entry.commit),
                    // A queued change is set aside when its author loses the right to write.
                    None if known.is_own && !self.may_write => (SystemTime::now(), known.commit),
                    None => return Ok(Way::Replace),
                }
            }
        };
        let aside = conflict_name(name, aside.0, &aside.1).map_err(io::Error::other)?;
        let (folder, part) = (self.tree.open(name.parent().as_ref())?, self.tree.part(name));
        self.tree.place(&folder, &aside, |new| folder.rename(&part, &folder, new))?;
        self.index.set(name, None);
        self.outcome.conflicts.push((name.clone(), aside));
        Ok(Way::Free)
    }

    /// `None` if it no longer has the content that the index knows.
    fn open_unchanged(&mut self, name: &Name, known: &Known) -> io::Result<Option<std::fs::File>> {
        let (file, stamp) = self.open_file(name)?;
        let is_same =
            known.stamp.vouches_for(&stamp) || stamp::hash(&file, &stamp)? == Some(known.hash);
        Ok(is_same.then_some(file))
    }

    fn set_attributes(
        &mut self,
        entry: &Entry,
        item: &FileItem,
        mut known: Known,
    ) -> io::Result<bool> {
        if self.scan.uncommitted.contains(&entry.name) {
            return Ok(true);
        }
        if !has_attributes(&known, item) {
            let Some(file) = self.open_unchanged(&entry.name, &known)? else { return Ok(false) };
            let folder = self.tree.open(entry.name.parent().as_ref())?;
            let part = self.tree.part(&entry.name);
            folder.set_attributes(&part, &file, item.modified(), item.is_executable)?;
            // Setting the time would hide a write that came just before.
            known.stamp = Stamp { is_recent: true, ..Stamp::of_file(&file)? };
        }
        let FileItem { is_executable, modified_unix_nanos, .. } = *item;
        let known = Known { commit: entry.commit, is_executable, modified_unix_nanos, ..known };
        self.index.set(&entry.name, Some(Record::File(known)));
        Ok(true)
    }
}

/// What is at a name whose version must go.
enum Way {
    /// Nothing that the index knows of.
    Free,
    Replace,
    Changed,
}

fn has_attributes(known: &Known, item: &FileItem) -> bool {
    (known.is_executable, known.modified_unix_nanos)
        == (item.is_executable, item.modified_unix_nanos)
}
