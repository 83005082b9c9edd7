//! SQLite's write-ahead [`Log`], stored so that damage to it can be mended.
//!
//! SQLite checks its log only after a crash, and then drops all that follows a bad byte without a word. Here the
//! header and each frame has a slot: its bytes, their sum, and a disk block's worth of parity, chosen so that
//! the XOR of all the slot's bytes that are a multiple of that length apart is the same constant.
//!
//! The header's slot also names the state of the database that the log builds on. A file beside the log says how
//! far it has been flushed, so that a lost start or end is not taken for a commit that never finished.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::disk::{self, FLUSHED, LOG, PAGE_BYTES, SUM_BYTES, beside};
use crate::parity::State;
use crate::{Damage, Flush};

const HEADER_BYTES: usize = 32;
const STATE_BYTES: usize = size_of::<State>();
const FRAME_HEADER_BYTES: usize = 24;
const FRAME_BYTES: usize = FRAME_HEADER_BYTES + PAGE_BYTES;
const BLOCK_BYTES: usize = 4096;
const EXTRA_BYTES: usize = SUM_BYTES + BLOCK_BYTES;
/// Where the header and a frame have the salt that they share.
const SALT_IN_HEADER: Range<usize> = 16..24;
const SALT_IN_FRAME: Range<usize> = 8..16;
/// The half that is random for each log.
const RANDOM_SALT_IN_HEADER: Range<usize> = 20..24;
/// The database's state, the log's salt, the slot of its last commit, and their sum.
const FLUSHED_BYTES: usize = STATE_BYTES + 8 + 8 + SUM_BYTES;
/// Not zero in the last frame of a transaction.
const COMMIT_IN_FRAME: Range<usize> = 4..8;

pub(crate) struct Log {
    database: PathBuf,
    flush: Flush,
    file: File,
    is_named_on_disk: bool,
    /// A frame's header, until its page follows.
    pending: Option<(Slot, Vec<u8>)>,
    /// The salt and the slot of a commit that is yet to be flushed.
    commit: Option<(Vec<u8>, Slot)>,
    flushed: File,
}

/// Which states of the database a log may be laid over.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    base: State,
    salt: [u8; 4],
}

impl Origin {
    /// The one that it started from, and those that its own checkpoints made.
    pub(crate) fn fits(&self, state: State) -> bool {
        state == self.base || state.starts_with(&self.salt)
    }
}

/// 0 is the header's.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Slot(u64);

impl Slot {
    /// The one that has this offset of SQLite's, and the offset within it.
    fn at(offset: u64) -> (Self, usize) {
        match offset.checked_sub(HEADER_BYTES as u64) {
            None => (Self(0), offset as usize),
            Some(at) => (Self(1 + at / FRAME_BYTES as u64), (at % FRAME_BYTES as u64) as usize),
        }
    }

    fn length(self) -> usize {
        if self.0 == 0 { HEADER_BYTES + STATE_BYTES } else { FRAME_BYTES }
    }

    /// Where SQLite takes it to start.
    fn offset(self) -> u64 {
        self.0.checked_sub(1).map_or(0, |n| HEADER_BYTES as u64 + n * FRAME_BYTES as u64)
    }

    /// Where it starts in the file.
    fn start(self) -> u64 {
        self.offset() + self.0 * EXTRA_BYTES as u64 + self.0.min(1) * STATE_BYTES as u64
    }
}

fn fold(bytes: &[u8]) -> Vec<u8> {
    let mut folded = vec![disk::PARITY_SEED; BLOCK_BYTES];
    bytes.chunks(BLOCK_BYTES).for_each(|chunk| disk::xor(&mut folded, chunk));
    folded
}

/// Changes the bytes in `block`, so that those which came to `folded` come to zero.
fn cancel(bytes: &mut [u8], block: Range<usize>, folded: &[u8]) {
    let (late, early) = folded.split_at(block.start % BLOCK_BYTES);
    disk::xor(&mut bytes[block], &[early, late].concat());
}

impl Log {
    pub(crate) fn open(database: &Path, flush: Flush) -> io::Result<Self> {
        let (file, is_named_on_disk) = (disk::open(&beside(database, LOG))?, flush == Flush::Never);
        let (flushed, database) = (disk::open(&beside(database, FLUSHED))?, database.into());
        Ok(Self { database, flush, file, is_named_on_disk, pending: None, commit: None, flushed })
    }

    /// Deletes one that the database has taken in.
    pub(crate) fn delete(database: &Path) -> io::Result<()> {
        // It keeps its room, for when the disk is full. If this fails, it names a state that has passed.
        let flushed = disk::open(&beside(database, FLUSHED));
        let _ = flushed.and_then(|file| disk::write(&file, 0, &[0; FLUSHED_BYTES]));
        disk::remove(&beside(database, LOG))
    }

    /// `None` if it has no header.
    pub(crate) fn origin(&self) -> Option<Origin> {
        let header = self.get(Slot(0))?;
        let base = header[HEADER_BYTES..].try_into().ok()?;
        Some(Origin { base, salt: header[RANDOM_SALT_IN_HEADER].try_into().ok()? })
    }

    /// A name for what a checkpoint of this log makes of the database.
    pub(crate) fn next_state(&self) -> State {
        let mut state: State = rand::random();
        self.origin().inspect(|it| state[..it.salt.len()].copy_from_slice(&it.salt));
        state
    }

    /// Whether commits were flushed on top of this state that `log` does not have.
    pub(crate) fn lacks_commits(database: &Path, log: Option<&Self>, state: State) -> bool {
        let Ok(file) = File::open(beside(database, FLUSHED)) else { return false };
        let note = disk::read(&file, 0, FLUSHED_BYTES);
        if !disk::is_sealed(0, &note) || !note.starts_with(&state) {
            return false;
        }
        let (salt, rest) = note[STATE_BYTES..].split_at(SALT_IN_HEADER.len());
        let has = |slot| {
            let place = if slot == 0 { SALT_IN_HEADER } else { SALT_IN_FRAME };
            log.and_then(|log| log.get(Slot(slot))).is_some_and(|bytes| bytes[place] == *salt)
        };
        !(0..=u64::from_le_bytes(std::array::from_fn(|at| rest[at]))).all(has)
    }

    /// The first that is not there whole.
    fn end(&self) -> io::Result<Slot> {
        let frames = self.file.metadata()?.len().checked_sub(Slot(1).start());
        Ok(Slot(frames.map_or(0, |bytes| 1 + bytes / (FRAME_BYTES + EXTRA_BYTES) as u64)))
    }

    pub(crate) fn size(&self) -> io::Result<u64> {
        Ok(self.end()?.offset())
    }

    pub(crate) fn set_size(&mut self, bytes: u64) -> io::Result<()> {
        self.settle()?;
        self.file.set_len(Slot::at(bytes).0.start())
    }

    /// A mended slot is not written back: a writer may be using it again, and the next checkpoint ends it.
    fn get(&self, slot: Slot) -> Option<Vec<u8>> {
        let (start, sealed) = (slot.start(), slot.length() + SUM_BYTES);
        let mut bytes = disk::read(&self.file, start, sealed);
        if !disk::is_sealed(slot.0, &bytes) {
            bytes = disk::read(&self.file, start, sealed + BLOCK_BYTES);
            let (folded, skew) = (fold(&bytes), (start % BLOCK_BYTES as u64) as usize);
            bytes = (0..sealed + skew).step_by(BLOCK_BYTES).find_map(|at| {
                let (mut tried, end) = (bytes.clone(), bytes.len().min(at + BLOCK_BYTES - skew));
                cancel(&mut tried, at.saturating_sub(skew)..end, &folded);
                disk::is_sealed(slot.0, &tried[..sealed]).then_some(tried)
            })?;
            let path = self.database.display();
            tracing::warn!(
                "frame {} of the log of {path} was damaged, and has been mended",
                slot.0
            );
        }
        bytes.truncate(slot.length());
        Some(bytes)
    }

    fn put(&self, slot: Slot, mut bytes: Vec<u8>) -> io::Result<()> {
        let sealed = slot.length() + SUM_BYTES;
        bytes.resize(sealed + BLOCK_BYTES, 0);
        disk::seal(slot.0, &mut bytes[..sealed]);
        let folded = fold(&bytes[..sealed]);
        cancel(&mut bytes, sealed..sealed + BLOCK_BYTES, &folded);
        disk::write(&self.file, slot.start(), &bytes)
    }

    pub(crate) fn check(&self, frames: &[u64]) -> io::Result<()> {
        let are_sound = frames.iter().all(|&frame| self.get(Slot(frame)).is_some());
        if are_sound { Ok(()) } else { Err(self.lost()) }
    }

    fn lost(&self) -> io::Error {
        disk::beyond_mending(&self.database, Damage::Log)
    }

    pub(crate) fn read(&mut self, into: &mut [u8], offset: u64) -> io::Result<()> {
        self.settle()?;
        let (slot, start) = Slot::at(offset);
        // Only recovery reads a whole slot. It stops at zeros.
        let is_recovery = [HEADER_BYTES, FRAME_BYTES].contains(&into.len());
        let bytes = match self.get(slot) {
            Some(bytes) => bytes,
            None if is_recovery && self.may_be_torn(slot)? => vec![0; slot.length()],
            None => return Err(self.lost()),
        };
        into.copy_from_slice(
            bytes.get(start..start + into.len()).ok_or(io::ErrorKind::Unsupported)?,
        );
        Ok(())
    }

    /// Whether a power cut explains a bad slot. It does not if two commits follow, since the slot was
    /// flushed with the first. The header is flushed before any frame.
    fn may_be_torn(&self, slot: Slot) -> io::Result<bool> {
        if self.flush == Flush::Checkpoints {
            return Ok(true);
        }
        let Some(header) = self.get(Slot(0)) else { return Ok(self.get(Slot(1)).is_none()) };
        let later = (slot.0 + 1..self.end()?.0).filter_map(|later| self.get(Slot(later)));
        let ours = later.filter(|frame| frame[SALT_IN_FRAME] == header[SALT_IN_HEADER]);
        Ok(ours.filter(|frame| frame[COMMIT_IN_FRAME] != [0; 4]).nth(1).is_none())
    }

    /// SQLite starts the log over, on a database that is in the state `base`.
    pub(crate) fn write_header(&mut self, header: &[u8], base: State) -> io::Result<()> {
        self.settle()?;
        if header.len() != HEADER_BYTES {
            return Err(io::ErrorKind::Unsupported.into());
        }
        self.commit = None;
        self.put(Slot(0), [header, &base].concat())
    }

    /// SQLite writes a frame's header or its page. Mostly the two come in turn.
    pub(crate) fn write(&mut self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (slot, start) = Slot::at(offset);
        if let Some((_, header)) = self.pending.take_if(|it| it.0 == slot && start > 0)
            && bytes.len() == PAGE_BYTES
        {
            return self.put(slot, [&header, bytes].concat());
        }
        self.settle()?;
        match (start, bytes.len()) {
            (0, FRAME_HEADER_BYTES) if slot.0 > 0 => {
                let is_commit = bytes[COMMIT_IN_FRAME] != [0; 4];
                self.commit = is_commit.then(|| (bytes[SALT_IN_FRAME].into(), slot));
                self.pending = Some((slot, bytes.into()));
                Ok(())
            }
            (FRAME_HEADER_BYTES, PAGE_BYTES) => self.patch(slot, start, bytes),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    fn patch(&self, slot: Slot, start: usize, part: &[u8]) -> io::Result<()> {
        let mut bytes = self.get(slot).ok_or(io::ErrorKind::InvalidData)?;
        bytes[start..start + part.len()].copy_from_slice(part);
        self.put(slot, bytes)
    }

    /// Writes a frame's header that no page has followed.
    pub(crate) fn settle(&mut self) -> io::Result<()> {
        self.pending.take().map_or(Ok(()), |(slot, header)| self.patch(slot, 0, &header))
    }

    /// Forgets a commit that failed before it was flushed.
    pub(crate) fn abandon(&mut self) -> io::Result<()> {
        self.commit = None;
        self.settle()
    }

    /// `state` is the database's.
    pub(crate) fn flush(&mut self, state: State) -> io::Result<()> {
        let commit = self.commit.take().filter(|_| self.flush != Flush::Checkpoints);
        self.settle()?;
        disk::flush(&self.file, self.flush)?;
        if !self.is_named_on_disk {
            disk::flush_folder_of(&self.database)?;
            self.is_named_on_disk = true;
        }
        if let Some((salt, slot)) = commit {
            let mut note = [&state[..], &salt, &slot.0.to_le_bytes(), &[0; SUM_BYTES]].concat();
            disk::seal(0, &mut note);
            // An older note is still true, so this one needs no flush, and its failure undoes no commit.
            let _ = disk::write(&self.flushed, 0, &note);
        }
        Ok(())
    }
}
