//! What `lofleet folder` makes of each kind of change.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use lofleet_tests::{Broker, Outcome, User};
use serde_json::json;

use super::{assert_holds, contents, in_step, rename, settle, state, sync, texts};
use crate::notes::{invited, json, names, put, write};

#[test]
fn renames_deletions_saves_times_and_the_executable_bit_cross_both_ways() {
    let broker = Broker::start();
    let files = [
        ("dir/a", "1"),
        ("dir/deep/b", "2"),
        ("doc", "3"),
        ("kind", "4"),
        ("last/c", "5"),
        ("run", "6"),
    ];
    let (ada, bo) = in_step(&broker, &files);
    fs::set_permissions(bo.path("f/doc"), Permissions::from_mode(0o600)).unwrap();
    rename(&ada, "dir", "Dir");
    rename(&ada, "doc", "doc~");
    write(&ada, "f/doc", "saved");
    fs::remove_file(ada.path("f/doc~")).unwrap();
    fs::remove_file(bo.path("f/kind")).unwrap();
    write(&bo, "f/kind/inner", "7");
    fs::remove_file(bo.path("f/last/c")).unwrap();
    fs::set_permissions(bo.path("f/run"), Permissions::from_mode(0o755)).unwrap();
    File::open(bo.path("f/run")).unwrap().set_modified(UNIX_EPOCH + Duration::new(7, 9)).unwrap();
    settle(&[&ada, &bo]);
    let expected = [
        ("Dir/a", "1"),
        ("Dir/deep/b", "2"),
        ("doc", "saved"),
        ("kind/inner", "7"),
        ("last/", ""),
        ("run", "6"),
    ];
    assert_holds(&ada, &expected);
    assert_eq!(state(&ada), state(&bo));
    assert_eq!(state(&ada)[5].2, Some((7, 9, true)));
    assert_eq!(bo.path("f/doc").metadata().unwrap().mode() & 0o777, 0o600);

    fs::remove_dir_all(ada.path("f/kind")).and(fs::remove_dir(ada.path("f/last"))).unwrap();
    write(&ada, "f/kind", "8");
    ada.run(["rm", "notes", "Dir/"]).ok();
    put(&bo, "put", "9");
    settle(&[&ada, &bo]);
    assert_holds(&bo, &[("doc", "saved"), ("kind", "8"), ("put", "9"), ("run", "6")]);
    assert_eq!(state(&ada), state(&bo));
    assert_eq!(bo.run(["folder", "notes", "f/"]).ok(), "No changes: on the broker");
}

#[test]
fn both_sides_of_a_conflict_stay_and_an_edit_beats_a_deletion_or_a_touch() {
    let mut broker = Broker::start();
    let (ada, bo) =
        in_step(&broker, &[("d/edited", "old"), ("plan.txt", "old"), ("touched", "old")]);
    for (name, text) in [
        ("plan.txt", "Ada's"),
        ("d/edited", "kept"),
        ("touched", "new"),
        ("x", "file"),
        ("same", "="),
    ] {
        write(&ada, &format!("f/{name}"), text);
    }
    sync(&ada);
    broker.kill();
    [("f/plan.txt", "Bo's"), ("f/x/y", "below"), ("f/same", "=")]
        .iter()
        .for_each(|(name, text)| write(&bo, name, text));
    fs::remove_dir_all(bo.path("f/d")).unwrap();
    File::open(bo.path("f/touched")).unwrap().set_modified(UNIX_EPOCH).unwrap();
    assert_eq!(sync(&bo)["queued"], true);
    broker.restart();
    let outcome = bo.run(["folder", "notes", "f"]);
    assert!(
        outcome
            .stderr
            .contains("plan.txt was changed in two places; the other version is plan (conflict 2"),
        "{outcome:?}"
    );
    sync(&ada);
    assert_eq!(texts(&ada), ["=", "Ada's", "Bo's", "below", "file", "kept", "new"]);
    assert_eq!(state(&ada), state(&bo));

    let copy = contents(&ada).into_iter().find(|(_, text)| text == "Ada's").unwrap().0;
    assert!(copy.ends_with(").txt"), "{copy}");
    rename(&ada, &copy, "plan.txt");
    settle(&[&ada, &bo]);
    assert_eq!(texts(&bo), ["=", "Ada's", "below", "file", "kept", "new"]);
}

#[test]
fn either_side_of_a_conflict_can_be_moved_back_and_a_revert_is_a_side() {
    let mut broker = Broker::start();
    let (ada, bo) =
        in_step(&broker, &[("deleted", "1"), ("moved", "2"), ("plan", "old"), ("switch", "off")]);
    write(&ada, "f/switch", "on");
    settle(&[&ada, &bo]);
    broker.kill();
    [("f/plan", "Bo's"), ("f/switch", "off")]
        .iter()
        .for_each(|(name, text)| write(&bo, name, text));
    for name in ["f/deleted", "f/moved"] {
        File::open(bo.path(name)).unwrap().set_modified(UNIX_EPOCH).unwrap();
    }
    sync(&bo);
    broker.restart();
    [("f/plan", "Ada's"), ("f/switch", "auto")]
        .iter()
        .for_each(|(name, text)| write(&ada, name, text));
    fs::remove_file(ada.path("f/deleted")).unwrap();
    rename(&ada, "moved", "there");
    settle(&[&ada, &bo]);
    assert_eq!(texts(&ada), ["2", "Ada's", "Bo's", "auto", "off"]);
    for (copy, _) in contents(&ada).into_iter().filter(|(name, _)| name.contains("conflict")) {
        rename(&ada, &copy, copy.split(' ').next().unwrap());
    }
    settle(&[&ada, &bo]);
    assert_holds(&bo, &[("plan", "Bo's"), ("switch", "off"), ("there", "2")]);
}

#[test]
fn a_replica_from_a_backup_does_not_undo_what_it_has_never_heard_of() {
    let mut broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("a", "old")]);
    fs::copy(bo.home().join("replica.db"), bo.path("backup")).unwrap();
    broker.kill();
    [("f/a", "new"), ("f/b", "added")].iter().for_each(|(name, text)| write(&bo, name, text));
    sync(&bo);
    broker.restart();
    fs::copy(bo.path("backup"), bo.home().join("replica.db")).unwrap();
    // These take the places that the lost change had.
    ["c", "d"].iter().for_each(|name| drop(put(&ada, name, name)));
    settle(&[&bo, &ada]);
    assert_eq!(texts(&ada), ["added", "c", "d", "new", "old"]);
}

#[test]
fn git_leaves_the_state_alone_and_a_log_that_keeps_growing_is_sent() {
    let (Some(git), broker) = (lofleet_tests::program("git"), Broker::start()) else { return };
    let (ada, bo) = in_step(&broker, &[("a", "1")]);
    let git = |args: [&str; 2]| {
        Outcome::of(Command::new(&git).env_clear().current_dir(bo.path("f")).args(args)).ok()
    };
    git(["init", "-q"]);
    assert_eq!(git(["status", "--porcelain"]), "?? a");

    write(&ada, "f/log", lofleet_tests::samples::bytes(8_000_000));
    let mut log = File::options().append(true).open(ada.path("f/log")).unwrap();
    std::thread::scope(|scope| {
        let syncing = scope.spawn(|| sync(&ada));
        while !syncing.is_finished() {
            log.write_all(b"a line\n").unwrap();
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    let sent = crate::notes::get(&bo, "log");
    assert!(sent.len() >= 8_000_000 && fs::read(ada.path("f/log")).unwrap().starts_with(&sent));
}

#[test]
fn equal_content_is_no_conflict_after_the_index_is_lost_or_damaged_and_the_keys_change() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("same", "1"), ("stale", "2")]);
    let cy = invited(&broker, &ada);
    write(&ada, "f/stale", "3");
    sync(&ada);
    ada.run(["repo", "revoke", "notes", &cy.key()]).ok();
    fs::remove_dir_all(bo.home().join("folders")).unwrap();
    write(&bo, "f/same", "1");
    assert_eq!(sync(&bo)["committed"]["files"], 0);

    ada.run(["repo", "compact", "notes"]).ok();
    for index in fs::read_dir(bo.home().join("folders")).unwrap() {
        fs::write(index.unwrap().path(), [7; 5000]).unwrap();
    }
    let none = json!({"files": 0, "bytes": 0, "removed": 0, "renamed": 0});
    let outcome = sync(&bo);
    assert_eq!([&outcome["committed"], &outcome["written"]], [&none, &none]);
    assert_holds(&bo, &[("same", "1"), ("stale", "3")]);
    assert_eq!(state(&ada), state(&bo));
}

#[test]
fn a_folder_from_a_backup_deletes_nothing_and_undoes_nothing() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("a", "old")]);
    Outcome::of(Command::new("cp").arg("-a").args([bo.path("f"), bo.path("backup")])).ok();
    [("f/a", "new"), ("f/b", "added")].iter().for_each(|(name, text)| write(&ada, name, text));
    settle(&[&ada, &bo]);
    fs::remove_dir_all(bo.path("f"))
        .and_then(|()| fs::rename(bo.path("backup"), bo.path("f")))
        .unwrap();
    assert!(bo.run(["folder", "notes", "f"]).stderr.contains("older than at the last sync"));
    sync(&ada);
    [ada, bo].iter().for_each(|user| assert_holds(user, &[("a", "new"), ("b", "added")]));
}

#[test]
fn what_is_ignored_is_neither_sent_nor_written_nor_deleted() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("build/out", "1"), ("d/e", "2"), ("old.log", "3")]);
    let rules = "\u{feff}*.log\r\nbuild/\r\n";
    write(&bo, "f/.lofleetignore", rules);
    ["f/d/mine.log", "f/.doc.swp"].iter().for_each(|name| write(&bo, name, "private"));
    fs::remove_dir_all(bo.path("f/build")).and(fs::remove_dir_all(ada.path("f/d"))).unwrap();
    ["f/old.log", "f/new.log"].iter().for_each(|name| write(&ada, name, "4"));
    settle(&[&ada, &bo]);
    assert_eq!(names(&ada), ["build/out", "new.log", "old.log"]);
    assert_holds(
        &bo,
        &[
            (".doc.swp", "private"),
            (".lofleetignore", rules),
            ("d/mine.log", "private"),
            ("old.log", "3"),
        ],
    );

    write(&bo, "f/d/build/out", "5");
    write(&ada, "f/d/build", "a file");
    sync(&ada);
    bo.run(["folder", "notes", "f"])
        .fails_with("d/build: something that is not synced is in its way");
    fs::remove_dir_all(bo.path("f/d/build")).and(fs::remove_dir_all(ada.path("f/d"))).unwrap();
    sync(&ada);

    write(&bo, "f/.lofleetignore", b"\xff\xfe*\0");
    bo.run(["folder", "notes", "f"]).fails_with(".lofleetignore: it is not UTF-8");
    write(&bo, "f/.lofleetignore", "mine.log");
    settle(&[&bo, &ada]);
    assert_holds(&ada, &[("build/out", "1"), ("new.log", "4"), ("old.log", "4")]);
    assert_eq!([&contents(&bo)["build/out"], &contents(&bo)["old.log"]], ["1", "4"]);
}

#[test]
fn a_reader_keeps_what_they_changed_and_gets_what_the_others_did() {
    let broker = Broker::start();
    let (ada, _) = in_step(&broker, &[("deleted", "1"), ("edited", "2"), ("removed", "3")]);
    let cy = User::member_of(&broker);
    cy.run(["repo", "join", &ada.run(["repo", "invite", "notes", &cy.key(), "--read-only"]).ok()])
        .ok();
    sync(&cy);
    fs::remove_file(cy.path("f/deleted")).and(fs::remove_file(ada.path("f/removed"))).unwrap();
    ["edited", "removed", "new"]
        .iter()
        .for_each(|name| write(&cy, &format!("f/{name}"), format!("my {name}")));
    assert_eq!(sync(&cy)["skipped"].as_array().unwrap().len(), 3);
    write(&ada, "f/edited", "4");
    settle(&[&ada, &cy]);
    assert_eq!(texts(&cy), ["1", "4", "my edited", "my new", "my removed"]);
    assert_eq!((texts(&ada), &*contents(&cy)["edited"]), (vec!["1".into(), "4".into()], "4"));
}

#[test]
fn a_folder_belongs_to_one_repository_and_never_holds_the_keys() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("a", "1")]);
    ada.run(["repo", "create", "other"]).ok();
    ada.run(["folder", "other", "f"]).fails_with("another repository");
    ada.run(["folder", "notes", "home/folders"]).fails_with("holds your key");
    ada.run(["folder", "notes", "f/a"]).fails_with("cannot use");
    write(&bo, "f/home/key", "theirs");
    sync(&bo);
    let key = ada.key();
    ada.run(["folder", "notes", "."]).fails_with("Skipped home: it is the home folder");
    assert_eq!((ada.key(), names(&bo)), (key, ["a", "home/key"].map(String::from).into()));
    assert_eq!(json(&ada, &["status", "notes"])[0]["folders"].as_array().unwrap().len(), 2);
}
