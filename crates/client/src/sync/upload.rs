//! Gives a broker the blocks of objects. An object that does not fit, or is not whole here, stops no other.

use std::collections::{HashMap, HashSet};

use lofleet_wire::limits::{
    MAX_BYTES_IN_FLIGHT, MAX_IDS_PER_REQUEST, MAX_REQUESTS_IN_FLIGHT, MAX_TREE_BLOCKS, ROW_BYTES,
};
use lofleet_wire::{BlockPut, BrokerOverlayResult, Digest, IdList, IdOnly, OverlayOp, ResultCode};

use super::session::{Session, accepted, unasked};
use crate::replica::blocks::{self, Walk};
use crate::replica::{Db, Stored};
use crate::{Hold, Meter, SyncError};

/// Enough unanswered puts to share the broker's flushes, and within its limits.
const MAX_PUT_BYTES: usize = MAX_BYTES_IN_FLIGHT / 2;
const MAX_PUTS: usize = MAX_REQUESTS_IN_FLIGHT / 2;

/// What became of some objects.
#[derive(Default)]
pub(super) struct Uploaded {
    /// Those that the broker still lacks. [`Hold::Damaged`] says that this device lacks a block too.
    pub(super) short: HashMap<Digest, Hold>,
    /// Whether some were not whole here, so that the broker may lack more than it was asked about.
    pub(super) is_unsure: bool,
}

/// The blocks of one object that the broker lacks, children first, with their sizes.
type Needed = Vec<(Digest, u32)>;

/// Takes objects from the end of `roots`, until they have as many blocks as one walk may.
fn next_walks(db: &Db, repo: i64, roots: &mut Vec<Digest>) -> Stored<Vec<(Digest, Walk)>> {
    let (mut walks, mut blocks) = (Vec::new(), 0);
    while blocks < MAX_TREE_BLOCKS
        && let Some(root) = roots.pop()
    {
        let walk = Walk::new([root]).run(db, repo)?;
        blocks += walk.present.len() + walk.absent.len();
        walks.push((root, walk));
    }
    Ok(walks)
}

impl Session<'_> {
    /// `body` is tried whatever the room, since brokers keep some for commits.
    pub(super) async fn upload_objects(
        &mut self,
        mut roots: Vec<Digest>,
        body: Option<Digest>,
        meter: &Meter,
    ) -> Result<Uploaded, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let mut uploaded = Uploaded::default();
        while !roots.is_empty() {
            let next = move |db: &_| Ok((next_walks(db, repo, &mut roots)?, roots));
            let (walks, rest) = replica.read(next).await?;
            roots = rest;
            let planned = self.plan(walks, body, &mut uploaded, meter).await?;
            self.carry_out(planned, &mut uploaded, meter).await?;
        }
        Ok(uploaded)
    }

    /// Chooses the objects that fit, the smallest first.
    async fn plan(
        &mut self,
        walks: Vec<(Digest, Walk)>,
        body: Option<Digest>,
        uploaded: &mut Uploaded,
        meter: &Meter,
    ) -> Result<Vec<(Digest, Needed)>, SyncError> {
        let ids = walks.iter().flat_map(|(_, walk)| walk.present.iter().chain(&walk.absent));
        let lacking = self.blocks_missing(HashSet::from_iter(ids.copied())).await?;
        let mut wanted = Vec::new();
        for (root, walk) in walks {
            uploaded.is_unsure |= !walk.absent.is_empty() || walk.is_cut_short;
            let blocks = walk.present.into_iter().zip(walk.sizes).rev();
            let (needed, there): (Needed, Needed) = blocks.partition(|it| lacking.contains(&it.0));
            meter.advance(there.iter().map(|it| u64::from(it.1)).sum());
            if walk.absent.iter().any(|id| lacking.contains(id)) {
                uploaded.short.insert(root, Hold::Damaged);
            } else {
                wanted.push((root, needed));
            }
        }
        let cost = |(_, size): &(Digest, u32)| u64::from(*size) + ROW_BYTES;
        wanted.sort_by_cached_key(|(root, it)| {
            (Some(*root) != body, it.iter().map(cost).sum::<u64>())
        });
        let mut taken = HashSet::new();
        wanted.retain(|(root, needed)| {
            let bytes = needed.iter().filter(|it| !taken.contains(&it.0)).map(cost).sum();
            let fits = bytes <= self.room_bytes || Some(*root) == body;
            if fits {
                self.room_bytes = self.room_bytes.saturating_sub(bytes);
                taken.extend(needed.iter().map(|it| it.0));
            } else {
                uploaded.short.insert(*root, Hold::NoRoom);
            }
            fits
        });
        Ok(wanted)
    }

    /// What was put of an object that then failed is taken back, so that it uses no room.
    async fn carry_out(
        &mut self,
        planned: Vec<(Digest, Needed)>,
        uploaded: &mut Uploaded,
        meter: &Meter,
    ) -> Result<(), SyncError> {
        let mut seen = HashSet::new();
        let ids = planned.iter().flat_map(|it| &it.1).map(|it| it.0).filter(|&id| seen.insert(id));
        let failed = self.put_blocks(ids.collect(), meter).await?;
        let (mut useless, mut useful) = (HashSet::new(), HashSet::new());
        for (root, needed) in planned.into_iter().filter(|_| !failed.is_empty()) {
            let hold = needed.iter().filter_map(|it| failed.get(&it.0)).max();
            uploaded.short.extend(hold.map(|&hold| (root, hold)));
            if hold.is_some() { &mut useless } else { &mut useful }
                .extend(needed.iter().map(|it| it.0));
        }
        useless.retain(|id| !useful.contains(id) && !failed.contains_key(id));
        self.release(useless).await
    }

    pub(super) async fn blocks_missing(
        &mut self,
        ids: HashSet<Digest>,
    ) -> Result<HashSet<Digest>, SyncError> {
        let (mut ids, mut lacking) = (Vec::from_iter(ids), HashSet::new());
        ids.sort_unstable();
        for ids in ids.chunks(MAX_IDS_PER_REQUEST) {
            let question = OverlayOp::BlocksMissing(IdList { ids: ids.into() });
            let Some(BrokerOverlayResult::Ids(ids)) = accepted(self.request(question).await?)?
            else {
                return Err(unasked());
            };
            lacking.extend(ids);
        }
        Ok(lacking)
    }

    /// Drops this account's holds on trees that it has put. What an event needs stays.
    pub(super) async fn release(&mut self, ids: HashSet<Digest>) -> Result<(), SyncError> {
        let mut ids = Vec::from_iter(ids);
        ids.sort_unstable();
        for ids in ids.chunks(MAX_PUTS) {
            ids.iter().for_each(|&id| _ = self.start(OverlayOp::ObjectDel(IdOnly { id })));
            for _ in ids {
                let response = self.response().await?;
                if response.result != ResultCode::NOT_FOUND {
                    accepted(response)?;
                }
            }
        }
        Ok(())
    }

    /// Waits for every answer, and gives the blocks that are not there. After one refusal for lack of
    /// room it sends no more.
    async fn put_blocks(
        &mut self,
        ids: Vec<Digest>,
        meter: &Meter,
    ) -> Result<HashMap<Digest, Hold>, SyncError> {
        let (replica, repo) = (self.repository.replica(), self.repository.stored.row);
        let (mut ids, mut failed) = (ids.into_iter(), HashMap::new());
        let (mut unanswered, mut bytes) = (HashMap::new(), 0);
        loop {
            let may_send = bytes < MAX_PUT_BYTES && unanswered.len() < MAX_PUTS;
            if may_send && let Some(id) = ids.next() {
                let Some(block) = blocks::read(replica, repo, id).await? else {
                    failed.insert(id, Hold::Damaged);
                    continue;
                };
                let size = block.bytes().len();
                unanswered.insert(self.start(OverlayOp::BlockPut(BlockPut { block })), (id, size));
                bytes += size;
            } else if unanswered.is_empty() {
                return Ok(failed);
            } else {
                let response = self.response().await?;
                let (id, size) = unanswered.remove(&response.id).ok_or_else(unasked)?;
                bytes -= size;
                meter.advance(size as u64);
                match accepted(response) {
                    Ok(_) => self.tally.uploaded_blocks += 1,
                    Err(error) if error.is_full() => {
                        failed.extend(ids.by_ref().chain([id]).map(|id| (id, Hold::NoRoom)));
                        self.full = Some(error);
                    }
                    Err(error) => return Err(error),
                }
            }
        }
    }
}
