mod stale;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rusqlite::Connection;
use rusqlite::config::DbConfig;
use tempfile::TempDir;

use crate::disk::{self, FLUSHED, INDEX, LOG, PAGE_BYTES, PARITY, beside};
use crate::{Damage, Flush, damage, is_damage};

const PAGE: u64 = PAGE_BYTES as u64;

fn open(path: &Path) -> Connection {
    crate::open(path, Flush::Never, 0).unwrap()
}

fn add(db: &Connection, rows: u32, bytes: u32) {
    for _ in 0..rows {
        db.execute("INSERT INTO t (b) VALUES (randomblob(?))", [bytes]).unwrap();
    }
}

fn content(db: &Connection) -> rusqlite::Result<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    for row in db.prepare("SELECT b FROM t")?.query_map([], |row| row.get::<_, Vec<u8>>(0))? {
        hasher.update(&row?);
    }
    Ok(hasher.finalize())
}

/// With `keeps_log`, it is as after a crash.
fn filled(rows: u32, bytes: u32, keeps_log: bool) -> (TempDir, PathBuf, blake3::Hash) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("db");
    let db = open(&path);
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, keeps_log).unwrap();
    db.execute_batch("CREATE TABLE t (n INTEGER PRIMARY KEY, b BLOB)").unwrap();
    add(&db, rows, bytes);
    let content = content(&db).unwrap();
    (folder, path, content)
}

fn wipe(path: &Path, offset: u64, bytes: u64) {
    disk::write(&disk::open(path).unwrap(), offset, &vec![0; bytes as usize]).unwrap();
}

fn flip(path: &Path, offset: u64, mask: u8) {
    let file = disk::open(path).unwrap();
    disk::write(&file, offset, &[disk::read(&file, offset, 1)[0] ^ mask]).unwrap();
}

#[test]
fn any_16_pages_in_a_row_are_mended_and_so_is_a_lost_end() {
    let (_folder, path, expected) = filled(50, 100_000, false);
    let sound = fs::read(&path).unwrap();
    for first in (0..sound.len() as u64 / PAGE - 16).step_by(31) {
        wipe(&path, first * PAGE, 16 * PAGE);
        assert_eq!(content(&open(&path)).unwrap(), expected, "from page {first}");
        fs::write(&path, &sound).unwrap();
    }
    disk::open(&path).unwrap().set_len(sound.len() as u64 - 3 * PAGE - 5).unwrap();
    assert_eq!(content(&open(&path)).unwrap(), expected);
    assert!(fs::read(&path).unwrap() == sound);
}

#[test]
fn an_end_that_is_lost_while_the_file_is_open_is_mended_and_not_filled_with_zeros() {
    let (_folder, path, expected) = filled(10, 100_000, false);
    let (db, length) = (open(&path), fs::metadata(&path).unwrap().len());
    db.execute_batch("CREATE TABLE u (b); INSERT INTO u VALUES (zeroblob(100000))").unwrap();
    disk::open(&path).unwrap().set_len(length - 2 * PAGE).unwrap();
    drop(db);
    assert_eq!(content(&open(&path)).unwrap(), expected);
}

#[test]
fn no_byte_of_the_header_turns_the_checks_off() {
    let (_folder, path, expected) = filled(3, 1000, false);
    for (offset, mask) in (0..100).map(|at| (at, 32)) {
        flip(&path, offset, mask);
        assert_eq!(content(&open(&path)).unwrap(), expected, "byte {offset}");
    }
    for (offset, bytes) in [(20, 2), (20, 12), (18, 64), (20, 4076), (20, PAGE - 20)] {
        wipe(&path, offset, bytes);
        assert_eq!(content(&open(&path)).unwrap(), expected, "{bytes} from {offset}");
    }
}

#[test]
fn two_pages_of_one_group_are_an_error_that_is_remembered() {
    let (_folder, path, _) = filled(10, 100_000, false);
    [20, 36].into_iter().for_each(|page| flip(&path, page * PAGE + 99, 1));
    assert!(is_damage(&content(&open(&path)).unwrap_err()));
    assert_eq!(damage(&path), Some(Damage::Pages));
}

#[test]
fn parity_follows_growing_shrinking_and_damage_that_nothing_has_read() {
    let (_folder, path, _) = filled(1, 100, false);
    let rng = &mut StdRng::seed_from_u64(1);
    for _ in 0..30 {
        let db = open(&path);
        add(&db, rng.random_range(0..30), 100_000);
        db.execute("DELETE FROM t WHERE n % 3 = ?", [rng.random_range(0..4)]).unwrap();
        db.prepare("PRAGMA incremental_vacuum").unwrap().query_map([], |_| Ok(())).unwrap().count();
        let expected = content(&db).unwrap();
        drop(db);
        let pages = fs::metadata(&path).unwrap().len() / PAGE;
        wipe(&path, rng.random_range(0..pages) * PAGE, PAGE);
        let db = open(&path);
        db.execute_batch(
            "CREATE TABLE u (b); INSERT INTO u VALUES (zeroblob(300000)); DROP TABLE u",
        )
        .unwrap();
        drop(db);
        assert_eq!(content(&open(&path)).unwrap(), expected);
    }
}

#[test]
fn parity_that_is_lost_or_is_of_another_state_is_made_again() {
    let (_folder, path, expected) = filled(1, 100, false);
    let backup = fs::read(&path).unwrap();
    add(&open(&path), 1, 100);
    fs::write(&path, &backup).unwrap();
    for is_lost in [false, true] {
        if is_lost {
            fs::remove_file(beside(&path, PARITY)).unwrap();
        }
        drop(open(&path));
        wipe(&path, 2 * PAGE, PAGE);
        assert_eq!(content(&open(&path)).unwrap(), expected);
    }
}

#[test]
fn a_log_loses_no_commit_to_any_one_disk_block() {
    let (_folder, path, expected) = filled(5, 1000, true);
    let log = beside(&path, LOG);
    let sound = fs::read(&log).unwrap();
    for start in (0..sound.len() as u64).step_by(4096) {
        wipe(&log, start, 4096.min(sound.len() as u64 - start));
        let db = open(&path);
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
        assert_eq!(content(&db).unwrap(), expected, "at {start}");
        fs::write(&log, &sound).unwrap();
    }
}

#[test]
fn a_torn_end_of_the_log_is_dropped_but_a_hole_in_it_is_an_error() {
    let (_folder, path, _) = filled(19, 1000, true);
    // A commit that a power cut tears was never noted as flushed.
    let (db, flushed) = (open(&path), fs::read(beside(&path, FLUSHED)).unwrap());
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    add(&db, 1, 1000);
    drop(db);
    fs::write(beside(&path, FLUSHED), flushed).unwrap();
    let log = beside(&path, LOG);
    let length = fs::metadata(&log).unwrap().len();
    wipe(&log, length - PAGE, PAGE);
    let db = open(&path);
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    assert_eq!(db.query_one("SELECT count(*) FROM t", [], |row| row.get(0)), Ok(19));
    drop(db);
    wipe(&log, length / 2, 2 * PAGE);
    assert!(is_damage(
        &crate::open(&path, Flush::Never, 0).and_then(|db| content(&db)).unwrap_err()
    ));
    assert_eq!(damage(&path), Some(Damage::Log));
}

#[test]
fn a_transaction_may_outgrow_the_cache_and_the_first_region_of_the_index() {
    let (_folder, path, _) = filled(1, 100, false);
    let (db, other) = (open(&path), open(&path));
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    db.execute_batch("PRAGMA cache_size = 10; PRAGMA wal_autocheckpoint = 0; BEGIN").unwrap();
    add(&db, 70, 1_000_000);
    db.execute_batch("UPDATE t SET b = randomblob(1000000) WHERE n < 9; COMMIT").unwrap();
    let expected = content(&db).unwrap();
    assert_eq!(content(&other).unwrap(), expected);
    drop((other, db));
    assert_eq!(content(&open(&path)).unwrap(), expected);
}

#[test]
fn a_plain_file_is_converted_unless_it_is_newer_or_in_use() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("db");
    let plain = Connection::open(&path).unwrap();
    plain
        .execute_batch("PRAGMA journal_mode = WAL; PRAGMA user_version = 1; CREATE TABLE t (b)")
        .unwrap();
    add(&plain, 9, 10_000);
    let expected = content(&plain).unwrap();
    let refusal = crate::open(&path, Flush::Never, 1).unwrap_err().to_string();
    assert!(refusal.contains("an older Lofleet has it open"), "{refusal}");
    drop(plain);
    let before = fs::read(&path).unwrap();
    drop(open(&path));
    assert!(fs::read(&path).unwrap() == before);
    let format =
        |db: &Connection| db.query_one("PRAGMA user_version", [], |row| row.get::<_, i64>(0));
    for _ in 0..2 {
        let db = crate::open(&path, Flush::Never, 2).unwrap();
        assert_eq!(format(&db), Ok(1));
        assert!(fs::read(&path).unwrap()[60..64] > [0, 0, 0, 2][..], "an older program takes it");
        db.execute_batch("CREATE TABLE u (b); DROP TABLE u").unwrap();
    }
    wipe(&path, 3 * PAGE, PAGE);
    assert_eq!(content(&open(&path)).unwrap(), expected);
}

#[test]
fn a_plain_file_that_is_too_damaged_to_convert_can_be_salvaged() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("db");
    let plain = Connection::open(&path).unwrap();
    plain
        .execute_batch("PRAGMA page_size = 16384; CREATE TABLE u (b); CREATE TABLE t (b)")
        .unwrap();
    add(&plain, 3, 100);
    let expected = content(&plain).unwrap();
    drop(plain);
    wipe(&path, PAGE, PAGE);
    assert!(is_damage(&crate::open(&path, Flush::Never, 1).unwrap_err()));
    assert_eq!(content(&crate::open_to_salvage(&path, 1).unwrap()).unwrap(), expected);
}

/// Connections share nothing but files, so threads stand for processes.
#[test]
fn connections_that_come_go_write_and_checkpoint_at_once_lose_nothing_and_see_whole_commits() {
    const WRITERS: u32 = 3;
    const COMMITS: u32 = 400;
    let (_folder, path, _) = filled(0, 0, false);
    let set_up =
        "INSERT INTO t VALUES (1, x''); CREATE TABLE u (n, b); INSERT INTO u VALUES (1, x'')";
    open(&path).execute_batch(set_up).unwrap();
    let count = |db: &Connection| {
        let sql = "SELECT (SELECT count(*) FROM t), n FROM u WHERE length(b || 'x') >= 0";
        let (rows, counted): (u32, u32) = db.query_one(sql, [], |row| row.try_into()).unwrap();
        assert_eq!(rows, counted);
        rows
    };
    let write = |seed: u32| {
        let (rng, mut db) = (&mut StdRng::seed_from_u64(seed.into()), open(&path));
        for _ in 0..COMMITS {
            let sql = "BEGIN IMMEDIATE; INSERT INTO t (b) VALUES (randomblob(3000));
                UPDATE u SET n = n + 1, b = randomblob(40000); COMMIT";
            db.execute_batch(sql).unwrap();
            match rng.random_range(0..30) {
                0 => {
                    drop(db);
                    db = open(&path);
                }
                1 => db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap(),
                2..6 => db.execute_batch("PRAGMA wal_checkpoint").unwrap(),
                6 => flip(&beside(&path, INDEX), rng.random_range(0..200), 4),
                _ => {}
            }
        }
    };
    let is_done = AtomicBool::new(false);
    let read = || {
        let mut seen = 0;
        while !is_done.load(Ordering::Relaxed) {
            let db = open(&path);
            for _ in 0..50 {
                let now = count(&db);
                assert!(now >= std::mem::replace(&mut seen, now));
                std::thread::sleep(std::time::Duration::from_micros(300));
            }
        }
    };
    std::thread::scope(|scope| {
        let _readers = [scope.spawn(read), scope.spawn(read)];
        let writers = Vec::from_iter((0..WRITERS).map(|seed| scope.spawn(move || write(seed))));
        let outcomes = Vec::from_iter(writers.into_iter().map(|writer| writer.join()));
        is_done.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(Result::is_ok));
    });
    let db = open(&path);
    assert_eq!(count(&db), 1 + WRITERS * COMMITS);
    assert_eq!(db.query_one("PRAGMA integrity_check", [], |row| row.get(0)), Ok("ok".to_owned()));
}
