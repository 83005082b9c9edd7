//! Lists a frozen overlay's blocks in its successor, and lets go of them after a compaction.
//!
//! Both rows of a block name the same bytes of a pack. Its account goes on paying for the old row,
//! and the new one is charged to an account only once the old one has gone.

use std::collections::HashSet;

use lofleet_wire::{COMMITS, Digest};

use crate::erase::STEP_ROWS;
use crate::ledger::{Ledger, SHARED};
use crate::pack::PackName;
use crate::sql::{Connection, query, values};
use crate::sweep::{ADD_ORPHANS, sweep};
use crate::trees::hold;
use crate::{Failure, Overlay, Store, compaction};

/// A step copies about this many links to children, or else one block's.
const LINKS_PER_STEP: u64 = 16_384;
/// Comes before every block's id.
pub(super) const FIRST: Digest = Digest([0; 32]);

/// The values of `successions.state`.
pub(super) mod stage {
    pub(crate) const LISTING: i64 = 0;
    pub(crate) const HELD: i64 = 1;
    pub(crate) const RELEASING: i64 = 2;
    pub(crate) const RELEASED: i64 = 3;
}

impl Store {
    /// One step of listing or of letting go. Says whether there was any to take.
    pub(crate) async fn inherit_some(&self, successor: Overlay) -> Result<bool, Failure> {
        let select = "SELECT overlay, state, progress FROM successions \
                      WHERE successor = $1 AND state IN (0, 2)";
        let select = query!(select, successor.id);
        let Some(old) = self.0.sql.first::<i64>(select.clone()).await? else { return Ok(false) };
        let mut transaction = self.0.sql.begin().await?;
        let mut ledger = Ledger::lock_ids(&mut transaction, [old, successor.id]).await?;
        let Some((_, stage, after)) = transaction.first::<(i64, i64, Digest)>(select).await? else {
            return transaction.roll_back().await.map(|()| false);
        };
        let last = match stage {
            stage::LISTING => {
                self.list_some(&mut transaction, &mut ledger, old, successor, after).await?
            }
            _ => self.release_some(&mut transaction, &mut ledger, successor, after).await?,
        };
        let next = match stage {
            _ if last.is_some() => stage,
            stage::LISTING if compaction::has_any(&mut transaction, successor.id).await? => {
                stage::RELEASING
            }
            stage::LISTING => stage::HELD,
            _ => stage::RELEASED,
        };
        let update = "UPDATE successions SET state = $2, progress = $3 WHERE successor = $1";
        transaction.run(query!(update, successor.id, next, last.unwrap_or(FIRST))).await?;
        ledger.save(&mut transaction, self.0.clock).await?;
        transaction.commit().await.map(|()| true)
    }

    /// Gives the last block that it has dealt with, if there was any after `after`.
    async fn list_some(
        &self,
        transaction: &mut Connection,
        ledger: &mut Ledger,
        old: i64,
        successor: Overlay,
        after: Digest,
    ) -> Result<Option<Digest>, Failure> {
        let select = "SELECT id, pack, size, children, payer FROM blocks \
                      WHERE overlay = $1 AND id > $2 ORDER BY id LIMIT $3";
        let mut blocks: Vec<(Digest, [u8; 16], u64, u64, i64)> =
            transaction.all(query!(select, old, after, STEP_ROWS)).await?;
        let mut links = 0;
        blocks.retain(|&(_, _, _, children, _)| {
            links += children;
            links - children < LINKS_PER_STEP
        });
        let Some(last) = blocks.last().map(|block| block.0) else { return Ok(None) };
        let copy = "INSERT INTO blocks \
            SELECT $2, id, pack, start, size, children, expiry, $5, damaged FROM blocks \
            WHERE overlay = $1 AND id > $3 AND id <= $4 ON CONFLICT DO NOTHING RETURNING id";
        let copied = transaction.all(query!(copy, old, successor.id, after, last, SHARED)).await?;
        let copied = HashSet::<Digest>::from_iter(copied);
        for &(_, pack, size, ..) in blocks.iter().filter(|block| copied.contains(&block.0)) {
            ledger.share(successor.id, size);
            ledger.occupy(PackName(pack), size);
        }
        let link = "INSERT INTO links SELECT $2, parent, child FROM links \
                    WHERE overlay = $1 AND parent > $3 AND parent <= $4 ON CONFLICT DO NOTHING";
        transaction.run(query!(link, old, successor.id, after, last)).await?;
        let commits = self.topic(successor, COMMITS).id;
        let holds = blocks
            .iter()
            .map(|&(id, .., payer)| values![successor.id, id, hold::TOPIC, commits, payer, 0_i64]);
        transaction.run(query!(hold::INSERT).rows(holds)).await?;
        Ok(Some(last))
    }

    /// Like [`Self::list_some`]. What events need stays, since each has holds of its own.
    async fn release_some(
        &self,
        transaction: &mut Connection,
        ledger: &mut Ledger,
        successor: Overlay,
        after: Digest,
    ) -> Result<Option<Digest>, Failure> {
        let select = "SELECT id FROM blocks WHERE overlay = $1 AND id > $2 ORDER BY id LIMIT $3";
        let blocks: Vec<Digest> =
            transaction.all(query!(select, successor.id, after, STEP_ROWS)).await?;
        let release = "DELETE FROM holds WHERE overlay = $1 AND block IN {list} \
                       AND kind = $2 AND holder = $3 RETURNING block";
        let release = query!(release, successor.id, hold::TOPIC, self.topic(successor, COMMITS).id);
        let released = transaction.all(release.list(blocks.iter().copied())).await?;
        sweep(transaction, ledger, successor.id, released, self.0.clock.now()).await?;
        Ok(blocks.last().copied())
    }
}

/// Starts to let go of what an overlay has inherited, if it holds any.
pub(crate) async fn release(transaction: &mut Connection, successor: i64) -> Result<(), Failure> {
    let update = "UPDATE successions SET state = $3 WHERE successor = $1 AND state = $2";
    transaction.run(query!(update, successor, stage::HELD, stage::RELEASING)).await
}

/// For an overlay that is losing all of its holds anyway.
pub(crate) async fn abandon(transaction: &mut Connection, successor: i64) -> Result<(), Failure> {
    let update = "UPDATE successions SET state = $2 WHERE successor = $1 AND state < $2";
    transaction.run(query!(update, successor, stage::RELEASED)).await
}

/// Has the collector find payers, in an overlay's successors, for blocks that it has just dropped.
pub(crate) async fn pass_on_charges(
    transaction: &mut Connection,
    overlay: i64,
    dropped: &[Digest],
) -> Result<(), Failure> {
    if dropped.is_empty() {
        return Ok(());
    }
    let select = query!("SELECT successor FROM successions WHERE overlay = $1", overlay);
    for successor in transaction.all::<i64>(select).await? {
        let rows = dropped.iter().map(|&id| values![successor, id]);
        transaction.run(query!(ADD_ORPHANS).rows(rows)).await?;
    }
    Ok(())
}
