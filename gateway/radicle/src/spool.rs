//! A [`Spool`] of bundles that are under way, so that a transfer resumes after either end restarts.
//!
//! A file's name says which bundle it is, and its length how much has come. One that is lost or damaged
//! only costs sending it again.

use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_api::gateway::Address;
use lofleet_api::gateway::radicle::RepoId;

use crate::wire::Part;
use crate::{Failure, files};

const MAX_FILES: usize = 256;
const MAX_BYTES: u64 = 128 * 1024 * 1024;
const MAX_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

pub(crate) struct Spool(PathBuf);

/// There is one bundle at most for each bridge and repository.
pub(crate) type Slot = (Address, RepoId);

fn prefix((bridge, repo): Slot) -> String {
    format!("v1-{bridge}-{}-", repo.bare())
}

fn remove(path: &Path) {
    // What stays is pruned later.
    let _ = std::fs::remove_file(path);
}

impl Spool {
    pub(crate) fn open(folder: PathBuf) -> Result<Self, Failure> {
        files::make_folder(&folder).map(|()| Self(folder))
    }

    pub(crate) fn path(&self, slot: Slot, part: Part) -> PathBuf {
        self.0.join(format!("{}{}-{}", prefix(slot), hex::encode(part.id), part.bytes))
    }

    /// Its offset is how much of it is here.
    pub(crate) fn find(&self, slot: Slot) -> Option<Part> {
        let prefix = prefix(slot);
        let name = files::names(&self.0).ok()?.find(|name| name.starts_with(&prefix))?;
        let (id, bytes) = name[prefix.len()..].split_once('-')?;
        let offset = self.0.join(&name).metadata().ok()?.len().try_into().ok()?;
        Some(Part { id: hex::FromHex::from_hex(id).ok()?, bytes: bytes.parse().ok()?, offset })
    }

    pub(crate) fn clear(&self, slot: Slot) {
        self.find(slot).inspect(|part| remove(&self.path(slot, *part)));
    }

    /// Empties the slot and makes room, from the oldest on.
    pub(crate) fn make_room(&self, slot: Slot, bytes: u32) -> Result<(), Failure> {
        self.clear(slot);
        let look = |name| {
            let path = self.0.join(name);
            let file = path.metadata().ok()?;
            Some((file.modified().ok()?.elapsed().unwrap_or_default(), file.len(), path))
        };
        let (mut all, mut total) =
            (Vec::from_iter(files::names(&self.0)?.flat_map(look)), bytes.into());
        all.sort();
        for (count, (age, length, path)) in (2..).zip(all) {
            total = length.saturating_add(total);
            if age > MAX_AGE || total > MAX_BYTES || count > MAX_FILES {
                remove(&path);
            }
        }
        Ok(())
    }
}

#[test]
fn a_part_is_found_by_its_slot_and_the_oldest_make_room() {
    let folder = tempfile::tempdir().unwrap();
    let spool = Spool::open(folder.path().into()).unwrap();
    let slot = |number| (Address([number; 16]), RepoId([1; 20]));
    let part = Part { id: [3; 8], bytes: 50 << 20, offset: 40 << 20 };
    for number in 0..4 {
        spool.make_room(slot(number), part.bytes).unwrap();
        let file = std::fs::File::create(spool.path(slot(number), part)).unwrap();
        let time = std::time::SystemTime::now() - Duration::from_secs(10 - u64::from(number));
        file.set_len(part.offset.into()).and_then(|()| file.set_modified(time)).unwrap();
    }
    assert_eq!([0, 1, 2, 3].map(|it| spool.find(slot(it))), [None, None, Some(part), Some(part)]);
}
