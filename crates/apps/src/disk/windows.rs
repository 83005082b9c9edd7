//! A [`Folder`] on Windows, where a step is taken by path.
//!
//! The folder is held open in a way that lets nobody rename or remove it, so its path stays its own.
//! Each part is checked before it is joined to that path, since `\`, `:` or `NUL` would lead elsewhere.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata, OpenOptions};
use std::io;
use std::os::windows::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use lofleet_client::system::{self, FILE_FLAG_BACKUP_SEMANTICS};

use super::{Access, Audience, Identity, Kind, Stat, in_the_way, is_allowed};

const FILE_FLAG_OPEN_REPARSE_POINT: u32 = 0x0020_0000;
const NO_FOLLOW: u32 = FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT;
const FILE_ATTRIBUTE_REPARSE_POINT: u32 = 0x400;
const FILE_READ_ATTRIBUTES: u32 = 0x80;
const FILE_WRITE_ATTRIBUTES: u32 = 0x100;
/// Without `FILE_SHARE_DELETE`, which a rename needs too.
const FILE_SHARE_READ_WRITE: u32 = 0x1 | 0x2;
/// Windows counts steps of 100 ns from the year 1601.
const UNIX_EPOCH_TICKS: i128 = 116_444_736_000_000_000;

/// The path that an access list can be copied from.
#[derive(Clone)]
pub(crate) struct Permissions(PathBuf);

/// Lists are passed on whole. A file that moves inherits from its new folder, as in Explorer.
impl Permissions {
    /// A file that is replaced keeps its own list.
    pub(crate) fn narrow_to(&mut self, other: &Self) {
        self.0.clone_from(&other.0);
    }

    pub(crate) fn is_private(&self) -> bool {
        false
    }

    pub(crate) fn is_secret(&self) -> bool {
        false
    }

    pub(crate) fn confine_to(&mut self, _folder: &Self) {}

    pub(crate) fn restrict(&self, _file: &File) -> io::Result<()> {
        Ok(())
    }

    /// Some file systems keep no lists.
    fn give(&self, path: &Path) {
        let _ = system::copy_access(&self.0, path);
    }
}

pub(crate) struct Folder {
    path: PathBuf,
    held: File,
}

impl Folder {
    /// Opens a folder that the user named, so links in its path are followed.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(Path::new(".").join(path))?;
        // The canonical form may be longer than 260 characters. Some drivers cannot give one.
        let path = path.canonicalize().unwrap_or(path);
        let held = hold(&path, FILE_FLAG_BACKUP_SEMANTICS)?;
        match held.metadata()?.is_dir() {
            true => Ok(Self { path, held }),
            false => Err(io::ErrorKind::NotADirectory.into()),
        }
    }

    pub(crate) fn open_or_make(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path).and_then(|()| Self::open(path))
    }

    pub(crate) fn child(&self, part: &str) -> io::Result<Self> {
        let path = self.join(part)?;
        let held = hold(&path, NO_FOLLOW)?;
        match held.metadata()?.is_dir() {
            true => Ok(Self { path, held }),
            false => Err(in_the_way("a file or a link")),
        }
    }

    /// Says whether there was nothing of that name.
    pub(crate) fn make_child(&self, part: &str, audience: Audience) -> io::Result<bool> {
        let path = self.join(part)?;
        match (fs::create_dir(&path), audience) {
            (Err(error), _) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            (Ok(()), Audience::Owner) => system::make_private_folder(&path).map(|()| true),
            (made, _) => made.map(|()| true),
        }
    }

    /// The same, for a folder that takes over the permissions of another.
    pub(crate) fn make_child_like(&self, part: &str, old: &Permissions) -> io::Result<bool> {
        let is_new = self.make_child(part, Audience::Usual)?;
        if is_new {
            old.give(&self.join(part)?);
        }
        Ok(is_new)
    }

    /// `None` unless there is a file or a folder of that name.
    pub(crate) fn permissions(&self, part: impl AsRef<OsStr>) -> io::Result<Option<Permissions>> {
        let (path, stat) = (self.join(&part)?, self.stat(&part)?);
        Ok(stat
            .filter(|it| matches!(it.kind, Kind::File | Kind::Folder))
            .map(|_| Permissions(path)))
    }

    pub(crate) fn own_stat(&self) -> io::Result<Stat> {
        Stat::of_file(&self.held)
    }

    /// Of a link, and not of its target.
    pub(crate) fn stat(&self, part: impl AsRef<OsStr>) -> io::Result<Option<Stat>> {
        let path = self.join(part)?;
        match open_attributes(&path, FILE_READ_ATTRIBUTES, NO_FOLLOW) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => Ok(Some(Stat::of_file(&file?)?)),
        }
    }

    /// A volume is mounted by a link.
    pub(crate) fn is_mount_point(&self, part: &str) -> bool {
        matches!(self.stat(part), Ok(Some(Stat { kind: Kind::Link, .. })))
    }

    pub(crate) fn list(&self) -> io::Result<Vec<OsString>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    /// Opens a regular file.
    pub(crate) fn file(&self, part: impl AsRef<OsStr>, access: Access) -> io::Result<(File, Stat)> {
        let (path, mut options) = (self.join(part)?, OpenOptions::new());
        options.read(true).write(!matches!(access, Access::Read));
        options.create(matches!(access, Access::UpdateOrMake)).truncate(false);
        let mut file = options.custom_flags(NO_FOLLOW).open(&path)?;
        let stat = Stat::of_file(&file)?;
        if stat.kind != Kind::File {
            return Err(in_the_way("something else"));
        }
        // A file that is in the cloud, or deduplicated, has its content only through its reparse point.
        if file.metadata()?.file_attributes() & FILE_ATTRIBUTE_REPARSE_POINT != 0 {
            file = options.create(false).custom_flags(0).open(&path)?;
            ensure_same(&file, &stat)?;
        }
        Ok((file, stat))
    }

    /// Opens a regular file for reading, and takes it from everyone but its owner.
    pub(crate) fn secret(&self, part: &str) -> io::Result<File> {
        let (file, _) = self.file(part, Access::Read)?;
        system::keep_private(&self.join(part)?).map(|()| file)
    }

    /// An empty file for its owner alone. It cannot be renamed until it is closed.
    pub(crate) fn create_secret(&self, part: &str) -> io::Result<File> {
        if self.stat(part)?.is_some_and(|it| it.kind != Kind::File) {
            return Err(in_the_way("something else"));
        }
        system::create_secret(&self.join(part)?)
    }

    /// A new file that takes over the permissions of `old`. Windows has no executable bit.
    pub(crate) fn create(
        &self,
        part: &str,
        old: Option<&Permissions>,
        _: bool,
    ) -> io::Result<File> {
        let path = self.join(part)?;
        let file = File::create_new(&path)?;
        old.inspect(|old| old.give(&path));
        Ok(file)
    }

    /// Sets what the file system can keep of these. `file` is `part`, open for reading.
    pub(crate) fn set_attributes(
        &self,
        part: &str,
        file: &File,
        modified: SystemTime,
        _is_executable: bool,
    ) -> io::Result<()> {
        let rights = FILE_READ_ATTRIBUTES | FILE_WRITE_ATTRIBUTES;
        if let Ok(writable) = open_attributes(&self.join(part)?, rights, NO_FOLLOW) {
            ensure_same(&writable, &Stat::of_file(file)?)?;
            let _ = writable.set_modified(modified);
        }
        Ok(())
    }

    pub(crate) fn replace(&self, part: &str, to: &Self, new: impl AsRef<OsStr>) -> io::Result<()> {
        let new = to.join(new)?;
        fs::rename(self.join(part)?, &new).map(|()| self.hand_over(to, &new))
    }

    /// Fails with `AlreadyExists` rather than replace anything.
    pub(crate) fn rename(&self, part: &str, to: &Self, new: &str) -> io::Result<()> {
        let new = to.join(new)?;
        atomicwrites::move_atomic(&self.join(part)?, &new).map(|()| self.hand_over(to, &new))
    }

    pub(crate) fn remove_file(&self, part: impl AsRef<OsStr>) -> io::Result<()> {
        fs::remove_file(self.join(part)?)
    }

    pub(crate) fn remove_empty_folder(&self, part: &str) -> io::Result<()> {
        // A junction would go too, whatever it leads to.
        if self.stat(part)?.is_some_and(|it| it.kind != Kind::Folder) {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        fs::remove_dir(self.join(part)?)
    }

    /// Its names then survive a power cut, where the file system can flush a folder.
    pub(crate) fn flush(&self) -> io::Result<()> {
        system::flush_folder(&self.path)
    }

    fn join(&self, part: impl AsRef<OsStr>) -> io::Result<PathBuf> {
        let text = part.as_ref().to_string_lossy();
        if !is_allowed(&text) {
            let why = format!("Windows cannot hold the name {text:?}");
            return Err(io::Error::new(io::ErrorKind::InvalidFilename, why));
        }
        Ok(self.path.join(part.as_ref()))
    }

    /// A file that is moved keeps what it inherited from its old folder, until its list is set again.
    fn hand_over(&self, to: &Self, moved: &Path) {
        if self.path != to.path {
            // Some file systems keep no lists.
            let _ = system::copy_access(moved, moved);
        }
    }
}

impl Stat {
    pub(crate) fn of_file(file: &File) -> io::Result<Self> {
        let (metadata, about) = (file.metadata()?, winapi_util::file::information(file)?);
        let kind = match metadata.file_type() {
            it if it.is_symlink() => Kind::Link,
            it if it.is_dir() => Kind::Folder,
            _ if winapi_util::file::typ(file)?.is_disk() => Kind::File,
            _ => Kind::Other,
        };
        Ok(Self {
            kind,
            identity: Identity { device: about.volume_serial_number(), inode: about.file_index() },
            bytes: metadata.len(),
            modified_unix_nanos: modified_unix_nanos(&metadata),
            changed_unix_nanos: unix_nanos(metadata.creation_time()),
            is_executable: false,
        })
    }
}

pub(crate) fn flush(file: &File) -> io::Result<()> {
    file.sync_all()
}

pub(crate) fn flush_data(file: &File) -> io::Result<()> {
    file.sync_data()
}

/// Windows has no such bit.
pub(crate) fn is_executable(_: &Metadata) -> bool {
    false
}

pub(crate) fn modified_unix_nanos(metadata: &Metadata) -> i64 {
    unix_nanos(metadata.last_write_time())
}

/// Whether the file system, or [`Folder::join`], refused a name.
pub(super) fn is_unusable(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidFilename
}

fn unix_nanos(ticks: u64) -> i64 {
    ((i128::from(ticks) - UNIX_EPOCH_TICKS) * 100).clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

/// What may be shared is enforced only for one who reads or writes.
fn hold(folder: &Path, flags: u32) -> io::Result<File> {
    OpenOptions::new().read(true).share_mode(FILE_SHARE_READ_WRITE).custom_flags(flags).open(folder)
}

/// This works on a file that another program keeps to itself.
fn open_attributes(path: &Path, rights: u32, flags: u32) -> io::Result<File> {
    OpenOptions::new().access_mode(rights).custom_flags(flags).open(path)
}

/// For a file that was opened by its path a second time.
fn ensure_same(file: &File, first: &Stat) -> io::Result<()> {
    match Stat::of_file(file)?.identity == first.identity {
        true => Ok(()),
        false => Err(io::Error::new(io::ErrorKind::NotFound, "it was replaced meanwhile")),
    }
}
