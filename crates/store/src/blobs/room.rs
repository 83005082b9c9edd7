//! Keeps public blobs within their quota. The cached ones that were used longest ago give way.

use std::time::Duration;

use lofleet_wire::Sha256;
use lofleet_wire::limits::PIECE_BYTES;

use super::{ARRIVING, Holder, PUBLIC};
use crate::sql::query;
use crate::{Failure, Payer, Store, WriteError};

/// More than the rows and the root's entry that each piece is charged for, and the root's own.
const CHARGE_PER_PIECE: u64 = 512;
/// A use renews a cached blob only if that gains this part of its retention, to spare writes.
const RENEWAL_STEPS: u32 = 256;

impl Store {
    /// The most that all public blobs may take.
    pub fn public_quota(&self) -> Option<u64> {
        self.0.limits().of(Payer::Overlay(PUBLIC))
    }

    /// Refuses a blob for which no eviction would make room, and says whether it fits with none.
    pub async fn has_room(&self, holder: Holder, size: u64) -> Result<bool, WriteError> {
        let (author, limits) = (self.author_of(holder), self.0.limits());
        let select = "SELECT coalesce((SELECT used FROM ledgers WHERE id = $1), 0), \
            coalesce((SELECT used FROM ledgers WHERE id = $2), 0), \
            coalesce((SELECT used FROM ledgers WHERE id = $3), 0)";
        let cache = self.author_of(Holder::Cache).account;
        let used =
            self.0.sql.first(query!(select, author.account, author.overlay.id, cache)).await?;
        let (own, all, cached): (i64, i64, i64) = used.unwrap_or_default();
        let more = size.saturating_add((size.div_ceil(PIECE_BYTES) + 1) * CHARGE_PER_PIECE);
        let more = more.min(i64::MAX as u64 / 2) as i64;
        limits.check(&author, [own, all - cached], more)?;
        Ok(limits.check(&author, [own, all], more).is_ok())
    }

    pub(super) async fn make_room(&self, holder: Holder, size: u64) -> Result<(), WriteError> {
        let select = "SELECT sha256 FROM blobs \
            WHERE expires < 9223372036854775807 AND holder = $1 AND state > $2 \
            ORDER BY expires, created LIMIT 1";
        let oldest = query!(select, Holder::Cache.key(), ARRIVING);
        while !self.has_room(holder, size).await?
            && let Some(blob) = self.0.sql.first(oldest.clone()).await?
        {
            self.release_blob(Holder::Cache, blob).await?;
        }
        Ok(())
    }

    /// Starts the retention of a cached blob afresh.
    pub async fn note_use(&self, blob: Sha256, retention: Duration) -> Result<(), Failure> {
        const STALE: &str = "WHERE sha256 = $1 AND holder = $2 AND state = 1 AND expires < $3";
        let (cache, clock) = (Holder::Cache.key(), self.0.clock);
        let stale = clock.after(retention - retention / RENEWAL_STEPS);
        let select = query!(format!("SELECT expires FROM blobs {STALE}"), blob, cache, stale);
        if self.0.sql.first::<i64>(select).await?.is_none() {
            return Ok(());
        }
        let renew = format!("UPDATE blobs SET expires = $4 {STALE}");
        self.0.sql.write(query!(renew, blob, cache, stale, clock.after(retention))).await
    }
}
