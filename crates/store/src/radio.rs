//! The wants, as radio links see them: which may cross, in what order, and what has come of each.
//!
//! A block arrives in ranges, and each is stored as it comes, so a transfer outlives its link and
//! the process. Ranges are charged to nobody until they make a block, so their number is bounded.

use std::collections::BTreeMap;
use std::time::Duration;

use lofleet_wire::{Bytes, Digest, PubKey, WaitingObject};

use crate::ledger::cost;
use crate::sql::query;
use crate::wants::{HOPELESS_AFTER, NO_TOPIC};
use crate::{Author, Failure, Overlay, Store, notices};

/// Over all overlays. The block that has stood still longest makes room.
const MAX_UNFINISHED_BLOCKS: usize = 64;
/// The pause after a failure starts at a second, and grows fourfold up to this.
const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// Objects cross in this order.
pub(crate) mod demand {
    pub(crate) const IF_SMALL: i64 = 0;
    pub(crate) const BODY: i64 = 1;
    pub(crate) const ASKED: i64 = 2;
    /// It does not cross.
    pub(crate) const TOO_LARGE: i64 = 3;
}

#[derive(Clone, Copy, Debug)]
pub struct RadioWant {
    pub root: Digest,
    /// The peer that sent the event.
    pub origin: PubKey,
    pub is_any_size: bool,
    /// How many tries have failed.
    pub failures: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RadioOutcome {
    Whole,
    TooLarge,
    Failed,
}

/// A block, and how much of it is here.
#[derive(Clone, Copy, Debug)]
pub struct Crossing {
    pub block: Digest,
    pub bytes: u32,
}

impl Store {
    /// The object that goes first. With `has_fast_link`, only those that it has failed to bring.
    pub async fn next_radio_want(
        &self,
        overlay: Overlay,
        has_fast_link: bool,
    ) -> Result<Option<RadioWant>, Failure> {
        let select = "SELECT block, origin, demand, radio_failures FROM wants \
            WHERE overlay = $1 AND demand < $2 AND radio_due <= $3 AND expiry > $3 \
            AND topic <> $4 AND failures >= $5 ORDER BY demand, block LIMIT 1";
        let (now, least) = (self.0.clock.now(), i64::from(has_fast_link));
        let select = query!(select, overlay.id, demand::TOO_LARGE, now, NO_TOPIC, least);
        let want = |(root, origin, kind, failures): (_, _, i64, _)| RadioWant {
            root,
            origin,
            is_any_size: kind != demand::IF_SMALL,
            failures,
        };
        Ok(self.0.sql.first(select).await?.map(want))
    }

    pub async fn settle_radio_want(
        &self,
        overlay: Overlay,
        want: RadioWant,
        outcome: RadioOutcome,
    ) -> Result<(), Failure> {
        let (mut transaction, id, root) = (self.lock_wants(overlay).await?, overlay.id, want.root);
        let change = match outcome {
            RadioOutcome::Whole => {
                query!("DELETE FROM wants WHERE overlay = $1 AND block = $2", id, root)
            }
            RadioOutcome::TooLarge => {
                let update = "UPDATE wants SET demand = $3 WHERE overlay = $1 AND block = $2 AND demand = $4";
                query!(update, id, root, demand::TOO_LARGE, demand::IF_SMALL)
            }
            RadioOutcome::Failed => {
                let update = "UPDATE wants SET radio_due = $3, radio_failures = radio_failures + 1 \
                              WHERE overlay = $1 AND block = $2";
                let pause = Duration::from_secs(4_u64.pow(want.failures.min(8) as u32));
                query!(update, id, root, self.0.clock.after(pause.min(MAX_PAUSE)))
            }
        };
        transaction.run(change).await?;
        transaction.commit().await?;
        if outcome == RadioOutcome::Whole {
            self.keep_up(overlay).await;
        }
        Ok(())
    }

    /// Lets these wanted objects cross whatever their size. Asking again writes nothing.
    pub async fn ask_by_radio(&self, overlay: Overlay, roots: &[Digest]) -> Result<(), Failure> {
        const UNASKED: &str = "overlay = $1 AND block IN {list} AND demand IN ($2, $3)";
        let unasked = |text: String| {
            query!(text, overlay.id, demand::IF_SMALL, demand::TOO_LARGE)
                .list(roots.iter().copied())
        };
        let select = unasked(format!("SELECT demand FROM wants WHERE {UNASKED}"));
        if self.0.sql.first::<i64>(select).await?.is_none() {
            return Ok(());
        }
        let mut transaction = self.lock_wants(overlay).await?;
        let asked = demand::ASKED;
        let update = format!("UPDATE wants SET demand = {asked}, radio_due = 0 WHERE {UNASKED}");
        transaction.run(unasked(update)).await?;
        notices::commit_overlay_change(&self.0, transaction, overlay.id).await
    }

    /// Those of `roots` that no fast link is bringing. Without a radio link, it leaves out those
    /// that none has had to do with.
    pub async fn waiting_for_radio(
        &self,
        overlay: Overlay,
        roots: &[Digest],
        has_fast_link: bool,
        has_radio_link: bool,
    ) -> Result<Vec<WaitingObject>, Failure> {
        let select = "SELECT block, demand, radio_bytes FROM wants WHERE overlay = $1 \
                      AND block IN {list} AND topic <> $2 AND failures >= $3 AND demand >= $4";
        let least = if has_radio_link { demand::IF_SMALL } else { demand::ASKED };
        let select = query!(select, overlay.id, NO_TOPIC, i64::from(has_fast_link), least);
        let rows = self.0.sql.all::<(_, i64, u64)>(select.list(roots.iter().copied())).await?;
        let mut objects = BTreeMap::new();
        for (id, kind, bytes) in rows {
            let object = WaitingObject { id, is_queued: false, received_bytes: 0 };
            let object = objects.entry(id).or_insert(object);
            object.is_queued |= kind != demand::TOO_LARGE;
            object.received_bytes = object.received_bytes.max(bytes);
        }
        Ok(objects.into_values().collect())
    }

    /// Whether a radio link may still bring a commit's body or a small file.
    pub async fn is_fetching_by_radio(&self, overlay: Overlay) -> Result<bool, Failure> {
        let select = "SELECT demand FROM wants WHERE overlay = $1 AND demand <= $2 \
                      AND radio_failures < $3 AND expiry > $4 AND topic <> $5 LIMIT 1";
        let now = self.0.clock.now();
        let select = query!(select, overlay.id, demand::BODY, HOPELESS_AFTER, now, NO_TOPIC);
        Ok(self.0.sql.first::<i64>(select).await?.is_some())
    }

    /// Whether the quotas and the disk would take a block of this size now.
    pub async fn has_room_for(&self, author: &Author, bytes: u64) -> Result<bool, Failure> {
        let select = "SELECT coalesce((SELECT used FROM ledgers WHERE id = $1), 0), \
                      coalesce((SELECT used FROM ledgers WHERE id = $2), 0)";
        let used = self.0.sql.first::<(_, _)>(query!(select, author.account, author.overlay.id));
        let fits = |used: (_, _)| self.0.limits().check(author, used.into(), cost(bytes)).is_ok();
        Ok(used.await?.is_none_or(fits) && self.0.disks.have_room_for(bytes))
    }

    /// A block below `root` that has been begun.
    pub async fn begun_below(
        &self,
        overlay: Overlay,
        root: Digest,
    ) -> Result<Option<Digest>, Failure> {
        let select =
            "SELECT block FROM ranges WHERE overlay = $1 AND root = $2 AND start = 0 LIMIT 1";
        self.0.sql.first(query!(select, overlay.id, root)).await
    }

    pub async fn crossing(&self, overlay: Overlay, block: Digest) -> Result<Crossing, Failure> {
        let end = self.0.sql.first::<u64>(query!(END, overlay.id, block)).await?;
        Ok(Crossing { block, bytes: end.and_then(|end| end.try_into().ok()).unwrap_or(0) })
    }

    /// Adds the next range of a block, unless another replica has been first.
    pub async fn add_range(
        &self,
        overlay: Overlay,
        root: Digest,
        at: Crossing,
        bytes: &Bytes,
    ) -> Result<(), Failure> {
        let (mut transaction, id, start) =
            (self.lock_wants(overlay).await?, overlay.id, u64::from(at.bytes));
        if transaction.first(query!(END, id, at.block)).await?.unwrap_or(0_u64) != start {
            return transaction.roll_back().await;
        }
        let insert = "INSERT INTO ranges VALUES ($1, $2, $3, $4, $5, $6)";
        transaction
            .run(query!(insert, id, at.block, start, root, self.0.clock.now(), bytes))
            .await?;
        let count =
            "UPDATE wants SET radio_bytes = radio_bytes + $3 WHERE overlay = $1 AND block = $2";
        transaction.run(query!(count, id, root, bytes.len())).await?;
        transaction.commit().await?;
        if start == 0 { self.trim_ranges().await } else { Ok(()) }
    }

    /// All that has come of a block. The caller checks its hash.
    pub async fn read_ranges(&self, overlay: Overlay, block: Digest) -> Result<Vec<u8>, Failure> {
        let select = "SELECT bytes FROM ranges WHERE overlay = $1 AND block = $2 ORDER BY start";
        Ok(self.0.sql.all::<Bytes>(query!(select, overlay.id, block)).await?.concat())
    }

    pub async fn drop_ranges(&self, overlay: Overlay, block: Digest) -> Result<(), Failure> {
        self.0.sql.write(query!(DROP, overlay.id, block)).await
    }

    async fn trim_ranges(&self) -> Result<(), Failure> {
        let select =
            "SELECT overlay, block FROM ranges GROUP BY overlay, block ORDER BY max(saved) DESC";
        let blocks = self.0.sql.all::<(i64, Digest)>(query!(select)).await?;
        for (overlay, block) in blocks.into_iter().skip(MAX_UNFINISHED_BLOCKS) {
            self.0.sql.write(query!(DROP, overlay, block)).await?;
        }
        Ok(())
    }
}

const END: &str = "SELECT start + CAST(length(bytes) AS BIGINT) FROM ranges \
                   WHERE overlay = $1 AND block = $2 ORDER BY start DESC LIMIT 1";
const DROP: &str = "DELETE FROM ranges WHERE overlay = $1 AND block = $2";
