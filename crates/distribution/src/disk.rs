//! Small files that are read whole and written all at once, and the [`FileError`] of any file.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::content::Measured;

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {path}")]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    pub(crate) source: io::Error,
}

pub(crate) fn failed(action: &'static str, path: &Path) -> impl Fn(io::Error) -> FileError {
    move |source| FileError { action, path: path.into(), source }
}

/// Refuses a folder or a pipe, for whose other end opening would wait.
pub(crate) fn open(path: &Path) -> Result<File, FileError> {
    let open = || match fs::metadata(path)?.is_file() {
        true => File::open(path),
        false => Err(io::Error::other("it is not a regular file")),
    };
    open().map_err(failed("read", path))
}

pub(crate) fn measure(path: &Path) -> Result<Measured, FileError> {
    Measured::read(open(path)?.into()).map_err(failed("read", path))
}

pub(crate) fn read(path: &Path, most_bytes: usize) -> Result<Vec<u8>, FileError> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(most_bytes as u64 + 1).read_to_end(&mut bytes)?;
        let too_long = || io::Error::other(format!("it has more than {most_bytes} bytes"));
        (bytes.len() <= most_bytes).then_some(bytes).ok_or_else(too_long)
    };
    read().map_err(failed("read", path))
}

pub(crate) fn read_if_there(path: &Path, most_bytes: usize) -> Result<Option<Vec<u8>>, FileError> {
    match read(path, most_bytes) {
        Err(error) if error.source.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

pub(crate) fn replace(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    let write = || {
        staged(path, bytes, 0o666)?.persist(path)?;
        flush(parent(path))
    };
    write().map_err(failed("write", path))
}

/// A file for its owner alone, which never takes the place of another.
pub(crate) fn create_secret(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    let write = || {
        make_private_folder(parent(path))?;
        staged(path, bytes, 0o600)?.persist_noclobber(path)?;
        flush(parent(path))
    };
    write().map_err(failed("make", path))
}

pub(crate) fn make_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn staged(path: &Path, bytes: &[u8], mode: u32) -> io::Result<tempfile::NamedTempFile> {
    let mode = Permissions::from_mode(mode);
    let mut file = tempfile::Builder::new().permissions(mode).tempfile_in(parent(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all().map(|()| file)
}

pub(crate) fn flush(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

/// Locks a folder until the result is dropped. `None` if another process has it.
pub(crate) fn try_lock(folder: &Path) -> Result<Option<File>, FileError> {
    let file = File::open(folder).map_err(failed("open", folder))?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(fs::TryLockError::WouldBlock) => Ok(None),
        Err(fs::TryLockError::Error(error)) => Err(failed("lock", folder)(error)),
    }
}
