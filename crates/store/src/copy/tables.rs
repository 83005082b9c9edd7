//! The database as a series of [`Part`]s, which either kind of database can load.

use lofleet_wire::record;

use super::PackEntry;
use crate::Failure;
use crate::pack::state;
use crate::sql::{Connection, Query, Value, query};

const MAX_PART_ROWS: usize = 4096;
/// A part holds at most this many bytes in a column `body`, and one more.
const MAX_BODY_BYTES: i64 = 4 * 1024 * 1024;

pub(super) struct Table {
    pub(super) name: &'static str,
    /// The columns of its primary key, which come first.
    key: &'static str,
    /// The first format that has it.
    pub(super) since: i64,
}

const fn table(name: &'static str, key: &'static str) -> Table {
    Table { name, key, since: 1 }
}

/// Left out of backups, since a restore would let a used one work again.
pub(super) const INVITATIONS: &str = "invitations";

/// All that outlives a restart, apart from the store's identity.
pub(super) const TABLES: &[Table] = &[
    table("counters", "name"),
    table("accounts", "key"),
    table("devices", "account, device"),
    table("quotas", "kind, name"),
    table("subscriptions", "account, overlay, topic"),
    table(INVITATIONS, "code_hash"),
    table("ledgers", "id"),
    table("topics", "id"),
    table("events", "topic, position"),
    table("lookups", "lookup, topic, position"),
    table("fresh_lookups", "lookup, topic, position"),
    table("guards", "overlay, topic, key"),
    table("packs", "name"),
    table("blocks", "overlay, id"),
    table("links", "overlay, parent, child"),
    table("holds", "overlay, block, kind, holder"),
    table("orphans", "overlay, block"),
    table("hostings", "overlay, sponsor"),
    table("neighbours", "overlay"),
    table("wants", "overlay, block, topic"),
    table("blobs", "sha256, holder"),
    table("notes", "kind, name"),
    Table { since: 2, ..table("overlays", "overlay") },
    Table { since: 2, ..table("entrants", "overlay, member, account, bearer") },
    Table { since: 2, ..table("compactions", "overlay, id") },
    Table { since: 2, ..table("replaced", "overlay, lookup, sequence") },
    Table { since: 2, ..table("successions", "successor") },
];

record! {
    /// Some rows of one table.
    pub(super) struct Part {
        table: String,
        width: u32,
        cells: Vec<Value>,
    }
}

impl Part {
    pub(super) fn row_count(&self) -> u64 {
        (self.cells.len() / self.width.max(1) as usize) as u64
    }

    /// `None` if it is malformed.
    pub(super) fn into_insert(self) -> Option<Query> {
        let is_name = self.table.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        let is_whole = self.width > 0 && self.cells.len().is_multiple_of(self.width as usize);
        let insert = query!(format!("INSERT INTO {} {{rows}}", self.table));
        (is_name && is_whole).then(|| insert.cells(self.width as usize, self.cells))
    }
}

impl Table {
    /// The rows after the key `after`, which is empty at first and is moved on.
    pub(super) async fn next_part(
        &self,
        snapshot: &mut Connection,
        after: &mut Vec<Value>,
    ) -> Result<Option<Part>, Failure> {
        let Self { name, key, .. } = self;
        let marks: Vec<_> = (1..=after.len()).map(|number| format!("${number}")).collect();
        let filter = if after.is_empty() {
            String::new()
        } else {
            format!("WHERE ({key}) > ({})", marks.join(", "))
        };
        let select = |what: &str, limit: usize| {
            let text = format!(
                "SELECT {what} FROM {name} {filter} ORDER BY {key} LIMIT ${}",
                after.len() + 1
            );
            Query::new(text, after.iter().cloned().chain([limit.into()]).collect())
        };
        let mut limit = MAX_PART_ROWS;
        if ["events", "notes", "entrants", "compactions"].contains(name) {
            let sizes: Vec<i64> =
                snapshot.all(select("CAST(length(body) AS BIGINT)", limit)).await?;
            let totals =
                sizes.iter().scan(0, |total, size| Some(std::mem::replace(total, *total + size)));
            limit = totals.take_while(|&before| before < MAX_BODY_BYTES).count();
        }
        let rows: Vec<Vec<Value>> = snapshot.all(select("*", limit)).await?;
        let Some(last) = rows.last() else { return Ok(None) };
        let width = last.len() as u32;
        *after = last[..key.split(',').count()].to_vec();
        let cells = rows.into_iter().flatten();
        Ok(Some(Part { table: (*name).into(), width, cells: cells.collect() }))
    }
}

pub(super) async fn packs_in_use(snapshot: &mut Connection) -> Result<Vec<PackEntry>, Failure> {
    let mut packs = Vec::<PackEntry>::new();
    loop {
        let select = "SELECT name, hash, size FROM packs WHERE name > $1 AND state + 0 = $2 \
                      ORDER BY name LIMIT $3";
        let after = packs.last().map_or([0; 16], |pack| pack.name);
        let page = snapshot.all(query!(select, after, state::LIVE, MAX_PART_ROWS)).await?;
        if page.is_empty() {
            return Ok(packs);
        }
        packs.extend(page.into_iter().map(|(name, hash, size)| PackEntry { name, hash, size }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_table_is_copied_or_known_to_be_left_out() {
        let schema = crate::sql::MIGRATIONS.iter().flat_map(|it| it.split("CREATE TABLE ").skip(1));
        let names = schema.map(|rest| rest.split(' ').next().unwrap());
        let left_out: Vec<_> =
            names.filter(|name| TABLES.iter().all(|t| t.name != *name)).collect();
        assert_eq!(
            left_out,
            ["identity", "leases", "joins", "frontiers", "places", "ranges", "reports"]
        );
    }
}
