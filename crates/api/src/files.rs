//! Writes small files so that a crash leaves the old content or the new.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

/// The modes of a file for its owner alone, and of one that the umask decides.
pub const PRIVATE: u32 = 0o600;
pub const PLAIN: u32 = 0o666;

pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    staged(path, bytes, mode)?.persist(path)?;
    flush(parent(path))
}

/// A file for its owner alone, which never takes the place of another.
pub fn create_secret(path: &Path, bytes: &[u8]) -> io::Result<()> {
    make_private_folder(parent(path))?;
    staged(path, bytes, PRIVATE)?.persist_noclobber(path)?;
    flush(parent(path))
}

pub fn make_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

fn staged(path: &Path, bytes: &[u8], mode: u32) -> io::Result<tempfile::NamedTempFile> {
    let mode = Permissions::from_mode(mode);
    let mut file = tempfile::Builder::new().permissions(mode).tempfile_in(parent(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all().map(|()| file)
}

pub fn flush(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}
