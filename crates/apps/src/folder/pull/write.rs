//! Writes files into the state folder, flushes them together, and then gives them their names.

use std::collections::HashMap;
use std::fs::File;
use std::io;

use lofleet_client::{Meter, ReadError};

use super::Way;
use crate::disk::{self, Audience, Folder, Permissions, in_the_way};
use crate::files::edit::FileItem;
use crate::files::{Content, Entry, Listing, Name, unfinished_name};
use crate::folder::index::Known;
use crate::folder::stamp::Stamp;
use crate::folder::{FolderError, Round, unusable};

const STAGING_FOLDER: &str = "incoming";
/// A batch ends at either bound.
const MAX_BATCH_FILES: usize = 2048;
const MAX_BATCH_BYTES: u64 = 64 * 1024 * 1024;

/// A whole file in the staging folder.
struct Staged<'a> {
    entry: &'a Entry,
    item: &'a FileItem,
    part: String,
    stamp: Stamp,
}

enum Unstaged {
    Content(ReadError),
    Disk(io::Error),
}

impl From<io::Error> for Unstaged {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

impl Round<'_> {
    pub(super) async fn write_files(
        &mut self,
        listing: &Listing,
        files: &[(&Entry, &FileItem)],
        inherited: &HashMap<Name, Permissions>,
        meter: &Meter,
    ) -> Result<(), FolderError> {
        let Some(staging) = self.empty_staging(!files.is_empty()).map_err(unusable(self.path))?
        else {
            return Ok(());
        };
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for (number, &(entry, item)) in files.iter().enumerate() {
            let part = number.to_string();
            let (name, inherited) = (&entry.name, inherited.get(&entry.name));
            match self.stage((&staging, &part), name, item, inherited, meter).await {
                Ok(stamp) => {
                    bytes += stamp.bytes;
                    batch.push(Staged { entry, item, part, stamp });
                }
                Err(problem) => {
                    let _ = staging.remove_file(&part);
                    match problem {
                        Unstaged::Content(ReadError::Storage(error)) => return Err(error.into()),
                        Unstaged::Content(ReadError::NotDownloaded) => self.outcome.waiting += 1,
                        Unstaged::Content(ReadError::Expired) => {}
                        Unstaged::Content(error) => self.fail(&entry.name, crate::describe(&error)),
                        Unstaged::Disk(error) => self.fail(&entry.name, error),
                    }
                }
            }
            if batch.len() == MAX_BATCH_FILES
                || bytes >= MAX_BATCH_BYTES
                || number + 1 == files.len()
            {
                self.tree.barrier().map_err(unusable(self.path))?;
                for staged in batch.drain(..) {
                    let outcome = self.place(listing, &staging, &staged);
                    if !matches!(outcome, Ok(true)) {
                        let _ = staging.remove_file(&staged.part);
                    }
                    self.note(&staged.entry.name, outcome);
                }
                self.save_after_writes()?;
                bytes = 0;
            }
        }
        Ok(())
    }

    /// Removes what a killed round left there, and gives the folder if it is needed.
    fn empty_staging(&self, is_needed: bool) -> io::Result<Option<Folder>> {
        if is_needed {
            self.marker.folder.make_child(STAGING_FOLDER, Audience::Owner)?;
        }
        let staging = match self.marker.folder.child(STAGING_FOLDER) {
            Err(_) if !is_needed => return Ok(None),
            opened => opened?,
        };
        staging.list()?.iter().try_for_each(|part| staging.remove_file(part))?;
        Ok(Some(staging))
    }

    async fn stage(
        &mut self,
        place: (&Folder, &str),
        name: &Name,
        item: &FileItem,
        inherited: Option<&Permissions>,
        meter: &Meter,
    ) -> Result<Stamp, Unstaged> {
        let mut content = Content::new(self.repository, item);
        let mut next = content.next().await.map_err(Unstaged::Content)?;
        let file = self.create(place, name, inherited, item.is_executable)?;
        while let Some(bytes) = next {
            disk::append(&file, &bytes)?;
            meter.advance(bytes.len() as u64);
            next = content.next().await.map_err(Unstaged::Content)?;
        }
        // Some file systems keep no times, and the content matters more.
        let _ = file.set_modified(item.modified());
        self.tree.flush(&file)?;
        Ok(Stamp::of_file(&file)?)
    }

    /// An empty file in the staging folder, with the permissions that a local write would leave.
    fn create(
        &mut self,
        (staging, part): (&Folder, &str),
        name: &Name,
        inherited: Option<&Permissions>,
        is_executable: bool,
    ) -> io::Result<File> {
        let own = if self.scan.is_file(name) || self.index.file(name).is_some() {
            self.permissions(name)
        } else {
            None
        };
        let mut permissions = inherited.cloned().or(own.clone());
        if let (Some(permissions), Some(own), Some(_)) = (&mut permissions, &own, inherited) {
            permissions.narrow_to(own);
        }
        if permissions.is_some() {
            return staging.create(part, permissions.as_ref(), is_executable);
        }
        // Only its own folder can give a new file its group and its access list.
        let (folder, first) = (self.tree.make(name.parent().as_ref())?, unfinished_name());
        let file = folder.create(&first, None, is_executable)?;
        folder.replace(&first, staging, part).inspect_err(|_| drop(folder.remove_file(&first)))?;
        Ok(file)
    }

    /// `false` means that the folder changed under the round.
    fn place(&mut self, listing: &Listing, staging: &Folder, staged: &Staged) -> io::Result<bool> {
        let (Entry { name, commit, .. }, item) = (staged.entry, staged.item);
        let folder = self.tree.make(name.parent().as_ref())?;
        let part = match self.make_way(listing, name)? {
            Way::Changed => return Ok(false),
            Way::Replace => {
                let part = self.tree.part(name);
                staging.replace(&staged.part, &folder, &part).map(|()| part)?
            }
            Way::Free if self.scan.found.get(name) == Some(&None) => {
                return Err(in_the_way("a folder that holds something which is not synced"));
            }
            Way::Free => {
                match self.tree.place(&folder, name, |it| staging.rename(&staged.part, &folder, it))
                {
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok(false),
                    placed => placed?.1,
                }
            }
        };
        self.tree.flush_folder(&folder)?;
        // A rename changes these two. The rest must not hide a write that has come since.
        let Stamp { inode, changed_unix_nanos, .. } =
            folder.stat(&part)?.map_or(staged.stamp, |it| Stamp::of(&it));
        let stamp = Stamp { inode, changed_unix_nanos, ..staged.stamp };
        let FileItem { hash, is_executable, modified_unix_nanos, .. } = *item;
        let known = Known {
            commit: *commit,
            hash,
            is_executable,
            modified_unix_nanos,
            is_own: false,
            stamp,
        };
        self.index.set_file(name, known);
        self.outcome.written.files += 1;
        self.outcome.written.bytes += stamp.bytes;
        Ok(true)
    }
}
