//! Gathers puts into packs and uploads them.
//!
//! Puts that arrive during an upload share the next one. A further upload starts beside it only for
//! a pack that is already large. A pack's name is in SQL before any of its bytes are sent.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use lofleet_wire::Digest;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::Failure;
use crate::commit::{Job, Put, StoredPack};
use crate::pack::{PackKey, PackName, Slot, state};
use crate::sql::{query, values};
use crate::store::Inner;

const MAX_UPLOADS: usize = 4;
const OVERLAP_FROM_BYTES: usize = 2_000_000;
/// Up to this, sealing is quicker than waking a thread for it.
const SEAL_IN_PLACE_BYTES: usize = 256 * 1024;
pub(crate) const MAX_PACK_BYTES: usize = 8 * 1024 * 1024;
pub(crate) const MAX_PACK_BLOCKS: usize = 2048;
/// Names are recorded this many at a time, which saves a flush for most packs.
const RESERVED_NAMES: usize = 32;
const NAME_USABLE_FOR: Duration = Duration::from_secs(10 * 60);
/// After this, whatever was uploaded under a name that never became live is collected.
const NAME_GIVEN_UP_AFTER: Duration = Duration::from_secs(60 * 60);

/// Names that are recorded and not yet used.
#[derive(Default)]
pub(crate) struct Names {
    unused: tokio::sync::Mutex<Vec<(PackName, Instant)>>,
    is_distrusted: AtomicBool,
}

impl Names {
    /// One name proved to be unknown to the database, so the others may be too.
    pub(crate) fn distrust(&self) {
        self.is_distrusted.store(true, Relaxed);
    }
}

/// A pack that is durable and not yet indexed.
pub(crate) struct Uploaded {
    pub(crate) name: PackName,
    pub(crate) hash: Digest,
    pub(crate) size: usize,
    pub(crate) slots: Vec<Slot>,
}

pub(crate) async fn run(store: Arc<Inner>, mut queue: mpsc::UnboundedReceiver<Put>) {
    let mut uploads = JoinSet::new();
    let (mut waiting, mut bytes) = (Vec::new(), 0);
    let is_full =
        |waiting: &[Put], bytes| bytes >= MAX_PACK_BYTES || waiting.len() >= MAX_PACK_BLOCKS;
    loop {
        tokio::select! {
            biased;
            Some(put) = queue.recv(), if !is_full(&waiting, bytes) => {
                bytes += put.block.bytes().len();
                waiting.push(put);
            }
            Some(ended) = uploads.join_next() => ended.expect("an upload does not panic"),
            else => return,
        }
        let is_large = bytes >= OVERLAP_FROM_BYTES || is_full(&waiting, bytes);
        let may_start = uploads.len() < if is_large { MAX_UPLOADS } else { 1 };
        let has_all = queue.is_empty() || is_full(&waiting, bytes);
        if may_start && has_all && !waiting.is_empty() {
            uploads.spawn(store_puts(store.clone(), std::mem::take(&mut waiting)));
            bytes = 0;
        }
    }
}

async fn store_puts(store: Arc<Inner>, puts: Vec<Put>) {
    let blocks = puts.iter().map(|put| (put.id, put.block.bytes().clone())).collect();
    let bytes = puts.iter().map(|put| put.block.bytes().len() as u64).sum();
    let has_room = store.disks.have_room_for(bytes);
    match if has_room { upload(&store, blocks).await } else { Err(Failure::Full) } {
        Ok(pack) => store.submit(Job::Pack(StoredPack { pack, puts })),
        Err(failure) => {
            store.metrics.failed("store a pack", &failure);
            puts.into_iter().for_each(|put| drop(put.done.send(Err(failure.clone().into()))));
        }
    }
}

pub(crate) async fn upload(
    store: &Inner,
    blocks: Vec<(Digest, Bytes)>,
) -> Result<Uploaded, Failure> {
    let name = take_name(store).await?;
    let key = PackKey::new(&store.key, name);
    let is_small =
        blocks.iter().map(|(_, block)| block.len()).sum::<usize>() <= SEAL_IN_PLACE_BYTES;
    let seal = move || {
        let (content, slots) = key.seal(&blocks);
        (Digest::of(&content), content, slots)
    };
    let (hash, content, slots) = match is_small {
        true => seal(),
        false => crate::blocking(seal).await?,
    };
    let size = content.len();
    let _timer = store.metrics.upload_seconds.start_timer();
    store.objects.put(&name.object_key(), content).await?;
    store.metrics.uploaded_bytes.inc_by(size as u64);
    Ok(Uploaded { name, hash, size, slots })
}

async fn take_name(store: &Inner) -> Result<PackName, Failure> {
    let mut names = store.names.unused.lock().await;
    let is_trusted = !store.names.is_distrusted.swap(false, Relaxed);
    names.retain(|(_, recorded)| is_trusted && recorded.elapsed() < NAME_USABLE_FOR);
    if names.is_empty() {
        let (now, due) = (Instant::now(), store.clock.after(NAME_GIVEN_UP_AFTER));
        let fresh: Vec<_> = (0..RESERVED_NAMES).map(|_| (PackName::random(), now)).collect();
        let row = |(name, _): &(PackName, _)| {
            values![name.0, state::UPLOADING, [0; 32], 0_i64, 0_i64, 0_i64, due]
        };
        store.sql.write(query!("INSERT INTO packs {rows}").rows(fresh.iter().map(row))).await?;
        *names = fresh;
    }
    Ok(names.pop().expect("the list was just filled").0)
}
