//! Moves the blocks that are still in use out of sparse or small packs, into a new one.
//!
//! A block moves in the index only if it is still where it was read from. The old packs are then
//! empty, and are condemned like any other. A pack that holds a damaged block stays.

use std::collections::HashMap;

use futures::{StreamExt, TryStreamExt, stream};

use crate::commit::packs::{current_slots, make_live};
use crate::inspect::Sound;
use crate::ledger::{COMPACT_WITHIN, Ledger};
use crate::pack::{PackName, state};
use crate::packer::{self, MAX_PACK_BLOCKS, MAX_PACK_BYTES};
use crate::sql::{query, values};
use crate::{Failure, Lease};

const MAX_SOURCES: i64 = 256;
const PARALLEL_READS: usize = 2;

/// The packs that are due, with the bytes and the count of the blocks that can be moved.
const DUE: &str = "SELECT name, CASE WHEN filled > live THEN filled - live ELSE 0 END, live, \
        (SELECT count(*) FROM blocks WHERE pack = packs.name AND damaged = 0) \
    FROM packs WHERE state = $1 AND due <= $2 AND live > 0 ORDER BY due LIMIT $3";

pub(super) async fn step(lease: &Lease) -> Result<bool, Failure> {
    let store = &lease.store.0;
    let due = query!(DUE, state::LIVE, store.clock.now(), MAX_SOURCES);
    let (mut sources, mut dead, mut bytes, mut blocks) = (Vec::new(), 0, 0, 0);
    for (name, unused, live, count) in store.sql.all::<(_, i64, u64, u64)>(due).await? {
        (bytes, blocks) = (bytes + live as usize, blocks + count as usize);
        if !sources.is_empty() && (bytes > MAX_PACK_BYTES || blocks > MAX_PACK_BLOCKS) {
            break;
        }
        dead += unused;
        sources.push(PackName(name));
    }
    if sources.is_empty() {
        return Ok(false);
    }
    let outcome = async {
        if dead == 0 && sources.len() == 1 {
            return Ok(());
        }
        let read = |pack| async move { Ok::<_, Failure>(lease.store.inspect(pack).await?.sound) };
        let reads = stream::iter(sources.clone()).map(read).buffered(PARALLEL_READS);
        rewrite(lease, reads.try_concat().await?).await?;
        store.metrics.collected.with_label_values(&["compacted"]).inc_by(sources.len() as u64);
        Ok(())
    };
    let outcome = outcome.await;
    // Packs that cannot be read go to the back, so that they hold up no others.
    let wait =
        if outcome.is_ok() { COMPACT_WITHIN } else { store.collection.interval.saturating_mul(2) };
    let postpone = "UPDATE packs SET due = $1 WHERE name IN {list} AND live > 0";
    let postpone = query!(postpone, store.clock.after(wait));
    let mut transaction = lease.begin().await?;
    transaction.run(postpone.list(sources.iter().map(|pack| pack.0))).await?;
    transaction.commit().await?;
    outcome.map(|()| true)
}

async fn rewrite(lease: &Lease, blocks: Vec<Sound>) -> Result<(), Failure> {
    if blocks.is_empty() {
        return Ok(());
    }
    let store = &lease.store.0;
    // Overlays that share a block through inheritance go on sharing it.
    let (mut contents, mut places) = (Vec::new(), HashMap::new());
    for block in &blocks {
        places.entry(block.slot).or_insert_with(|| {
            contents.push((block.id, block.bytes.clone()));
            contents.len() - 1
        });
    }
    let pack = packer::upload(store, contents).await?;
    let keys: Vec<_> = blocks.iter().map(|block| (block.overlay, block.id)).collect();
    let mut transaction = lease.begin().await?;
    let overlays: Vec<_> = keys.iter().map(|key| key.0).collect();
    let mut ledger = Ledger::lock_ids(&mut transaction, overlays).await?;
    if !make_live(store, &mut transaction, &pack).await? {
        return transaction.commit().await.and(Err(Failure::PackGivenUp));
    }
    let (current, mut moves) = (current_slots(&mut transaction, keys).await?, Vec::new());
    pack.slots.iter().for_each(|new| ledger.vacate(new.pack, new.size));
    for &Sound { overlay, id, slot, .. } in &blocks {
        if current.get(&(overlay, id)) == Some(&slot) {
            let new = pack.slots[places[&slot]];
            ledger.vacate(slot.pack, slot.size);
            ledger.occupy(new.pack, new.size);
            moves.push(values![overlay, id, new.start]);
        }
    }
    let update = "UPDATE blocks SET pack = $1, start = moves.column3, damaged = 0 \
                  FROM ({rows}) AS moves WHERE overlay = moves.column1 AND id = moves.column2";
    transaction.run(query!(update, pack.name.0).rows(moves)).await?;
    ledger.save(&mut transaction, store.clock).await?;
    transaction.commit().await
}
