//! A SQLite connection with short ways to run prepared statements: [`Db`].

use std::path::{Path, PathBuf};

use lofleet_pages::{Damage, Flush};
use lofleet_wire::{Bytes, Wire};
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, ErrorCode, Params, Row};

use crate::error::Cause;
use crate::{StorageError, platform};

const PREPARED_STATEMENTS: usize = 128;

const LOG_IS_LOST: &str = "part of its log is lost, and a change made now would be too; stop all that uses this \
    home and run the command again, and it is rebuilt";

pub(crate) type Stored<T> = Result<T, StorageError>;

pub(crate) struct Db(Connection, PathBuf);

/// Reads a column that holds a value in the wire encoding.
pub(crate) struct W<T>(pub(crate) T);

impl<T: Wire> FromSql for W<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        T::from_bytes(Bytes::copy_from_slice(value.as_blob()?))
            .map(Self)
            .map_err(FromSqlError::other)
    }
}

pub(crate) fn blob(value: &impl Wire) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    value.encode(&mut bytes);
    bytes
}

pub(crate) trait Columns: for<'a> TryFrom<&'a Row<'a>, Error = rusqlite::Error> {}

impl<T: for<'a> TryFrom<&'a Row<'a>, Error = rusqlite::Error>> Columns for T {}

pub(super) fn flush() -> Flush {
    if platform::is_simulated() { Flush::Never } else { Flush::EachCommit }
}

/// Leaves word of damage that the pages' sums cannot show, so that the next command rebuilds the replica.
fn noted(path: &Path, error: rusqlite::Error) -> StorageError {
    let code = error.sqlite_error_code();
    if matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
        || matches!(error, rusqlite::Error::FromSqlConversionFailure(..))
    {
        lofleet_pages::note_bad_rows(path);
    }
    error.into()
}

impl Db {
    pub(super) fn open(path: &Path) -> Stored<Self> {
        let connection = lofleet_pages::open(path, flush(), super::FORMAT);
        let connection = connection.map_err(|error| noted(path, error))?;
        connection.set_prepared_statement_cache_capacity(PREPARED_STATEMENTS);
        Ok(Self(connection, path.into()))
    }

    fn with<T>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Stored<T> {
        work(&self.0).map_err(|error| noted(&self.1, error))
    }

    /// The error for rows that contradict each other. The next command rebuilds the replica.
    pub(crate) fn bad_rows(&self, cause: Cause) -> StorageError {
        lofleet_pages::note_bad_rows(&self.1);
        StorageError::Damaged(cause)
    }

    pub(crate) fn script(&self, sql: &str) -> Stored<()> {
        self.with(|db| {
            let mut batch = rusqlite::Batch::new(db, sql);
            while let Some(mut statement) =
                rusqlite::fallible_iterator::FallibleIterator::next(&mut batch)?
            {
                let mut rows = statement.raw_query();
                while rows.next()?.is_some() {}
            }
            Ok(())
        })
    }

    /// Gives the number of rows that changed.
    pub(crate) fn run(&self, sql: &str, values: impl Params) -> Stored<usize> {
        self.with(|db| db.prepare_cached(sql)?.execute(values))
    }

    /// Gives the new row's number.
    pub(crate) fn insert(&self, sql: &str, values: impl Params) -> Stored<i64> {
        self.run(sql, values).map(|_| self.0.last_insert_rowid())
    }

    /// Passes each row to `take`, until that says to stop.
    pub(crate) fn scan<T: Columns>(
        &self,
        sql: &str,
        values: impl Params,
        mut take: impl FnMut(T) -> bool,
    ) -> Stored<()> {
        self.with(|db| {
            let mut statement = db.prepare_cached(sql)?;
            let mut rows = statement.query(values)?;
            while let Some(row) = rows.next()?
                && take(T::try_from(row)?)
            {}
            Ok(())
        })
    }

    pub(crate) fn all<T: Columns>(&self, sql: &str, values: impl Params) -> Stored<Vec<T>> {
        self.with(|db| db.prepare_cached(sql)?.query_map(values, |row| T::try_from(row))?.collect())
    }

    pub(crate) fn first<T: Columns>(&self, sql: &str, values: impl Params) -> Stored<Option<T>> {
        self.with(|db| db.prepare_cached(sql)?.query(values)?.next()?.map(T::try_from).transpose())
    }

    /// The first column of the first row, unless there is none or it is NULL.
    pub(crate) fn value<T: FromSql>(&self, sql: &str, values: impl Params) -> Stored<Option<T>> {
        Ok(self.first::<(Option<T>,)>(sql, values)?.and_then(|row| row.0))
    }

    pub(crate) fn column<T: FromSql>(&self, sql: &str, values: impl Params) -> Stored<Vec<T>> {
        Ok(self.all::<(T,)>(sql, values)?.into_iter().map(|row| row.0).collect())
    }

    pub(crate) fn decoded<T: Wire>(&self, sql: &str, values: impl Params) -> Stored<Vec<T>> {
        Ok(self.column::<W<T>>(sql, values)?.into_iter().map(|value| value.0).collect())
    }

    /// How many more bytes the database can take, once all that is in its log has been moved into it.
    pub(crate) fn room_bytes(&self) -> Stored<u64> {
        let sql = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        let size = self.value::<i64>(sql, [])?.unwrap_or(0) as u64;
        let room = |path: &Path| {
            let unmoved = size.saturating_sub(std::fs::metadata(path).ok()?.len());
            // Parity grows with it.
            Some(fs4::available_space(path).ok()?.saturating_sub(unmoved + unmoved / 16))
        };
        // A disk that does not say counts as having room.
        Ok(room(&self.1).unwrap_or(u64::MAX))
    }

    /// Commits if `work` succeeds, and otherwise undoes it.
    pub(super) fn transaction<T, E: From<StorageError>>(
        &self,
        begin: &str,
        work: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        struct Unfinished<'a>(&'a Connection);
        impl Drop for Unfinished<'_> {
            fn drop(&mut self) {
                if !self.0.is_autocommit() {
                    // If this fails, so does the next BEGIN, which tries again.
                    let _ = self.0.execute_batch("ROLLBACK");
                }
            }
        }
        let _undo = Unfinished(&self.0);
        self.run(begin, [])?;
        let (changes, output) = (self.0.total_changes(), work()?);
        if self.0.total_changes() > changes {
            if !platform::may_write() {
                return Err(StorageError::Full.into());
            } else if lofleet_pages::damage(&self.1) == Some(Damage::Log) {
                return Err(StorageError::Damaged(LOG_IS_LOST.into()).into());
            }
        }
        self.run("COMMIT", [])?;
        Ok(output)
    }
}
