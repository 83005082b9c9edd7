//! The names of a database's files, and the reads, writes and sums that they all use.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::{Damage, Flush};

/// Not `-wal`, which plain SQLite would take for its own, fail to read and delete.
pub(crate) const LOG: &str = "-log";
/// How far the log has been flushed.
pub(crate) const FLUSHED: &str = "-flushed";
/// A log that was found beside another state of the database than its own.
pub(crate) const STRAY_LOG: &str = "-stray-log";
pub(crate) const PARITY: &str = "-parity";
pub(crate) const INDEX: &str = "-index";
/// Present once something could not be mended. Its length is the worst [`Damage`], so it needs no room.
pub(crate) const DAMAGE: &str = "-needs-mending";
/// A whole database that is to take this one's place.
pub(crate) const SUCCESSOR: &str = "-mended";
pub(crate) const UNFINISHED: &str = "-unfinished";

pub(crate) const PAGE_BYTES: usize = 16384;
pub(crate) const SUM_BYTES: usize = 16;
/// Parity starts from this byte. From zero it would often repeat a page's text, and a program that replaces text
/// in every file would change both alike.
pub(crate) const PARITY_SEED: u8 = 0xa5;
const MAX_DAMAGED_COPIES: u32 = 1000;

pub(crate) type Sum = [u8; SUM_BYTES];

/// It covers the place, so that sound bytes in the wrong one fail too.
pub(crate) fn sum(place: u64, bytes: &[u8]) -> Sum {
    let mut key = [0; blake3::KEY_LEN];
    key[..8].copy_from_slice(&place.to_le_bytes());
    let hash = blake3::keyed_hash(&key, bytes);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// Overwrites the last bytes with the sum of the others.
pub(crate) fn seal(place: u64, bytes: &mut [u8]) {
    let (body, end) = bytes.split_at_mut(bytes.len() - SUM_BYTES);
    end.copy_from_slice(&sum(place, body));
}

pub(crate) fn is_sealed(place: u64, bytes: &[u8]) -> bool {
    bytes.split_last_chunk().is_some_and(|(body, end)| sum(place, body) == *end)
}

pub(crate) fn xor(into: &mut [u8], other: &[u8]) {
    into.iter_mut().zip(other).for_each(|(into, other)| *into ^= other);
}

pub(crate) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub(crate) fn name_for_damaged(path: &Path) -> io::Result<PathBuf> {
    let mut names = (1..=MAX_DAMAGED_COPIES).map(|n| beside(path, &format!(".damaged-{n}")));
    names.find(|name| !name.exists()).ok_or_else(|| io::Error::other("too many damaged copies"))
}

/// Makes it if it is absent, on Unix for its owner alone.
pub(crate) fn open(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true).create(true).truncate(false).open(path)
}

pub(crate) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// What is past the end, or what the disk cannot read, comes as zeros, and so fails its sum.
pub(crate) fn read(file: &File, offset: u64, length: usize) -> Vec<u8> {
    /// A read that fails goes on at the next multiple of this.
    const SECTOR_BYTES: u64 = 512;
    let (mut bytes, mut done) = (vec![0; length], 0);
    while done < length {
        let at = offset + done as u64;
        #[cfg(unix)]
        let outcome = std::os::unix::fs::FileExt::read_at(file, &mut bytes[done..], at);
        #[cfg(windows)]
        let outcome = std::os::windows::fs::FileExt::seek_read(file, &mut bytes[done..], at);
        match outcome {
            Ok(0) => break,
            Ok(count) => done += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(_) => done += (SECTOR_BYTES - at % SECTOR_BYTES) as usize,
        }
    }
    bytes
}

#[cfg(unix)]
pub(crate) fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(file, bytes, offset)
}

#[cfg(windows)]
pub(crate) fn write(mut file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    io::Seek::seek(&mut file, io::SeekFrom::Start(offset))?;
    io::Write::write_all(&mut file, bytes)
}

pub(crate) fn flush(file: &File, flush: Flush) -> io::Result<()> {
    if flush == Flush::Never { Ok(()) } else { file.sync_data() }
}

/// Windows cannot flush a folder, and journals its names.
pub(crate) fn flush_folder_of(path: &Path) -> io::Result<()> {
    match path.parent().filter(|folder| cfg!(unix) && !folder.as_os_str().is_empty()) {
        Some(folder) => File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}

/// Leaves word for the next process that opens the database, and gives the error for this one.
pub(crate) fn beyond_mending(path: &Path, damage: Damage) -> io::Error {
    // If there is no room for it, the next read of the same place tries again.
    if crate::damage(path) < Some(damage) {
        let _ = open(&beside(path, DAMAGE)).and_then(|note| note.set_len(damage as u64));
    }
    io::ErrorKind::InvalidData.into()
}
