//! The collector's steps that only drop rows.

use lofleet_wire::Digest;

use crate::ledger::Ledger;
use crate::sql::{Query, query};
use crate::sweep::sweep;
use crate::{Failure, Holder, Lease, wants};

const STEP_ROWS: i64 = 1024;
/// Pages of 8 KiB that SQLite gives back to the disk in one step.
const SHRINK: &str = "PRAGMA incremental_vacuum(2048)";

pub(super) async fn blocks(lease: &Lease) -> Result<bool, Failure> {
    let select = "SELECT overlay, id FROM blocks \
                  WHERE expiry < 9223372036854775807 AND expiry <= $1 LIMIT $2";
    sweep_all(lease, query!(select, lease.store.0.clock.now(), STEP_ROWS)).await
}

pub(super) async fn orphans(lease: &Lease) -> Result<bool, Failure> {
    sweep_all(lease, query!("SELECT overlay, block FROM orphans LIMIT $1", STEP_ROWS)).await
}

/// Lets go of the objects that no event has listed within their overlay's retention.
pub(super) async fn aged(lease: &Lease) -> Result<bool, Failure> {
    let (store, mut has_more) = (&lease.store.0, false);
    for hosting in lease.store.fresh_directory().await?.hostings() {
        let Some(seconds) = hosting.listing().and_then(|it| it.retention_seconds) else { continue };
        let (overlay, now) = (hosting.overlay.id, store.clock.now());
        let before = now.saturating_sub_unsigned(seconds);
        let select =
            "SELECT block FROM holds WHERE overlay = $1 AND since > 0 AND since < $2 LIMIT $3";
        let blocks: Vec<Digest> = store.sql.all(query!(select, overlay, before, STEP_ROWS)).await?;
        if blocks.is_empty() {
            continue;
        }
        has_more = true;
        let mut transaction = lease.begin().await?;
        let mut ledger = Ledger::lock_ids(&mut transaction, [overlay]).await?;
        let release = "DELETE FROM holds \
                       WHERE overlay = $1 AND block IN {list} AND since + 0 BETWEEN 1 AND $2";
        transaction.run(query!(release, overlay, before - 1).list(blocks.iter().copied())).await?;
        transaction.run(query!(wants::UNWANT, overlay).list(blocks.iter().copied())).await?;
        sweep(&mut transaction, &mut ledger, overlay, blocks, now).await?;
        ledger.save(&mut transaction, store.clock).await?;
        transaction.commit().await?;
    }
    Ok(has_more)
}

/// Lets go of cached blobs past their retention, and of uploads that never ended.
pub(super) async fn blobs(lease: &Lease) -> Result<bool, Failure> {
    let (store, now) = (&lease.store, lease.store.0.clock.now());
    let select = "SELECT sha256, holder FROM blobs \
                  WHERE expires < 9223372036854775807 AND expires <= $1 LIMIT $2";
    let due = store.0.sql.all::<(_, _)>(query!(select, now, STEP_ROWS)).await?;
    for &(blob, holder) in &due {
        store.drop_blob(lease.begin().await?, Holder::of(holder), blob, now).await?;
    }
    Ok(!due.is_empty())
}

/// Drops what a radio link had brought of objects that are no longer wanted.
pub(super) async fn ranges(lease: &Lease) -> Result<bool, Failure> {
    const UNWANTED: &str = "FROM ranges WHERE NOT EXISTS (SELECT 1 FROM wants \
        WHERE overlay = ranges.overlay AND block = ranges.root AND expiry > $1)";
    let (store, now) = (&lease.store.0, lease.store.0.clock.now());
    if store
        .sql
        .first::<i64>(query!(format!("SELECT start {UNWANTED} LIMIT 1"), now))
        .await?
        .is_some()
    {
        let mut transaction = lease.begin().await?;
        transaction.run(query!(format!("DELETE {UNWANTED}"), now)).await?;
        transaction.commit().await?;
    }
    Ok(false)
}

async fn sweep_all(lease: &Lease, select: Query) -> Result<bool, Failure> {
    let store = &lease.store.0;
    let mut suspects: Vec<(i64, Digest)> = store.sql.all(select).await?;
    suspects.sort_unstable();
    for group in suspects.chunk_by(|a, b| a.0 == b.0) {
        let (overlay, ids) = (group[0].0, group.iter().map(|row| row.1).collect::<Vec<_>>());
        let mut transaction = lease.begin().await?;
        let mut ledger = Ledger::lock_ids(&mut transaction, [overlay]).await?;
        let take = query!("DELETE FROM orphans WHERE overlay = $1 AND block IN {list}", overlay);
        transaction.run(take.list(ids.iter().copied())).await?;
        sweep(&mut transaction, &mut ledger, overlay, ids, store.clock.now()).await?;
        ledger.save(&mut transaction, store.clock).await?;
        transaction.commit().await?;
    }
    Ok(!suspects.is_empty())
}

/// An expired event keeps its place and its running hash, so cursors stay good.
pub(super) async fn events(lease: &Lease) -> Result<bool, Failure> {
    let (store, now) = (&lease.store.0, lease.store.0.clock.now());
    let select = "SELECT (SELECT overlay FROM topics WHERE id = topic), topic, position FROM events \
                  WHERE expiry > 0 AND expiry < 9223372036854775807 AND expiry <= $1 LIMIT $2";
    let mut due: Vec<(i64, i64, i64)> = store.sql.all(query!(select, now, STEP_ROWS)).await?;
    due.sort_unstable();
    for group in due.chunk_by(|a, b| a.1 == b.1) {
        let ((overlay, topic, _), positions) = (group[0], group.iter().map(|row| row.2));
        let mut transaction = lease.begin().await?;
        let mut ledger = Ledger::lock_ids(&mut transaction, [overlay]).await?;
        let select = "SELECT position, payer, CAST(length(body) AS BIGINT) FROM events \
                      WHERE topic = $1 AND position IN {list} AND expiry BETWEEN 1 AND $2";
        let rows: Vec<(i64, i64, u64)> =
            transaction.all(query!(select, topic, now).list(positions)).await?;
        rows.iter().for_each(|&(_, payer, size)| ledger.refund_body(overlay, payer, size));
        let blank =
            "UPDATE events SET body = $2, expiry = 0 WHERE topic = $1 AND position IN {list}";
        transaction.run(query!(blank, topic, []).list(rows.iter().map(|row| row.0))).await?;
        ledger.save(&mut transaction, store.clock).await?;
        transaction.commit().await?;
    }
    Ok(!due.is_empty())
}

/// Expired joins, invitations, reports and notes, and SQLite's free pages.
pub(super) async fn leftovers(lease: &Lease) -> Result<bool, Failure> {
    let (store, mut transaction) = (&lease.store.0, lease.begin().await?);
    let now = store.clock.now();
    transaction.run(query!("DELETE FROM invitations WHERE expires <= $1", now)).await?;
    transaction.run(query!("DELETE FROM reports WHERE expires <= $1", now)).await?;
    transaction.run(query!("DELETE FROM notes WHERE expires <= $1", now)).await?;
    let delete = "DELETE FROM joins WHERE (login, name) IN \
                  (SELECT login, name FROM joins WHERE expires <= $1 LIMIT $2) RETURNING expires";
    let mut has_more = !transaction.all::<i64>(query!(delete, now, STEP_ROWS)).await?.is_empty();
    if store.sql.server().is_none() {
        transaction.run(query!(SHRINK)).await?;
        has_more |= transaction.first(query!("PRAGMA freelist_count")).await? > Some(2048_i64);
    }
    transaction.commit().await?;
    Ok(has_more)
}
