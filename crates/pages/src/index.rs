//! SQLite's [`Index`] of the log, and the locks that go with it.
//!
//! SQLite expects shared memory. Here each connection has a copy, which `sqlite-vfs` offers to refresh before
//! each lock and at each barrier, and offers to store before each exclusive lock is given up. Three rules make
//! that safe:
//!
//! 1. One lock stands for both the writer's and the checkpointer's. It is refused to a connection whose copy
//!    is out of date, and only its holder stores the index.
//! 2. Readers' marks are not shared. Instead a checkpoint writes pages only while nobody reads, and the log
//!    starts over only while nobody reads from it.
//! 3. A stored index that fails its sum, because it is being written or is damaged, is shown with no header.
//!    SQLite then tries again, or rebuilds it from the log.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;

use sqlite_vfs::wip::{WalIndex, WalIndexLock};

use crate::disk::{self, INDEX, SUM_BYTES, Sum, beside};
use crate::lock::{self, Lock};
use crate::vfs::Shared;

const REGION_BYTES: usize = 32768;
/// The file starts with the sum of the regions, and their number.
const PREFIX_BYTES: usize = SUM_BYTES + 4;

// From <https://www.sqlite.org/walformat.html>.
const HEADER: Range<usize> = 0..136;
const LAST_FRAME_AT: usize = 16;
const BACKFILLED_AT: usize = 96;
const READ_MARKS: Range<usize> = 100..120;
const REGION_FRAMES: usize = 4096;
const FIRST_REGION_FRAMES: usize = 4062;
const WRITE_LOCK: u8 = 0;
const CHECKPOINT_LOCK: u8 = 1;
/// That of readers who ignore the log. The rest are of those who use it.
const FIRST_READ_LOCK: u8 = 3;

type Region = [u8; REGION_BYTES];

pub(crate) struct Index {
    shared: Shared,
    file: File,
    regions: Vec<Region>,
    /// The sum of the stored index that `regions` has. `None` if that was not sound.
    version: Option<Sum>,
    /// The version of each region that SQLite has.
    given: BTreeMap<u32, Option<Sum>>,
    is_changed: bool,
    writer: Lock,
    /// Whether SQLite has the writer's lock, and the checkpointer's.
    holds: [bool; 2],
    readers: [Lock; 2],
}

/// What is stored may be from before a power cut. The file stays, so that a full disk has room for it.
pub(crate) fn reset(database: &Path) -> io::Result<()> {
    disk::write(&disk::open(&beside(database, INDEX))?, 0, &[0; PREFIX_BYTES])
}

/// The stored regions with their sum, unless they fail it.
fn read(file: &File) -> io::Result<Option<(Sum, Vec<u8>)>> {
    let prefix = disk::read(file, 0, PREFIX_BYTES);
    let sum: Sum = std::array::from_fn(|at| prefix[at]);
    let count = u32::from_le_bytes(std::array::from_fn(|at| prefix[SUM_BYTES + at]));
    let length = file.metadata()?.len().min(u64::from(count) * REGION_BYTES as u64);
    let bytes = disk::read(file, PREFIX_BYTES as u64, length as usize);
    Ok((sum == disk::sum(count.into(), &bytes)).then_some((sum, bytes)))
}

/// The frames that the next checkpoint copies, which are the last of each page. None if the index is damaged.
pub(crate) fn frames_to_copy(database: &Path) -> io::Result<Vec<u64>> {
    let stored = read(&disk::open(&beside(database, INDEX))?)?;
    let Some((_, bytes)) = stored.filter(|it| !it.1.is_empty()) else { return Ok(Vec::new()) };
    let number = |at: usize| u32::from_ne_bytes(std::array::from_fn(|byte| bytes[at + byte]));
    // Each region starts with the page numbers of its frames, and in the first those follow the header.
    let lists = bytes.chunks(REGION_BYTES).flat_map(|it| it.chunks(4).take(REGION_FRAMES));
    let frames =
        lists.skip(REGION_FRAMES - FIRST_REGION_FRAMES).zip(1..=number(LAST_FRAME_AT).into());
    Ok(BTreeMap::from_iter(frames.skip(number(BACKFILLED_AT) as usize)).into_values().collect())
}

impl Index {
    pub(crate) fn open(shared: Shared) -> io::Result<Self> {
        let path = shared.path.clone();
        let [without_log, with_log] = lock::READERS.map(|name| Lock::new(&path, name));
        Ok(Self {
            shared,
            file: disk::open(&beside(&path, INDEX))?,
            regions: Vec::new(),
            version: None,
            given: BTreeMap::new(),
            is_changed: false,
            writer: Lock::new(&path, lock::WRITER)?,
            holds: [false; 2],
            readers: [without_log?, with_log?],
        })
    }

    fn is_writer(&self) -> bool {
        self.holds.contains(&true)
    }

    fn region(&mut self, number: u32) -> &mut Region {
        if self.regions.len() <= number as usize {
            self.regions.resize(number as usize + 1, [0; REGION_BYTES]);
        }
        &mut self.regions[number as usize]
    }

    fn load(&mut self) -> io::Result<()> {
        if self.version.is_some_and(|sum| disk::read(&self.file, 0, SUM_BYTES) == sum) {
            return Ok(());
        }
        let stored = read(&self.file)?;
        self.version = stored.as_ref().map(|it| it.0);
        match stored {
            Some((_, bytes)) => self.regions = bytes.as_chunks().0.into(),
            None => self.region(0)[HEADER].fill(0),
        }
        Ok(())
    }

    /// If this fails, no connection may go on with the old one, which lacks a commit.
    fn store(&mut self) -> io::Result<()> {
        if !std::mem::take(&mut self.is_changed) {
            return Ok(());
        }
        let first = self.region(0);
        let frames = u32::from_ne_bytes(std::array::from_fn(|at| first[LAST_FRAME_AT + at]));
        let count =
            1 + (frames as usize).saturating_sub(FIRST_REGION_FRAMES).div_ceil(REGION_FRAMES);
        self.regions.resize(count, [0; REGION_BYTES]);
        let bytes = self.regions.as_flattened();
        let sum = disk::sum(count as u64, bytes);
        let all = [&sum[..], &(count as u32).to_le_bytes(), bytes].concat();
        self.version = Some(sum);
        self.given.values_mut().for_each(|given| *given = Some(sum));
        disk::write(&self.file, 0, &all).or_else(|error| {
            self.version = None;
            disk::write(&self.file, 0, &[0; PREFIX_BYTES]).or_else(|_| self.file.set_len(0))?;
            Err(error)
        })
    }

    fn become_writer(&mut self) -> io::Result<bool> {
        if !self.writer.try_alone()? {
            return Ok(false);
        }
        let is_current = self.load().map(|()| self.given.values().all(|it| *it == self.version));
        if !matches!(is_current, Ok(true)) {
            self.writer.release()?;
        }
        is_current
    }

    fn take(&mut self, locks: Range<u8>) -> io::Result<bool> {
        match locks.start {
            slot @ (WRITE_LOCK | CHECKPOINT_LOCK) => {
                self.holds[usize::from(slot)] = self.is_writer() || self.become_writer()?;
                Ok(self.is_writer())
            }
            FIRST_READ_LOCK => {
                let [without_log, with_log] = &self.readers;
                Ok(without_log.try_alone()?
                    && (with_log.try_alone()? || without_log.release().map(|()| false)?))
            }
            slot if slot > FIRST_READ_LOCK && locks.len() > 1 => self.readers[1].try_alone(),
            _ => Ok(true),
        }
    }

    fn give_up(&mut self, locks: Range<u8>) -> io::Result<()> {
        let mut stored = Ok(());
        if self.is_writer() {
            stored = self.shared.settle().and(self.store());
        }
        // Windows refuses to let go of a lock that is not held.
        let release = |locks: &[Lock]| locks.iter().for_each(|lock| drop(lock.release()));
        match locks.start {
            slot @ (WRITE_LOCK | CHECKPOINT_LOCK) => {
                self.holds[usize::from(slot)] = false;
                if !self.is_writer() {
                    self.writer.release()?;
                }
            }
            FIRST_READ_LOCK => release(&self.readers),
            slot if slot > FIRST_READ_LOCK => release(&self.readers[1..]),
            _ => {}
        }
        stored
    }
}

impl WalIndex for Index {
    fn map(&mut self, number: u32) -> io::Result<Region> {
        if self.given.is_empty() {
            self.load()?;
        }
        // Room is found now, while a failure can still stop the commit.
        let start = (PREFIX_BYTES + number as usize * REGION_BYTES) as u64;
        if self.is_writer()
            && number > 0
            && self.file.metadata()?.len() < start + REGION_BYTES as u64
        {
            disk::write(&self.file, start, &[0; REGION_BYTES])?;
        }
        self.given.insert(number, self.version);
        Ok(*self.region(number))
    }

    fn pull(&mut self, number: u32, into: &mut Region) -> io::Result<()> {
        self.load()?;
        if self.given.insert(number, self.version) != Some(self.version) || self.version.is_none() {
            *into = *self.region(number);
        }
        Ok(())
    }

    fn push(&mut self, number: u32, new: &Region) -> io::Result<()> {
        if self.is_writer() {
            let old = self.region(number);
            let marks = if number == 0 { READ_MARKS } else { 0..0 };
            if old[..marks.start] != new[..marks.start] || old[marks.end..] != new[marks.end..] {
                *old = *new;
                self.is_changed = true;
            }
        }
        Ok(())
    }

    fn lock(&mut self, locks: Range<u8>, kind: WalIndexLock) -> io::Result<bool> {
        match kind {
            WalIndexLock::Exclusive => self.take(locks),
            WalIndexLock::None => self.give_up(locks).map(|()| true),
            // It waits, since SQLite would give up before a long checkpoint ends.
            WalIndexLock::Shared if locks.start >= FIRST_READ_LOCK => {
                self.readers[usize::from(locks.start > FIRST_READ_LOCK)].share().map(|()| true)
            }
            WalIndexLock::Shared => Ok(true),
        }
    }

    fn delete(self) -> io::Result<()> {
        Ok(())
    }
}
