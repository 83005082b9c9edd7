//! The bytes that each overlay, account and pack uses, and the locks that order writes.
//!
//! A transaction locks overlays, then accounts, then packs, each in ascending order.

use std::collections::BTreeMap;
use std::time::Duration;

use lofleet_wire::limits::ROW_BYTES;

use crate::pack::{PackName, state};
use crate::quotas::Limits;
use crate::sql::{Connection, query, values};
use crate::{Author, Clock, Failure, Overlay, WriteError};

/// The payer of an event that counts against no quota.
pub(crate) const UNCHARGED: i64 = -1;
/// The payer of an inherited block, while an account pays for it in the old overlay.
pub(crate) const SHARED: i64 = 0;
/// The longest that a deleted block stays in a pack that is mostly in use.
pub(crate) const COMPACT_WITHIN: Duration = Duration::from_secs(24 * 60 * 60);
const ADD: &str = "INSERT INTO ledgers {rows} \
    ON CONFLICT (id) DO UPDATE SET used = ledgers.used + excluded.used RETURNING id, used";
/// A pack is due at once when a quarter of it is dead.
const ADD_TO_PACK: &str = "UPDATE packs SET live = live + $2, due = CASE \
        WHEN (live + $2) * 4 <= filled * 3 THEN $3 \
        WHEN live + $2 < filled AND due > $4 THEN $4 ELSE due END \
    WHERE name = $1 AND state = $5";

pub(crate) fn cost(size: u64) -> i64 {
    0_i64.saturating_add_unsigned(size.saturating_add(ROW_BYTES))
}

#[derive(Default)]
struct Entry {
    name: [u8; 32],
    /// Known only for a row that was locked at the start.
    used: i64,
    change: i64,
}

/// The changes of one transaction.
#[derive(Default)]
pub(crate) struct Ledger {
    entries: BTreeMap<i64, Entry>,
    packs: BTreeMap<PackName, i64>,
}

impl Ledger {
    /// For a transaction that charges these authors, and nobody else.
    pub(crate) async fn lock(
        transaction: &mut Connection,
        authors: impl IntoIterator<Item = Author>,
    ) -> Result<Self, Failure> {
        let rows = authors.into_iter().flat_map(|Author { account, user, overlay, .. }| {
            [(overlay.id, overlay.name.0), (account, user.0)]
        });
        Self::lock_rows(transaction, rows).await
    }

    /// For a transaction that may refund anyone. Their rows are locked when it is saved.
    pub(crate) async fn lock_overlay(
        transaction: &mut Connection,
        overlay: Overlay,
    ) -> Result<Self, Failure> {
        Self::lock_rows(transaction, [(overlay.id, overlay.name.0)]).await
    }

    /// The same for two overlays.
    pub(crate) async fn lock_overlays(
        transaction: &mut Connection,
        overlays: [Overlay; 2],
    ) -> Result<Self, Failure> {
        Self::lock_rows(transaction, overlays.map(|it| (it.id, it.name.0))).await
    }

    /// The same for overlays that hold something, whose rows therefore exist.
    pub(crate) async fn lock_ids(
        transaction: &mut Connection,
        overlays: impl IntoIterator<Item = i64>,
    ) -> Result<Self, Failure> {
        Self::lock_rows(transaction, overlays.into_iter().map(|id| (id, [0; 32]))).await
    }

    async fn lock_rows(
        transaction: &mut Connection,
        rows: impl IntoIterator<Item = (i64, [u8; 32])>,
    ) -> Result<Self, Failure> {
        let mut ledger = Self::default();
        for (id, name) in rows {
            ledger.entries.entry(id).or_default().name = name;
        }
        let rows = ledger.entries.iter().map(|(&id, entry)| values![id, entry.name, 0_i64]);
        let add = query!(ADD).rows(rows);
        for (id, used) in transaction.all::<(i64, i64)>(add).await? {
            ledger.entries.entry(id).or_default().used = used;
        }
        Ok(ledger)
    }

    /// A new hold costs nothing until others let go, so it is refused once that has passed a quota.
    pub(crate) fn may_hold(&self, author: &Author, limits: &Limits) -> Result<(), WriteError> {
        let entry = &self.entries[&author.account];
        limits.check(author, [entry.used + entry.change, 0], 0)
    }

    /// Charges for a new block or event, unless that would pass a quota.
    pub(crate) fn charge(
        &mut self,
        author: &Author,
        size: u64,
        limits: &Limits,
    ) -> Result<(), WriteError> {
        let ids = [author.account, author.overlay.id];
        limits.check(
            author,
            ids.map(|id| self.entries[&id].used + self.entries[&id].change),
            cost(size),
        )?;
        self.charge_anyway(author, size);
        Ok(())
    }

    pub(crate) fn charge_anyway(&mut self, author: &Author, size: u64) {
        [author.account, author.overlay.id].into_iter().for_each(|id| self.add(id, cost(size)));
    }

    pub(crate) fn refund(&mut self, overlay: i64, payer: i64, size: u64) {
        if payer != UNCHARGED {
            [overlay, payer].into_iter().for_each(|id| self.add(id, -cost(size)));
        }
    }

    /// Charges an overlay, and no account, for a block that it inherits.
    pub(crate) fn share(&mut self, overlay: i64, size: u64) {
        self.add(overlay, cost(size));
    }

    /// For an expired event, whose row stays.
    pub(crate) fn refund_body(&mut self, overlay: i64, payer: i64, size: u64) {
        [overlay, payer].into_iter().for_each(|id| self.add(id, -(size as i64)));
    }

    pub(crate) fn transfer(&mut self, from: i64, to: i64, size: u64) {
        self.add(from, -cost(size));
        self.add(to, cost(size));
    }

    /// Notes that this many bytes of a pack are no longer in use.
    pub(crate) fn vacate(&mut self, pack: PackName, size: u64) {
        *self.packs.entry(pack).or_default() -= size as i64;
    }

    /// Notes that one more row of the index uses these bytes of a pack.
    pub(crate) fn occupy(&mut self, pack: PackName, size: u64) {
        *self.packs.entry(pack).or_default() += size as i64;
    }

    fn add(&mut self, id: i64, bytes: i64) {
        if id != SHARED {
            self.entries.entry(id).or_default().change += bytes;
        }
    }

    pub(crate) async fn save(
        self,
        transaction: &mut Connection,
        clock: Clock,
    ) -> Result<(), Failure> {
        let changed = self.entries.into_iter().filter(|(_, entry)| entry.change != 0);
        let rows = changed.map(|(id, entry)| values![id, entry.name, entry.change]);
        transaction.run(query!(ADD).rows(rows)).await?;
        let (now, latest) = (clock.now(), clock.after(COMPACT_WITHIN));
        for (pack, change) in self.packs.into_iter().filter(|(_, change)| *change != 0) {
            transaction.run(query!(ADD_TO_PACK, pack.0, change, now, latest, state::LIVE)).await?;
        }
        Ok(())
    }
}
