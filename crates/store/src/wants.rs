//! The objects that are still to be fetched from peers.
//!
//! A [`Want`] is written in the same transaction as the event that needs it, so a crash forgets
//! none. A replica claims it for a few seconds at a time, which only saves work: fetching is
//! harmless to repeat.

use std::time::Duration;

use lofleet_wire::limits::MAX_IDS_PER_REQUEST;
use lofleet_wire::{Digest, PubKey};

use crate::ledger::Ledger;
use crate::sql::{Connection, query};
use crate::{Failure, Overlay, Store, notices, trees};

/// A claim ends after this, unless it is renewed.
pub const CLAIM: Duration = Duration::from_secs(10);
const MAX_PAUSE: Duration = Duration::from_secs(600);
/// After this many failures in a row, nothing waits for an object any longer.
pub(crate) const HOPELESS_AFTER: i64 = 5;
/// How long the other replicas have to find a block that a client asked for.
const ASKED_FOR: Duration = Duration::from_secs(20);
/// Stands for the topic of a block that only a client asked for.
pub(crate) const NO_TOPIC: PubKey = PubKey([0; 32]);

/// Drops the wants of listed blocks that nothing holds any longer.
pub(crate) const UNWANT: &str = "DELETE FROM wants WHERE overlay = $1 AND block IN {list} \
    AND NOT EXISTS (SELECT 1 FROM holds WHERE overlay = $1 AND block = wants.block)";
pub(crate) const INSERT: &str = "INSERT INTO wants {rows} ON CONFLICT DO NOTHING";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Want {
    pub root: Digest,
    /// The topic whose event needs the tree. Without one, only the block itself is wanted.
    pub topic: Option<PubKey>,
    /// The peer that sent the event.
    pub origin: PubKey,
    failures: i64,
}

impl Store {
    /// Claims up to `most` of those that are due, the least often tried first.
    pub async fn claim_wants(&self, overlay: Overlay, most: usize) -> Result<Vec<Want>, Failure> {
        let select = "SELECT block, topic, origin, failures, expiry FROM wants \
                      WHERE overlay = $1 AND due <= $2 AND origin <> $4 ORDER BY due LIMIT $3";
        let now = self.0.clock.now();
        let due: Vec<(Digest, PubKey, PubKey, i64, i64)> =
            self.0.sql.all(query!(select, overlay.id, now, most, self.as_asker())).await?;
        if due.is_empty() {
            return Ok(Vec::new());
        }
        let (mut transaction, mut wants) = (self.lock_wants(overlay).await?, Vec::new());
        for (root, topic, origin, failures, expiry) in due {
            let claim = "UPDATE wants SET due = $4 WHERE overlay = $1 AND block = $2 \
                         AND topic = $3 AND due <= $5 RETURNING due";
            let claim = query!(claim, overlay.id, root, topic, self.0.clock.after(CLAIM), now);
            if expiry <= now {
                transaction.run(query!(DELETE, overlay.id, root, topic)).await?;
            } else if transaction.first::<i64>(claim).await?.is_some() {
                let topic = Some(topic).filter(|topic| *topic != NO_TOPIC);
                wants.push(Want { root, topic, origin, failures });
            }
        }
        transaction.commit().await.map(|()| wants)
    }

    /// Renews the claims that have no outcome yet, drops what was fetched, and puts off the rest.
    pub async fn settle_wants(
        &self,
        overlay: Overlay,
        outcomes: Vec<(Want, Option<bool>)>,
    ) -> Result<(), Failure> {
        if outcomes.is_empty() {
            return Ok(());
        }
        let has_fetched = outcomes.iter().any(|(_, is_fetched)| *is_fetched == Some(true));
        let mut transaction = self.lock_wants(overlay).await?;
        for (want, is_fetched) in outcomes {
            let (topic, failures) = (want.topic.unwrap_or(NO_TOPIC), want.failures);
            let put_off = |pause: Duration, failures: i64| {
                let update = "UPDATE wants SET due = $4, failures = $5 \
                              WHERE overlay = $1 AND block = $2 AND topic = $3";
                query!(update, overlay.id, want.root, topic, self.0.clock.after(pause), failures)
            };
            let pause = Duration::from_secs(1 << failures.min(16)).min(MAX_PAUSE);
            let change = match is_fetched {
                None => put_off(CLAIM, failures),
                Some(false) if want.topic.is_some() => put_off(pause, failures + 1),
                Some(_) => query!(DELETE, overlay.id, want.root, topic),
            };
            transaction.run(change).await?;
        }
        transaction.commit().await?;
        if has_fetched {
            self.keep_up(overlay).await;
        }
        Ok(())
    }

    /// Makes due at once whatever has failed, since something has changed.
    pub async fn retry_wants(&self, overlay: Overlay) -> Result<(), Failure> {
        let failed = "SELECT failures FROM wants WHERE overlay = $1 AND failures > 0 LIMIT 1";
        if self.0.sql.first::<i64>(query!(failed, overlay.id)).await?.is_none() {
            return Ok(());
        }
        let update = "UPDATE wants SET due = 0, failures = 0 WHERE overlay = $1 AND failures > 0";
        let mut transaction = self.lock_wants(overlay).await?;
        transaction.run(query!(update, overlay.id)).await?;
        transaction.commit().await
    }

    /// Whether a fast link may still bring soon any object that an event needs.
    pub async fn is_fetching(&self, overlay: Overlay) -> Result<bool, Failure> {
        let select = "SELECT failures FROM wants WHERE overlay = $1 AND failures < $2 LIMIT 1";
        Ok(self.0.sql.first::<i64>(query!(select, overlay.id, HOPELESS_AFTER)).await?.is_some())
    }

    /// For each hosted overlay that wants any, how many objects.
    pub async fn want_counts(&self) -> Result<Vec<(Overlay, u64)>, Failure> {
        let select = query!("SELECT overlay, count(*) FROM wants GROUP BY overlay");
        let (rows, directory) = (self.0.sql.all::<(i64, u64)>(select).await?, self.directory());
        let count = |(id, count)| Some((directory.hostings.get(&id)?.overlay, count));
        Ok(rows.into_iter().filter_map(count).collect())
    }

    /// Has the other replicas look for a block.
    pub async fn ask_for(&self, overlay: Overlay, block: Digest) -> Result<(), Failure> {
        let (mut transaction, until) = (self.0.sql.begin().await?, self.0.clock.after(ASKED_FOR));
        let insert = "INSERT INTO wants VALUES ($1, $2, $3, $4, $5, 0, 0, 0, 0, 0, 0) \
                      ON CONFLICT (overlay, block, topic) DO UPDATE SET expiry = $5";
        transaction
            .run(query!(insert, overlay.id, block, NO_TOPIC, self.as_asker(), until))
            .await?;
        notices::commit_overlay_change(&self.0, transaction, overlay.id).await
    }

    pub async fn is_asked_for(&self, overlay: Overlay, block: Digest) -> Result<bool, Failure> {
        let select = "SELECT due FROM wants WHERE overlay = $1 AND block = $2 AND topic = $3";
        Ok(self.0.sql.first::<i64>(query!(select, overlay.id, block, NO_TOPIC)).await?.is_some())
    }

    /// The blocks of a tree that are named and not here, or `None` if the tree is past the limits.
    pub async fn absent_below(
        &self,
        overlay: Overlay,
        root: Digest,
    ) -> Result<Option<Vec<Digest>>, Failure> {
        let now = Some(self.0.clock.now());
        let tree = trees::walk(&mut self.0.sql.read().await?, overlay.id, &[root], now).await?;
        let mut absent = Vec::new();
        for ids in tree.blocks.chunks(MAX_IDS_PER_REQUEST).filter(|_| tree.missing.is_some()) {
            absent.extend(self.missing(overlay, ids).await?);
        }
        Ok((!tree.cut_short).then_some(absent))
    }

    /// Whatever changes several of an overlay's wants holds its lock, so no two deadlock.
    pub(crate) async fn lock_wants(&self, overlay: Overlay) -> Result<Connection, Failure> {
        let mut transaction = self.0.sql.begin().await?;
        Ledger::lock_overlay(&mut transaction, overlay).await.map(|_| transaction)
    }

    /// Stands for the origin of what this replica asks of the others.
    fn as_asker(&self) -> PubKey {
        PubKey(Digest::of(&self.0.replica.to_le_bytes()).0)
    }
}

const DELETE: &str = "DELETE FROM wants WHERE overlay = $1 AND block = $2 AND topic = $3";
