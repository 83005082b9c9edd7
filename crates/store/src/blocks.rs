//! Putting and getting blocks. A block is in a pack, or it is the first block of an event.

use std::collections::HashSet;

use lofleet_wire::{Block, Bytes, Digest, Event, Raw, Wire};

use crate::clock::expiry;
use crate::commit::{self, Put};
use crate::ids::EVENT_BITS;
use crate::lookups::select_events;
use crate::pack::{PackKey, Slot};
use crate::sql::query;
use crate::{Author, Failure, Overlay, ReadError, Store, Topic, WriteError, trees};

/// The most events that are tried for one block. Any with the right first block will do.
const MAX_CANDIDATE_EVENTS: i64 = 4;

/// A block may move to another pack while it is read, and then once more.
const READ_ATTEMPTS: u32 = 3;

/// A block that the index lists, and which has not been read yet.
pub struct Found {
    overlay: Overlay,
    id: Digest,
    source: Source,
}

enum Source {
    Pack(Slot),
    /// Its size. The bytes are not kept, since the caller may have to wait for room.
    Event(usize),
    Elsewhere(Bytes),
}

impl Found {
    /// A block that the caller has from a peer, and has checked.
    pub fn elsewhere(overlay: Overlay, id: Digest, block: Bytes) -> Self {
        Self { overlay, id, source: Source::Elsewhere(block) }
    }

    pub fn size(&self) -> usize {
        match &self.source {
            Source::Pack(slot) => slot.size as usize,
            Source::Event(size) => *size,
            Source::Elsewhere(block) => block.len(),
        }
    }
}

impl Store {
    /// Stores a block under the author's hold. One that has expired already is not kept.
    pub async fn put(&self, author: Author, block: Raw<Block>) -> Result<Digest, WriteError> {
        let id = block.id();
        if expiry(block.expiry) > self.0.clock.now() {
            self.0.check_early(&author, id, block.bytes().len() as u64).await?;
            let (done, outcome) = commit::pending();
            // If the packer has stopped, `done` is dropped, which `outcome` reports.
            let _ = self.0.puts.send(Put { author, id, block, done });
            outcome.await?;
        }
        Ok(id)
    }

    /// Those of `ids` that no pack has a sound copy of.
    pub async fn missing(&self, overlay: Overlay, ids: &[Digest]) -> Result<Vec<Digest>, Failure> {
        let select = query!(trees::READABLE, overlay.id, self.0.clock.now());
        let found = self.0.sql.all(select.list(ids.iter().copied())).await?;
        let found: HashSet<Digest> = found.into_iter().collect();
        Ok(ids.iter().copied().filter(|id| !found.contains(id)).collect())
    }

    pub async fn find(&self, overlay: Overlay, id: Digest) -> Result<Option<Found>, Failure> {
        let source = match self.slot(overlay, id).await? {
            Some(slot) => Some(Source::Pack(slot)),
            None => {
                Box::pin(self.in_log(overlay, id)).await?.map(|block| Source::Event(block.len()))
            }
        };
        Ok(source.map(|source| Found { overlay, id, source }))
    }

    /// The encoded block, checked against its id.
    pub async fn read(&self, Found { overlay, id, source }: Found) -> Result<Bytes, ReadError> {
        let slot = match source {
            Source::Pack(slot) => slot,
            Source::Elsewhere(block) => return Ok(block),
            Source::Event(_) => {
                let block =
                    Box::pin(self.in_log(overlay, id)).await?.ok_or(ReadError::NotFound(id))?;
                // A copy lets go of the rest of the event.
                return Ok(Bytes::copy_from_slice(&block));
            }
        };
        if let Some(block) = self.0.cache.get(&id) {
            return Ok(block);
        }
        Box::pin(self.read_from_pack(overlay, id, slot)).await
    }

    async fn read_from_pack(
        &self,
        overlay: Overlay,
        id: Digest,
        mut slot: Slot,
    ) -> Result<Bytes, ReadError> {
        for _ in 0..READ_ATTEMPTS {
            let sealed = self.0.objects.get(&slot.pack.object_key(), slot.range()).await?;
            let key = PackKey::new(&self.0.key, slot.pack);
            if let Some(block) = sealed.and_then(|sealed| key.open(&slot, &id, sealed)) {
                return Ok(self.0.cache.keep(id, block));
            }
            let current = self.slot(overlay, id).await?.ok_or(ReadError::NotFound(id))?;
            if std::mem::replace(&mut slot, current) == current {
                self.mark_damaged(overlay.id, id, &slot).await;
                return Err(ReadError::BlockDamaged(id));
            }
        }
        Err(Failure::Unsettled.into())
    }

    pub async fn get(&self, overlay: Overlay, id: Digest) -> Result<Option<Bytes>, ReadError> {
        let Some(found) = self.find(overlay, id).await? else { return Ok(None) };
        self.read(found).await.map(Some)
    }

    /// From now on the block counts as missing, so a client that has it sends it again.
    pub(crate) async fn mark_damaged(&self, overlay: i64, id: Digest, slot: &Slot) {
        self.0.metrics.damaged.with_label_values(&["block"]).inc();
        tracing::error!(block = %id, pack = %slot.pack, "a stored block is damaged");
        let mark = "UPDATE blocks SET damaged = 1 WHERE overlay = $1 AND id = $2 AND pack = $3";
        if let Err(failure) = self.0.sql.write(query!(mark, overlay, id, slot.pack.0)).await {
            self.0.metrics.failed("mark a block as damaged", &failure);
        }
    }

    pub(crate) async fn in_log(
        &self,
        overlay: Overlay,
        id: Digest,
    ) -> Result<Option<Bytes>, Failure> {
        let event = self.event_of(overlay, None, id).await?;
        Ok(event.and_then(|(_, event)| Some(event.first_block()?.bytes().clone())))
    }

    /// The earliest event whose first block is `id`, in `topic` or in any, and its position.
    pub(crate) async fn event_of(
        &self,
        overlay: Overlay,
        topic: Option<Topic>,
        id: Digest,
    ) -> Result<Option<(u64, Raw<Event>)>, Failure> {
        let least = self.0.ids.block_lookup(overlay, &id);
        let select = query!(
            concat!(
                select_events!(
                    "e.position AS place, body",
                    "l.lookup BETWEEN $1 AND $2 AND expiry > $3 AND l.topic BETWEEN $5 AND $6 \
                     AND (SELECT overlay FROM topics WHERE id = l.topic) = $4"
                ),
                " ORDER BY place LIMIT $7"
            ),
            least,
            least | EVENT_BITS,
            self.0.clock.now(),
            overlay.id,
            topic.map_or(0, |topic| topic.id),
            topic.map_or(i64::MAX, |topic| topic.id),
            MAX_CANDIDATE_EVENTS,
        );
        let matching = |(position, body): (u64, Bytes)| {
            let event = Raw::<Event>::from_bytes(body).ok()?;
            (event.first_block()?.id() == id).then_some((position, event))
        };
        Ok(self.0.sql.all(select).await?.into_iter().find_map(matching))
    }
}
