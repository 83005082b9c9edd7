//! Reads a whole pack, and checks every block that the index places in it.

use lofleet_wire::{Bytes, Digest};

use crate::pack::{PackKey, PackName, Slot, state};
use crate::sql::query;
use crate::{Failure, Store};

/// A block that passed its checks.
pub(crate) struct Sound {
    pub(crate) overlay: i64,
    pub(crate) id: Digest,
    pub(crate) slot: Slot,
    pub(crate) bytes: Bytes,
}

#[derive(Default)]
pub(crate) struct Inspection {
    pub(crate) bytes: u64,
    pub(crate) sound: Vec<Sound>,
    pub(crate) damaged_blocks: u64,
    /// Whether it differs from what was written, if only where no block is.
    pub(crate) is_damaged: bool,
}

impl Store {
    /// Marks the blocks that are damaged, and unmarks those that no longer are.
    pub(crate) async fn inspect(&self, pack: PackName) -> Result<Inspection, Failure> {
        let about = || {
            let select = "SELECT hash, size FROM packs WHERE name = $1 AND state = $2";
            self.0.sql.first::<(Digest, u64)>(query!(select, pack.0, state::LIVE))
        };
        let Some((hash, size)) = about().await? else { return Ok(Inspection::default()) };
        let content =
            self.0.objects.get(&pack.object_key(), 0..size + 1).await?.unwrap_or_default();
        // The index is read second, so that a pack that was collected meanwhile is not blamed.
        let select = "SELECT overlay, id, start, size, damaged FROM blocks WHERE pack = $1";
        let rows: Vec<(i64, Digest, u64, u64, i64)> =
            self.0.sql.all(query!(select, pack.0)).await?;
        let key = PackKey::new(&self.0.key, pack);
        let open_all = move || {
            let open = |(overlay, id, start, size, marked)| {
                let slot = Slot { pack, start, size };
                let sealed = content.get(slot.range().start as usize..slot.range().end as usize);
                let bytes = sealed.and_then(|bytes| key.open(&slot, &id, bytes.to_vec().into()));
                (overlay, id, slot, bytes, marked != 0)
            };
            (Digest::of(&content) != hash, rows.into_iter().map(open).collect::<Vec<_>>())
        };
        let opened = tokio::task::spawn_blocking(open_all).await;
        let (differs, blocks) = opened.map_err(|_| Failure::Stopped)?;
        let is_damaged = differs && about().await?.is_some();
        let mut found = Inspection { bytes: size, is_damaged, ..Inspection::default() };
        for (overlay, id, slot, bytes, is_marked) in blocks {
            let Some(bytes) = bytes else {
                found.damaged_blocks += 1;
                if !is_marked {
                    self.mark_damaged(overlay, id, &slot).await;
                }
                continue;
            };
            if is_marked {
                let unmark =
                    "UPDATE blocks SET damaged = 0 WHERE overlay = $1 AND id = $2 AND pack = $3";
                self.0.sql.write(query!(unmark, overlay, id, pack.0)).await?;
            }
            found.sound.push(Sound { overlay, id, slot, bytes });
        }
        Ok(found)
    }
}
