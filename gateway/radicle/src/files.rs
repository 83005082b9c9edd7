//! The bridge's own folder, and small files that are replaced whole.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use lofleet_api::files;

use crate::Failure;

const MAX_FILE_BYTES: u64 = 1024 * 1024;

pub(crate) fn folder(data_dir: &Path) -> PathBuf {
    data_dir.join("radicle")
}

pub(crate) fn make_folder(path: &Path) -> Result<(), Failure> {
    files::make_private_folder(path).map_err(Failure::file(path))
}

fn if_there<T>(path: &Path, outcome: io::Result<T>) -> Result<Option<T>, Failure> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some).map_err(Failure::file(path)),
    }
}

pub(crate) fn remove_folder(path: &Path) -> Result<(), Failure> {
    if_there(path, std::fs::remove_dir_all(path)).map(drop)
}

/// The names in a folder, which need not be there.
pub(crate) fn names(path: &Path) -> Result<impl Iterator<Item = String> + use<>, Failure> {
    let entries = if_there(path, std::fs::read_dir(path))?.into_iter().flatten().flatten();
    Ok(entries.flat_map(|entry| entry.file_name().into_string()))
}

pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>, Failure> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    if_there(path, read.map(|_| bytes))
}

pub(crate) fn replace(path: &Path, bytes: &[u8]) -> Result<(), Failure> {
    files::replace(path, bytes, files::PRIVATE).map_err(Failure::file(path))
}
