//! Erases an overlay for an admin, in steps that each leave the store consistent.

use lofleet_wire::Digest;

use crate::ledger::Ledger;
use crate::sql::{Connection, query};
use crate::sweep::sweep;
use crate::trees::hold;
use crate::{Failure, Store, guards, lookups};

pub(crate) const STEP_ROWS: i64 = 1024;

impl Store {
    /// Drops some of an overlay's events and holds, and says whether that was the last of them.
    /// It is no longer federated, or peers would fill it again.
    pub async fn erase_some(&self, overlay: Digest) -> Result<bool, Failure> {
        self.unhost(overlay, None).await?;
        if overlay == crate::PUBLIC {
            self.0.sql.write(query!("DELETE FROM blobs")).await?;
        }
        let select = "SELECT id FROM ledgers WHERE id < 0 AND name = $1 AND ( \
            EXISTS (SELECT 1 FROM topics WHERE overlay = ledgers.id) OR \
            EXISTS (SELECT 1 FROM guards WHERE overlay = ledgers.id) OR \
            EXISTS (SELECT 1 FROM holds WHERE overlay = ledgers.id)) LIMIT 1";
        let Some(overlay) = self.0.sql.first(query!(select, overlay)).await? else {
            return Ok(true);
        };
        let mut transaction = self.0.sql.begin().await?;
        let mut ledger = Ledger::lock_ids(&mut transaction, [overlay]).await?;
        let select = query!("SELECT id FROM topics WHERE overlay = $1 LIMIT 1", overlay);
        let guarded = query!("SELECT topic FROM guards WHERE overlay = $1 LIMIT 1", overlay);
        // Holds go last, so no event is ever left without what it needs.
        if let Some(topic) = transaction.first(select).await? {
            shorten(&mut transaction, &mut ledger, overlay, topic).await?;
        } else if let Some(topic) = transaction.first(guarded).await? {
            guards::forget(&mut transaction, &mut ledger, overlay, topic).await?;
        } else {
            let select =
                query!("SELECT block FROM holds WHERE overlay = $1 LIMIT $2", overlay, STEP_ROWS);
            let blocks: Vec<Digest> = transaction.all(select).await?;
            transaction.run(query!(hold::DELETE_ALL, overlay).list(blocks.iter().copied())).await?;
            sweep(&mut transaction, &mut ledger, overlay, blocks, self.0.clock.now()).await?;
        }
        ledger.save(&mut transaction, self.0.clock).await?;
        transaction.commit().await?;
        Ok(false)
    }
}

/// Takes events off the end of a log, so that what is left is still a log.
pub(crate) async fn shorten(
    transaction: &mut Connection,
    ledger: &mut Ledger,
    overlay: i64,
    topic: i64,
) -> Result<(), Failure> {
    let end = transaction.first(query!("SELECT position FROM topics WHERE id = $1", topic)).await?;
    let after = end.unwrap_or(0) - STEP_ROWS;
    let delete = "DELETE FROM events WHERE topic = $1 AND position > $2 \
                  RETURNING lookup, payer, CAST(length(body) AS BIGINT)";
    let mut numbers = Vec::new();
    for (lookup, payer, size) in transaction.all(query!(delete, topic, after)).await? {
        ledger.refund(overlay, payer, size);
        numbers.push(lookup);
    }
    lookups::remove(transaction, topic, after, &numbers).await?;
    transaction.run(query!("DELETE FROM frontiers WHERE topic = $1", topic)).await?;
    let last = "SELECT position, chain FROM events WHERE topic = $1 ORDER BY position DESC LIMIT 1";
    let change = match transaction.first::<(i64, [u8; 32])>(query!(last, topic)).await? {
        Some((position, chain)) => {
            query!(
                "UPDATE topics SET position = $2, chain = $3 WHERE id = $1",
                topic,
                position,
                chain
            )
        }
        None => {
            let wants = "DELETE FROM wants \
                         WHERE overlay = $1 AND topic = (SELECT key FROM topics WHERE id = $2)";
            transaction.run(query!(wants, overlay, topic)).await?;
            transaction.run(query!("DELETE FROM places WHERE topic = $1", topic)).await?;
            query!("DELETE FROM topics WHERE id = $1", topic)
        }
    };
    transaction.run(change).await
}
