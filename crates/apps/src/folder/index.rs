//! The [`Index`]: what each name was when the folder and the repository last agreed on it.
//!
//! It is one SQLite database in the home for each folder and repository, and is kept in memory too.

mod description;
mod lists;
mod problems;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use lofleet_client::{Position, Rebuilt, Repository, StorageError, system};
use lofleet_pages::Flush;
use lofleet_wire::{Digest, PubKey, Wire, choice, record};
use rusqlite::{Connection, OptionalExtension};

pub(super) use self::description::Description;
pub(crate) use self::description::holder_of;
pub use self::description::synced_paths;
pub(super) use self::problems::Reasons;
pub use self::problems::{Problems, problems};
use super::marker::Mark;
use super::stamp::Stamp;
use super::{FolderError, unusable};
use crate::files::Name;

const FOLDER: &str = "folders";
const FORMAT: i64 = 2;
/// A power cut may undo the last transactions, which the next round makes good.
const FLUSH: Flush = Flush::Checkpoints;
const SCHEMA: &str = "BEGIN;
    CREATE TABLE IF NOT EXISTS folder
        (one INTEGER PRIMARY KEY, repository BLOB NOT NULL, path BLOB NOT NULL, mark BLOB NOT NULL) STRICT;
    CREATE TABLE IF NOT EXISTS records
        (name TEXT PRIMARY KEY, record BLOB NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS anchor
        (one INTEGER PRIMARY KEY, position INTEGER NOT NULL, change BLOB NOT NULL) STRICT;
    CREATE TABLE IF NOT EXISTS held (name TEXT PRIMARY KEY, answer INTEGER) STRICT, WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS apart (name TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS uncommitted (name TEXT PRIMARY KEY, why TEXT NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS unwritten (name TEXT PRIMARY KEY, why TEXT NOT NULL) STRICT, WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS rules (folder TEXT PRIMARY KEY, text BLOB NOT NULL) STRICT;
    PRAGMA user_version = 2; COMMIT";

/// The replica's latest change at the last round.
pub(super) type Anchor = (Position, Digest);

record! {
    /// The version that a file has.
    #[derive(Copy)]
    pub(super) struct Known {
        pub(super) commit: Digest,
        pub(super) hash: Digest,
        /// These two are the version's, which a file system may not be able to keep.
        pub(super) is_executable: bool,
        pub(super) modified_unix_nanos: i64,
        /// Whether it was committed from this folder.
        pub(super) is_own: bool,
        pub(super) stamp: Stamp,
    }
}

choice! {
    #[derive(Copy)]
    pub(super) enum Record {
        0 => File(Known),
        1 => Folder,
    }
}

pub(super) struct Index {
    db: Connection,
    db_path: PathBuf,
    /// The repository and the folder's path.
    of: [Vec<u8>; 2],
    mark: Option<Mark>,
    records: BTreeMap<Name, Record>,
    unsaved: BTreeSet<Name>,
    lock: File,
}

impl Index {
    pub(super) fn open(home: &Path, repository: PubKey, path: &Path) -> Result<Self, FolderError> {
        let (folder, of) =
            (home.join(FOLDER), [&repository.0[..], path.as_os_str().as_encoded_bytes()]);
        system::make_private_folder(&folder).map_err(unusable(&folder))?;
        let stem = folder.join(hex::encode(&Digest::of(&of.concat()).0[..16]));
        let [lock_path, db_path] = ["lock", "db"].map(|extension| stem.with_extension(extension));
        // Windows may refuse to cut a file that another process has locked.
        let lock = File::options().write(true).create(true).truncate(false).open(&lock_path);
        let lock = lock.map_err(unusable(&lock_path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => FolderError::Busy(path.into()),
            TryLockError::Error(error) => unusable(&lock_path)(error),
        })?;
        let loaded = match load(&db_path) {
            Err(error) if is_damage(&error) => {
                tracing::warn!("the folder's index is damaged, and is made again: {error}");
                let _ = lofleet_pages::remove(&db_path);
                load(&db_path)
            }
            loaded => loaded,
        };
        let loaded = loaded.inspect_err(|_| problems::set_failed(&lock, true));
        let loaded = loaded.map_err(|source| unusable_index(&db_path, source))?;
        let (db, mark, records) =
            loaded.ok_or_else(|| FolderError::NewerFormat(db_path.clone()))?;
        let (of, unsaved) = (of.map(Vec::from), BTreeSet::new());
        Ok(Self { db, db_path, of, mark, records, unsaved, lock })
    }

    /// That of the folder which it describes. `None` before the first use.
    pub(super) fn mark(&self) -> Option<Mark> {
        self.mark
    }

    /// Whether the replica still has what it had at the last round. One from a backup lacks versions
    /// that the folder has, which would look replaced.
    pub(super) async fn fits(&self, repository: &Repository) -> Result<bool, FolderError> {
        let Some((Position(position), id)) = self.anchor()? else { return Ok(true) };
        let page = repository.main().changes(Position(position.saturating_sub(1))).await?;
        let there = page.list.first().filter(|change| change.position.0 == position);
        Ok(repository.main().position().await?.0 >= position && there.is_none_or(|it| it.id == id))
    }

    /// After a rebuild of the replica, forgets the versions that it has lost, so that their files are committed
    /// again. `false` means that it has yet to catch up, and that no round may run.
    pub(super) async fn follow_rebuild(
        &mut self,
        repository: &Repository,
    ) -> Result<bool, FolderError> {
        let Some(mark) = self.mark.filter(|_| !self.records.is_empty()) else { return Ok(true) };
        let position = self.anchor()?.map_or(Position::START, |(position, _)| position);
        let commit = |it: &Record| if let Record::File(it) = it { Some(it.commit) } else { None };
        let records = &self.records;
        let relied_on = || records.values().filter_map(commit).collect();
        let lost = match repository.rebuilt_since(position, relied_on).await? {
            Rebuilt::No => return Ok(true),
            Rebuilt::CatchingUp => return Ok(false),
            Rebuilt::Lacks(lost) => lost,
        };
        let lost = records.iter().filter(|(_, it)| commit(it).is_some_and(|id| lost.contains(&id)));
        for name in Vec::from_iter(lost.map(|(name, _)| name.clone())) {
            self.set(&name, None);
        }
        self.save(mark)?;
        self.db.execute("DELETE FROM anchor", []).map_err(self.failed())?;
        Ok(true)
    }

    /// `None` until a round has run since the start.
    pub(super) fn anchor(&self) -> Result<Option<Anchor>, FolderError> {
        read_anchor(&self.db).map_err(self.failed())
    }

    /// Notes the replica's latest change, for [`Self::fits`].
    pub(super) fn set_anchor(&self, latest: Option<Anchor>) -> Result<(), FolderError> {
        let sql = "INSERT INTO anchor VALUES (1, ?1, ?2) ON CONFLICT DO UPDATE
                   SET position = ?1, change = ?2 WHERE (position, change) != (?1, ?2)";
        let (position, id) = latest.unwrap_or((Position::START, Digest([0; 32])));
        self.db.execute(sql, (position.0 as i64, id.0)).map(drop).map_err(self.failed())
    }

    fn failed(&self) -> impl Fn(rusqlite::Error) -> FolderError {
        |source| unusable_index(&self.db_path, source)
    }

    pub(super) fn records(&self) -> &BTreeMap<Name, Record> {
        &self.records
    }

    pub(super) fn file(&self, name: &Name) -> Option<Known> {
        if let Some(&Record::File(known)) = self.records.get(name) { Some(known) } else { None }
    }

    pub(super) fn set(&mut self, name: &Name, record: Option<Record>) {
        if self.records.get(name) != record.as_ref() {
            match record {
                Some(record) => self.records.insert(name.clone(), record),
                None => self.records.remove(name),
            };
            self.unsaved.insert(name.clone());
        }
    }

    /// With the folders that hold it.
    pub(super) fn set_file(&mut self, name: &Name, known: Known) {
        name.ancestors().for_each(|above| self.set(&above, Some(Record::Folder)));
        self.set(name, Some(Record::File(known)));
    }

    pub(super) fn has_changes(&self) -> bool {
        !self.unsaved.is_empty()
    }

    pub(super) fn start_over(&mut self, mark: Mark) -> Result<(), FolderError> {
        self.replace(mark, BTreeMap::new(), None)
    }

    /// The records go before the anchor that would show that they do not fit, and come after it.
    pub(super) fn replace(
        &mut self,
        mark: Mark,
        records: BTreeMap<Name, Record>,
        anchor: Option<Anchor>,
    ) -> Result<(), FolderError> {
        let clear = self.db.unchecked_transaction().and_then(|tx| {
            tx.execute_batch("DELETE FROM records; DELETE FROM anchor; DELETE FROM held")?;
            tx.commit()
        });
        clear.map_err(self.failed())?;
        (self.unsaved, self.records) = (records.keys().cloned().collect(), records);
        anchor.map_or(Ok(()), |_| self.set_anchor(anchor))?;
        self.save(mark)
    }

    pub(super) fn save(&mut self, mark: Mark) -> Result<(), FolderError> {
        let Self { db, of: [repository, path], records, unsaved, .. } = self;
        let mut write = || {
            let tx = db.transaction()?;
            let values = (&*repository, &*path, &mark.to_bytes()[..]);
            tx.execute("INSERT OR REPLACE INTO folder VALUES (1, ?, ?, ?)", values)?;
            for name in &*unsaved {
                match records.get(name) {
                    Some(record) => tx
                        .prepare_cached("INSERT OR REPLACE INTO records VALUES (?, ?)")?
                        .execute((name.as_str(), &record.to_bytes()[..]))?,
                    None => tx
                        .prepare_cached("DELETE FROM records WHERE name = ?")?
                        .execute([name.as_str()])?,
                };
            }
            tx.commit()
        };
        write().map_err(self.failed())?;
        (self.mark, self.unsaved) = (Some(mark), BTreeSet::new());
        Ok(())
    }
}

type Loaded = (Connection, Option<Mark>, BTreeMap<Name, Record>);

/// `None` for a newer format.
fn load(path: &Path) -> rusqlite::Result<Option<Loaded>> {
    let db = lofleet_pages::open(path, FLUSH, FORMAT)?;
    if format(&db)? > FORMAT {
        return Ok(None);
    }
    db.execute_batch(SCHEMA)?;
    let mark = db.query_one("SELECT mark FROM folder", [], |row| decode(row.get(0)?)).optional()?;
    let records = read_records(&db)?;
    Ok(Some((db, mark, records)))
}

fn format(db: &Connection) -> rusqlite::Result<i64> {
    db.query_one("PRAGMA user_version", [], |row| row.get(0))
}

fn read_records(db: &Connection) -> rusqlite::Result<BTreeMap<Name, Record>> {
    let record = |row: &rusqlite::Row| Ok((name_at(row)?, decode(row.get(1)?)?));
    db.prepare("SELECT * FROM records")?.query_map([], record)?.collect()
}

fn read_anchor(db: &Connection) -> rusqlite::Result<Option<Anchor>> {
    let read =
        |row: &rusqlite::Row| Ok((Position(row.get::<_, i64>(0)? as u64), Digest(row.get(1)?)));
    db.query_one("SELECT position, change FROM anchor", [], read).optional()
}

/// In the first column.
fn name_at(row: &rusqlite::Row) -> rusqlite::Result<Name> {
    row.get::<_, String>(0)?.parse().map_err(undecodable)
}

fn decode<T: Wire>(bytes: Vec<u8>) -> rusqlite::Result<T> {
    T::from_bytes(bytes).map_err(undecodable)
}

fn undecodable(cause: impl std::error::Error + Send + Sync + 'static) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, cause.into())
}

fn unusable_index(path: &Path, source: rusqlite::Error) -> FolderError {
    match source.sqlite_error_code() {
        Some(rusqlite::ErrorCode::DiskFull) => StorageError::Full.into(),
        _ => FolderError::Index { path: path.into(), source },
    }
}

fn is_damage(error: &rusqlite::Error) -> bool {
    matches!(error, rusqlite::Error::FromSqlConversionFailure(..))
        || lofleet_pages::is_damage(error)
}
