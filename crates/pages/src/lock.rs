//! Locks between connections, in one process or several. Each is an empty file of its own, since only
//! locks on whole files are the same on every system.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::disk;

/// Shared by every open connection.
const PRESENCE: &str = "-lock-open";
/// Held while [`PRESENCE`] changes its kind, which takes two steps.
const GATE: &str = "-lock-gate";
/// Held while pages of the database are overwritten.
pub(crate) const PAGES: &str = "-lock-pages";
/// Held while the log or its index changes.
pub(crate) const WRITER: &str = "-lock-writer";
/// Shared by those who read the database alone, and by those who read the log too.
pub(crate) const READERS: [&str; 2] = ["-lock-read", "-lock-read-log"];
pub(crate) const ALL: [&str; 6] = [PRESENCE, GATE, PAGES, WRITER, READERS[0], READERS[1]];

/// How long to wait for another connection.
const MAX_WAIT: Duration = Duration::from_secs(120);
/// A longer wait is announced.
const QUIET_WAIT: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_micros(100);
const MAX_PAUSE: Duration = Duration::from_millis(20);

/// Dropping it lets go.
pub struct Lock(File, PathBuf);

fn is_taken(outcome: Result<(), TryLockError>) -> io::Result<bool> {
    match outcome {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn wait<T>(path: &Path, mut attempt: impl FnMut() -> io::Result<Option<T>>) -> io::Result<T> {
    let (start, mut pause) = (Instant::now(), FIRST_PAUSE);
    let mut is_announced = false;
    while start.elapsed() < MAX_WAIT {
        if let Some(output) = attempt()? {
            return Ok(output);
        }
        if start.elapsed() >= QUIET_WAIT && !std::mem::replace(&mut is_announced, true) {
            tracing::warn!("waiting for another process, which {}", holds(path));
        }
        std::thread::sleep(pause);
        pause = MAX_PAUSE.min(pause * 2);
    }
    Err(io::Error::new(io::ErrorKind::TimedOut, format!("another process still {}", holds(path))))
}

fn holds(path: &Path) -> String {
    format!("holds {}; if it has been stopped, resume or end it", path.display())
}

/// For SQLite, which calls this each time that it finds another connection writing.
pub(crate) fn wait_for_writer(attempts: i32) -> bool {
    // The pauses start short. They are counted as if all were long, which errs by less than a second.
    let attempts = attempts.unsigned_abs();
    if attempts == (QUIET_WAIT.as_millis() / MAX_PAUSE.as_millis()) as u32 {
        tracing::warn!(
            "waiting for another process, which is writing to this home; if it has been stopped, resume or end it"
        );
    }
    std::thread::sleep(MAX_PAUSE.min(Duration::from_millis(1) * (attempts + 1)));
    MAX_PAUSE * attempts < MAX_WAIT
}

impl Lock {
    pub(crate) fn new(database: &Path, name: &str) -> io::Result<Self> {
        let path = disk::beside(database, name);
        Ok(Self(disk::open(&path)?, path))
    }

    /// Waits until nobody else has the file whose name is these two joined. It says so if that takes long, and
    /// gives up after two minutes.
    pub fn take(path: &Path, suffix: &str) -> io::Result<Self> {
        let lock = Self::new(path, suffix)?;
        wait(&lock.1, || Ok(lock.try_alone()?.then_some(())))?;
        Ok(lock)
    }

    pub(crate) fn try_alone(&self) -> io::Result<bool> {
        is_taken(self.0.try_lock())
    }

    pub(crate) fn share(&self) -> io::Result<()> {
        wait(&self.1, || Ok(is_taken(self.0.try_lock_shared())?.then_some(())))
    }

    pub(crate) fn release(&self) -> io::Result<()> {
        self.0.unlock()
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child that is being started shares the file.
    fn drop(&mut self) {
        let _ = self.release();
    }
}

/// Tells a connection whether it is the only one.
pub(crate) struct Presence {
    database: PathBuf,
    lock: Lock,
}

impl Presence {
    pub(crate) fn new(database: &Path) -> io::Result<Self> {
        Ok(Self { database: database.into(), lock: Lock::new(database, PRESENCE)? })
    }

    /// Gives the gate, which keeps others from coming or going, and says whether nobody else is here.
    pub(crate) fn arrive(&mut self) -> io::Result<(Lock, bool)> {
        wait(&self.lock.1, || {
            let gate = Lock::take(&self.database, GATE)?;
            let is_alone = self.lock.try_alone()?;
            let is_in = is_alone || is_taken(self.lock.0.try_lock_shared())?;
            Ok(is_in.then_some((gate, is_alone)))
        })
    }

    /// Lets others in. The caller has the gate.
    pub(crate) fn share(&mut self) -> io::Result<()> {
        self.lock.release()?;
        self.lock.share()
    }

    /// Keeps others out from now on, if none is here.
    pub(crate) fn try_alone(&mut self) -> io::Result<bool> {
        let _gate = Lock::take(&self.database, GATE)?;
        self.lock.release()?;
        Ok(self.lock.try_alone()? || self.lock.share().map(|()| false)?)
    }
}
