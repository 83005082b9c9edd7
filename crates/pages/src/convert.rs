//! Makes a new database, or copies a plain SQLite file into pages that have room for their sums.

use std::fs;
use std::io;
use std::path::Path;

use rusqlite::{Connection, ErrorCode, FileControl, MAIN_DB};

use crate::disk::{self, DAMAGE, FLUSHED, LOG, PAGE_BYTES, PARITY, UNFINISHED, beside};
use crate::pages::bar_older_programs;
use crate::parity::{CONTENT_BYTES, TRAILER_BYTES, Trailer};
use crate::{Flush, failed};

// From <https://www.sqlite.org/fileformat.html>.
const MAGIC: &[u8] = b"SQLite format 3\0";
const JOURNAL_MODE: std::ops::Range<usize> = 18..20;
const WAL: u8 = 2;
const RESERVED_AT: usize = 20;

/// About how many pages are looked at to tell a plain file from a checked one.
const SAMPLED_PAGES: u64 = 64;

/// Nobody else has it open through this crate. Gives a connection to a file that is too new to touch.
pub(crate) fn if_plain(
    path: &Path,
    flush: Flush,
    newest_format: i64,
) -> rusqlite::Result<Option<Connection>> {
    let length = |path: &Path| fs::metadata(path).map_or(0, |it| it.len());
    let has_been_used = length(&beside(path, PARITY)) > 0;
    if !path.try_exists().map_err(failed)? || length(path) == 0 && !has_been_used {
        return convert(Connection::open_in_memory()?, path, flush, newest_format).map(|()| None);
    }
    if !is_plain(path).map_err(failed)? {
        return Ok(None);
    }
    let source = Connection::open(path)?;
    if source.query_one("PRAGMA user_version", [], |row| row.get::<_, i64>(0))? > newest_format {
        return Ok(Some(source));
    }
    let alone = source.execute_batch("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT");
    let converted = alone.and_then(|()| convert(source, path, flush, newest_format));
    converted.map(|()| None).map_err(|error| {
        let advice = match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => "an older Lofleet has it open; stop that first".into(),
            Some(ErrorCode::DiskFull) => format!("that needs {} free bytes, once", length(path)),
            _ => return error,
        };
        let message = format!("cannot add checksums to {}: {advice}", path.display());
        let code = error.sqlite_error().copied();
        code.map_or(error, |code| rusqlite::Error::SqliteFailure(code, Some(message)))
    })
}

/// Damage to the header does not make a checked file look plain, since no page of a plain one has a sum.
pub(crate) fn is_plain(path: &Path) -> io::Result<bool> {
    let file = disk::open(path)?;
    let page = |number| disk::read(&file, number * PAGE_BYTES as u64, PAGE_BYTES);
    let mut first = page(0);
    let reserved = std::mem::replace(&mut first[RESERVED_AT], TRAILER_BYTES as u8);
    let has_page_size = first[MAGIC.len()..JOURNAL_MODE.start] != [0; 2];
    let count = file.metadata()?.len() / PAGE_BYTES as u64;
    let mut others = (1..count).step_by((count / SAMPLED_PAGES).max(1) as usize);
    Ok(first.starts_with(MAGIC)
        && has_page_size
        && reserved == 0
        && !disk::is_sealed(0, &first)
        && !others.any(|number| disk::is_sealed(number, &page(number))))
}

/// The old file stays as it is until the new one is whole.
fn convert(
    source: Connection,
    path: &Path,
    flush: Flush,
    newest_format: i64,
) -> rusqlite::Result<()> {
    let copy = beside(path, UNFINISHED);
    let write = || {
        disk::open(&copy).and_then(|file| file.set_len(0)).map_err(failed)?;
        source.execute_batch(&format!(
            "PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA synchronous = {}",
            if flush == Flush::Never { "OFF" } else { "FULL" }
        ))?;
        source
            .file_control(Some(MAIN_DB), FileControl::ReserveBytes(&mut (TRAILER_BYTES as i32)))?;
        source.execute("VACUUM INTO CAST(? AS TEXT)", [copy.as_os_str().as_encoded_bytes()])?;
        source.close().map_err(|(_, error)| error)?;
        seal(&copy, flush, newest_format)
            .and_then(|()| put_in_place(&copy, path, flush))
            .map_err(failed)
    };
    write().inspect_err(|_| drop(disk::remove(&copy)))
}

fn seal(copy: &Path, flush: Flush, newest_format: i64) -> io::Result<()> {
    let file = disk::open(copy)?;
    if usize::from(disk::read(&file, RESERVED_AT as u64, 1)[0]) != TRAILER_BYTES {
        return Err(io::Error::other("SQLite left no room for checksums"));
    }
    for number in 0..file.metadata()?.len() / PAGE_BYTES as u64 {
        let offset = number * PAGE_BYTES as u64;
        let mut page = vec![0; PAGE_BYTES];
        // A read that fails must not be sealed as zeros.
        io::Seek::seek(&mut &file, io::SeekFrom::Start(offset))?;
        io::Read::read_exact(&mut &file, &mut page)?;
        let mut trailer = Trailer { generation: 1, ..Trailer::default() };
        if number == 0 {
            page[JOURNAL_MODE].fill(WAL);
            bar_older_programs(&mut page, newest_format);
            trailer.state = rand::random();
        }
        page[CONTENT_BYTES..].copy_from_slice(&trailer.to_bytes());
        disk::seal(number, &mut page);
        disk::write(&file, offset, &page)?;
    }
    disk::flush(&file, flush)
}

fn put_in_place(copy: &Path, path: &Path, flush: Flush) -> io::Result<()> {
    let flush_folder = || if flush == Flush::Never { Ok(()) } else { disk::flush_folder_of(path) };
    // These are of a database that was deleted, or that a backup has replaced.
    [LOG, FLUSHED, PARITY, DAMAGE]
        .iter()
        .try_for_each(|suffix| disk::remove(&beside(path, suffix)))?;
    flush_folder()?;
    fs::rename(copy, path)?;
    ["-wal", "-shm"].iter().try_for_each(|suffix| disk::remove(&beside(path, suffix)))?;
    flush_folder()
}
