//! The allowlist's [`Publisher`]s, and their items. An item that is kept is a claim on its two CIDs.

use lofleet_api::gateway::Did;
use rusqlite::{Row, params};

use super::{Outcome, Store, id_of, item_of, parsed, seconds, texts};
use crate::atproto::Listed;
use crate::names::{Cid, ItemId, RecordKey, Revision};
use crate::records::{Entry, Item};
use crate::view::{ItemView, State};

const VIEW: &str = "
    SELECT items.*, name,
        EXISTS (SELECT 1 FROM held WHERE did = items.did AND key = items.key) AS is_held,
        (SELECT sum(size) FROM pins WHERE cid IN (cid1, cid2)) AS size,
        (SELECT problem FROM setbacks WHERE cid IN (cid1, cid2)) AS problem
    FROM items JOIN publishers USING (did)";

pub(crate) struct Publisher {
    pub(crate) did: Did,
    /// The key of the record that allows them.
    pub(crate) entry: RecordKey,
    /// Whether their repository has ever been read whole.
    pub(crate) is_read: bool,
}

fn view_of(row: &Row<'_>) -> rusqlite::Result<ItemView> {
    let state = match (row.get("is_held")?, row.get("is_kept")?) {
        (true, _) => State::Held,
        (false, true) => State::Waiting,
        (false, false) => State::Expired,
    };
    let size = row.get::<_, Option<i64>>("size")?.filter(|it| *it > 0 && state == State::Held);
    let view = ItemView::new(id_of(row)?, item_of(row)?, row.get("name")?, state);
    Ok(ItemView { bytes: size.map(|it| it as u64), problem: row.get("problem")?, ..view })
}

impl Store {
    pub(crate) fn publishers(&self) -> Outcome<Vec<Publisher>> {
        self.all("SELECT * FROM publishers", [], |row| {
            let is_read = row.get::<_, Option<i64>>("revision")?.is_some();
            Ok(Publisher { did: parsed(row, "did")?, entry: parsed(row, "entry")?, is_read })
        })
    }

    pub(crate) fn is_publisher(&self, did: &Did) -> Outcome<bool> {
        Ok(self.number("SELECT count(*) FROM publishers WHERE did = ?", [did.as_str()])? > 0)
    }

    pub(crate) fn count_publishers(&self) -> Outcome<u64> {
        self.number("SELECT count(*) FROM publishers", [])
    }

    /// Those who are denied lose their items, and what they have in the outbox.
    pub(crate) fn set_publishers(&self, allowed: &[Listed<Entry>], denied: &[Did]) -> Outcome {
        self.transact(|db| {
            for did in denied {
                db.execute("DELETE FROM publishers WHERE did = ?", [did.as_str()])?;
            }
            let mut upsert = db.prepare(
                "INSERT INTO publishers VALUES (?1, ?2, ?3, NULL)
                 ON CONFLICT DO UPDATE SET entry = ?2, name = ?3",
            )?;
            allowed.iter().try_for_each(|Listed { key, record, .. }| {
                upsert.execute(params![record.did.as_str(), key.to_string(), record.name]).map(drop)
            })
        })
    }

    /// The repository's, when it was last read whole.
    pub(crate) fn revision(&self, did: &Did) -> Outcome<Option<Revision>> {
        let number =
            self.number("SELECT revision FROM publishers WHERE did = ?", [did.as_str()])?;
        Ok((number > 0).then_some(Revision(number)))
    }

    pub(crate) fn set_revision(&self, did: &Did, revision: Revision) -> Outcome {
        let update = "UPDATE publishers SET revision = ? WHERE did = ?";
        self.execute(update, params![revision.0 as i64, did.as_str()])
    }

    pub(crate) fn has_read_every_publisher(&self) -> Outcome<bool> {
        Ok(self.number("SELECT count(*) FROM publishers WHERE revision IS NULL", [])? == 0)
    }

    /// Adds or replaces them, unless their publisher has been denied meanwhile.
    pub(crate) fn put_items(&self, did: &Did, items: &[Listed<Item>]) -> Outcome {
        self.transact(|db| {
            let mut put = db.prepare_cached(
                "REPLACE INTO items SELECT did, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?8 OR ?7 >= ?9
                 FROM publishers WHERE did = ?1 AND NOT EXISTS
                 (SELECT 1 FROM items WHERE did = ?1 AND key = ?2 AND version = ?3)",
            )?;
            items.iter().try_for_each(|Listed { key, version, record }| {
                let [key, version, cid1, cid2] =
                    [key as &dyn ToString, version, &record.cid1, &record.cid2]
                        .map(|it| it.to_string());
                // A date in the future would put off its retention, and keep it at the top.
                let created = record.created_at.as_second().min(seconds());
                let is_own = record.gateway == Some(self.gateway);
                let (record, did) = (serde_json::json!(record).to_string(), did.as_str());
                let row =
                    params![did, key, version, cid1, cid2, record, created, is_own, self.cutoff()];
                put.execute(row).map(drop)
            })
        })
    }

    pub(crate) fn remove_item(&self, id: &ItemId) -> Outcome {
        self.execute("DELETE FROM items WHERE did = ? AND key = ?", texts(id))
    }

    /// Of all a publisher's items, or of those with these CIDs.
    pub(crate) fn keys(&self, did: &Did, cids: Option<[Cid; 2]>) -> Outcome<Vec<RecordKey>> {
        let [cid1, cid2] = [0, 1].map(|at| cids.map(|cids| cids[at].to_string()));
        self.all(
            "SELECT key FROM items WHERE did = ?1 AND (?2 IS NULL OR (cid1 = ?2 AND cid2 = ?3))",
            params![did.as_str(), cid1, cid2],
            |row| parsed(row, "key"),
        )
    }

    pub(crate) fn count_items(&self, did: &Did) -> Outcome<usize> {
        Ok(self.number("SELECT count(*) FROM items WHERE did = ?", [did.as_str()])? as usize)
    }

    /// How many items there are, how many are held, and how many wait to be.
    pub(crate) fn item_counts(&self) -> Outcome<[u64; 3]> {
        let count = |from: &str| self.number(&format!("SELECT count(*) FROM {from}"), []);
        let (kept, held) = (count("items WHERE is_kept")?, count("held")?);
        Ok([count("items")?, held, kept.saturating_sub(held)])
    }

    pub(crate) fn apply_retention(&self) -> Outcome {
        self.execute(
            "UPDATE items SET is_kept = NOT is_kept WHERE is_kept != (is_own OR created >= ?)",
            [self.cutoff()],
        )
    }

    pub(crate) fn view(&self, id: &ItemId) -> Outcome<Option<ItemView>> {
        self.first(&format!("{VIEW} WHERE did = ? AND key = ?"), texts(id), view_of)
    }

    /// The newest first.
    pub(crate) fn views(&self, skipped: u32, most: u32) -> Outcome<Vec<ItemView>> {
        let select = format!("{VIEW} ORDER BY created DESC, did DESC, key DESC LIMIT ? OFFSET ?");
        self.all(&select, [most, skipped], view_of)
    }

    /// From the outbox if it is there, since that is the later.
    pub(crate) fn record(&self, id: &ItemId) -> Outcome<Option<Item>> {
        let select = "SELECT record FROM outbox WHERE did = ?1 AND key = ?2
                      UNION ALL SELECT record FROM items WHERE did = ?1 AND key = ?2";
        self.first(select, texts(id), item_of)
    }

    fn cutoff(&self) -> i64 {
        self.retention.map_or(i64::MIN, |retention| seconds() - retention.as_secs() as i64)
    }
}
