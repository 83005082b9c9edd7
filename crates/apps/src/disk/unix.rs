//! A [`Folder`] on Unix, where each step is a call that starts from the folder's descriptor.

#[path = "unix/permissions.rs"]
mod permissions;

use std::ffi::{OsStr, OsString};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

pub(crate) use self::permissions::Permissions;
use self::permissions::file_mode;
use super::{Access, Audience, Identity, Kind, Stat, in_the_way};

const OPEN_FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);
/// Opening a pipe would wait for its other end.
const OPEN_FILE: OFlags = OFlags::NOFOLLOW.union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);

pub(crate) struct Folder(pub(super) File);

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
    pub(crate) fn make_child(&self, part: &str, audience: Audience) -> io::Result<bool> {
        let mode = match audience {
            Audience::Owner => 0o700,
            Audience::Usual => 0o777,
        };
        match fs::mkdirat(&self.0, part, Mode::from_raw_mode(mode)) {
            Err(Errno::EXIST) => Ok(false),
            made => Ok(made.map(|()| true)?),
        }
    }

    /// The same, for a folder that takes over the permissions of another.
    pub(crate) fn make_child_like(&self, part: &str, old: &Permissions) -> io::Result<bool> {
        let is_new = self.make_child(part, Audience::Owner)?;
        if is_new {
            old.give_to_folder(&self.child(part)?.0);
        }
        Ok(is_new)
    }

    /// `None` unless there is a file or a folder of that name.
    pub(crate) fn permissions(&self, part: impl AsRef<OsStr>) -> io::Result<Option<Permissions>> {
        let stat = match fs::statat(&self.0, part.as_ref(), AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => return Ok(None),
            stat => stat?,
        };
        Ok(matches!(Stat::of(&stat).kind, Kind::File | Kind::Folder).then(|| {
            let opened = fs::openat(&self.0, part.as_ref(), OPEN_FILE, Mode::empty());
            Permissions::of(&stat, opened.ok().map(File::from).as_ref())
        }))
    }

    pub(crate) fn own_stat(&self) -> io::Result<Stat> {
        Stat::of_file(&self.0)
    }

    /// Of a link, and not of its target.
    pub(crate) fn stat(&self, part: impl AsRef<OsStr>) -> io::Result<Option<Stat>> {
        match fs::statat(&self.0, part.as_ref(), AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(Stat::of(&stat?))),
        }
    }

    /// A bind mount may have its parent's device number.
    #[cfg(target_os = "linux")]
    pub(crate) fn is_mount_point(&self, part: &str) -> bool {
        fs::statx(&self.0, part, AtFlags::SYMLINK_NOFOLLOW, fs::StatxFlags::TYPE)
            .is_ok_and(|about| about.stx_attributes.contains(fs::StatxAttributes::MOUNT_ROOT))
    }

    /// Each mount has a device number of its own.
    #[cfg(not(target_os = "linux"))]
    pub(crate) fn is_mount_point(&self, part: &str) -> bool {
        matches!((self.stat(part), self.own_stat()),
            (Ok(Some(child)), Ok(own)) if child.identity.device != own.identity.device)
    }

    pub(crate) fn list(&self) -> io::Result<Vec<OsString>> {
        let mut parts = Vec::new();
        for entry in Dir::read_from(&self.0)? {
            let part = OsStr::from_bytes(entry?.file_name().to_bytes()).to_owned();
            parts.extend((part != "." && part != "..").then_some(part));
        }
        Ok(parts)
    }

    /// Opens a regular file.
    pub(crate) fn file(&self, part: impl AsRef<OsStr>, access: Access) -> io::Result<(File, Stat)> {
        let flags = match access {
            Access::Read => OFlags::RDONLY,
            Access::Update => OFlags::RDWR,
            Access::UpdateOrMake => OFlags::RDWR | OFlags::CREATE,
        };
        self.open_file(part.as_ref(), flags)
    }

    /// Opens a regular file for reading, and takes it from everyone but its owner.
    pub(crate) fn secret(&self, part: &str) -> io::Result<File> {
        let (file, _) = self.file(part, Access::Read)?;
        if file.metadata()?.mode() & 0o077 != 0 {
            fs::fchmod(&file, Mode::from_raw_mode(0o600))?;
        }
        Ok(file)
    }

    /// An empty file for its owner alone.
    pub(crate) fn create_secret(&self, part: &str) -> io::Result<File> {
        Ok(self.open_file(part.as_ref(), OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC)?.0)
    }

    /// A new file that takes over the permissions of `old`.
    pub(crate) fn create(
        &self,
        part: &str,
        old: Option<&Permissions>,
        is_executable: bool,
    ) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        // Whoever opens it now could read it later, whatever its permissions are by then.
        let mode = file_mode(if old.is_some() { 0o600 } else { 0o666 }, is_executable);
        let file = fs::openat(&self.0, part, flags, mode)?.into();
        old.inspect(|old| old.give_to_file(&file, is_executable));
        Ok(file)
    }

    /// Sets what the file system can keep of these. `file` is `_part`, open for reading.
    pub(crate) fn set_attributes(
        &self,
        _part: &str,
        file: &File,
        modified: SystemTime,
        is_executable: bool,
    ) -> io::Result<()> {
        let _ = file.set_modified(modified);
        let _ = fs::fchmod(file, file_mode(fs::fstat(file)?.st_mode, is_executable));
        Ok(())
    }

    pub(crate) fn replace(&self, part: &str, to: &Self, new: impl AsRef<OsStr>) -> io::Result<()> {
        Ok(fs::renameat(&self.0, part, &to.0, new.as_ref())?)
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

    pub(crate) fn remove_file(&self, part: impl AsRef<OsStr>) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, part.as_ref(), AtFlags::empty())?)
    }

    pub(crate) fn remove_empty_folder(&self, part: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, part, AtFlags::REMOVEDIR)?)
    }

    /// Its names then survive a power cut, where the file system can flush a folder.
    pub(crate) fn flush(&self) -> io::Result<()> {
        match flush(&self.0) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => Ok(()),
            flushed => flushed,
        }
    }

    fn open_file(&self, part: &OsStr, flags: OFlags) -> io::Result<(File, Stat)> {
        let file = fs::openat(&self.0, part, flags | OPEN_FILE, Mode::from_raw_mode(0o600))?.into();
        let stat = Stat::of_file(&file)?;
        if stat.kind == Kind::File { Ok((file, stat)) } else { Err(in_the_way("something else")) }
    }
}

impl Stat {
    pub(crate) fn of_file(file: &File) -> io::Result<Self> {
        Ok(Self::of(&fs::fstat(file)?))
    }

    // The fields' types differ between systems.
    #[allow(clippy::unnecessary_cast)]
    fn of(stat: &fs::Stat) -> Self {
        Self {
            kind: match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => Kind::File,
                FileType::Directory => Kind::Folder,
                FileType::Symlink => Kind::Link,
                _ => Kind::Other,
            },
            identity: Identity { device: stat.st_dev as u64, inode: stat.st_ino as u64 },
            bytes: stat.st_size as u64,
            modified_unix_nanos: nanos(stat.st_mtime as i64, stat.st_mtime_nsec as i64),
            changed_unix_nanos: nanos(stat.st_ctime as i64, stat.st_ctime_nsec as i64),
            is_executable: stat.st_mode & 0o100 != 0,
        }
    }
}

pub(crate) fn flush(file: &File) -> io::Result<()> {
    file.sync_all().or_else(|error| flush_plainly(file, error))
}

pub(crate) fn flush_data(file: &File) -> io::Result<()> {
    file.sync_data().or_else(|error| flush_plainly(file, error))
}

/// On macOS, Rust flushes with `F_FULLFSYNC`, which network shares refuse.
fn flush_plainly(file: &File, error: io::Error) -> io::Result<()> {
    match Errno::from_io_error(&error) {
        Some(Errno::NOTSUP | Errno::NOTTY | Errno::INVAL) if cfg!(target_os = "macos") => {
            Ok(fs::fsync(file)?)
        }
        _ => Err(error),
    }
}

pub(crate) fn is_executable(metadata: &Metadata) -> bool {
    metadata.mode() & 0o100 != 0
}

pub(crate) fn modified_unix_nanos(metadata: &Metadata) -> i64 {
    nanos(metadata.mtime(), metadata.mtime_nsec())
}

/// File systems differ in how they refuse a name. FUSE drivers of exFAT and NTFS say `NOENT`.
pub(super) fn is_unusable(error: &io::Error) -> bool {
    let refusals = [Errno::INVAL, Errno::ILSEQ, Errno::NAMETOOLONG, Errno::NOENT];
    Errno::from_io_error(error).is_some_and(|errno| refusals.contains(&errno))
}

fn nanos(seconds: i64, more: i64) -> i64 {
    seconds.saturating_mul(1_000_000_000).saturating_add(more)
}
