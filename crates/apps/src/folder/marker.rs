//! The [`Marker`], a file that shows that a folder is the one which its index describes.
//!
//! A disk that is not mounted has none, and a folder from a backup has an earlier generation. Neither
//! is then taken for deletions.

use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use lofleet_client::system::FileExt;
use lofleet_wire::{PubKey, record, text, versioned};

use super::{FolderError, STATE_FOLDER, unusable};
use crate::disk::{self, Access, Audience, Folder};

const FILE: &str = "marker";
const KIND: &str = "folder";
const MAX_BYTES: u64 = 1024;

record! {
    #[derive(Copy)]
    pub(super) struct Mark {
        id: u64,
        generation: u64,
    }
}

versioned! {
    struct Stored {
        repository: PubKey,
        mark: Mark,
    }
}

/// It is locked for as long as this lives.
pub(super) struct Marker {
    file: File,
    /// [`STATE_FOLDER`].
    pub(super) folder: Folder,
    pub(super) mark: Mark,
    repository: PubKey,
    /// Of the synced folder.
    path: PathBuf,
}

impl Mark {
    pub(super) fn follows(&self, earlier: &Self) -> bool {
        self.id == earlier.id && self.generation >= earlier.generation
    }
}

impl Marker {
    /// Gives the synced folder too.
    pub(super) fn open(path: &Path, repository: PubKey) -> Result<(Folder, Self), FolderError> {
        let opened = Folder::open(path).and_then(|top| Ok((top.child(STATE_FOLDER)?, top)));
        let (folder, top) = opened.map_err(absent_or_unusable(path))?;
        let (marker, stored) = Self::lock(folder, Access::Update, path, repository)?;
        match stored.ok_or_else(|| FolderError::Vanished(path.into()))? {
            Stored { repository: found, mark } if found == repository => {
                Ok((top, Self { mark, ..marker }))
            }
            _ => Err(FolderError::OtherRepository(path.into())),
        }
    }

    /// Gives the folder a new mark. With `takes_over`, it may have been another repository's.
    pub(super) fn make(
        top: &Folder,
        path: &Path,
        repository: PubKey,
        takes_over: bool,
    ) -> Result<Self, FolderError> {
        let folder =
            top.make_child(STATE_FOLDER, Audience::Owner).and_then(|_| top.child(STATE_FOLDER));
        let (folder, access) = (folder.map_err(unusable(path))?, Access::UpdateOrMake);
        let (mut marker, stored) = Self::lock(folder, access, path, repository)?;
        if !takes_over && stored.is_some_and(|stored| stored.repository != repository) {
            return Err(FolderError::OtherRepository(path.into()));
        }
        marker.file.set_len(0).map_err(unusable(path))?;
        marker.advance()?;
        // Git would otherwise take the marker back to an older one at each checkout.
        let hide =
            marker.folder.file(".gitignore", access).and_then(|it| it.0.write_all_at(b"*\n", 0));
        hide.map_err(unusable(path))?;
        // Where a folder cannot be flushed, a lost marker is only an error that says what to do.
        let _ = marker.folder.flush().and(top.flush());
        Ok(marker)
    }

    pub(super) fn is_at(path: &Path) -> bool {
        path.join(STATE_FOLDER).join(FILE).exists()
    }

    /// Tells a copy from its original from now on.
    pub(super) fn renew(&mut self) -> Result<(), FolderError> {
        self.mark.id = rand::random();
        self.advance()
    }

    /// It is written in place, which needs no room on the disk.
    pub(super) fn advance(&mut self) -> Result<(), FolderError> {
        self.mark.generation = self.mark.generation.saturating_add(1);
        let line =
            text::encode(KIND, &Stored { repository: self.repository, mark: self.mark }) + "\n";
        let written =
            self.file.write_all_at(line.as_bytes(), 0).and_then(|()| disk::flush_data(&self.file));
        written.map_err(unusable(&self.path))
    }

    /// Notices a folder that is being deleted.
    pub(super) fn check(&self, top: &Folder) -> Result<(), FolderError> {
        let opened = top.child(STATE_FOLDER).and_then(|folder| folder.file(FILE, Access::Read));
        opened.map(drop).map_err(absent_or_unusable(&self.path))
    }

    /// Gives what the file says, unless it is empty or damaged.
    fn lock(
        folder: Folder,
        access: Access,
        path: &Path,
        repository: PubKey,
    ) -> Result<(Self, Option<Stored>), FolderError> {
        let (file, _) = folder.file(FILE, access).map_err(absent_or_unusable(path))?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return Err(FolderError::Busy(path.into()));
        }
        let mut bytes = Vec::new();
        (&file).take(MAX_BYTES).read_to_end(&mut bytes).map_err(unusable(path))?;
        let stored = match text::decode(KIND, &String::from_utf8_lossy(&bytes)) {
            Err(text::TextError::Undecodable(_)) => {
                return Err(FolderError::NewerFormat(path.join(STATE_FOLDER)));
            }
            stored => stored.ok(),
        };
        let mark = Mark { id: rand::random(), generation: 0 };
        Ok((Self { file, folder, mark, repository, path: path.into() }, stored))
    }
}

fn absent_or_unusable(path: &Path) -> impl Fn(io::Error) -> FolderError {
    move |error| match error.kind() {
        io::ErrorKind::NotFound => FolderError::Vanished(path.into()),
        _ => unusable(path)(error),
    }
}
