//! Which mirror records exist, and how they differ from what is held.

use super::{Outcome, Store, id_of, item_of, parsed, texts};
use crate::names::{Cid, ItemId};
use crate::records::Item;

impl Store {
    /// A held item whose mirror is missing or of another version, with its present version.
    pub(crate) fn unmirrored(&self, most: u32) -> Outcome<Vec<(ItemId, Cid, Item)>> {
        let select = "SELECT * FROM held WHERE (did, key, version) NOT IN (SELECT * FROM mirrors)
                      LIMIT ?";
        self.all(select, [most], |row| Ok((id_of(row)?, parsed(row, "version")?, item_of(row)?)))
    }

    /// Mirrors of what is not held. A publisher that has never been read whole keeps theirs.
    pub(crate) fn stale_mirrors(&self, most: u32) -> Outcome<Vec<ItemId>> {
        let select = "SELECT * FROM mirrors WHERE (did, key) NOT IN (SELECT did, key FROM held)
                      AND did NOT IN (SELECT did FROM publishers WHERE revision IS NULL) LIMIT ?";
        self.all(select, [most], id_of)
    }

    pub(crate) fn set_mirror(&self, id: &ItemId, version: Cid) -> Outcome {
        let [did, key] = texts(id);
        self.execute("REPLACE INTO mirrors VALUES (?, ?, ?)", [did, key, version.to_string()])
    }

    pub(crate) fn remove_mirror(&self, id: &ItemId) -> Outcome {
        self.execute("DELETE FROM mirrors WHERE did = ? AND key = ?", texts(id))
    }

    pub(crate) fn replace_mirrors(&self, mirrors: &[(ItemId, Cid)]) -> Outcome {
        self.transact(|db| {
            db.execute("DELETE FROM mirrors", [])?;
            let mut put = db.prepare("REPLACE INTO mirrors VALUES (?, ?, ?)")?;
            mirrors.iter().try_for_each(|(id, version)| {
                let [did, key] = texts(id);
                put.execute([did, key, version.to_string()]).map(drop)
            })
        })
    }
}
