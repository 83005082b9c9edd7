//! The [`Replica`]: one SQLite database with all that this user has of every repository.
//!
//! Each write is one transaction that is flushed before it returns. A transaction never spans a
//! wait for the network or for a caller, so processes that share a home hold each other up briefly.
//! Below SQL, [`lofleet_pages`] checks each page as it is read.

pub(crate) mod blocks;
pub(crate) mod brokers;
pub(crate) mod changes;
pub(crate) mod commits;
mod db;
pub(crate) mod events;
pub(crate) mod held;
pub(crate) mod intents;
pub(crate) mod keyring;
mod migration;
pub(crate) mod outbox;
pub(crate) mod peers;
pub(crate) mod purge;
pub(crate) mod repos;
pub(crate) mod salvage;
pub(crate) mod standins;
pub(crate) mod views;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use lofleet_wire::{Keypair, Timestamp};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use tokio::sync::watch;

pub(crate) use self::db::{Db, Stored, W, blob};
use self::keyring::Keyring;
use crate::StorageError;
use crate::clock::Clock;
use crate::platform::{self, blocking};
use crate::steps::State;

/// Entry `n` takes a database from format `n` to `n + 1`. Released entries never change.
const MIGRATIONS: [fn(&Db) -> Stored<()>; 2] =
    [|db| db.script(include_str!("replica/v1.sql")), migration::to_format_2];
const FORMAT: i64 = MIGRATIONS.len() as i64;
/// What expires is overwritten, and the log is cut back to 32 MiB after a large write.
const SETTINGS: &str = "PRAGMA journal_size_limit = 33554432; PRAGMA secure_delete = ON;
    PRAGMA foreign_keys = ON; PRAGMA cache_size = -8192";

/// A transaction that writes, with all that it may take from outside the database.
pub(crate) struct Tx<'a> {
    pub(crate) db: &'a Db,
    pub(crate) rng: &'a mut StdRng,
    pub(crate) now: SystemTime,
    pub(crate) keys: Keyring,
    pub(crate) states: &'a mut HashMap<i64, State>,
    /// Whether a view, or an outbox, has changed.
    pub(crate) has_applied: bool,
    pub(crate) has_queued: bool,
}

impl Tx<'_> {
    pub(crate) fn has_expired(&self, expiry: Option<Timestamp>) -> bool {
        expiry.is_some_and(|expiry| expiry.to_time() <= self.now)
    }
}

struct Writing {
    db: Db,
    rng: StdRng,
    /// By the rows of their repositories.
    states: HashMap<i64, State>,
}

#[derive(Clone)]
pub(crate) struct Replica(Arc<Connections>);

struct Connections {
    writing: Mutex<Writing>,
    reading: Mutex<Db>,
    /// The user's own key: from the key file, or unlocked for the life of this process.
    own_key: Mutex<Option<Keypair>>,
    applied: watch::Sender<()>,
    queued: watch::Sender<()>,
    clock: Clock,
}

impl Replica {
    /// The caller keeps other processes from doing the same meanwhile.
    pub(crate) fn open(path: &Path) -> Stored<Self> {
        let db = Db::open(path)?;
        let format = db.value::<i64>("PRAGMA user_version", [])?.unwrap_or(0);
        let done = usize::try_from(format).ok().filter(|&done| done <= MIGRATIONS.len());
        let done = done.ok_or(StorageError::NewerFormat(format))?;
        db.script(SETTINGS)?;
        for (step, migrate) in MIGRATIONS.iter().enumerate().skip(done) {
            let set_format = format!("PRAGMA user_version = {}", step + 1);
            db.transaction("BEGIN IMMEDIATE", || {
                migrate(&db).and_then(|()| db.script(&set_format))
            })?;
        }
        // Older versions look for the format in the database alone, and must see that it is not theirs.
        db.script(if done < MIGRATIONS.len() { "PRAGMA wal_checkpoint(TRUNCATE)" } else { "" })?;
        let writing = Writing { db, rng: platform::rng(), states: HashMap::new() }.into();
        let (own_key, applied, queued, clock) = Default::default();
        let reading = Db::open(path)?.into();
        Ok(Self(Arc::new(Connections { writing, reading, own_key, applied, queued, clock })))
    }

    pub(crate) fn set_own_key(&self, key: Option<Keypair>) {
        *self.0.own_key.lock() = key;
    }

    pub(crate) async fn keyring(&self) -> Stored<Keyring> {
        let own = self.0.own_key.lock().clone();
        self.read(|db| Keyring::load(db, own)).await
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.0.clock
    }

    pub(crate) fn wake_senders(&self) {
        self.0.queued.send_replace(());
    }

    /// Marked whenever this process changes a view.
    pub(crate) fn applied(&self) -> watch::Receiver<()> {
        self.0.applied.subscribe()
    }

    /// Marked whenever this process adds to an outbox.
    pub(crate) fn queued(&self) -> watch::Receiver<()> {
        self.0.queued.subscribe()
    }

    /// `work` sees one moment's state.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Db) -> Stored<T> + Send + 'static,
    ) -> Stored<T> {
        let replica = self.clone();
        blocking(move || replica.read_blocking(work)).await?
    }

    pub(crate) fn read_blocking<T>(&self, work: impl FnOnce(&Db) -> Stored<T>) -> Stored<T> {
        let db = self.0.reading.lock();
        db.transaction("BEGIN", || work(&db))
    }

    /// Once started, `work` runs to its end even if the caller stops waiting.
    pub(crate) async fn write<T: Send + 'static, E: From<StorageError> + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let shared = self.0.clone();
        blocking(move || shared.write(work)).await?
    }

    pub(crate) fn write_blocking<T>(&self, work: impl FnOnce(&mut Tx) -> Stored<T>) -> Stored<T> {
        self.0.write(work)
    }

    /// Gives free pages back to the disk, and empties the log of what they held. It goes in steps, since
    /// each page that moves passes through the log.
    pub(crate) async fn shrink(&self) -> Stored<()> {
        let step = |shared: &Connections| {
            let db = &shared.writing.lock().db;
            let free = || db.value::<i64>("PRAGMA freelist_count", []);
            let before = free()?;
            db.script("PRAGMA wal_checkpoint(TRUNCATE); PRAGMA incremental_vacuum(64)")?;
            Ok::<_, StorageError>(free()? < before)
        };
        let shared = self.0.clone();
        blocking(move || {
            while step(&shared)? {}
            Ok(())
        })
        .await?
    }

    /// Lets the next write start the log afresh, so that the log does not grow.
    pub(crate) async fn checkpoint(&self) -> Stored<()> {
        let shared = self.0.clone();
        blocking(move || shared.writing.lock().db.script("PRAGMA wal_checkpoint(PASSIVE)")).await?
    }
}

impl Connections {
    fn write<T, E: From<StorageError>>(
        &self,
        work: impl FnOnce(&mut Tx) -> Result<T, E>,
    ) -> Result<T, E> {
        let Writing { db, rng, states: kept } = &mut *self.writing.lock();
        // If the transaction is undone, so is all that was worked out in it.
        let mut states = std::mem::take(kept);
        // The write lock is taken at once, since SQLite cannot wait for it after a read.
        let (output, has_applied, has_queued) = db.transaction("BEGIN IMMEDIATE", || {
            let (keys, now) = (Keyring::load(db, self.own_key.lock().clone())?, self.clock.now());
            let states = &mut states;
            let mut tx = Tx { db, rng, now, keys, states, has_applied: false, has_queued: false };
            Ok::<_, E>((work(&mut tx)?, tx.has_applied, tx.has_queued))
        })?;
        *kept = states;
        self.applied.send_if_modified(|()| has_applied);
        self.queued.send_if_modified(|()| has_queued);
        Ok(output)
    }
}
