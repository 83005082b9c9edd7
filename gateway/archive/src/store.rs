//! What the archive knows, in SQLite: the [`Store`]. Each write is durable when it returns.
//!
//! All but the outbox and the sign-ins can be rebuilt from the repositories and from Kubo.

mod accounts;
mod items;
mod mirrors;
mod outbox;
mod pins;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use lofleet_api::gateway::{Address, Did};
use lofleet_wire::SymKey;
use parking_lot::Mutex;
use rusqlite::types::FromSqlError;
use rusqlite::{Connection, OptionalExtension, Params, Row};

pub(crate) use self::accounts::Session;
pub(crate) use self::outbox::Change;
pub(crate) use self::pins::Origin;
use crate::names::ItemId;
use crate::records::Item;

const VERSION: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot use archive.sqlite in the dataDir")]
    Sql(#[from] rusqlite::Error),
    #[error("archive.sqlite has format {0}, which needs a newer version of Lofleet")]
    Newer(u32),
    #[error(
        "archive.sqlite in the dataDir is of the archive of {0}; make that archive.admin again, or \
         delete the file to start another archive"
    )]
    OtherAdmin(String),
}

type Outcome<T = ()> = Result<T, StoreError>;

pub(crate) struct Store {
    db: Mutex<Connection>,
    key: SymKey,
    gateway: Address,
    retention: Option<Duration>,
}

impl Store {
    /// `key` seals the grants.
    pub(crate) fn open(
        path: &Path,
        key: SymKey,
        gateway: Address,
        retention: Option<Duration>,
    ) -> Outcome<Self> {
        let db = Connection::open(path)?;
        let version = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if version > VERSION {
            return Err(StoreError::Newer(version));
        }
        db.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;",
        )?;
        if version == 0 {
            db.execute_batch(include_str!("store/schema.sql"))?;
        }
        Ok(Self { db: db.into(), key, gateway, retention })
    }

    /// Under another admin's allowlist, every publisher would lose their items and their outbox.
    pub(crate) fn claim_for(&self, admin: &Did) -> Outcome {
        let is_used = self.count_publishers()? > 0;
        match self.first("SELECT did FROM admin", [], |row| row.get::<_, String>(0))? {
            Some(known) if known == admin.as_str() => Ok(()),
            Some(known) if is_used => Err(StoreError::OtherAdmin(known)),
            _ => self.execute("REPLACE INTO admin (rowid, did) VALUES (1, ?)", [admin.as_str()]),
        }
    }

    fn transact<T>(&self, work: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Outcome<T> {
        tokio::task::block_in_place(|| {
            let mut db = self.db.lock();
            let tx = db.transaction()?;
            let output = work(&tx)?;
            Ok(tx.commit().map(|()| output)?)
        })
    }

    fn execute(&self, sql: &str, params: impl Params) -> Outcome {
        self.transact(|db| db.prepare_cached(sql)?.execute(params).map(drop))
    }

    fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Outcome<Vec<T>> {
        self.transact(|db| db.prepare_cached(sql)?.query_map(params, read)?.collect())
    }

    fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Outcome<Option<T>> {
        self.transact(|db| db.prepare_cached(sql)?.query_row(params, read).optional())
    }

    fn number(&self, sql: &str, params: impl Params) -> Outcome<u64> {
        let number = self.first(sql, params, |row| row.get::<_, Option<i64>>(0))?;
        Ok(number.flatten().unwrap_or_default() as u64)
    }
}

fn seconds() -> i64 {
    crate::records::now().as_second()
}

fn parsed<T: FromStr>(row: &Row<'_>, column: &str) -> rusqlite::Result<T> {
    row.get::<_, String>(column)?.parse().map_err(|_| FromSqlError::InvalidType.into())
}

fn id_of(row: &Row<'_>) -> rusqlite::Result<ItemId> {
    Ok(ItemId { did: parsed(row, "did")?, key: parsed(row, "key")? })
}

fn item_of(row: &Row<'_>) -> rusqlite::Result<Item> {
    serde_json::from_value(parsed(row, "record")?).map_err(|_| FromSqlError::InvalidType.into())
}

fn texts(id: &ItemId) -> [String; 2] {
    [id.did.to_string(), id.key.to_string()]
}
