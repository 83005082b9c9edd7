//! Pinning, unpinning and deleting. Each changes the holds of its own author, and nobody else's.

use lofleet_wire::{Digest, Raw, Wire};

use crate::ledger::Ledger;
use crate::sql::{Connection, query, values};
use crate::sweep::sweep;
use crate::trees::{self, hold};
use crate::{Author, Failure, Store, WriteError};

impl Store {
    /// Keeps a block and the tree below it until it is unpinned, deleted or expires.
    pub async fn pin(&self, author: Author, id: Digest) -> Result<(), WriteError> {
        // The log's copy may be released by others, so the pin gets one of its own.
        let mut is_copied = false;
        if self.slot(author.overlay, id).await?.is_none()
            && let Some(block) = self.in_log(author.overlay, id).await?
            && let Ok(block) = Raw::from_bytes(block)
        {
            is_copied = self.put(author, block).await.map(|_| true)?;
        }
        let (mut transaction, overlay) = (self.0.sql.begin().await?, author.overlay.id);
        let allowed =
            Ledger::lock(&mut transaction, [author]).await?.may_hold(&author, &self.0.limits());
        let select = "SELECT size FROM blocks WHERE overlay = $1 AND id = $2 AND expiry > $3";
        let size =
            transaction.first::<i64>(query!(select, overlay, id, self.0.clock.now())).await?;
        if let Err(refusal) = size.ok_or(WriteError::NotFound(id)).and(allowed) {
            transaction.roll_back().await?;
            return Err(refusal);
        }
        let pin = values![overlay, id, hold::PIN, author.account, author.account, 0_i64];
        transaction.run(query!(hold::INSERT).rows([pin])).await?;
        if is_copied {
            hold::release(&mut transaction, &author, hold::PUT, &[id]).await?;
        }
        Ok(transaction.commit().await?)
    }

    pub async fn unpin(&self, author: Author, id: Digest) -> Result<(), WriteError> {
        if self.slot(author.overlay, id).await?.is_none() {
            return Ok(());
        }
        let mut transaction = self.0.sql.begin().await?;
        let ledger = Ledger::lock_overlay(&mut transaction, author.overlay).await?;
        Ok(self.let_go(transaction, ledger, &author, vec![id]).await?)
    }

    /// Drops the author's pin on a block, and their puts of it and of the tree below it.
    pub async fn delete(&self, author: Author, id: Digest) -> Result<(), WriteError> {
        let mut transaction = self.0.sql.begin().await?;
        let ledger = Ledger::lock_overlay(&mut transaction, author.overlay).await?;
        let tree = trees::walk(&mut transaction, author.overlay.id, &[id], None).await?;
        if tree.missing == Some(id) {
            transaction.roll_back().await?;
            return self
                .in_log(author.overlay, id)
                .await?
                .map(drop)
                .ok_or(WriteError::NotFound(id));
        }
        if tree.cut_short {
            transaction.roll_back().await?;
            return Err(WriteError::TreeTooLarge);
        }
        hold::release(&mut transaction, &author, hold::PUT, &tree.blocks).await?;
        Ok(self.let_go(transaction, ledger, &author, tree.blocks).await?)
    }

    /// Drops the pin on the first of `blocks`, and sweeps them all.
    async fn let_go(
        &self,
        mut transaction: Connection,
        mut ledger: Ledger,
        author: &Author,
        blocks: Vec<Digest>,
    ) -> Result<(), Failure> {
        hold::release(&mut transaction, author, hold::PIN, &blocks[..1]).await?;
        sweep(&mut transaction, &mut ledger, author.overlay.id, blocks, self.0.clock.now()).await?;
        ledger.save(&mut transaction, self.0.clock).await?;
        transaction.commit().await
    }
}
