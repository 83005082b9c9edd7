//! Erases an overlay for an admin, or all but its decisions for an owner, in steps that each leave
//! the store consistent.

use lofleet_wire::{DECISIONS, Digest};

use crate::governance::state;
use crate::ledger::Ledger;
use crate::sql::{Connection, query};
use crate::sweep::sweep;
use crate::trees::hold;
use crate::{Failure, Overlay, Store, guards, lookups, notices, succession};

pub(crate) const STEP_ROWS: i64 = 1024;

impl Store {
    /// Drops some of an overlay's events and holds, and says whether that was the last of them.
    /// It is no longer federated, or peers would fill it again.
    pub async fn erase_some(&self, name: Digest) -> Result<bool, Failure> {
        self.unhost(name, None).await?;
        if name == crate::PUBLIC {
            self.0.sql.write(query!("DELETE FROM blobs")).await?;
        }
        let select = "SELECT id FROM ledgers WHERE id < 0 AND name = $1 AND ( \
            EXISTS (SELECT 1 FROM topics WHERE overlay = ledgers.id) OR \
            EXISTS (SELECT 1 FROM guards WHERE overlay = ledgers.id) OR \
            EXISTS (SELECT 1 FROM holds WHERE overlay = ledgers.id)) LIMIT 1";
        let Some(id) = self.0.sql.first(query!(select, name)).await? else {
            return Ok(true);
        };
        let (mut transaction, overlay) = (self.0.sql.begin().await?, Overlay { id, name });
        let mut ledger = Ledger::lock_ids(&mut transaction, [id]).await?;
        // The decisions go last, since they keep those who were removed from all the rest.
        let has_content = self.drop_content(&mut transaction, &mut ledger, overlay).await?;
        if !has_content {
            let decisions = self.topic(overlay, DECISIONS);
            shorten(&mut transaction, &mut ledger, id, decisions.id).await?;
            for table in ["overlays", "entrants"] {
                let delete = format!(
                    "DELETE FROM {table} WHERE overlay = $1 \
                     AND NOT EXISTS (SELECT 1 FROM topics WHERE id = $2)"
                );
                transaction.run(query!(delete, id, decisions.id)).await?;
            }
            notices::rules_changed(&self.0, &mut transaction, decisions.id()).await?;
        }
        ledger.save(&mut transaction, self.0.clock).await?;
        transaction.commit().await?;
        if !has_content {
            self.governance(overlay).fresh().await?;
        }
        Ok(false)
    }

    /// One step of an owner's deletion. Says whether there may be more to do.
    pub(crate) async fn delete_some(&self, overlay: Overlay) -> Result<bool, Failure> {
        let select = "SELECT state FROM overlays WHERE overlay = $1 AND state = $2";
        let is_due = query!(select, overlay.id, state::DELETING);
        let mut transaction = self.0.sql.begin().await?;
        let mut ledger = Ledger::lock_ids(&mut transaction, [overlay.id]).await?;
        if transaction.first::<i64>(is_due).await?.is_none() {
            return transaction.roll_back().await.map(|()| false);
        }
        let has_more = self.drop_content(&mut transaction, &mut ledger, overlay).await?;
        if !has_more {
            let update = "UPDATE overlays SET state = $2 WHERE overlay = $1";
            transaction.run(query!(update, overlay.id, state::DELETED)).await?;
        }
        ledger.save(&mut transaction, self.0.clock).await?;
        transaction.commit().await.map(|()| has_more)
    }

    /// Drops some of all that an overlay has beside its decisions, and says whether there was any.
    async fn drop_content(
        &self,
        transaction: &mut Connection,
        ledger: &mut Ledger,
        Overlay { id: overlay, .. }: Overlay,
    ) -> Result<bool, Failure> {
        succession::abandon(transaction, overlay).await?;
        for table in ["compactions", "replaced"] {
            transaction
                .run(query!(format!("DELETE FROM {table} WHERE overlay = $1"), overlay))
                .await?;
        }
        let select = "SELECT id FROM topics WHERE overlay = $1 AND key <> $2 LIMIT 1";
        let guarded = query!("SELECT topic FROM guards WHERE overlay = $1 LIMIT 1", overlay);
        // Holds go last, so no event is ever left without what it needs.
        if let Some(topic) = transaction.first(query!(select, overlay, DECISIONS)).await? {
            shorten(transaction, ledger, overlay, topic).await?;
        } else if let Some(topic) = transaction.first(guarded).await? {
            guards::forget(transaction, ledger, overlay, topic).await?;
        } else {
            let select =
                query!("SELECT block FROM holds WHERE overlay = $1 LIMIT $2", overlay, STEP_ROWS);
            let blocks: Vec<Digest> = transaction.all(select).await?;
            if blocks.is_empty() {
                return Ok(false);
            }
            transaction.run(query!(hold::DELETE_ALL, overlay).list(blocks.iter().copied())).await?;
            sweep(transaction, ledger, overlay, blocks, self.0.clock.now()).await?;
        }
        Ok(true)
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
