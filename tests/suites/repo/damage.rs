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
    let sql = "SELECT rootpage FROM sqlite_schema WHERE name = ?";
    let page: u32 = crate::notes::replica(user).query_one(sql, [table], |row| row.get(0)).unwrap();
    let mut bytes = fs::read(user.home().join("replica.db")).unwrap();
    bytes[(page as usize - 1) * PAGE..][..PAGE].fill(0);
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
