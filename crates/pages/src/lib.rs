//! SQLite files that check every page as it is read, and mend themselves.
//!
//! [`open`] gives an ordinary connection in WAL mode, whose files go through this crate. No SQL changes.
//!
//! | File | Holds | Survives |
//! |---|---|---|
//! | `NAME` | SQLite's pages, each ending in a generation and a checksum | The loss of any 16 pages in a row, or their return to older versions |
//! | `NAME-parity` | The generations, checksums and XOR of each group of 16 pages | Anything: it is made again |
//! | `NAME-log` | The write-ahead log, with a checksum and parity in each frame | The loss of one disk block of each frame |
//! | `NAME-flushed` | How far the log reaches | Anything, but a lost end of the log then goes unnoticed |
//! | `NAME-index` | SQLite's index of the log, with a checksum | Anything: it is made again |
//! | `NAME-lock*` | Nothing | |
//!
//! A read gives what was written, or fails with an error that [`is_damage`]. After that, [`damage`] says
//! so until the file has been [replaced](replace).
//!
//! Plain SQLite can read `NAME`, less what is in the log. What it writes there counts as damage.

mod convert;
mod disk;
mod index;
mod lock;
mod log;
mod pages;
mod parity;
#[cfg(test)]
mod tests;
mod vfs;

use std::path::{Path, PathBuf};
use std::{fs, io};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, ffi};

use self::disk::{DAMAGE, FLUSHED, INDEX, LOG, PARITY, STRAY_LOG, SUCCESSOR, beside};
pub use self::lock::Lock;
use self::lock::Presence;

/// When what is written reaches the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flush {
    /// Before each commit returns.
    EachCommit,
    /// Now and then, so a power cut may undo the last commits.
    Checkpoints,
    /// For simulations.
    Never,
}

/// What could not be mended, the worst last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    Pages,
    /// The pages pass their checks, but what they hold does not add up.
    Rows,
    /// Commits are lost. [`open_to_salvage`] gives the database as it was before them, so any that are made
    /// from now on are lost too.
    Log,
}

/// Makes the file if it is absent or empty. A plain SQLite file is first copied into this form, unless its
/// `user_version` is above `newest_format`: that one is opened as it is, for the caller to refuse.
pub fn open(path: &Path, flush: Flush, newest_format: i64) -> rusqlite::Result<Connection> {
    let connection = connect(path, flush, newest_format)?;
    let synchronous = if flush == Flush::Checkpoints { "NORMAL" } else { "FULL" };
    connection.execute_batch(&format!(
        "PRAGMA synchronous = {synchronous}; PRAGMA temp_store = MEMORY"
    ))?;
    Ok(connection)
}

fn connect(path: &Path, flush: Flush, newest_format: i64) -> rusqlite::Result<Connection> {
    let mut presence = Presence::new(path).map_err(failed)?;
    let (gate, is_alone) = presence.arrive().map_err(failed)?;
    if is_alone {
        finish_replacing(path).map_err(failed)?;
        if let Some(newer) = convert::if_plain(path, flush, newest_format)? {
            return Ok(newer);
        }
    }
    let mut pages = pages::Pages::open(path, flush, newest_format).map_err(failed)?;
    if is_alone {
        index::reset(path).and_then(|()| pages.review()).map_err(failed)?;
        presence.share().map_err(failed)?;
    }
    drop(gate);
    let mut connection = vfs::connect(path, flush, presence, pages)?;
    connection.busy_handler(Some(lock::wait_for_writer))?;
    Ok(connection)
}

/// Opens a damaged file, checked or plain, to read what is left. The caller keeps others from opening it.
pub fn open_to_salvage(path: &Path, newest_format: i64) -> rusqlite::Result<Connection> {
    finish_replacing(path).map_err(failed)?;
    if convert::is_plain(path).map_err(failed)? {
        let plain = Connection::open(path)?;
        plain.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")?;
        return Ok(plain);
    }
    let connection = connect(path, Flush::Checkpoints, newest_format)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    // SQLite otherwise refuses a file that is shorter than its header says.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA, true)?;
    connection.execute_batch("PRAGMA temp_store = MEMORY").map(|()| connection)
}

/// Has [`damage`] say that rows make no sense, which only the caller or SQLite can tell.
pub fn note_bad_rows(path: &Path) {
    disk::beyond_mending(path, Damage::Rows);
}

/// Whether the file is not as it was written.
pub fn is_damage(error: &rusqlite::Error) -> bool {
    error.sqlite_error().is_some_and(|error| {
        matches!(error.code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
            || error.extended_code == ffi::SQLITE_IOERR_READ
    })
}

/// What any process has found beyond mending in this file.
pub fn damage(path: &Path) -> Option<Damage> {
    let size = fs::metadata(beside(path, DAMAGE)).ok()?.len();
    Some([Damage::Pages, Damage::Rows].get(size as usize).copied().unwrap_or(Damage::Log))
}

/// Whether there is a database, or one that is about to take its place.
pub fn exists(path: &Path) -> io::Result<bool> {
    Ok(path.try_exists()? || beside(path, SUCCESSOR).try_exists()?)
}

/// Whether any connection is open, in any process.
pub fn is_in_use(path: &Path) -> io::Result<bool> {
    Ok(!Presence::new(path)?.arrive()?.1)
}

/// The files that hold its content.
pub fn files(path: &Path) -> [PathBuf; 5] {
    [
        beside(path, LOG),
        beside(path, STRAY_LOG),
        beside(path, "-wal"),
        beside(path, PARITY),
        path.into(),
    ]
}

/// Deletes a database that is not in use, and that nobody is about to open.
pub fn remove(path: &Path) -> io::Result<()> {
    let others =
        [DAMAGE, FLUSHED, INDEX].into_iter().chain(lock::ALL).map(|suffix| beside(path, suffix));
    files(path).into_iter().chain(others).try_for_each(|file| disk::remove(&file))
}

/// Puts the closed database `new` in the place of `path`, in a way that a crash cannot leave half done.
/// The caller keeps others from opening either. Gives the name that the old one now has.
pub fn replace(path: &Path, new: &Path) -> io::Result<PathBuf> {
    if beside(new, LOG).try_exists()? {
        return Err(io::Error::other("the new copy could not be written to its end"));
    }
    let aside = disk::name_for_damaged(path)?;
    fs::rename(new, beside(path, SUCCESSOR))?;
    disk::flush_folder_of(path)?;
    finish_replacing(path)?;
    remove(new).map(|()| aside)
}

fn finish_replacing(path: &Path) -> io::Result<()> {
    let successor = beside(path, SUCCESSOR);
    if !successor.try_exists()? {
        return Ok(());
    }
    // The database goes last, so a second attempt comes to the same name.
    for (from, to) in files(path).iter().zip(files(&disk::name_for_damaged(path)?)) {
        if from.try_exists()? {
            fs::rename(from, to)?;
        }
    }
    disk::remove(&beside(path, DAMAGE))?;
    disk::flush_folder_of(path)?;
    fs::rename(successor, path)?;
    disk::flush_folder_of(path)
}

fn failed(error: io::Error) -> rusqlite::Error {
    let code = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => ffi::SQLITE_FULL,
        io::ErrorKind::TimedOut => ffi::SQLITE_BUSY,
        io::ErrorKind::InvalidData => ffi::SQLITE_IOERR_READ,
        _ => ffi::SQLITE_CANTOPEN,
    };
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), Some(error.to_string()))
}
