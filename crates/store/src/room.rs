//! Keeps the end of a disk free, since deleting and compacting need room to write too.

use std::path::PathBuf;

use crate::{Database, Place, Storage};

/// Or a tenth of the disk, if that is less.
const RESERVE_BYTES: u64 = 64 * 1024 * 1024;

fn reserve(disk_bytes: u64) -> u64 {
    RESERVE_BYTES.min(disk_bytes / 10)
}

/// The folders that the store writes to.
pub(crate) struct Disks(Vec<PathBuf>);

impl Disks {
    pub(crate) fn of(storage: &Storage) -> Self {
        let mut folders = Vec::new();
        if let Database::Embedded(folder) = &storage.database {
            folders.push(folder.clone());
        }
        if let Place::Folder(folder) = &storage.packs {
            folders.push(folder.join(crate::pack::FOLDER));
        }
        Self(folders)
    }

    /// A disk that does not say how full it is counts as having room.
    pub(crate) fn have_room_for(&self, bytes: u64) -> bool {
        self.have_room_within(bytes, 1)
    }

    /// The same for a write that may use the reserve, but for one part in `parts` of it.
    pub(crate) fn have_room_within(&self, bytes: u64, parts: u64) -> bool {
        self.sizes().all(|[free, size]| size == 0 || free >= bytes + reserve(size) / parts)
    }

    /// Less half as much again as the reserve, which is left for commits.
    pub(crate) fn room_for_files(&self) -> Option<u64> {
        let room = |[free, size]: [u64; 2]| free.saturating_sub(reserve(size) * 3 / 2);
        self.sizes().filter(|[_, size]| *size > 0).map(room).min()
    }

    /// The free bytes and the size of each.
    pub(crate) fn sizes(&self) -> impl Iterator<Item = [u64; 2]> {
        let disks = self.0.iter().flat_map(rustix::fs::statvfs);
        disks.map(|disk| [disk.f_bavail, disk.f_blocks].map(|n| n.saturating_mul(disk.f_frsize)))
    }
}
