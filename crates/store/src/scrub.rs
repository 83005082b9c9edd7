//! Reads everything that is stored, and reports what is not as it was written.

use lofleet_wire::Cursor;

use crate::pack::{self, PackName, state};
use crate::sql::query;
use crate::{Failure, Lease, Overlay, ReadError, Store, Topic, identity};

const PAGE_ROWS: i64 = 1024;

#[derive(Debug, Default)]
pub struct Scrubbed {
    pub packs: u64,
    pub bytes: u64,
    pub blocks: u64,
    pub events: u64,
    pub damaged_packs: u64,
    pub damaged_blocks: u64,
    pub damaged_logs: u64,
    /// Objects among the packs that the database does not list. They are left alone.
    pub unknown_objects: u64,
}

impl Lease {
    pub async fn scrub(&self) -> Result<Scrubbed, Failure> {
        let mut report = Scrubbed::default();
        self.during(async {
            packs(&self.store, &mut report).await?;
            logs(&self.store, &mut report).await
        })
        .await?;
        Ok(report)
    }
}

async fn packs(store: &Store, report: &mut Scrubbed) -> Result<(), Failure> {
    let mut unknown = store.0.objects.list(pack::FOLDER).await?;
    unknown.remove(identity::MARKER);
    let mut after = [0; 16];
    loop {
        let select = "SELECT name, state FROM packs WHERE name > $1 ORDER BY name LIMIT $2";
        let page: Vec<([u8; 16], i64)> = store.0.sql.all(query!(select, after, PAGE_ROWS)).await?;
        let Some(last) = page.last() else { break };
        after = last.0;
        for (name, state) in page {
            unknown.remove(&PackName(name).object_key());
            if state == state::LIVE {
                check_pack(store, PackName(name), report).await?;
            }
        }
    }
    // Some were collected after they were listed.
    let still_there = store.0.objects.list(pack::FOLDER).await?;
    report.unknown_objects =
        unknown.keys().filter(|key| still_there.contains_key(*key)).count() as u64;
    Ok(())
}

async fn check_pack(store: &Store, pack: PackName, report: &mut Scrubbed) -> Result<(), Failure> {
    let found = store.inspect(pack).await?;
    report.packs += 1;
    report.bytes += found.bytes;
    report.blocks += found.sound.len() as u64 + found.damaged_blocks;
    report.damaged_blocks += found.damaged_blocks;
    if found.is_damaged {
        report.damaged_packs += 1;
        store.0.metrics.damaged.with_label_values(&["pack"]).inc();
        tracing::error!(%pack, "a pack is missing or damaged");
        // Counting more than it holds makes the collector move out what is sound.
        let hurry = "UPDATE packs SET due = 0, filled = filled + 1 WHERE name = $1 AND state = $2";
        store.0.sql.write(query!(hurry, pack.0, state::LIVE)).await?;
    }
    Ok(())
}

async fn logs(store: &Store, report: &mut Scrubbed) -> Result<(), Failure> {
    let mut after = -1_i64;
    loop {
        let select =
            "SELECT id, overlay, key, position FROM topics WHERE id > $1 ORDER BY id LIMIT $2";
        let page: Vec<(i64, _, _, u64)> = store.0.sql.all(query!(select, after, PAGE_ROWS)).await?;
        let Some(last) = page.last() else { return Ok(()) };
        after = last.0;
        for (id, overlay, key, end) in page {
            let topic = Topic { id, key, overlay: Overlay::numbered(overlay) };
            let mut cursor = Cursor::START;
            while cursor.position < end {
                match store.read_log(topic, cursor).await {
                    Ok(page) if page.after != cursor => {
                        report.events += page.events.len() as u64;
                        cursor = page.after;
                    }
                    Err(ReadError::Failed(failure)) => return Err(failure),
                    // An admin may be erasing it.
                    _ => {
                        let is_short =
                            store.log_ends(&[topic]).await?[0].position > cursor.position;
                        report.damaged_logs += u64::from(is_short);
                        break;
                    }
                }
            }
        }
    }
}
