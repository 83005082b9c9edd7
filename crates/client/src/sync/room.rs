//! Finds the files that the home's disk has no room for, before their content is downloaded.
//!
//! A file's length would overstate its need, since an edit shares most blocks with the version before.
//! So where room is short, the inner blocks of its tree are fetched, and only absent leaves count.

use std::collections::HashSet;

use lofleet_wire::Digest;
use lofleet_wire::limits::MAX_TREE_BLOCKS;

use super::{Downloaded, Job};
use crate::replica::{Db, Stored, blocks};
use crate::{FileRef, Repository, StorageError, SyncError};

/// No leaf holds more, so a block that stands for more has children.
const MAX_LEAF_BYTES: u64 = 2 * 1024 * 1024;
/// No tree has more levels of inner blocks.
const MAX_LEVELS: usize = 8;
/// An estimate may be too low, and something else may fill the disk meanwhile.
const MAX_ATTEMPTS: usize = 3;

#[derive(Default)]
struct Plan {
    left_out: HashSet<Digest>,
    /// Absent inner blocks of those files, which may show that they need less.
    unseen: Vec<Digest>,
}

/// The absent blocks of a file, each with an equal share of the bytes that its parent stands for.
fn absent(db: &Db, repo: i64, file: &FileRef) -> Stored<Vec<(Digest, u64)>> {
    let (mut unvisited, mut absent) = (vec![(file.id(), file.length())], Vec::new());
    let mut seen = HashSet::new();
    while let Some((id, bytes)) = unvisited.pop().filter(|_| seen.len() < MAX_TREE_BLOCKS) {
        let Some(children) = blocks::children(db, repo, &id)? else {
            absent.push((id, bytes));
            continue;
        };
        let share = bytes / children.len().max(1) as u64;
        unvisited.extend(children.into_iter().filter(|id| seen.insert(*id)).map(|id| (id, share)));
    }
    Ok(absent)
}

fn sum(bytes: impl Iterator<Item = u64>) -> u64 {
    bytes.fold(0, u64::saturating_add)
}

/// The smallest files get the room.
fn plan(db: &Db, repo: i64, mut files: Vec<FileRef>) -> Stored<Plan> {
    let (room, mut plan) = (db.room_bytes()?, Plan::default());
    if blocks::room_needed(sum(files.iter().map(FileRef::length))) <= room {
        return Ok(plan);
    }
    files.sort_by_key(FileRef::length);
    let (mut taken, mut coming) = (0u64, HashSet::new());
    for file in files {
        let mut absent = absent(db, repo, &file)?;
        absent.retain(|(id, _)| !coming.contains(id));
        let total = taken.saturating_add(sum(absent.iter().map(|it| it.1)));
        if absent.is_empty() || blocks::room_needed(total) <= room {
            taken = total;
            coming.extend(absent.iter().map(|it| it.0));
        } else {
            plan.left_out.insert(file.id());
            plan.unseen.extend(absent.iter().filter(|it| it.1 > MAX_LEAF_BYTES).map(|it| it.0));
        }
    }
    plan.unseen.truncate(MAX_TREE_BLOCKS);
    Ok(plan)
}

impl Repository {
    /// The ids of those of `files` that the home's disk has no room for, once the smaller ones are there.
    /// It needs a broker only where room is short.
    pub async fn without_room(&self, files: &[FileRef]) -> Result<HashSet<Digest>, SyncError> {
        let (repo, now) = (self.stored.row, self.client.now());
        let living = Vec::from_iter(files.iter().filter(|it| !it.has_expired_at(now)).copied());
        let (mut asked, mut levels) = (Vec::new(), 0);
        loop {
            let files = living.clone();
            let Plan { left_out, unseen } =
                self.replica().read(move |db| plan(db, repo, files)).await?;
            if unseen.is_empty() || unseen == asked || levels == MAX_LEVELS {
                return Ok(left_out);
            }
            match self.download_from_any(Job::Blocks(&unseen)).await {
                Err(SyncError::Storage(StorageError::Full)) => return Ok(left_out),
                outcome => outcome?,
            };
            (asked, levels) = (unseen, levels + 1);
        }
    }

    /// Like [`Self::download`], but leaves out the files that are [without room](Self::without_room),
    /// and gives their ids.
    pub async fn download_what_fits(
        &self,
        files: &[FileRef],
    ) -> Result<(Downloaded, HashSet<Digest>), SyncError> {
        let mut attempts = 0;
        loop {
            let left_out = self.without_room(files).await?;
            let rest = files.iter().filter(|it| !left_out.contains(&it.id())).copied();
            attempts += 1;
            match self.download(&Vec::from_iter(rest)).await {
                Err(SyncError::Storage(StorageError::Full)) if attempts < MAX_ATTEMPTS => {}
                outcome => return Ok((outcome?, left_out)),
            }
        }
    }
}
