//! Drops from the index the blocks that nothing keeps any longer.
//!
//! A block is kept by a hold or by a parent, until it expires. Ids are hashes, so links form no
//! cycle, and looking at the children of whatever changes finds everything.

use std::collections::BTreeSet;

use lofleet_wire::Digest;
use lofleet_wire::limits::MAX_IDS_PER_REQUEST;

use crate::ledger::{Ledger, SHARED};
use crate::pack::PackName;
use crate::sql::{Connection, query, values};
use crate::{Failure, succession, trees};

/// About the most rows that one transaction deals with. The collector does the rest.
const MAX_WORK: usize = 16_384;
const NOBODY: i64 = -1;

pub(crate) const ADD_ORPHANS: &str = "INSERT INTO orphans {rows} ON CONFLICT DO NOTHING";

/// The last column is who should pay: the same account if it still keeps the block, or else any
/// that does.
const KEEPERS: &str = "SELECT id, pack, size, children, expiry, payer, ( \
        SELECT coalesce(max(CASE WHEN account = b.payer THEN account END), min(account), -1) FROM ( \
            SELECT account FROM holds WHERE overlay = b.overlay AND block = b.id UNION ALL \
            SELECT (SELECT payer FROM blocks WHERE overlay = links.overlay AND id = links.parent) \
            FROM links WHERE overlay = b.overlay AND child = b.id \
        ) AS keepers \
    ) FROM blocks AS b WHERE overlay = $1 AND id IN {list}";

struct Change {
    id: Digest,
    pack: PackName,
    size: u64,
    children: u64,
    payer: i64,
    keeper: i64,
}

/// Looks at `suspects` first to last, and then below them. The overlay must be locked.
pub(crate) async fn sweep(
    transaction: &mut Connection,
    ledger: &mut Ledger,
    overlay: i64,
    mut suspects: Vec<Digest>,
    now: i64,
) -> Result<(), Failure> {
    let mut work = 0;
    while !suspects.is_empty() && work < MAX_WORK {
        let next: BTreeSet<_> = suspects.drain(..suspects.len().min(MAX_IDS_PER_REQUEST)).collect();
        work += next.len();
        let mut changes = Vec::new();
        let rows = transaction
            .all::<(_, _, _, u64, i64, i64, i64)>(query!(KEEPERS, overlay).list(next))
            .await?;
        for (id, pack, size, children, expiry, payer, keeper) in rows {
            let keeper = if now >= expiry { NOBODY } else { keeper };
            if keeper == payer || keeper == SHARED {
                continue;
            }
            if work >= MAX_WORK && !changes.is_empty() {
                suspects.push(id);
                continue;
            }
            work += children as usize;
            changes.push(Change { id, pack: PackName(pack), size, children, payer, keeper });
        }
        keep_shared(transaction, overlay, &mut changes).await?;
        let parents = changes.iter().filter(|change| change.children > 0).map(|change| change.id);
        suspects.extend(trees::children(transaction, overlay, parents.collect()).await?);
        apply(transaction, ledger, overlay, changes).await?;
    }
    let left = suspects.into_iter().map(|id| values![overlay, id]);
    transaction.run(query!(ADD_ORPHANS).rows(left)).await
}

/// An inherited block gets no payer of its own while the old overlay still has it.
async fn keep_shared(
    transaction: &mut Connection,
    overlay: i64,
    changes: &mut Vec<Change>,
) -> Result<(), Failure> {
    let is_taken_over = |change: &Change| change.payer == SHARED && change.keeper != NOBODY;
    let select = "SELECT id FROM blocks WHERE id IN {list} \
                  AND overlay = (SELECT overlay FROM successions WHERE successor = $1)";
    let ids = Vec::from_iter(changes.iter().filter(|it| is_taken_over(it)).map(|it| it.id));
    let paid_for =
        BTreeSet::<Digest>::from_iter(transaction.all(query!(select, overlay).list(ids)).await?);
    changes.retain(|change| !paid_for.contains(&change.id));
    Ok(())
}

async fn apply(
    transaction: &mut Connection,
    ledger: &mut Ledger,
    overlay: i64,
    changes: Vec<Change>,
) -> Result<(), Failure> {
    let (mut dead, mut by_keeper) = (Vec::new(), std::collections::BTreeMap::<_, Vec<_>>::new());
    for Change { id, pack, size, payer, keeper, .. } in changes {
        if keeper == NOBODY {
            ledger.refund(overlay, payer, size);
            ledger.vacate(pack, size);
            dead.push(id);
        } else {
            ledger.transfer(payer, keeper, size);
            by_keeper.entry(keeper).or_default().push(id);
        }
    }
    for (keeper, ids) in by_keeper {
        let update = "UPDATE blocks SET payer = $2 WHERE overlay = $1 AND id IN {list}";
        transaction.run(query!(update, overlay, keeper).list(ids)).await?;
    }
    for delete in [
        "DELETE FROM blocks WHERE overlay = $1 AND id IN {list}",
        "DELETE FROM links WHERE overlay = $1 AND parent IN {list}",
        trees::hold::DELETE_ALL,
    ] {
        transaction.run(query!(delete, overlay).list(dead.iter().copied())).await?;
    }
    succession::pass_on_charges(transaction, overlay, &dead).await
}
