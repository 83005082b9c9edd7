//! Looks blocks up in the index. Lookups that arrive during a query share the next one.
//!
//! Every read asks the index, so a block that any replica has deleted is never served from a cache.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use lofleet_wire::Digest;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::pack::{PackName, Slot};
use crate::sql::query;
use crate::store::Inner;
use crate::{Failure, Overlay, Store};

const MAX_BATCH: usize = 256;
/// The second keeps one slow query from holding up every reader.
const MAX_QUERIES: usize = 2;

pub(crate) struct Lookup {
    overlay: i64,
    id: Digest,
    done: oneshot::Sender<Result<Option<Slot>, Failure>>,
}

impl Store {
    /// Where a block is, unless it has expired.
    pub(crate) async fn slot(&self, overlay: Overlay, id: Digest) -> Result<Option<Slot>, Failure> {
        let (done, slot) = oneshot::channel();
        let _ = self.0.lookups.send(Lookup { overlay: overlay.id, id, done });
        slot.await.unwrap_or(Err(Failure::Stopped))
    }
}

pub(crate) async fn run(store: Arc<Inner>, mut queue: mpsc::UnboundedReceiver<Lookup>) {
    let (mut queries, mut batch) = (JoinSet::new(), Vec::new());
    loop {
        if queries.len() == MAX_QUERIES {
            queries.join_next().await;
        }
        if queue.recv_many(&mut batch, MAX_BATCH).await == 0 {
            return;
        }
        let (store, batch) = (store.clone(), std::mem::take(&mut batch));
        queries.spawn(async move {
            let mut by_overlay = BTreeMap::<i64, Vec<Digest>>::new();
            batch.iter().for_each(|each| by_overlay.entry(each.overlay).or_default().push(each.id));
            let found = store.sql.in_one_go(look_up(store.clone(), by_overlay)).await.flatten();
            for Lookup { overlay, id, done } in batch {
                let slot = found.as_ref().map(|slots| slots.get(&(overlay, id)).copied());
                let _ = done.send(slot.map_err(Failure::clone));
            }
        });
    }
}

async fn look_up(
    store: Arc<Inner>,
    by_overlay: BTreeMap<i64, Vec<Digest>>,
) -> Result<HashMap<(i64, Digest), Slot>, Failure> {
    let (mut connection, mut slots) = (store.sql.read().await?, HashMap::new());
    for (overlay, ids) in by_overlay {
        let select = "SELECT id, pack, start, size FROM blocks \
                      WHERE overlay = $1 AND id IN {list} AND expiry > $2";
        let rows = connection.all(query!(select, overlay, store.clock.now()).list(ids)).await?;
        for (id, pack, start, size) in rows {
            slots.insert((overlay, id), Slot { pack: PackName(pack), start, size });
        }
    }
    Ok(slots)
}
