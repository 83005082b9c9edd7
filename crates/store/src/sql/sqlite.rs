//! SQLite: one writer and a few readers on a write-ahead log that is flushed at each commit.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use sqlx::sqlite::{SqliteArguments, SqliteConnectOptions, SqlitePoolOptions};
use sqlx::{Arguments, AssertSqlSafe, SqliteConnection};

use super::query::{LIST, ROWS};
use super::{Query, Row, Sql, Value};
use crate::objects::make_folder;
use crate::{Failure, OpenError};

const DATABASE_FILE: &str = "metadata.sqlite";
const LOCK_FILE: &str = "lock";
const READERS: u32 = 4;
const WAIT_FOR_CONNECTION: Duration = Duration::from_secs(60);
/// With at most 16 columns, this stays below SQLite's limit of 32,766 values.
const MAX_ROWS_PER_STATEMENT: usize = 512;

pub(super) async fn open(folder: &Path) -> Result<Sql, OpenError> {
    let folder_error = |source| OpenError::Folder { path: folder.into(), source };
    make_folder(folder).map_err(folder_error)?;
    let lock = File::create(folder.join(LOCK_FILE)).map_err(folder_error)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => OpenError::InUse(folder.into()),
        TryLockError::Error(error) => folder_error(error),
    })?;
    let options = SqliteConnectOptions::new()
        .filename(folder.join(DATABASE_FILE))
        .statement_cache_capacity(200)
        .row_buffer_size(1024)
        .pragma("synchronous", "FULL")
        // On macOS a plain flush stops at the drive's cache.
        .pragma("fullfsync", "ON")
        .pragma("temp_store", "MEMORY");
    let writing = options
        .clone()
        .create_if_missing(true)
        .pragma("auto_vacuum", "INCREMENTAL")
        .pragma("journal_mode", "WAL")
        .pragma("journal_size_limit", "67108864")
        .pragma("cache_size", "-16384");
    let pool = |size| {
        let pool = SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
        pool.acquire_timeout(WAIT_FOR_CONNECTION).idle_timeout(None).max_lifetime(None)
    };
    let writer = pool(1).connect_with(writing).await.map_err(Failure::from)?;
    let readers = pool(READERS).connect_lazy_with(options.pragma("query_only", "ON"));
    Ok(Sql::Sqlite { readers, writer, _lock: lock })
}

pub(super) async fn fetch(link: &mut SqliteConnection, query: Query) -> sqlx::Result<Vec<Row>> {
    let Query { text, values, cells, width } = query;
    let mut cells = cells.into_iter();
    let mut rows = Vec::new();
    loop {
        let (text, arguments) = expand(&text, &values, &mut cells, width);
        let fetched = sqlx::query_with(AssertSqlSafe(text), arguments).fetch_all(&mut *link);
        rows.extend(fetched.await?.into_iter().map(Row::Sqlite));
        if cells.len() == 0 {
            return Ok(rows);
        }
    }
}

/// Writes the statement with `?` for each value, taking as many rows from `cells` as fit. The
/// count is padded with nulls to a power of two, so that few statements have to be prepared.
fn expand(
    mut rest: &str,
    values: &[Value],
    cells: &mut std::vec::IntoIter<Value>,
    width: usize,
) -> (String, SqliteArguments) {
    let count = (cells.len() / width.max(1)).next_power_of_two().min(MAX_ROWS_PER_STATEMENT);
    let (mut text, mut arguments) = (String::new(), SqliteArguments::default());
    arguments.reserve(values.len() + count * width, 0);
    while let Some(at) = rest.find(['$', '{']) {
        text.push_str(&rest[..at]);
        rest = &rest[at..];
        if let [b'$', digit @ b'1'..=b'9', ..] = rest.as_bytes() {
            text.push('?');
            bind(&mut arguments, Some(values[usize::from(digit - b'1')].clone()));
            rest = &rest[2..];
            continue;
        }
        let repeated = |item: &str, count| vec![item; count].join(",");
        if let Some(after) = rest.strip_prefix(ROWS) {
            let rows = repeated(&format!("({})", repeated("?", width)), count);
            text.push_str(&format!("SELECT * FROM (VALUES {rows}) WHERE column1 NOTNULL"));
            rest = after;
        } else {
            text.push_str(&format!("({})", repeated("?", count)));
            rest = &rest[LIST.len() - "IN ".len()..];
        }
        (0..count * width).for_each(|_| bind(&mut arguments, cells.next()));
    }
    (text + rest, arguments)
}

fn bind(arguments: &mut SqliteArguments, value: Option<Value>) {
    let added = match value {
        Some(Value::Int(number)) => arguments.add(number),
        Some(Value::Blob(bytes)) => arguments.add(bytes),
        Some(Value::Text(text)) => arguments.add(text),
        None => arguments.add(None::<i64>),
    };
    added.expect("these types always encode");
}
