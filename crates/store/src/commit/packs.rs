//! Indexes uploaded packs.
//!
//! A block that is put again moves to the new pack, which also heals a damaged copy.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use lofleet_wire::Digest;

use super::{Outcome, Put, StoredPack};
use crate::clock::{NEVER, expiry};
use crate::governance::Fences;
use crate::ledger::Ledger;
use crate::pack::{PackName, Slot, state};
use crate::packer::Uploaded;
use crate::sql::{Connection, query, values};
use crate::store::Inner;
use crate::sweep::ADD_ORPHANS;
use crate::trees::hold;
use crate::{Failure, WriteError};

pub(crate) type BlockKey = (i64, Digest);

/// A smaller pack is merged with others after a while, since each object has a price.
pub(crate) const SMALL_PACK_BYTES: usize = 256 * 1024;
const MERGE_AFTER: Duration = Duration::from_secs(60 * 60);

/// Returns the outcome of each put, pack after pack.
pub(super) async fn index(
    store: &Inner,
    transaction: &mut Connection,
    ledger: &mut Ledger,
    fences: &Fences,
    packs: &[StoredPack],
) -> Result<Vec<Outcome<()>>, Failure> {
    let key = |put: &Put| (put.author.overlay.id, put.id);
    let keys = packs.iter().flat_map(|pack| &pack.puts).map(key).collect();
    let (mut slots, limits) = (current_slots(transaction, keys).await?, store.limits());
    let mut accepted = Vec::new();
    let mut outcomes = Vec::new();
    for StoredPack { pack, puts } in packs {
        if !make_live(store, transaction, pack).await? {
            outcomes.extend(puts.iter().map(|_| Err(Failure::PackGivenUp.into())));
            continue;
        }
        for (put, slot) in puts.iter().zip(&pack.slots) {
            let allowed = match slots.get(&key(put)) {
                _ if fences.of(put.author.overlay).is_deleted() => Err(WriteError::Deleted),
                Some(old) => ledger
                    .may_hold(&put.author, &limits)
                    .map(|()| ledger.vacate(old.pack, old.size)),
                None => ledger.charge(&put.author, slot.size, &limits),
            };
            if let Err(refusal) = allowed {
                ledger.vacate(slot.pack, slot.size);
                store.note_over_quota(&put.author);
                outcomes.push(Err(refusal));
                continue;
            }
            slots.insert(key(put), *slot);
            accepted.push(put);
            outcomes.push(Ok(()));
        }
    }
    insert(transaction, &accepted, &slots).await?;
    Ok(outcomes)
}

/// Whether the pack's name was still good. It is live already if this is a second attempt.
pub(crate) async fn make_live(
    store: &Inner,
    transaction: &mut Connection,
    pack: &Uploaded,
) -> Result<bool, Failure> {
    let filled: u64 = pack.slots.iter().map(|slot| slot.size).sum();
    let update = query!(
        "UPDATE packs SET state = $2, hash = $3, size = $4, filled = $5, live = live + $5, due = $6 \
         WHERE name = $1 AND state <= $2 RETURNING state",
        pack.name.0,
        state::LIVE,
        pack.hash,
        pack.size,
        filled,
        if pack.size < SMALL_PACK_BYTES { store.clock.after(MERGE_AFTER) } else { NEVER },
    );
    let is_live = transaction.first::<i64>(update).await?.is_some();
    if !is_live {
        // The collector may have deleted the name before the upload ended.
        let due = store.clock.after(store.collection.grace);
        let condemn = "INSERT INTO packs VALUES ($1, $2, $3, $4, 0, 0, $5) \
                       ON CONFLICT (name) DO UPDATE SET due = excluded.due";
        let (name, hash, size) = (pack.name.0, pack.hash, pack.size);
        transaction.run(query!(condemn, name, state::CONDEMNED, hash, size, due)).await?;
        store.names.distrust();
    }
    Ok(is_live)
}

pub(crate) async fn current_slots(
    transaction: &mut Connection,
    blocks: Vec<BlockKey>,
) -> Result<HashMap<BlockKey, Slot>, Failure> {
    let mut by_overlay = BTreeMap::<i64, Vec<Digest>>::new();
    for (overlay, id) in blocks {
        by_overlay.entry(overlay).or_default().push(id);
    }
    let mut slots = HashMap::new();
    for (overlay, ids) in by_overlay {
        let select = "SELECT id, pack, start, size FROM blocks WHERE overlay = $1 AND id IN {list}";
        for (id, pack, start, size) in transaction.all(query!(select, overlay).list(ids)).await? {
            slots.insert((overlay, id), Slot { pack: PackName(pack), start, size });
        }
    }
    Ok(slots)
}

async fn insert(
    transaction: &mut Connection,
    puts: &[&Put],
    slots: &HashMap<BlockKey, Slot>,
) -> Result<(), Failure> {
    // The first to put a block pays for it.
    let mut first = BTreeMap::new();
    for &put in puts {
        first.entry((put.author.overlay.id, put.id)).or_insert(put);
    }
    let blocks = first.iter().map(|(key @ &(overlay, id), Put { author, block, .. })| {
        let Slot { pack, start, size } = slots[key];
        let (children, expiry) = (block.children.len(), expiry(block.expiry));
        values![overlay, id, pack.0, start, size, children, expiry, author.account, 0_i64]
    });
    let upsert = "INSERT INTO blocks {rows} ON CONFLICT (overlay, id) \
                  DO UPDATE SET pack = excluded.pack, start = excluded.start, damaged = 0";
    transaction.run(query!(upsert).rows(blocks)).await?;

    let links = first.iter().flat_map(|(&(overlay, id), put)| {
        put.block.children.iter().map(move |&child| values![overlay, id, child])
    });
    transaction.run(query!("INSERT INTO links {rows} ON CONFLICT DO NOTHING").rows(links)).await?;

    // What a peer sent is kept by the topic that wants it, if that is still there.
    let (fetched, puts): (Vec<&Put>, Vec<_>) =
        puts.iter().partition(|put| put.author.origin.is_some());
    let suspects = fetched.iter().map(|put| values![put.author.overlay.id, put.id]);
    transaction.run(query!(ADD_ORPHANS).rows(suspects)).await?;

    let holds: BTreeSet<_> =
        puts.iter().map(|put| (put.author.overlay.id, put.id, put.author.account)).collect();
    let holds =
        holds.into_iter().map(|(overlay, id, by)| values![overlay, id, hold::PUT, by, by, 0_i64]);
    transaction.run(query!(hold::INSERT).rows(holds)).await
}
