//! Small files that are read whole and written all at once, and the [`FileError`] of any file.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::content::Measured;
use lofleet_api::files;
pub(crate) use lofleet_api::files::{flush, make_private_folder, parent};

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
    files::replace(path, bytes, files::PLAIN).map_err(failed("write", path))
}

pub(crate) fn create_secret(path: &Path, bytes: &[u8]) -> Result<(), FileError> {
    files::create_secret(path, bytes).map_err(failed("make", path))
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
