//! What a member's device needs to know before it uploads: the room that is left, and what is lacking.

use std::collections::HashSet;
use std::time::UNIX_EPOCH;

use lofleet_wire::limits::{MAX_IDS_PER_REQUEST, MAX_TREE_BLOCKS};
use lofleet_wire::{Digest, Survey};

use crate::sql::query;
use crate::{Author, Failure, Overlay, PEERS, Store, trees};

impl Store {
    pub async fn survey(&self, author: Author) -> Result<Survey, Failure> {
        let select = "SELECT coalesce((SELECT used FROM ledgers WHERE id = $1), 0), \
                      coalesce((SELECT used FROM ledgers WHERE id = $2), 0), \
                      (SELECT count(*) FROM blocks WHERE overlay = $2 AND damaged = 1) \
                      + (SELECT count(*) FROM wants WHERE overlay = $2 AND origin = $3)";
        let row = self.0.sql.first(query!(select, author.account, author.overlay.id, PEERS));
        let (member, overlay, lacking): (i64, i64, i64) = row.await?.unwrap_or_default();
        let in_quota = self.0.limits().room_for_files(&author, [member, overlay]);
        Ok(Survey {
            unix_seconds: self.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            room_bytes: in_quota.into_iter().chain(self.0.disks.room_for_files()).min(),
            lacking: if lacking > 0 {
                self.lacking_objects(author.overlay).await?
            } else {
                Vec::new()
            },
        })
    }

    /// Damaged blocks, and the objects that members' events came without.
    async fn lacking_objects(&self, overlay: Overlay) -> Result<Vec<Digest>, Failure> {
        let (sql, now) = (&self.0.sql, self.0.clock.now());
        let select =
            "SELECT id FROM blocks WHERE overlay = $1 AND damaged = 1 AND expiry > $2 LIMIT $3";
        let mut lacking = sql.all(query!(select, overlay.id, now, MAX_IDS_PER_REQUEST / 2)).await?;
        // Where there are too many, each survey gives others, so none is left out for good.
        let select = "SELECT block FROM wants WHERE overlay = $1 AND origin = $2 AND expiry > $3 \
                      ORDER BY random() LIMIT $4";
        let most = MAX_IDS_PER_REQUEST - lacking.len();
        let wanted: Vec<Digest> = sql.all(query!(select, overlay.id, PEERS, now, most)).await?;
        let absent = HashSet::<Digest>::from_iter(self.missing(overlay, &wanted).await?);
        let (mut whole, mut walked) = (Vec::new(), 0);
        for root in wanted {
            if absent.contains(&root) {
                lacking.push(root);
            } else if walked < MAX_TREE_BLOCKS {
                let tree =
                    trees::walk(&mut sql.read().await?, overlay.id, &[root], Some(now)).await?;
                walked += tree.blocks.len();
                if tree.missing.is_some() { &mut lacking } else { &mut whole }.push(root);
            }
        }
        // A store that refuses writes must still be readable.
        if !whole.is_empty()
            && let Err(failure) = self.unwant(overlay, whole).await
        {
            self.0.metrics.failed("note that objects have arrived", &failure);
        }
        Ok(lacking)
    }

    async fn unwant(&self, overlay: Overlay, roots: Vec<Digest>) -> Result<(), Failure> {
        let mut transaction = self.lock_wants(overlay).await?;
        let delete = query!("DELETE FROM wants WHERE overlay = $1 AND block IN {list}", overlay.id);
        transaction.run(delete.list(roots)).await?;
        transaction.commit().await?;
        self.keep_up(overlay).await;
        Ok(())
    }
}
