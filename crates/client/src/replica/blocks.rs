//! The replica's blocks, and the [`Walk`] that finds which of a tree's blocks it has.

use std::collections::HashSet;

use lofleet_wire::limits::MAX_TREE_BLOCKS;
use lofleet_wire::{Block, Digest, Raw, Wire};

use super::{Db, Replica, Stored, blob, decode};

/// Blocks are gathered up to either bound, so that they share one flush.
const MAX_BATCH_BYTES: usize = 8 * 1024 * 1024;
const MAX_BATCH_BLOCKS: usize = 1024;

pub(crate) async fn insert(db: &mut Db, repo: i64, blocks: &[Raw<Block>]) -> Stored<()> {
    for block in blocks {
        let sql = "INSERT OR IGNORE INTO blocks (repo, id, children, bytes) VALUES (?, ?, ?, ?)";
        let insert = sqlx::query(sql).bind(repo).bind(blob(&block.id()));
        insert.bind(blob(&block.children)).bind(&block.bytes()[..]).execute(&mut *db).await?;
    }
    Ok(())
}

/// A block that fails its hash is dropped, so that the next download fetches it again.
pub(crate) async fn get(db: &mut Db, repo: i64, id: &Digest) -> Stored<Option<Raw<Block>>> {
    let sql = "SELECT bytes FROM blocks WHERE repo = ? AND id = ?";
    let select = sqlx::query_scalar::<_, Vec<u8>>(sql).bind(repo).bind(blob(id));
    let Some(bytes) = select.fetch_optional(&mut *db).await? else { return Ok(None) };
    let block = Raw::<Block>::from_bytes(bytes).ok().filter(|block| block.id() == *id);
    if block.is_none() {
        tracing::warn!("dropping block {id}, which is damaged in the replica");
        let sql = "DELETE FROM blocks WHERE repo = ? AND id = ?";
        sqlx::query(sql).bind(repo).bind(blob(id)).execute(db).await?;
    }
    Ok(block)
}

/// Blocks on their way into the replica.
#[derive(Default)]
pub(crate) struct Batch {
    blocks: Vec<Raw<Block>>,
    bytes: usize,
}

impl Batch {
    pub(crate) async fn push(&mut self, to: &Replica, repo: i64, block: Raw<Block>) -> Stored<()> {
        self.bytes += block.bytes().len();
        self.blocks.push(block);
        if self.bytes >= MAX_BATCH_BYTES || self.blocks.len() >= MAX_BATCH_BLOCKS {
            self.flush(to, repo).await?;
        }
        Ok(())
    }

    pub(crate) async fn flush(&mut self, to: &Replica, repo: i64) -> Stored<()> {
        if !self.blocks.is_empty() {
            let mut write = to.write().await?;
            insert(write.db(), repo, &self.blocks).await?;
            write.commit().await?;
            *self = Self::default();
        }
        Ok(())
    }
}

/// Visits each block of some trees once, parents first, and never more than [`MAX_TREE_BLOCKS`].
#[derive(Default)]
pub(crate) struct Walk {
    seen: HashSet<Digest>,
    unvisited: Vec<Digest>,
    pub(crate) present: Vec<Digest>,
    /// Nothing is known of what lies below these.
    pub(crate) absent: Vec<Digest>,
    pub(crate) is_cut_short: bool,
}

impl Walk {
    pub(crate) fn add(&mut self, ids: impl IntoIterator<Item = Digest>) {
        for id in ids {
            if self.seen.len() == MAX_TREE_BLOCKS && !self.seen.contains(&id) {
                self.is_cut_short = true;
            } else if self.seen.insert(id) {
                self.unvisited.push(id);
            }
        }
    }

    /// Sorts what was added, and all below it, into `present` and `absent`.
    pub(crate) async fn run(&mut self, db: &mut Db, repo: i64) -> Stored<()> {
        while let Some(id) = self.unvisited.pop() {
            let sql = "SELECT children FROM blocks WHERE repo = ? AND id = ?";
            let select = sqlx::query_scalar(sql).bind(repo).bind(blob(&id));
            match select.fetch_optional(&mut *db).await? {
                Some(children) => {
                    self.present.push(id);
                    self.add(decode::<Vec<Digest>>(children)?);
                }
                None => self.absent.push(id),
            }
        }
        Ok(())
    }
}
