//! The [`Replica`]: one SQLite database with all that this user has of every repository.
//!
//! Each write is one transaction that is flushed before it returns. A transaction never spans a
//! wait for the network or for a caller, so processes that share a home hold each other up briefly.

pub(crate) mod blocks;
pub(crate) mod brokers;
pub(crate) mod commits;
pub(crate) mod events;
pub(crate) mod ingest;
pub(crate) mod repos;

use std::path::Path;
use std::time::Duration;

use lofleet_wire::Wire;
use sqlx::pool::PoolConnection;
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Sqlite, SqlitePool, Transaction};

use crate::StorageError;

/// Entry `n` takes a database from format `n` to `n + 1`. Released entries never change.
const MIGRATIONS: [&str; 1] = [include_str!("replica/v1.sql")];
const MAX_CONNECTIONS: u32 = 4;
/// How long to wait for another process's transaction.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);
const PAGE_BYTES: u32 = 16 * 1024;
/// What the write-ahead log is cut back to after a large write.
const MAX_IDLE_LOG_BYTES: u32 = 32 * 1024 * 1024;

pub(crate) type Db = sqlx::SqliteConnection;
pub(crate) type Stored<T> = Result<T, StorageError>;

pub(crate) struct Replica(SqlitePool);

impl Replica {
    /// The caller keeps other processes from doing the same meanwhile.
    pub(crate) async fn open(path: &Path) -> Stored<Self> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .page_size(PAGE_BYTES)
            .pragma("journal_mode", "WAL")
            .pragma("journal_size_limit", MAX_IDLE_LOG_BYTES.to_string())
            .pragma("temp_store", "MEMORY")
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(BUSY_TIMEOUT)
            .disable_statement_logging();
        let pool = SqlitePoolOptions::new()
            .max_connections(MAX_CONNECTIONS)
            .acquire_timeout(BUSY_TIMEOUT)
            .test_before_acquire(false);
        let replica = Self(pool.connect_with(options).await?);
        replica.migrate().await?;
        Ok(replica)
    }

    pub(crate) async fn read(&self) -> Stored<PoolConnection<Sqlite>> {
        Ok(self.0.acquire().await?)
    }

    /// Takes the write lock at once, since SQLite cannot wait for it after a read.
    pub(crate) async fn write(&self) -> Stored<Write> {
        Ok(Write(self.0.begin_with("BEGIN IMMEDIATE").await?))
    }

    async fn migrate(&self) -> Stored<()> {
        let format: i64 = sqlx::query_scalar("PRAGMA user_version").fetch_one(&self.0).await?;
        let done = usize::try_from(format).ok().filter(|&done| done <= MIGRATIONS.len());
        let done = done.ok_or(StorageError::NewerFormat(format))?;
        for (step, migration) in MIGRATIONS.iter().enumerate().skip(done) {
            let script = format!("{migration} PRAGMA user_version = {};", step + 1);
            let mut write = self.write().await?;
            sqlx::Executor::execute(write.db(), AssertSqlSafe(script)).await?;
            write.commit().await?;
        }
        Ok(())
    }
}

/// A transaction, which is undone unless it is committed.
pub(crate) struct Write(Transaction<'static, Sqlite>);

impl Write {
    pub(crate) fn db(&mut self) -> &mut Db {
        &mut self.0
    }

    pub(crate) async fn commit(self) -> Stored<()> {
        Ok(self.0.commit().await?)
    }
}

fn blob(value: &impl Wire) -> Vec<u8> {
    let mut bytes = Vec::new();
    value.encode(&mut bytes);
    bytes
}

fn decode<T: Wire>(bytes: Vec<u8>) -> Stored<T> {
    T::from_bytes(bytes).map_err(|error| StorageError::Damaged(error.into()))
}
