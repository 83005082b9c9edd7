//! On Unix, a file is private by its mode.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io;
pub use std::os::unix::fs::FileExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// For writing a file that holds nothing until [`keep_private`] has followed.
pub(crate) fn for_writing() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}

/// An empty file that is private from the start.
pub fn create_secret(path: &Path) -> io::Result<File> {
    for_writing().create(true).truncate(true).open(path)
}

/// A folder that already holds something keeps its mode, since it may serve other purposes.
pub fn make_private_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    if fs::read_dir(folder)?.next().is_none() {
        // This fails on a volume that someone else owns, where the files' own modes must do.
        let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
    }
    Ok(())
}

/// Copying a home often widens its modes.
pub fn keep_private(file: &Path) -> io::Result<()> {
    if fs::metadata(file)?.permissions().mode() & 0o077 == 0 {
        return Ok(());
    }
    fs::set_permissions(file, Permissions::from_mode(0o600))
}

/// Whether this is a regular file that has no other name.
pub(crate) fn is_lone_file(path: &Path) -> bool {
    fs::symlink_metadata(path).is_ok_and(|it| it.is_file() && it.nlink() == 1)
}

/// Its names then survive a power cut.
pub fn flush_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
