//! Files and parts of files that are intact, and are of another time than the rest.

use super::*;
use crate::parity::RECORD_BYTES;

/// Changes the first row, and gives the database and its parity as they were.
fn change(path: &Path) -> ([Vec<u8>; 2], blake3::Hash) {
    let old = [path.into(), beside(path, PARITY)].map(|file| fs::read(file).unwrap());
    let db = open(path);
    db.execute("UPDATE t SET b = randomblob(length(b)) WHERE n = 1", []).unwrap();
    (old, content(&db).unwrap())
}

/// As after a crash.
fn leave_log(path: &Path, sql: &str) {
    let db = open(path);
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    db.execute_batch(sql).unwrap();
}

fn put_back(file: &Path, old: &[u8], place: u64, bytes: u64) {
    let part = &old[(place * bytes) as usize..][..bytes as usize];
    disk::write(&disk::open(file).unwrap(), place * bytes, part).unwrap();
}

#[test]
fn an_old_page_is_mended_and_an_old_record_is_written_again() {
    let (_folder, path, _) = filled(1, 100, false);
    let ([pages, parity], expected) = change(&path);
    let files = || [path.clone(), beside(&path, PARITY)].map(|file| fs::read(file).unwrap());
    let sound = files();
    for place in [0, 2] {
        put_back(&path, &pages, place, PAGE);
        assert_eq!(content(&open(&path)).unwrap(), expected);
        assert!(files() == sound, "page {place}");
        put_back(&beside(&path, PARITY), &parity, place, RECORD_BYTES);
        assert_eq!(content(&open(&path)).unwrap(), expected);
        assert!(files() == sound, "record {place}");
    }
}

#[test]
fn an_old_page_that_cannot_be_mended_stays_an_error_when_its_record_is_written_again() {
    let (_folder, path, _) = filled(1, 100, false);
    open(&path)
        .execute_batch("CREATE TABLE u (b); INSERT INTO u VALUES (zeroblob(1000000))")
        .unwrap();
    let ([pages, _], _) = change(&path);
    put_back(&path, &pages, 2, PAGE);
    wipe(&path, 18 * PAGE, PAGE);
    let mut pages = crate::pages::Pages::open(&path, Flush::Never, 0).unwrap();
    pages.write(&[0; PAGE_BYTES], 34 * PAGE).and_then(|()| pages.finish([1; 8])).unwrap();
    assert!(pages.read(&mut [0; 8], 2 * PAGE).is_err());
}

#[test]
fn old_parity_mends_no_page_into_an_old_one() {
    for is_whole in [true, false] {
        let (_folder, path, _) = filled(1, 100, false);
        let ([_, parity], _) = change(&path);
        leave_log(&path, "PRAGMA application_id = 1");
        if is_whole {
            fs::write(beside(&path, PARITY), parity).unwrap();
            wipe(&path, 2 * PAGE, PAGE);
        } else {
            put_back(&beside(&path, PARITY), &parity, 2, RECORD_BYTES);
            flip(&path, 2 * PAGE + 5000, 1);
        }
        assert!(is_damage(&content(&open(&path)).unwrap_err()));
    }
}

#[test]
fn damaged_parity_is_made_again_before_it_is_needed() {
    let (_folder, path, expected) = filled(1, 100, false);
    for offset in [3, 1000] {
        flip(&beside(&path, PARITY), 2 * RECORD_BYTES + offset, 1);
        assert_eq!(content(&open(&path)).unwrap(), expected);
        wipe(&path, 2 * PAGE, PAGE);
        assert_eq!(content(&open(&path)).unwrap(), expected);
    }
}

#[test]
fn a_backup_is_not_mixed_with_a_later_log() {
    let (_folder, path, expected) = filled(3, 100, false);
    let ([pages, parity], _) = change(&path);
    leave_log(&path, "INSERT INTO t (b) VALUES (x'00')");
    fs::write(&path, pages).and_then(|()| fs::write(beside(&path, PARITY), parity)).unwrap();
    assert!(is_damage(&crate::open(&path, Flush::Never, 0).unwrap_err()));
    assert_eq!(damage(&path), Some(Damage::Log));
    assert_eq!(content(&crate::open_to_salvage(&path, 0).unwrap()).unwrap(), expected);
}

#[test]
fn a_checkpoint_writes_nothing_if_a_frame_that_it_needs_is_lost() {
    let (_folder, path, _) = filled(1, 100, false);
    let (db, before) = (open(&path), fs::read(&path).unwrap());
    add(&db, 1, 300_000);
    wipe(&beside(&path, LOG), 12 * PAGE, 2 * PAGE);
    drop(db);
    assert!(fs::read(&path).unwrap() == before);
    assert_eq!(damage(&path), Some(Damage::Log));
}

#[test]
fn a_checkpoint_may_be_cut_short_with_any_of_its_writes_on_disk() {
    let (_folder, path, _) = filled(4, 30_000, false);
    leave_log(&path, "UPDATE t SET b = randomblob(length(b))");
    let names = ["", PARITY, LOG, FLUSHED].map(|suffix| beside(&path, suffix));
    let before = names.clone().map(|file| fs::read(file).unwrap());
    let expected = content(&open(&path)).unwrap();
    let after = [0, 1].map(|at| fs::read(&names[at]).unwrap());
    let rng = &mut StdRng::seed_from_u64(1);
    for round in 0..40 {
        names.iter().zip(&before).for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
        for (at, bytes) in [PAGE, RECORD_BYTES].into_iter().enumerate() {
            let places = (0..after[at].len() as u64 / bytes).filter(|_| rng.random());
            places.for_each(|place| put_back(&names[at], &after[at], place, bytes));
        }
        for _ in 0..2 {
            assert_eq!(content(&open(&path)).unwrap(), expected, "round {round}");
        }
        assert_eq!(damage(&path), None);
    }
}
