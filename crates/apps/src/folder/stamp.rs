//! What shows that a file has not changed, without reading it: its [`Stamp`].

use std::fs::File;
use std::io::{self, Read, Seek};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_wire::{Digest, record};

use crate::disk::Stat;

/// FAT's times are in steps of two seconds.
const COARSEST_TICK_NANOS: u64 = 2_100_000_000;

record! {
    #[derive(Copy)]
    pub(super) struct Stamp {
        pub(super) inode: u64,
        pub(super) bytes: u64,
        pub(super) modified_unix_nanos: i64,
        pub(super) changed_unix_nanos: i64,
        pub(super) is_executable: bool,
        /// It was taken so soon after a write that another one might leave it the same.
        pub(super) is_recent: bool,
    }
}

impl Stamp {
    pub(super) fn of(stat: &Stat) -> Self {
        let Stat { bytes, modified_unix_nanos, changed_unix_nanos, is_executable, .. } = *stat;
        Self {
            inode: stat.identity.inode,
            bytes,
            modified_unix_nanos,
            changed_unix_nanos,
            is_executable,
            is_recent: are_close(modified_unix_nanos, now_unix_nanos()),
        }
    }

    pub(super) fn of_file(file: &File) -> io::Result<Self> {
        Ok(Self::of(&Stat::of_file(file)?))
    }

    /// A time in the future counts, since the disk may have its own clock.
    pub(super) fn is_younger_than(&self, age: Duration) -> bool {
        now_unix_nanos().saturating_sub(self.modified_unix_nanos) < age.as_nanos() as i64
    }

    pub(super) fn matches(&self, later: &Self) -> bool {
        Self { is_recent: later.is_recent, ..*self } == *later
    }

    /// Whether a file that had this stamp surely has the same content.
    pub(super) fn vouches_for(&self, later: &Self) -> bool {
        !self.is_recent && self.matches(later)
    }
}

fn now_unix_nanos() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i64
}

/// Whether some file system might not tell two times apart.
pub(super) fn are_close(one: i64, other: i64) -> bool {
    one.abs_diff(other) <= COARSEST_TICK_NANOS
}

/// The hash of the whole of a file that has just been opened. `None` if it changed meanwhile.
pub(super) fn hash(file: &File, stamp: &Stamp) -> io::Result<Option<Digest>> {
    let hash = blake3::Hasher::new().update_reader(file)?.finalize();
    Ok(stamp.matches(&Stamp::of_file(file)?).then_some(Digest(hash.into())))
}

/// Whether what was read of a file is a state that it had: it is unchanged, or has only grown, as a log does.
pub(super) fn still_starts_with(mut file: &File, stamp: &Stamp, read: &Digest) -> io::Result<bool> {
    let now = Stamp::of_file(file)?;
    if now.bytes <= stamp.bytes {
        return Ok(stamp.matches(&now));
    }
    file.rewind()?;
    Ok(blake3::Hasher::new().update_reader(file.take(stamp.bytes))?.finalize() == read.0)
}
