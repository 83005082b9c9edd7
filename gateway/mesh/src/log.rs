//! The [`Log`] of a gateway's own signals and of its peers', in SQLite.
//!
//! A signal is stored once, however often it comes. Each write is durable when it returns.

use std::path::Path;
use std::time::UNIX_EPOCH;

use lofleet_api::gateway::Address;
use lofleet_wire::Sig;
use rusqlite::{Connection, OptionalExtension, Row, params};

use crate::signal::{Kind, Position, Signal};

const VERSION: u32 = 1;
/// For each gateway. A peer that was away for longer misses the older ones.
const MAX_KEPT: u32 = 10_000;
const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE signals (
        row INTEGER PRIMARY KEY, origin BLOB NOT NULL, number INTEGER NOT NULL,
        kind INTEGER NOT NULL, body BLOB NOT NULL, sig BLOB NOT NULL, stored INTEGER NOT NULL,
        UNIQUE (origin, number, sig));
    CREATE INDEX signals_by_origin ON signals (origin, row);
    -- How far we have each peer's signals, and how far it has ours.
    CREATE TABLE peers (
        address BLOB PRIMARY KEY, number INTEGER NOT NULL DEFAULT 0,
        checksum BLOB NOT NULL DEFAULT x'00000000', delivered INTEGER NOT NULL DEFAULT 0);
    PRAGMA user_version = 1;
    COMMIT;";
const SELECT: &str = "SELECT number, kind, body, sig, origin, stored FROM signals";

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error(transparent)]
    Sql(#[from] rusqlite::Error),
    #[error("it has format {0}, which needs a newer version of Lofleet")]
    Newer(u32),
}

pub(crate) struct Log(Connection);

/// A signal, whose it is, and the Unix time at which it was stored.
pub(crate) type Stored = (Signal, Address, i64);

fn stored(row: &Row<'_>) -> rusqlite::Result<Stored> {
    let (number, kind, body) =
        (row.get(0)?, Kind { number: row.get(1)? }, row.get::<_, Vec<u8>>(2)?);
    let signal = Signal { number, kind, body: body.into(), sig: Sig(row.get(3)?) };
    Ok((signal, Address(row.get(4)?), row.get(5)?))
}

impl Log {
    pub(crate) fn open(path: &Path) -> Result<Self, LogError> {
        let db = Connection::open(path)?;
        let version = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if version > VERSION {
            return Err(LogError::Newer(version));
        }
        db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")?;
        if version == 0 {
            db.execute_batch(SCHEMA)?;
        }
        Ok(Self(db))
    }

    /// Stores a signal as the last of its gateway's. Says whether it is new.
    pub(crate) fn append(&mut self, origin: Address, signal: &Signal) -> rusqlite::Result<bool> {
        let (Signal { number, kind, body, sig }, tx) = (signal, self.0.transaction()?);
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        let added = tx.execute(
            "INSERT OR IGNORE INTO signals VALUES (NULL, ?, ?, ?, ?, ?, ?)",
            params![origin.0, number, kind.number, &body[..], sig.0, now],
        )?;
        tx.execute(
            "INSERT INTO peers (address, number, checksum) VALUES (?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET number = ?2, checksum = ?3",
            params![origin.0, number, signal.position().check],
        )?;
        tx.execute(
            "DELETE FROM signals WHERE origin = ?1 AND row <=
             (SELECT row FROM signals WHERE origin = ?1 ORDER BY row DESC LIMIT 1 OFFSET ?2)",
            params![origin.0, MAX_KEPT],
        )?;
        tx.commit().map(|()| added > 0)
    }

    /// The last of a gateway's signals that came, and the number of ours that it is known to have.
    pub(crate) fn places(&self, of: Address) -> rusqlite::Result<(Position, u32)> {
        let select = "SELECT number, checksum, delivered FROM peers WHERE address = ?";
        let read =
            |row: &Row<'_>| Ok((Position { number: row.get(0)?, check: row.get(1)? }, row.get(2)?));
        Ok(self.0.query_row(select, [of.0], read).optional()?.unwrap_or_default())
    }

    pub(crate) fn set_delivered(&self, to: Address, number: u32) -> rusqlite::Result<()> {
        let upsert = "INSERT INTO peers (address, delivered) VALUES (?1, ?2)
                      ON CONFLICT DO UPDATE SET delivered = ?2";
        self.0.execute(upsert, params![to.0, number]).map(drop)
    }

    pub(crate) fn forget(&self, peer: Address) -> rusqlite::Result<()> {
        self.0.execute("DELETE FROM signals WHERE origin = ?", [peer.0])?;
        self.0.execute("DELETE FROM peers WHERE address = ?", [peer.0]).map(drop)
    }

    /// The number after which a peer at `place` lacks our signals. It is 0 for a place that is not
    /// in the log.
    pub(crate) fn resume(&self, own: Address, place: Position) -> rusqlite::Result<u32> {
        let found = self.after(own, place.number.saturating_sub(1), 1)?;
        Ok(found.first().filter(|it| it.position() == place).map_or(0, |it| it.number))
    }

    pub(crate) fn after(
        &self,
        own: Address,
        number: u32,
        most: u32,
    ) -> rusqlite::Result<Vec<Signal>> {
        let select = format!("{SELECT} WHERE origin = ? AND number > ? ORDER BY number LIMIT ?");
        let mut select = self.0.prepare_cached(&select)?;
        select.query_map(params![own.0, number, most], |row| Ok(stored(row)?.0))?.collect()
    }

    /// Of all gateways, the oldest first.
    pub(crate) fn latest(&self, most: u32) -> rusqlite::Result<Vec<Stored>> {
        let mut select = self.0.prepare(&format!("{SELECT} ORDER BY row DESC LIMIT ?"))?;
        let rows: rusqlite::Result<Vec<_>> = select.query_map([most], stored)?.collect();
        Ok(rows?.into_iter().rev().collect())
    }
}

#[test]
fn a_signal_is_stored_once_and_a_place_from_another_history_starts_over() {
    let (folder, own) = (tempfile::tempdir().unwrap(), Address([1; 16]));
    let key = lofleet_wire::Keypair::generate(&mut rand::rng());
    let signal = |number, body: &'static str| Signal::new(&key, number, Kind::NOTE, body.into());
    let mut log = Log::open(&folder.path().join("log")).unwrap();
    let added =
        [signal(1, "a"), signal(1, "a"), signal(2, "b")].map(|it| log.append(own, &it).unwrap());
    assert_eq!(added, [true, false, true]);
    let log = Log::open(&folder.path().join("log")).unwrap();
    assert_eq!(log.places(own).unwrap(), (signal(2, "b").position(), 0));
    let places = [signal(1, "a"), signal(2, "b"), signal(2, "other"), signal(3, "c")];
    assert_eq!(places.map(|it| log.resume(own, it.position()).unwrap()), [1, 2, 0, 0]);
    assert_eq!(log.after(own, 1, 9).unwrap(), [signal(2, "b")]);
    log.0.pragma_update(None, "user_version", 2).unwrap();
    assert!(matches!(Log::open(&folder.path().join("log")), Err(LogError::Newer(2))));
}
