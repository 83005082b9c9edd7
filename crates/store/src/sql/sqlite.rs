//! SQLite: one writer and a few readers on a write-ahead log that is flushed at each commit.
//!
//! A statement runs on a thread that may block. [`in_one_go`] moves a whole transaction there, which
//! saves two changes of thread for each statement.

use std::cell::Cell;
use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{Connection, ToSql};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::query::{LIST, ROWS};
use super::{Query, Row, Sql, Value};
use crate::blocking::{blocking, is_simulated};
use crate::objects::make_folder;
use crate::{Failure, OpenError};

const DATABASE_FILE: &str = "metadata.sqlite";
const LOCK_FILE: &str = "lock";
const READERS: usize = 4;
const PREPARED_STATEMENTS: usize = 128;

/// On macOS a plain flush stops at the drive's cache. A long log lets a checkpoint write a page
/// that many commits changed only once.
const WRITER: &str = "PRAGMA journal_mode = WAL; \
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY; \
    PRAGMA wal_autocheckpoint = 3000; PRAGMA journal_size_limit = 33554432; \
    PRAGMA cache_size = -16384";
/// These write to the file, which must not happen to one of a newer format.
const NEW_FILE: &str = "PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL;";
const READER: &str = "PRAGMA query_only = ON; PRAGMA temp_store = MEMORY";

thread_local! {
    static MAY_BLOCK: Cell<bool> = const { Cell::new(false) };
}

pub(crate) struct Pool {
    idle: Mutex<Vec<Connection>>,
    turns: Arc<Semaphore>,
    size: usize,
}

/// A connection, which rolls back and returns to its pool when dropped.
pub(super) struct Lent {
    connection: Option<Connection>,
    pool: Arc<Pool>,
    _turn: OwnedSemaphorePermit,
}

/// Whether a broker has kept its metadata in this folder.
pub fn has_database(folder: &Path) -> bool {
    folder.join(DATABASE_FILE).exists()
}

pub(super) fn open(folder: &Path) -> Result<Sql, OpenError> {
    let folder_error = |source| OpenError::Folder { path: folder.into(), source };
    make_folder(folder).map_err(folder_error)?;
    let lock = File::create(folder.join(LOCK_FILE)).map_err(folder_error)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => OpenError::InUse(folder.into()),
        TryLockError::Error(error) => folder_error(error),
    })?;
    // An absolute path is never taken for a URI.
    let file = std::path::absolute(folder.join(DATABASE_FILE)).map_err(folder_error)?;
    let is_new = !file.metadata().is_ok_and(|it| it.len() > 0);
    let writer = Pool::open(&file, 1, &[if is_new { NEW_FILE } else { "" }, WRITER].concat())?;
    Ok(Sql::Sqlite { readers: Pool::open(&file, READERS, READER)?, writer, _lock: lock })
}

impl Pool {
    fn open(file: &Path, size: usize, settings: &str) -> Result<Arc<Self>, Failure> {
        let connect = |_| {
            let connection = Connection::open(file)?;
            connection.set_prepared_statement_cache_capacity(PREPARED_STATEMENTS);
            // Otherwise a statement may be planned again whenever its values change.
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
            connection.execute_batch(settings).map(|()| connection)
        };
        let idle = (0..size).map(connect).collect::<Result<Vec<_>, _>>()?.into();
        Ok(Arc::new(Self { idle, turns: Semaphore::new(size).into(), size }))
    }

    pub(super) async fn lend(self: &Arc<Self>) -> Result<Lent, Failure> {
        let turn = self.turns.clone().acquire_owned().await.map_err(|_| Failure::Stopped)?;
        Ok(Lent { connection: self.idle.lock().pop(), pool: self.clone(), _turn: turn })
    }

    pub(super) async fn close(&self) {
        let _all = self.turns.acquire_many(self.size as u32).await;
        self.turns.close();
        self.idle.lock().clear();
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            if !connection.is_autocommit() {
                // If this fails, so does the next BEGIN, whose connection is then rolled back.
                let _ = connection.execute_batch("ROLLBACK");
            }
            self.pool.idle.lock().push(connection);
        }
    }
}

pub(super) async fn in_one_go<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, Failure> {
    if is_simulated() {
        return Ok(work.await);
    }
    let runtime = tokio::runtime::Handle::current();
    let run = move || {
        MAY_BLOCK.set(true);
        let output = runtime.block_on(work);
        MAY_BLOCK.set(false);
        output
    };
    blocking(run).await
}

pub(super) async fn in_place<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    std::future::poll_fn(|cx| {
        MAY_BLOCK.set(true);
        let output = work.as_mut().poll(cx);
        MAY_BLOCK.set(false);
        output
    })
    .await
}

/// `slot` is empty while the statement runs, and stays so if the caller stops waiting.
pub(super) async fn fetch(slot: &mut Option<Lent>, query: Query) -> Result<Vec<Row>, Failure> {
    let lent = slot.take().ok_or(Failure::Stopped)?;
    let work = move || (lent.connection.as_ref().map(|connection| run(connection, &query)), lent);
    let (rows, lent) = match MAY_BLOCK.get() {
        true => work(),
        false => blocking(work).await?,
    };
    *slot = Some(lent);
    Ok(rows.ok_or(Failure::Stopped)??)
}

/// A statement with a mark runs once for each item or row, which costs SQLite no round trip.
fn run(
    connection: &Connection,
    Query { text, values, cells, width }: &Query,
) -> rusqlite::Result<Vec<Row>> {
    let mut statement = connection.prepare_cached(&expand(text, values.len(), *width))?;
    for (index, value) in values.iter().enumerate() {
        statement.raw_bind_parameter(index + 1, value)?;
    }
    let is_split = connection.is_autocommit() && cells.len() > *width;
    let together = is_split.then(|| connection.unchecked_transaction()).transpose()?;
    let mut found = Vec::new();
    for cells in cells.chunks((*width).max(1)).chain((*width == 0).then_some(&[][..])) {
        for (index, cell) in cells.iter().enumerate() {
            statement.raw_bind_parameter(values.len() + index + 1, cell)?;
        }
        let mut rows = statement.raw_query();
        while let Some(row) = rows.next()? {
            let columns = 0..row.as_ref().column_count();
            found.push(
                columns.map(|index| row.get_ref(index).map(value)).collect::<Result<_, _>>()?,
            );
        }
    }
    together.map_or(Ok(()), rusqlite::Transaction::commit).map(|()| found)
}

fn expand(text: &str, values: usize, width: usize) -> String {
    let text = text.replace('$', "?");
    if width == 0 {
        return text;
    }
    let listed =
        |item: &dyn Fn(usize) -> String| (1..=width).map(item).collect::<Vec<_>>().join(",");
    if text.contains(LIST) {
        text.replace(LIST, &format!("= ?{}", values + 1))
    } else if text.starts_with("INSERT") {
        text.replace(ROWS, &format!("VALUES ({})", listed(&|n| format!("?{}", values + n))))
    } else {
        text.replace(
            ROWS,
            &format!("SELECT {}", listed(&|n| format!("?{} AS column{n}", values + n))),
        )
    }
}

fn value(stored: ValueRef) -> Value {
    match stored {
        ValueRef::Integer(number) => Value::Int(number),
        ValueRef::Blob(bytes) => Value::Blob(bytes.to_vec().into()),
        ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into()),
        ValueRef::Null | ValueRef::Real(_) => Value::Null,
    }
}

impl ToSql for Value {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(ToSqlOutput::Borrowed(match self {
            Self::Int(number) => ValueRef::Integer(*number),
            Self::Blob(bytes) => ValueRef::Blob(bytes),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Null => ValueRef::Null,
        }))
    }
}
