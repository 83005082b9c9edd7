//! Copies every row that can still be read from a damaged database into a new one, whatever its schema.

use std::collections::BTreeSet;
use std::path::Path;

use lofleet_pages::is_damage;
use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};

use super::intents::MAX_INTENTS;
use super::{FORMAT, Stored, db};

/// After an unreadable row, this many numbers are tried one by one, which is more than a page has rows. Then the
/// steps double.
const SINGLE_STEPS: u32 = 4096;
/// Only intents are numbered below 1.
const BEFORE_FIRST_ROW: i64 = -(MAX_INTENTS as i64) - 1;
/// So that the new file's log stays short.
const BATCH_BYTES: usize = 8 * 1024 * 1024;

pub(crate) struct Salvaged {
    /// The tables that have lost rows.
    pub(crate) incomplete: BTreeSet<String>,
    /// Whether it has yet to be migrated, which works out nothing that is lost.
    pub(crate) is_older: bool,
    /// For each of `counts`, how many fewer rows it finds now. `None` if it fails on the damaged file.
    pub(crate) missing: Vec<Option<i64>>,
}

/// It changes nothing in `damaged` but pages that can be mended.
pub(crate) fn copy(damaged: &Path, new: &Path, counts: &[&str]) -> Stored<Salvaged> {
    let from = lofleet_pages::open_to_salvage(damaged, FORMAT)?;
    let to = lofleet_pages::open(new, db::flush(), FORMAT)?;
    let format: i64 = from.query_one("PRAGMA user_version", [], |row| row.get(0))?;
    to.execute_batch(&format!("PRAGMA foreign_keys = OFF; BEGIN; PRAGMA user_version = {format}"))?;
    let sql = "SELECT sql FROM sqlite_schema WHERE name NOT LIKE 'sqlite_%' ORDER BY rowid";
    for definition in all::<(String,)>(&from, sql)? {
        to.execute_batch(&definition.0)?;
    }
    let mut incomplete = BTreeSet::new();
    let sql = "SELECT name, wr FROM pragma_table_list
        WHERE schema = 'main' AND name NOT LIKE 'sqlite_%' ORDER BY name";
    for (table, is_without_rowid) in all::<(String, bool)>(&to, sql)? {
        if !copy_table(&from, &to, &table, is_without_rowid)? {
            incomplete.insert(table);
        }
    }
    // A repository that is lost takes its hosts with it, and they their outboxes. A change outlasts its commit.
    let sql = "SELECT DISTINCT \"table\", rowid FROM pragma_foreign_key_check
        WHERE rowid NOTNULL AND (\"table\", parent) != ('changes', 'commits')";
    while let orphans @ [_, ..] = &all::<(String, i64)>(&to, sql)?[..] {
        for (table, row) in orphans {
            to.execute(&format!("DELETE FROM \"{table}\" WHERE rowid = ?"), [row])?;
        }
    }
    to.execute_batch("COMMIT")?;
    let count = |db: &Connection, sql| db.query_one(sql, [], |row| row.get::<_, i64>(0)).ok();
    let missing = counts.iter().map(|sql| Some(count(&from, sql)? - count(&to, sql)?)).collect();
    Ok(Salvaged { incomplete, is_older: format < FORMAT, missing })
}

fn all<T: db::Columns>(db: &Connection, sql: &str) -> rusqlite::Result<Vec<T>> {
    db.prepare(sql)?.query_map([], |row| T::try_from(row))?.collect()
}

/// Says whether it was whole. A table without row numbers is copied only up to the damage.
fn copy_table(
    from: &Connection,
    to: &Connection,
    table: &str,
    is_unnumbered: bool,
) -> Stored<bool> {
    let columns = all::<(String,)>(to, &format!("SELECT name FROM pragma_table_info('{table}')"))?;
    let mut columns = Vec::from_iter(columns.iter().map(|(name,)| format!("\"{name}\"")));
    columns.extend((!is_unnumbered).then(|| "rowid".into()));
    let (names, marks) = (columns.join(", "), vec!["?"; columns.len()].join(", "));
    let filter = if is_unnumbered { "? NOTNULL" } else { "rowid > ? ORDER BY rowid" };
    let mut select =
        from.prepare(&format!("SELECT {names} FROM \"{table}\" NOT INDEXED WHERE {filter}"))?;
    let mut insert =
        to.prepare(&format!("INSERT OR IGNORE INTO \"{table}\" ({names}) VALUES ({marks})"))?;
    let (mut after, mut failures, mut is_whole, mut bytes) = (i64::MIN, 0_u32, true, 0);
    loop {
        let mut rows = select.query([after])?;
        loop {
            let row = match rows.next() {
                Ok(Some(row)) => row,
                Ok(None) => return Ok(is_whole),
                Err(error) if is_damage(&error) => break,
                Err(error) => return Err(error.into()),
            };
            let values = (0..columns.len()).map(|at| row.get(at));
            let values = values.collect::<Result<Vec<Value>, _>>()?;
            insert.execute(params_from_iter(&values))?;
            if let Some(&Value::Integer(number)) = values.last() {
                (after, failures) = (number, 0);
            }
            let size = |value: &Value| if let Value::Blob(it) = value { it.len() } else { 8 };
            bytes += values.iter().map(size).sum::<usize>();
            if bytes >= BATCH_BYTES {
                to.execute_batch("COMMIT; BEGIN")?;
                bytes = 0;
            }
        }
        let first = if table == "intents" { BEFORE_FIRST_ROW } else { 0 };
        (is_whole, failures) = (false, failures + u32::from(after >= 0));
        let step = 2_i64.checked_pow(failures.saturating_sub(SINGLE_STEPS));
        match step.and_then(|step| after.checked_add(step)).filter(|_| !is_unnumbered) {
            Some(next) => after = next.max(first),
            None => return Ok(false),
        }
    }
}
