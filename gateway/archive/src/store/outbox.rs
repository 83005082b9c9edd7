//! The outbox: each item's last [`Change`] that has yet to be recorded and signalled.

use lofleet_api::gateway::Did;
use rusqlite::{Row, params};

use super::{Outcome, Store, id_of, item_of, texts};
use crate::names::ItemId;
use crate::records::Item;

pub(crate) struct Change {
    number: i64,
    pub(crate) id: ItemId,
    pub(crate) item: Item,
    /// A publication, and not a withdrawal.
    pub(crate) is_pin: bool,
    /// Why the last try failed.
    pub(crate) problem: Option<String>,
}

fn change_of(row: &Row<'_>) -> rusqlite::Result<Change> {
    let (number, is_pin, problem) = (row.get("number")?, row.get("is_pin")?, row.get("problem")?);
    Ok(Change { number, id: id_of(row)?, item: item_of(row)?, is_pin, problem })
}

impl Store {
    pub(crate) fn enqueue(&self, id: &ItemId, item: &Item, is_pin: bool) -> Outcome {
        let ([did, key], [cid1, cid2]) = (texts(id), item.cids().map(|cid| cid.to_string()));
        self.execute(
            "REPLACE INTO outbox VALUES (NULL, ?, ?, ?, ?, ?, ?, NULL)",
            params![did, key, is_pin, cid1, cid2, serde_json::json!(item).to_string()],
        )
    }

    /// The oldest first.
    pub(crate) fn changes(&self, did: &Did) -> Outcome<Vec<Change>> {
        self.all("SELECT * FROM outbox WHERE did = ? ORDER BY number", [did.as_str()], change_of)
    }

    pub(crate) fn change(&self, id: &ItemId) -> Outcome<Option<Change>> {
        self.first("SELECT * FROM outbox WHERE did = ? AND key = ?", texts(id), change_of)
    }

    /// A later change of the same item stays.
    pub(crate) fn finish(&self, change: &Change) -> Outcome {
        self.execute("DELETE FROM outbox WHERE number = ?", [change.number])
    }

    pub(crate) fn hold_up(&self, did: &Did, problem: &str) -> Outcome {
        self.execute("UPDATE outbox SET problem = ? WHERE did = ?", [problem, did.as_str()])
    }

    pub(crate) fn count_changes(&self) -> Outcome<u64> {
        self.number("SELECT count(*) FROM outbox", [])
    }

    pub(crate) fn outbox_problem(&self) -> Outcome<Option<String>> {
        self.first("SELECT problem FROM outbox WHERE problem IS NOT NULL", [], |row| row.get(0))
    }
}
