//! Frees space: expires blocks and events, compacts packs, and deletes those that were condemned.
//!
//! A pack is condemned only when both its own count and the index say that nothing is in it, and is
//! deleted only after a grace period and a second look. What SQL does not list is never deleted.

mod compact;
mod expire;

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};

use crate::identity::Identity;
use crate::pack::{PackName, state};
use crate::sql::query;
use crate::{Failure, Job, Lease, Store, upkeep};

const MIN_LEASE: Duration = Duration::from_secs(4);
/// A round takes each step at most this often, so that none starves the next.
const MAX_STEPS: usize = 64;
const PACKS_PER_STEP: i64 = 256;
const PARALLEL_DELETES: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Collection {
    /// The pause between two rounds.
    pub interval: Duration,
    /// How long a condemned pack is kept.
    pub grace: Duration,
}

pub(crate) async fn run(store: Store) {
    let interval = store.0.collection.interval;
    loop {
        tokio::time::sleep(interval.mul_f64(rand::random_range(0.75..1.25))).await;
        if let Err(failure) = store.collect().await {
            store.0.metrics.failed("collect", &failure);
        }
    }
}

impl Store {
    /// Runs one round of the collector now, unless another replica is at it.
    pub async fn collect(&self) -> Result<(), Failure> {
        let lifetime = self.0.collection.interval.saturating_mul(4).max(MIN_LEASE);
        let Some(lease) = self.lease_for(Job::Collect, lifetime).await? else { return Ok(()) };
        let outcome = lease.during(round(&lease)).await;
        outcome.and(lease.finish("").await)
    }
}

/// Each step says whether there may be more to do. One that fails does not stop the others, so a
/// disk that is too full to compact on still has its packs deleted.
async fn round(lease: &Lease) -> Result<(), Failure> {
    macro_rules! repeat {
        ($step:path) => {
            async {
                for _ in 0..MAX_STEPS {
                    if !$step(lease).await? {
                        break;
                    }
                }
                Ok(())
            }
            .await
        };
    }
    let outcomes = [
        repeat!(upkeep::step),
        repeat!(expire::blocks),
        repeat!(expire::aged),
        repeat!(expire::blobs),
        repeat!(expire::orphans),
        repeat!(expire::events),
        repeat!(expire::ranges),
        repeat!(expire::leftovers),
        repeat!(condemn),
        repeat!(compact::step),
        repeat!(delete),
    ];
    outcomes.into_iter().collect()
}

/// Condemns packs that are empty, and names whose upload never ended.
async fn condemn(lease: &Lease) -> Result<bool, Failure> {
    let (store, mut has_more) = (&lease.store.0, false);
    for from in [state::UPLOADING, state::LIVE] {
        let select = "SELECT name FROM packs WHERE state = $1 AND due <= $2 AND live = 0 \
            AND NOT EXISTS (SELECT 1 FROM blocks WHERE pack = packs.name) LIMIT $3";
        let due = query!(select, from, store.clock.now(), PACKS_PER_STEP);
        let names: Vec<[u8; 16]> = store.sql.all(due).await?;
        if names.is_empty() {
            continue;
        }
        has_more |= names.len() == PACKS_PER_STEP as usize;
        // A put raises `live` under this row's lock, so whichever comes second sees the other.
        let update = "UPDATE packs SET state = $2, due = $3 \
                      WHERE name IN {list} AND state + 0 = $1 AND live = 0";
        let due = store.clock.after(store.collection.grace);
        let mut transaction = lease.begin().await?;
        transaction.run(query!(update, from, state::CONDEMNED, due).list(names)).await?;
        transaction.commit().await?;
    }
    Ok(has_more)
}

async fn delete(lease: &Lease) -> Result<bool, Failure> {
    let (store, now) = (&lease.store.0, lease.store.0.clock.now());
    let select = "SELECT name FROM packs WHERE state = $1 AND due < $2 \
                  AND NOT EXISTS (SELECT 1 FROM blocks WHERE pack = packs.name) LIMIT $3";
    let names: Vec<[u8; 16]> =
        store.sql.all(query!(select, state::CONDEMNED, now, PACKS_PER_STEP)).await?;
    // A backup that starts after this look cannot need a pack that was condemned before it.
    if names.is_empty()
        || lease.store.last_run(Job::Backup).await?.is_some_and(|run| run.is_running)
    {
        return Ok(false);
    }
    let Some(identity) = Identity::read(&store.sql).await? else { return Ok(false) };
    if identity.owns(&store.objects).await? != Some(true) {
        tracing::error!("{} is no longer this database's; deleting nothing", store.objects.place);
        return Ok(false);
    }
    lease.renew().await?;
    let delete = |name| async move { store.objects.delete(&PackName(name).object_key()).await };
    stream::iter(names.clone()).map(Ok).try_for_each_concurrent(PARALLEL_DELETES, delete).await?;
    let count = names.len();
    let forget = "DELETE FROM packs WHERE name IN {list} AND state + 0 = $1 AND due < $2";
    let mut transaction = lease.begin().await?;
    transaction.run(query!(forget, state::CONDEMNED, now).list(names)).await?;
    transaction.commit().await?;
    store.metrics.collected.with_label_values(&["deleted"]).inc_by(count as u64);
    Ok(count == PACKS_PER_STEP as usize)
}
