//! Reads and writes below a [`Folder`] and nowhere else.
//!
//! Each step is taken from an open folder and refuses links, so no name and no link that lies there,
//! or appears meanwhile, leads outside. A [`Tree`] finds the places of a repository's names.

mod spelling;
mod tree;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, RenameFlags, Stat};
use rustix::io::Errno;
use rustix::path::Arg;

pub(crate) use self::spelling::{ADAPTED_MARK, adapted, as_some_list_it, marked};
pub(crate) use self::tree::Tree;

const OPEN_FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
/// Opening a pipe would wait for its other end.
const OPEN_FILE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

pub(crate) struct Folder(pub(crate) File);

impl Folder {
    /// Opens a folder that the user named, so links in its path are followed.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(fs::open(Path::new(".").join(path), OPEN_FOLDER, Mode::empty())?.into()))
    }

    pub(crate) fn open_or_make(path: &Path) -> io::Result<Self> {
        std::fs::create_dir_all(path).and_then(|()| Self::open(path))
    }

    pub(crate) fn child(&self, part: &str) -> io::Result<Self> {
        match fs::openat(&self.0, part, OPEN_FOLDER | OFlags::NOFOLLOW, Mode::empty()) {
            Err(Errno::NOTDIR | Errno::LOOP) => Err(in_the_way("a file or a link")),
            opened => Ok(Self(opened?.into())),
        }
    }

    /// Says whether there was nothing of that name.
    pub(crate) fn make_child(&self, part: &str, mode: fs::RawMode) -> io::Result<bool> {
        match fs::mkdirat(&self.0, part, Mode::from_raw_mode(mode)) {
            Err(Errno::EXIST) => Ok(false),
            made => Ok(made.map(|()| true)?),
        }
    }

    /// Of a link, and not of its target.
    pub(crate) fn stat(&self, part: impl Arg) -> io::Result<Option<Stat>> {
        match fs::statat(&self.0, part, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(stat?)),
        }
    }

    /// A bind mount may have its parent's device number.
    pub(crate) fn is_mount_point(&self, part: &str) -> bool {
        #[cfg(target_os = "linux")]
        if let Ok(about) = fs::statx(&self.0, part, AtFlags::SYMLINK_NOFOLLOW, fs::StatxFlags::TYPE)
        {
            return about.stx_attributes.contains(fs::StatxAttributes::MOUNT_ROOT);
        }
        false
    }

    pub(crate) fn list(&self) -> io::Result<Vec<OsString>> {
        let mut parts = Vec::new();
        for entry in Dir::read_from(&self.0)? {
            let part = OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned();
            parts.extend((part != "." && part != "..").then_some(part));
        }
        Ok(parts)
    }

    /// Opens a regular file. `flags` say for what.
    pub(crate) fn file(&self, part: impl Arg, flags: OFlags) -> io::Result<(File, Stat)> {
        let file = fs::openat(&self.0, part, flags | OPEN_FILE, Mode::from_raw_mode(0o600))?;
        let stat = fs::fstat(&file)?;
        if is_file(&stat) { Ok((file.into(), stat)) } else { Err(in_the_way("something else")) }
    }

    /// A new file that takes over the permissions of `old`.
    pub(crate) fn create(
        &self,
        part: &str,
        old: Option<&Stat>,
        is_executable: bool,
    ) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = mode(old.map_or(0o666, |old| old.st_mode), is_executable);
        let file = fs::openat(&self.0, part, flags, mode)?;
        if old.is_some() {
            // The umask is for new files. Some file systems keep no modes.
            let _ = fs::fchmod(&file, mode);
        }
        Ok(file.into())
    }

    pub(crate) fn replace(&self, part: &str, to: &Self, new: impl Arg) -> io::Result<()> {
        Ok(fs::renameat(&self.0, part, &to.0, new)?)
    }

    /// Fails with `AlreadyExists` rather than replace anything.
    pub(crate) fn rename(&self, part: &str, to: &Self, new: &str) -> io::Result<()> {
        match fs::renameat_with(&self.0, part, &to.0, new, RenameFlags::NOREPLACE) {
            // Some file systems cannot do both at once.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => match to.stat(new)? {
                None => self.replace(part, to, new),
                Some(_) => Err(Errno::EXIST.into()),
            },
            renamed => Ok(renamed?),
        }
    }

    pub(crate) fn remove_file(&self, part: impl Arg) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, part, AtFlags::empty())?)
    }

    pub(crate) fn remove_empty_folder(&self, part: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, part, AtFlags::REMOVEDIR)?)
    }
}

/// Whoever may read an executable file may run it.
pub(crate) fn mode(old: fs::RawMode, is_executable: bool) -> Mode {
    Mode::from_raw_mode(old & 0o666 | if is_executable { (old & 0o444) >> 2 } else { 0 })
}

pub(crate) fn is_file(stat: &Stat) -> bool {
    FileType::from_raw_mode(stat.st_mode).is_file()
}

pub(crate) fn in_the_way(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::AlreadyExists, format!("{what} is in the way"))
}
