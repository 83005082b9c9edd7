//! The bytes that each overlay and account uses, and the locks that order writes.
//!
//! A transaction locks overlays, then accounts, then packs, each in ascending order.

use std::collections::BTreeMap;

use crate::sql::{Connection, query, values};
use crate::{Author, Failure};

/// What a block or an event is charged beyond its own bytes, for its rows.
const ROW_BYTES: i64 = 256;
const ADD: &str = "INSERT INTO ledgers {rows} \
                   ON CONFLICT (id) DO UPDATE SET used = ledgers.used + excluded.used";

pub(crate) fn cost(size: u64) -> i64 {
    ROW_BYTES.saturating_add_unsigned(size)
}

struct Entry {
    name: [u8; 32],
    change: i64,
}

/// The changes of one transaction.
#[derive(Default)]
pub(crate) struct Ledger(BTreeMap<i64, Entry>);

impl Ledger {
    pub(crate) async fn lock(
        transaction: &mut Connection,
        authors: impl IntoIterator<Item = Author>,
    ) -> Result<Self, Failure> {
        let mut entries = BTreeMap::new();
        for Author { account, user, overlay } in authors {
            entries.insert(overlay.id, Entry { name: overlay.name.0, change: 0 });
            entries.insert(account, Entry { name: user.0, change: 0 });
        }
        let rows = entries.iter().map(|(&id, entry)| values![id, entry.name, 0_i64]);
        transaction.run(query!(ADD).rows(rows)).await?;
        Ok(Self(entries))
    }

    pub(crate) fn charge(&mut self, author: &Author, size: u64) {
        for id in [author.overlay.id, author.account] {
            self.0.get_mut(&id).expect("every author is locked").change += cost(size);
        }
    }

    pub(crate) async fn save(self, transaction: &mut Connection) -> Result<(), Failure> {
        let changed = self.0.into_iter().filter(|(_, entry)| entry.change != 0);
        let rows = changed.map(|(id, entry)| values![id, entry.name, entry.change]);
        transaction.run(query!(ADD).rows(rows)).await
    }
}
