//! An [`Unfinished`] file lies beside its place, and gets its name only once it is whole and on disk.
//!
//! Its writer locks it, so one that is not locked was left by a command that was killed.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::sync::Arc;

use crate::disk::{Access, Folder, Kind};

const PREFIX: &str = ".lofleet-";
const SUFFIX: &str = ".part";
pub(super) const SPOOL_SUFFIX: &str = ".fetch";

pub(super) fn temporary_name(number: [u8; 8], suffix: &str) -> String {
    format!("{PREFIX}{}{suffix}", hex::encode(number))
}

pub(crate) fn unfinished_name() -> String {
    temporary_name(rand::random(), SUFFIX)
}

fn is_temporary(part: &str, suffix: &str) -> bool {
    let number = part.strip_prefix(PREFIX).and_then(|rest| rest.strip_suffix(suffix));
    number.is_some_and(|number| hex::decode_to_slice(number, &mut [0; 8]).is_ok())
}

/// Whether a file is one that `get` or `fetch` works on, or left behind.
pub(crate) fn is_unfinished(part: &str) -> bool {
    is_temporary(part, SUFFIX) || is_temporary(part, SPOOL_SUFFIX)
}

/// Removes what killed commands left in a folder.
pub(crate) fn sweep(folder: &Folder) {
    for part in folder.list().unwrap_or_default() {
        if part.to_str().is_some_and(|part| is_temporary(part, SUFFIX))
            && folder.file(&part, Access::Read).is_ok_and(|(file, _)| file.try_lock().is_ok())
        {
            let _ = folder.remove_file(&part);
        }
    }
}

/// It is removed unless it has been renamed.
pub(super) struct Unfinished {
    pub(super) folder: Arc<Folder>,
    pub(super) part: String,
    pub(super) file: File,
}

impl Unfinished {
    /// It takes over the permissions of `old`, which it will replace, if that is there.
    pub(super) fn create(
        folder: Arc<Folder>,
        old: &OsStr,
        is_executable: bool,
    ) -> io::Result<Self> {
        if folder.stat(old)?.is_some_and(|old| old.kind != Kind::File) {
            return Err(crate::disk::in_the_way("a folder, a link or a device"));
        }
        let part = unfinished_name();
        let file = folder.create(&part, folder.permissions(old)?.as_ref(), is_executable)?;
        // Where there are no locks, nothing is swept either.
        let _ = file.lock();
        Ok(Self { folder, part, file })
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        let _ = self.folder.remove_file(&self.part);
    }
}
