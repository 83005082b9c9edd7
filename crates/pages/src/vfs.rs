//! Gives SQLite a database's [`Pages`], [`Log`] and [`Index`] in place of its own files.
//!
//! SQLite knows each connection's database by a number, so a path need not be short or be UTF-8.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags};
use sqlite_vfs::{DatabaseHandle, LockKind, OpenKind, OpenOptions, Vfs};

use crate::Flush;
use crate::disk::{LOG, beside};
use crate::index::{self, Index};
use crate::lock::Presence;
use crate::log::Log;
use crate::pages::Pages;

const NAME: &str = "lofleet-pages";

static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
static CONNECTIONS: Mutex<BTreeMap<String, Weak<Files>>> = Mutex::new(BTreeMap::new());

pub(crate) type Shared = Arc<Files>;

/// Those of one connection.
pub(crate) struct Files {
    name: String,
    pub(crate) path: PathBuf,
    flush: Flush,
    pages: Mutex<Pages>,
    log: Mutex<Option<Log>>,
    /// Last, so that it outlasts the files.
    presence: Mutex<Presence>,
}

pub(crate) fn connect(
    path: &Path,
    flush: Flush,
    presence: Presence,
    pages: Pages,
) -> rusqlite::Result<Connection> {
    static IS_REGISTERED: OnceLock<bool> = OnceLock::new();
    // If it fails, SQLite says that there is no such VFS.
    IS_REGISTERED.get_or_init(|| sqlite_vfs::register(NAME, Checked, false).is_ok());
    let name = NEXT_NUMBER.fetch_add(1, Ordering::Relaxed).to_string();
    let (pages, log, presence) = (pages.into(), None.into(), presence.into());
    let files = Arc::new(Files { name, path: path.into(), flush, pages, log, presence });
    CONNECTIONS.lock().insert(files.name.clone(), Arc::downgrade(&files));
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    Connection::open_with_flags_and_vfs(&files.name, flags, NAME)
}

impl Files {
    /// Finishes all writing, before another connection may write.
    pub(crate) fn settle(&self) -> io::Result<()> {
        self.pages.lock().abandon();
        self.log.lock().as_mut().map_or(Ok(()), Log::abandon)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        self.pages.get_mut().abandon();
        CONNECTIONS.lock().remove(&self.name);
    }
}

fn find(name: &str) -> Option<Shared> {
    CONNECTIONS.lock().get(name)?.upgrade()
}

fn log_named(name: &str) -> Option<PathBuf> {
    Some(beside(&find(name.strip_suffix("-wal")?)?.path, LOG))
}

struct Checked;

impl Vfs for Checked {
    type Handle = Handle;

    /// There are no journals in WAL mode, and temporary files are in memory.
    fn open(&self, name: &str, options: OpenOptions) -> io::Result<Handle> {
        let files = find(name.trim_end_matches("-wal")).ok_or(io::ErrorKind::Unsupported)?;
        let is_log = options.kind == OpenKind::Wal;
        if is_log {
            *files.log.lock() = Some(Log::open(&files.path, files.flush)?);
        }
        Ok(Handle { files, is_log, lock: LockKind::None })
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        name.strip_suffix("-wal").and_then(find).map_or(Ok(()), |files| Log::delete(&files.path))
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        log_named(name).map_or(Ok(false), |log| log.try_exists())
    }

    fn temporary_name(&self) -> String {
        String::new()
    }

    fn random(&self, bytes: &mut [i8]) {
        bytes.fill_with(rand::random);
    }

    fn sleep(&self, duration: Duration) -> Duration {
        std::thread::sleep(duration);
        duration
    }
}

struct Handle {
    files: Shared,
    is_log: bool,
    lock: LockKind,
}

impl Handle {
    /// A checkpoint that met a lost frame halfway would leave neither the old state nor the new one.
    fn check_log_before_checkpoint(&self) -> io::Result<()> {
        if self.is_log || self.files.pages.lock().is_in_checkpoint() {
            return Ok(());
        }
        let frames = index::frames_to_copy(&self.files.path)?;
        self.files.log.lock().as_ref().map_or(Ok(()), |log| log.check(&frames))
    }

    fn either<T>(
        &self,
        on_pages: impl FnOnce(&mut Pages) -> io::Result<T>,
        on_log: impl FnOnce(&mut Log) -> io::Result<T>,
    ) -> io::Result<T> {
        let outcome = match self.is_log {
            false => on_pages(&mut self.files.pages.lock()),
            true => on_log(self.files.log.lock().as_mut().ok_or(io::ErrorKind::NotFound)?),
        };
        outcome.map_err(|error| match error.kind() {
            // This is how `sqlite-vfs` is told to say that the disk is full.
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                io::ErrorKind::WriteZero.into()
            }
            _ => error,
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.is_log {
            *self.files.log.lock() = None;
        }
    }
}

impl DatabaseHandle for Handle {
    type WalIndex = Index;

    fn size(&self) -> io::Result<u64> {
        self.either(|pages| pages.size(), |log| log.size())
    }

    fn read_exact_at(&mut self, into: &mut [u8], offset: u64) -> io::Result<()> {
        match self.files.log.lock().as_mut().filter(|_| self.is_log) {
            Some(log) => log.read(into, offset),
            None => self.files.pages.lock().read(into, offset),
        }
    }

    fn write_all_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.check_log_before_checkpoint()?;
        let is_header = self.is_log && offset == 0;
        let base = is_header.then(|| self.files.pages.lock().state()).transpose()?;
        self.either(
            |pages| pages.write(bytes, offset),
            |log| match base {
                Some(base) => log.write_header(bytes, base),
                None => log.write(bytes, offset),
            },
        )
    }

    fn sync(&mut self, _data_only: bool) -> io::Result<()> {
        let state = match self.is_log {
            true => self.files.pages.lock().state()?,
            false => self.files.log.lock().as_ref().map_or_else(rand::random, Log::next_state),
        };
        self.either(|pages| pages.finish(state), |log| log.flush(state))
    }

    fn set_len(&mut self, bytes: u64) -> io::Result<()> {
        self.check_log_before_checkpoint()?;
        self.either(|pages| pages.set_size(bytes), |log| log.set_size(bytes))
    }

    /// In WAL mode, SQLite asks for more than a shared lock only as it closes, to see if it may end the log.
    fn lock(&mut self, lock: LockKind) -> io::Result<bool> {
        let is_granted = lock <= LockKind::Shared || self.files.presence.lock().try_alone()?;
        self.lock = if is_granted { lock } else { self.lock };
        Ok(is_granted)
    }

    fn reserved(&mut self) -> io::Result<bool> {
        Ok(false)
    }

    fn current_lock(&self) -> io::Result<LockKind> {
        Ok(self.lock)
    }

    fn wal_index(&self, _is_read_only: bool) -> io::Result<Index> {
        Index::open(self.files.clone())
    }
}
