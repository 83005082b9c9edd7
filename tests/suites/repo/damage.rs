//! Damaged homes, as the real program deals with them. Suite `membership` tries many more places.

use std::fs;
use std::path::Path;

use lofleet_tests::{Broker, User};

use super::offline;
use crate::notes::{get, json, names, pair, put, tree, write};

const PAGE: usize = 16384;

/// Gives the number of places.
fn replace_everywhere(top: &Path, old: &str, new: &str) -> usize {
    let (pattern, mut places) = (regex::bytes::Regex::new(old).unwrap(), 0);
    for (path, content) in tree(top).into_iter().filter_map(|(path, it)| Some((path, it?))) {
        places += pattern.find_iter(&content).count();
        fs::write(top.join(path), pattern.replace_all(&content, new.as_bytes())).unwrap();
    }
    places
}

/// Zeroes the first page of a table, and the parity that could make it again.
fn destroy(user: &User, table: &str) {
    let page = page_of(user, table);
    let mut bytes = fs::read(user.home().join("replica.db")).unwrap();
    bytes[page].fill(0);
    fs::write(user.home().join("replica.db"), bytes).unwrap();
    fs::write(user.home().join("replica.db-parity"), "").unwrap();
}

#[test]
fn a_changed_byte_in_an_owners_home_is_mended_before_they_compact() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    for n in 1..=8 {
        ada.run(["doc", "set", "notes", "d", &format!("key{n}"), &format!("sound-{n}-")]).ok();
    }
    let expected = json(&bo, &["doc", "get", "notes", "d"]);
    assert!(replace_everywhere(&ada.home(), "sound-5-", "sOund-5-") > 0);
    let compacted = ada.run(["repo", "compact", "notes"]);
    assert!(compacted.success && compacted.stderr.contains("has been mended"), "{compacted:?}");
    for user in [&ada, &bo] {
        assert_eq!(json(user, &["doc", "get", "notes", "d"]), expected);
    }
}

#[test]
fn the_key_and_its_copy_mend_each_other() {
    let ada = User::new();
    let (id, sound) = (ada.key(), fs::read(ada.home().join("key")).unwrap());
    let damage = |name: &str| {
        fs::write(ada.home().join(name), [&sound[..30], &[0xff], &sound[31..]].concat()).unwrap()
    };
    for name in ["key", "key-copy", "key"] {
        damage(name);
        let outcome = ada.run(["id"]);
        assert!(outcome.stderr.contains("has been mended"), "{outcome:?}");
        assert_eq!(
            (outcome.ok(), fs::read(ada.home().join(name)).unwrap()),
            (id.clone(), sound.clone())
        );
    }
    ["key", "key-copy"].into_iter().for_each(damage);
    ada.run(["id"]).fails_with("restore it from a backup");
}

#[test]
fn a_changed_name_in_a_folders_index_deletes_nothing() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&ada, "f/sound-name", "kept");
    ada.run(["folder", "notes", "f"]).ok();
    assert!(replace_everywhere(&ada.home().join("folders"), "sound-name", "sound-nbme") > 0);
    let round = ada.run(["folder", "notes", "f"]);
    assert!(round.success && round.stderr.contains("has been mended"), "{round:?}");
    assert_eq!(json(&bo, &["log", "notes"]).as_array().unwrap().len(), 1);
}

#[test]
fn what_parity_cannot_mend_is_rebuilt_once_no_other_process_has_the_home_and_the_queue_is_kept() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "sent", "1");
    offline(&mut broker, || {
        put(&ada, "queued", "2");
        ["events", "views"].iter().for_each(|table| destroy(&ada, table));
        let other = crate::notes::replica(&ada);
        ada.run(["ls", "notes"]).fails_with("run the command again");
        ada.run(["ls", "notes"]).fails_with("stop all else that uses");
        drop(other);
        let rebuilt = ada.run(["status", "notes"]);
        assert!(rebuilt.success && rebuilt.stderr.contains("has been rebuilt"), "{rebuilt:?}");
        assert!(ada.run(["id"]).stderr.contains("notes may lack changes until it has synced"));
    });
    ada.run(["sync", "notes"]).ok();
    assert_eq!(ada.run(["id"]).stderr, "");
    assert_eq!([names(&ada), names(&bo)], [["queued", "sent"]; 2]);
    assert_eq!(get(&bo, "queued"), b"2");
}

#[test]
fn unsent_changes_that_are_lost_are_counted_and_the_damaged_file_is_kept() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "sent", "1");
    offline(&mut broker, || put(&ada, "queued", "2"));
    destroy(&ada, "commits");
    ada.run(["sync", "notes"]);
    ada.run(["sync", "notes"]).ok();
    let status = ada.run(["status", "notes"]).ok();
    assert!(status.contains("has lost 1 of its unsent changes"), "{status}");
    assert!(ada.home().join("replica.db.damaged-1").exists());
    put(&ada, "later", "3");
    assert_eq!(names(&bo), ["later", "sent"]);
}

#[test]
fn a_rebuilt_home_keeps_its_devices_and_its_copy_of_what_it_was_removed_from() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "before", "1");
    write(&bo, "password", "correct horse");
    bo.run(["device", "setup", "--password-file", "password"]).ok();
    bo.run(["repo", "create", "own"]).ok();
    bo.run(["sync", "notes"]).ok();
    ada.run(["repo", "revoke", "notes", &bo.key()]).ok();
    bo.run(["sync", "notes"]).fails_with("revoked");
    let devices = json(&bo, &["device", "list"]);
    destroy(&bo, "views");
    bo.run(["ls", "notes"]);
    assert!(bo.run(["id"]).stderr.contains("has been rebuilt"));
    assert_eq!((get(&bo, "before"), json(&bo, &["device", "list"])), (b"1".into(), devices));
    bo.run(["doc", "set", "own", "d", "key", "value"]).ok();
    bo.run(["doc", "set", "notes", "d", "key", "value"]).fails_with("revoked");
}

fn page_of(user: &User, table: &str) -> std::ops::Range<usize> {
    let sql = "SELECT rootpage FROM sqlite_schema WHERE name = ?";
    let page: u32 = crate::notes::replica(user).query_one(sql, [table], |row| row.get(0)).unwrap();
    (page as usize - 1) * PAGE..page as usize * PAGE
}

/// Has the next command rebuild the replica, whether or not it reads the table.
fn destroy_and_notice(user: &User, tables: &[&str]) {
    tables.iter().for_each(|table| destroy(user, table));
    let sql = format!("SELECT count(*) FROM {} NOT INDEXED", tables[0]);
    crate::notes::replica(user).query_one(&sql, [], |_| Ok(())).unwrap_err();
}

#[test]
fn an_old_version_of_a_page_is_mended_and_reverts_nobody() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let file = ada.home().join("replica.db");
    for table in ["changes", "views", "branches", "commits"] {
        ada.run(["doc", "set", "notes", "d", table, "old"]).ok();
        let old = fs::read(&file).unwrap();
        ada.run(["doc", "set", "notes", "d", table, "new"]).ok();
        let (page, mut bytes) = (page_of(&ada, table), fs::read(&file).unwrap());
        bytes[page.clone()].copy_from_slice(&old[page]);
        fs::write(&file, bytes).unwrap();
        let compacted = ada.run(["repo", "compact", "notes"]);
        assert!(compacted.success && compacted.stderr.contains("has been mended"), "{compacted:?}");
        assert_eq!(bo.run(["doc", "get", "notes", "d", table]).ok(), "new");
    }
}

#[test]
fn the_only_copy_of_a_deleted_repository_outlasts_its_events() {
    for tables in [&["events"][..], &["events", "views"], &["events", "commits"]] {
        let broker = Broker::start();
        let (ada, bo) = pair(&broker);
        put(&ada, "kept", "1");
        ada.run(["doc", "set", "notes", "d", "key", "value"]).ok();
        bo.run(["sync", "notes"]).ok();
        ada.run(["repo", "delete", "notes", "--yes"]).ok();
        assert_eq!(names(&bo), ["kept"]);
        destroy_and_notice(&bo, tables);
        assert!(bo.run(["id"]).stderr.contains("has been rebuilt"));
        assert_eq!(
            (names(&bo), get(&bo, "kept")),
            (vec!["kept".into()], b"1".into()),
            "{tables:?}"
        );
        bo.run(["repo", "copy", "notes", "again"]).ok();
        assert_eq!(bo.run(["doc", "get", "again", "d", "key"]).ok(), "value");
        assert!(bo.home().join("replica.db.damaged-1").exists());
    }
}

#[test]
fn changes_whose_events_are_lost_are_shown_offline_and_once_each_after_the_sync() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "first", "1");
    put(&bo, "second", "2");
    let log = |user| json(user, &["log", "notes"]).as_array().unwrap().len();
    assert_eq!(log(&ada), 2);
    offline(&mut broker, || {
        destroy_and_notice(&ada, &["events"]);
        assert_eq!(names(&ada), ["first", "second"]);
    });
    put(&ada, "third", "3");
    ada.run(["sync", "notes"]).ok();
    assert_eq!((log(&ada), log(&bo)), (3, 3));
    let sql = "SELECT count(*) FROM changes WHERE commit_row ISNULL";
    assert_eq!(crate::notes::replica(&ada).query_one(sql, [], |row| row.get(0)), Ok(0));
}

#[test]
fn no_write_is_acknowledged_on_top_of_a_log_that_is_known_to_be_lost() {
    let ada = User::new();
    ada.run(["repo", "create", "notes"]).ok();
    let other = crate::notes::replica(&ada);
    other.query_one("SELECT count(*) FROM repos", [], |_| Ok(())).unwrap();
    put(&ada, "large", vec![1; 300_000]);
    let log = ada.home().join("replica.db-log");
    let mut bytes = fs::read(&log).unwrap();
    bytes[8 * PAGE..10 * PAGE].fill(0);
    fs::write(&log, bytes).unwrap();
    other.execute_batch("PRAGMA wal_checkpoint").unwrap_err();
    ada.run(["doc", "set", "notes", "d", "key", "value"])
        .fails_with("stop all that uses this home");
    drop(other);
    let again = ada.run(["doc", "set", "notes", "d", "key", "value"]);
    assert!(again.success && again.stderr.contains("has lost its latest changes"), "{again:?}");
}

#[test]
fn a_row_that_cannot_be_decoded_is_worked_out_again() {
    let broker = Broker::start();
    let (ada, _bo) = pair(&broker);
    put(&ada, "sent", "1");
    crate::notes::replica(&ada).execute("UPDATE changes SET author = x'00'", []).unwrap();
    ada.run(["ls", "notes"]).fails_with("is damaged");
    assert_eq!(names(&ada), ["sent"]);
}

#[test]
fn a_folder_neither_brings_back_nor_loses_files_after_a_rebuild() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let round = |user: &User| user.run(["folder", "notes", "f"]);
    ["1", "2", "3", "4"].iter().for_each(|name| write(&ada, &format!("f/{name}"), "first"));
    [&ada, &bo].into_iter().for_each(|user| _ = round(user).ok());
    offline(&mut broker, || {
        write(&ada, "f/unsent", "mine");
        round(&ada).ok();
    });
    for (user, gone, edited) in [(&ada, "f/1", "f/2"), (&bo, "f/3", "f/4")] {
        fs::remove_file(user.path(gone)).unwrap();
        write(user, edited, "edited");
    }
    round(&bo).ok();
    destroy_and_notice(&ada, &["commits"]);
    let before = tree(&ada.path("f"));
    offline(&mut broker, || round(&ada).fails_with("waits for a sync"));
    assert_eq!(tree(&ada.path("f")), before);
    [&ada, &bo].into_iter().for_each(|user| _ = round(user).ok());
    for user in [&ada, &bo] {
        assert_eq!(names(user), ["2", "4", "unsent"]);
        let read = |name| fs::read_to_string(user.path(name)).unwrap();
        assert_eq!(["f/2", "f/4", "f/unsent"].map(read), ["edited", "edited", "mine"]);
    }
}

#[test]
fn a_missing_key_comes_back_from_its_copy_with_or_without_a_replica() {
    let ada = User::new();
    let id = ada.key();
    for names in [&["key"][..], &["key", "replica.db"]] {
        names.iter().for_each(|name| fs::remove_file(ada.home().join(name)).unwrap());
        assert_eq!(ada.key(), id);
        assert!(ada.home().join("key").exists());
    }
}

#[test]
fn a_damaged_home_with_no_room_for_a_copy_stays_in_use() {
    let Some(disk) = lofleet_tests::Disk::new(32) else { return };
    let ada = User::new();
    fs::create_dir(disk.path().join("home")).unwrap();
    std::os::unix::fs::symlink(disk.path().join("home"), ada.home()).unwrap();
    ada.run(["repo", "create", "notes"]).ok();
    put(&ada, "large", vec![1; 4_000_000]);
    destroy_and_notice(&ada, &["strays"]);
    let stat = rustix::fs::statvfs(disk.path()).unwrap();
    let filler = disk.path().join("filler");
    fs::write(&filler, vec![1; (stat.f_bavail * stat.f_frsize) as usize - 3_000_000]).unwrap();
    let set = ada.run(["doc", "set", "notes", "d", "key", "value"]);
    assert!(set.success && set.stderr.contains("make room for a copy"), "{set:?}");
    fs::remove_file(filler).unwrap();
    let got = ada.run(["doc", "get", "notes", "d", "key"]);
    assert!(got.stderr.contains("has been rebuilt"), "{got:?}");
    assert_eq!(got.ok(), "value");
}

#[test]
fn a_command_says_which_lock_it_waits_for() {
    let ada = User::new();
    ada.run(["repo", "create", "notes"]).ok();
    for name in ["lock", "replica.db-lock-read"] {
        let lock = fs::File::open(ada.home().join(name)).unwrap();
        lock.lock().unwrap();
        let mut waiting = lofleet_tests::Process::spawn(&mut ada.command(["ls", "notes"]));
        let said = format!("which holds {}", ada.home().join(name).display());
        lofleet_tests::wait_until("it says so", || waiting.log().contains(&said));
        drop(lock);
        assert!(waiting.wait().success());
    }
}
