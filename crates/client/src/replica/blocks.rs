//! The replica's blocks, and the [`Walk`] that finds which of a tree's blocks it has.

use std::collections::HashSet;

use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{Block, Digest, Raw, Wire};
use rusqlite::params;

use super::{Db, Replica, Stored, W, blob};
use crate::StorageError;
use crate::platform::Blocking;

/// Blocks are gathered up to either bound, so that they share one flush.
const MAX_BATCH_BYTES: usize = 8 * 1024 * 1024;
const MAX_BATCH_BLOCKS: usize = 1024;
/// What files leave free on the home's disk.
pub(super) const RESERVE_BYTES: u64 = 8 * 1024 * 1024;

/// Gives those that are new.
pub(crate) fn insert(db: &Db, repo: i64, blocks: &[Raw<Block>]) -> Stored<Vec<Digest>> {
    let mut new = Vec::new();
    for block in blocks {
        let (id, expiry) = (block.id(), block.expiry.map(|expiry| expiry.0));
        let values = params![repo, blob(&id), expiry, blob(&block.children), &block.bytes()[..]];
        if db.run("INSERT OR IGNORE INTO blocks VALUES (?, ?, ?, ?, ?)", values)? > 0 {
            new.push(id);
        }
    }
    Ok(new)
}

/// The same, unless the disk would then be too full to commit or to delete. New bytes need room twice,
/// in the database and in the log, where they take a quarter more.
fn insert_if_room(db: &Db, repo: i64, blocks: &[Raw<Block>]) -> Stored<Vec<Digest>> {
    let before = db.room_bytes()?;
    let new = insert(db, repo, blocks)?;
    let after = db.room_bytes()?;
    if !new.is_empty() && after < RESERVE_BYTES + before.saturating_sub(after) * 5 / 4 {
        return Err(StorageError::Full);
    }
    Ok(new)
}

/// The room in which [`insert_if_room`] takes this many bytes. The log holds one batch, and must have
/// room for the next.
pub(crate) fn room_needed(bytes: u64) -> u64 {
    let logged = bytes.min(MAX_BATCH_BYTES as u64 * 5 / 2) * 3 / 2;
    bytes.saturating_add(bytes / 8 + logged + RESERVE_BYTES)
}

/// `None` if the block is absent.
pub(crate) fn children(db: &Db, repo: i64, id: &Digest) -> Stored<Option<Vec<Digest>>> {
    let sql = "SELECT children FROM blocks WHERE repo = ? AND id = ?";
    Ok(db.value::<W<Vec<Digest>>>(sql, params![repo, blob(id)])?.map(|it| it.0))
}

/// `Some(None)` for a block that fails its hash.
fn checked(db: &Db, repo: i64, id: &Digest) -> Stored<Option<Option<Raw<Block>>>> {
    let sql = "SELECT bytes FROM blocks WHERE repo = ? AND id = ?";
    let bytes = db.value::<Vec<u8>>(sql, params![repo, blob(id)])?;
    Ok(bytes.map(|bytes| Raw::<Block>::from_bytes(bytes).ok().filter(|block| block.id() == *id)))
}

pub(crate) fn delete(db: &Db, repo: i64, id: &Digest) -> Stored<()> {
    db.run("DELETE FROM blocks WHERE repo = ? AND id = ?", params![repo, blob(id)]).map(drop)
}

/// A block that fails its hash is dropped, so that the next download fetches it again.
pub(crate) fn get(db: &Db, repo: i64, id: &Digest) -> Stored<Option<Raw<Block>>> {
    let block = checked(db, repo, id)?;
    if block == Some(None) {
        tracing::warn!("dropping block {id}, which is damaged in the replica");
        delete(db, repo, id)?;
    }
    Ok(block.flatten())
}

/// Like [`get`], but takes the write lock only for a damaged block.
pub(crate) async fn read(from: &Replica, repo: i64, id: Digest) -> Stored<Option<Raw<Block>>> {
    match from.read(move |db| checked(db, repo, &id)).await? {
        Some(None) => from.write(move |tx| get(tx.db, repo, &id)).await,
        block => Ok(block.flatten()),
    }
}

/// Blocks on their way into the replica. One lot is written while the next is gathered.
#[derive(Default)]
pub(crate) struct Batch {
    blocks: Vec<Raw<Block>>,
    bytes: usize,
    writing: Option<Blocking<Stored<Vec<Digest>>>>,
    /// Those that it has written, and that were not here before.
    pub(crate) new: Vec<Digest>,
}

impl Batch {
    pub(crate) async fn push(&mut self, to: &Replica, repo: i64, block: Raw<Block>) -> Stored<()> {
        self.bytes += block.bytes().len();
        self.blocks.push(block);
        if self.bytes >= MAX_BATCH_BYTES || self.blocks.len() >= MAX_BATCH_BLOCKS {
            self.start_writing(to, repo).await?;
        }
        Ok(())
    }

    /// Returns when all that was pushed is in the replica.
    pub(crate) async fn flush(&mut self, to: &Replica, repo: i64) -> Stored<()> {
        self.start_writing(to, repo).await?;
        self.finish_writing().await
    }

    /// Drops what is unwritten, and gives the new blocks after the first `kept`.
    pub(crate) async fn abandon(&mut self, kept: usize) -> Vec<Digest> {
        (self.blocks, self.bytes) = Default::default();
        // A write that failed has left nothing.
        let _ = self.finish_writing().await;
        self.new.split_off(kept)
    }

    async fn start_writing(&mut self, to: &Replica, repo: i64) -> Stored<()> {
        self.finish_writing().await?;
        if !self.blocks.is_empty() {
            let (blocks, to) = (std::mem::take(&mut self.blocks), to.clone());
            let write = move || to.0.write(|tx| insert_if_room(tx.db, repo, &blocks));
            (self.bytes, self.writing) = (0, Some(Blocking::start(write)));
        }
        Ok(())
    }

    async fn finish_writing(&mut self) -> Stored<()> {
        let Some(writing) = &mut self.writing else { return Ok(()) };
        let outcome = writing.finish().await;
        self.writing = None;
        self.new.extend(outcome??);
        Ok(())
    }
}

/// Visits each block of some trees once, parents first, and never more than [`MAX_TREE_BLOCKS`].
#[derive(Default)]
pub(crate) struct Walk {
    seen: HashSet<Digest>,
    unvisited: Vec<Digest>,
    pub(crate) present: Vec<Digest>,
    /// The size of each of those.
    pub(crate) sizes: Vec<u32>,
    /// Nothing is known of what lies below these.
    pub(crate) absent: Vec<Digest>,
    pub(crate) is_cut_short: bool,
}

impl Walk {
    pub(crate) fn new(roots: impl IntoIterator<Item = Digest>) -> Self {
        let mut walk = Self::default();
        walk.add(roots);
        walk
    }

    pub(crate) fn add(&mut self, ids: impl IntoIterator<Item = Digest>) {
        for id in ids {
            if self.seen.len() == MAX_TREE_BLOCKS && !self.seen.contains(&id) {
                self.is_cut_short = true;
            } else if self.seen.insert(id) {
                self.unvisited.push(id);
            }
        }
    }

    pub(crate) fn present_bytes(&self) -> u64 {
        self.sizes.iter().copied().map(u64::from).sum()
    }

    /// Sorts what was added, and all below it, into `present` and `absent`.
    pub(crate) fn run(mut self, db: &Db, repo: i64) -> Stored<Self> {
        while let Some(id) = self.unvisited.pop() {
            let sql = "SELECT children, length(bytes) FROM blocks WHERE repo = ? AND id = ?";
            match db.first::<(W<Vec<Digest>>, u32)>(sql, params![repo, blob(&id)])? {
                Some((W(children), size)) => {
                    self.sizes.push(size);
                    self.present.push(id);
                    self.add(children);
                }
                None => self.absent.push(id),
            }
        }
        Ok(self)
    }

    pub(crate) async fn run_in(self, replica: &Replica, repo: i64) -> Stored<Self> {
        if self.unvisited.is_empty() {
            return Ok(self);
        }
        replica.read(move |db| self.run(db, repo)).await
    }
}
