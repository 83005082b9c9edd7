//! Writes below a [`Folder`] and nowhere else.
//!
//! Each step is taken from an open folder and refuses links, so no name and no link that lies there,
//! or appears meanwhile, leads outside. A file gets its name only once it is whole and on disk.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::path::Path;

use rand::Rng;
use rustix::fs::{AtFlags, FileType, Mode, OFlags, mkdirat, openat, renameat, statat, unlinkat};
use rustix::io::Errno;

const UNFINISHED_PREFIX: &str = ".lofleet-";
const UNFINISHED_SUFFIX: &str = ".part";
const OPEN_FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// Whether a file is one that a killed `get` left behind.
pub(super) fn is_unfinished(name: &str) -> bool {
    name.starts_with(UNFINISHED_PREFIX) && name.ends_with(UNFINISHED_SUFFIX)
}

pub(super) struct Folder(File);

impl Folder {
    /// Opens or makes a folder that the user named, so links in its path are followed.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        std::fs::create_dir_all(path)?;
        Ok(Self(rustix::fs::open(path, OPEN_FOLDER, Mode::empty())?.into()))
    }

    /// Opens or makes the folders named by `parts`, each within the last.
    pub(super) fn descend<'a>(&self, parts: impl Iterator<Item = &'a str>) -> io::Result<Self> {
        let mut folder = self.0.try_clone()?;
        for part in parts {
            match mkdirat(&folder, part, Mode::from_raw_mode(0o777)) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            folder = match openat(&folder, part, OPEN_FOLDER | OFlags::NOFOLLOW, Mode::empty()) {
                Err(Errno::NOTDIR | Errno::LOOP) => return Err(in_the_way("a file or a link")),
                opened => opened?.into(),
            };
        }
        Ok(Self(folder))
    }

    /// Starts a file that will replace `name`, and keep its permissions.
    pub(super) fn create(
        self,
        name: &OsStr,
        is_executable: bool,
    ) -> io::Result<(Unfinished, File)> {
        let allowed = match statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(old) if FileType::from_raw_mode(old.st_mode).is_file() => old.st_mode & 0o666,
            Ok(_) => return Err(in_the_way("a folder, a link or a device")),
            Err(Errno::NOENT) => 0o666,
            Err(error) => return Err(error.into()),
        };
        let execute = if is_executable { (allowed & 0o444) >> 2 } else { 0 };
        let random = rand::rng().next_u64();
        let temporary = format!("{UNFINISHED_PREFIX}{random:016x}{UNFINISHED_SUFFIX}");
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = openat(&self.0, &temporary, flags, Mode::from_raw_mode(allowed | execute))?;
        Ok((Unfinished { folder: self, temporary, name: name.into() }, file.into()))
    }
}

fn in_the_way(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::AlreadyExists, format!("{what} is in the way"))
}

/// A file under a temporary name, which is removed unless it is finished.
pub(super) struct Unfinished {
    folder: Folder,
    temporary: String,
    name: OsString,
}

impl Unfinished {
    pub(super) fn finish(self, file: &File) -> io::Result<()> {
        file.sync_all()?;
        Ok(renameat(&self.folder.0, &self.temporary, &self.folder.0, &self.name)?)
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        // After `finish` there is nothing to remove.
        let _ = unlinkat(&self.folder.0, &self.temporary, AtFlags::empty());
    }
}
