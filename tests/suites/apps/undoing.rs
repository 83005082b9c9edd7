//! Deletions that wait for an answer, and `restore`.

use std::fs;
use std::time::Duration;

use lofleet_tests::{Broker, Process, User, wait_until};

use super::{assert_holds, contents, contents_at, in_step, latest_version, rename, settle, sync};
use super::{wait_for_file, wait_for_line};
use crate::notes::{json, names, pair, put, write};

/// Two members whose folders hold this many files in `d`.
fn with_files(broker: &Broker, count: usize) -> (User, User) {
    let (ada, bo) = pair(broker);
    (0..count).for_each(|n| write(&ada, &format!("f/d/{n}"), n.to_string()));
    [&ada, &bo].into_iter().for_each(|user| drop(sync(user)));
    (ada, bo)
}

fn delete(user: &User, numbers: std::ops::Range<usize>) {
    numbers.for_each(|n| fs::remove_file(user.path(&format!("f/d/{n}"))).unwrap());
}

#[test]
fn more_than_50_deletions_wait_while_the_rest_syncs_and_can_be_undone() {
    let broker = Broker::start();
    let (ada, bo) = with_files(&broker, 101);
    delete(&bo, 0..50);
    assert_eq!(sync(&bo)["committed"]["removed"], 50);
    fs::create_dir(ada.path("f/d/empty")).unwrap();
    settle(&[&ada, &bo]);
    fs::remove_dir_all(bo.path("f/d")).unwrap();
    write(&bo, "f/mine", "1");
    put(&ada, "theirs", "2");
    for _ in 0..2 {
        bo.run(["folder", "notes", "f"]).fails_with("deletion of 51 files waits for confirmation");
    }
    assert_holds(&bo, &[("mine", "1"), ("theirs", "2")]);
    assert!(bo.run(["status"]).ok().contains("--confirm-deletions"));

    // The other 50 stay held, though they are no longer too many.
    write(&ada, "f/d/50", "edited");
    sync(&ada);
    bo.run(["folder", "notes", "f"]).fails_with("deletion of 50 files waits");
    assert_eq!((names(&ada).len(), &*contents(&bo)["d/50"]), (54, "edited"));

    bo.run(["folder", "notes", "f", "--undo-deletions"]).ok();
    sync(&ada);
    assert_eq!((contents(&bo), contents(&bo).len()), (contents(&ada), 54));
    assert!(!bo.run(["status"]).ok().contains("waits"));
}

#[test]
fn a_confirmation_covers_what_was_asked_about_and_a_rename_needs_none() {
    let broker = Broker::start();
    let (ada, bo) = with_files(&broker, 600);
    rename(&bo, "d", "e");
    assert_eq!(
        sync(&bo)["committed"],
        serde_json::json!({"files": 0, "bytes": 0, "removed": 0, "renamed": 600})
    );
    assert_eq!(sync(&ada)["written"]["renamed"], 600);
    rename(&bo, "e", "d");
    sync(&bo);

    delete(&bo, 0..60);
    bo.run(["folder", "notes", "f"]).fails_with("60 files");
    delete(&bo, 60..130);
    let confirm = || bo.run(["folder", "notes", "f", "--confirm-deletions"]);
    confirm().fails_with("70 files");
    assert_eq!(names(&ada).len(), 540);
    confirm().ok();
    delete(&bo, 130..600);
    confirm().ok();
    sync(&ada);
    assert_holds(&ada, &[("d/", "")]);
}

#[test]
fn a_watch_adds_up_a_slow_deletion_and_takes_its_answer_from_another_command() {
    let broker = Broker::start();
    let (ada, bo) = with_files(&broker, 130);
    let start = || Process::spawn(&mut bo.command(["folder", "notes", "f", "--watch"]));
    let watch = start();
    for end in [20, 40] {
        delete(&bo, end - 20..end);
        wait_until("they are deleted", || names(&ada).len() == 130 - end);
    }
    delete(&bo, 40..60);
    wait_for_line(&watch, "deletion of 20 files waits");
    drop(watch);

    let watch = start();
    write(&bo, "f/later", "1");
    wait_until("the rest is synced", || names(&ada).contains(&"later".into()));
    wait_for_line(&watch, "deletion of 20 files waits");
    assert_eq!(names(&ada).len(), 91);
    assert_eq!(json(&bo, &["folder", "notes", "f", "--undo-deletions"])["answered"], 20);
    (40..60).for_each(|n| wait_for_file(&bo.path(&format!("f/d/{n}")), Some(&n.to_string())));
    bo.run(["folder", "notes", "f", "--confirm-deletions"]).fails_with("no deletion waits");

    fs::rename(bo.path("f/d"), bo.path("trash")).unwrap();
    wait_for_line(&watch, "deletion of 90 files waits");
    bo.run(["folder", "notes", "f", "--confirm-deletions"]).ok();
    wait_until("they are deleted", || names(&ada) == ["later"]);
}

#[test]
fn a_file_a_folder_or_everything_is_restored_for_everyone_and_so_is_the_restoring() {
    let broker = Broker::start();
    let first = [("d/a", "1"), ("d/b", "2"), ("kind", "3"), ("one", "4")];
    let (ada, bo) = in_step(&broker, &first);
    let before = latest_version(&ada);
    ["f/d/b", "f/kind"].iter().for_each(|name| fs::remove_file(ada.path(name)).unwrap());
    ["d/a", "d/c", "kind/x", "one"].iter().for_each(|it| write(&ada, &format!("f/{it}"), it));
    sync(&ada);
    let (after, later) = (latest_version(&ada), contents(&ada));

    bo.run(["get", "notes", ".", "--version", &before]).ok();
    assert_eq!(contents_at(&bo.path("notes")), contents(&bo));
    let restore = |name, version| bo.run(["restore", "notes", name, "--version", version]);
    assert_eq!(
        restore("one", &before).ok(),
        "Restored 1 file (1 B), and removed 0 later files: on the broker"
    );
    restore("d/", &before).ok();
    restore("d/c", &before).fails_with("there was no d/c then");
    sync(&ada);
    assert_holds(&ada, &[("d/a", "1"), ("d/b", "2"), ("kind/x", "kind/x"), ("one", "4")]);
    restore(".", &before).ok();
    sync(&ada);
    assert_holds(&ada, &first);
    restore("kind/x", &after).fails_with("restore kind itself");
    restore(".", &after).ok();
    sync(&bo);
    assert_eq!(contents(&bo), later);
    assert!(restore(".", &after).ok().starts_with("Restored 0 files"));
}

#[test]
fn a_time_restores_what_there_was_and_removes_nothing_whose_past_is_unknown() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    ["edited", "kept"].iter().for_each(|name| drop(put(&ada, name, "old")));
    let time = json(&ada, &["log", "notes"])[0]["time"].as_str().unwrap().to_owned();
    // The log's times are whole seconds.
    std::thread::sleep(Duration::from_secs(1));
    ["edited", "added"].iter().for_each(|name| drop(put(&ada, name, "new")));
    let restore = |user: &User, time| user.run(["restore", "notes", ".", "--time", time]);
    restore(&ada, "1h").fails_with("had no files then");
    restore(&ada, "yesterday").fails_with("expected a time");
    ada.run(["restore", "notes", "."]).fails_with("--version");

    names(&bo);
    broker.kill();
    restore(&bo, &time).fails_with("nothing was changed");
    broker.restart();
    let outcome = restore(&bo, &time);
    assert!(outcome.success && !outcome.stderr.contains("compaction"), "{outcome:?}");
    sync(&ada);
    assert_holds(&ada, &[("edited", "old"), ("kept", "old")]);

    ada.run(["repo", "compact", "notes"]).ok();
    let outcome = restore(&ada, &time);
    assert!(outcome.stderr.contains("removed before it are not back"), "{outcome:?}");
    outcome.fails_with("edited: a compaction has dropped what it was then");
    assert_eq!(names(&bo), ["edited", "kept"]);
}

#[test]
fn an_undoing_deletes_nothing_and_brings_back_the_ignore_file() {
    let broker = Broker::start();
    let (ada, bo) = with_files(&broker, 60);
    write(&bo, "f/other", "1");
    write(&bo, "f/d/.lofleetignore", "*.key");
    sync(&bo);
    let whole = contents(&bo);
    fs::remove_dir_all(bo.path("f/d")).unwrap();
    for _ in 0..2 {
        bo.run(["folder", "notes", "f"]).fails_with("60 files");
    }
    fs::remove_file(bo.path("f/other")).unwrap();
    let undo = || json(&bo, &["folder", "notes", "f", "--undo-deletions"])["committed"].clone();
    assert_eq!((&undo()["removed"], &contents(&bo)), (&0.into(), &whole));

    // Nothing is held now, and these are few.
    delete(&bo, 0..10);
    write(&bo, "f/d/id.key", "secret");
    assert_eq!(undo()["removed"], 0);
    assert_eq!((names(&ada).len(), contents(&bo).len()), (61, whole.len() + 1));
}

#[test]
fn a_file_that_was_deleted_and_added_again_outlasts_a_restore_past_a_compaction() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    ["again", "kept"].iter().for_each(|name| drop(put(&ada, name, "old")));
    let version = latest_version(&ada);
    ada.run(["rm", "notes", "again"]).ok();
    put(&ada, "again", "new");
    ada.run(["repo", "compact", "notes"]).ok();
    ada.run(["restore", "notes", ".", "--version", &version]).fails_with("again: a compaction");
    assert_eq!(names(&bo), ["again", "kept"]);
}

#[test]
fn restoring_a_folder_moves_back_what_was_moved_into_it() {
    let broker = Broker::start();
    let (ada, bo) = in_step(&broker, &[("d/a", "1"), ("o/b", "2"), ("o/c", "3"), ("o/e", "4")]);
    let version = latest_version(&ada);
    for (from, to) in [("o/b", "d/b"), ("o/c", "d/a"), ("o/e", "d/e")] {
        rename(&ada, from, to);
    }
    sync(&ada);
    [("f/d/b", "edited"), ("f/o/e", "5"), ("f/d/later", "6")]
        .iter()
        .for_each(|(name, text)| write(&ada, name, text));
    sync(&ada);
    ada.run(["restore", "notes", "d", "--version", &version]).fails_with("d/e: it was moved here");
    sync(&bo);
    assert_holds(&bo, &[("d/a", "1"), ("d/e", "4"), ("o/b", "edited"), ("o/c", "3"), ("o/e", "5")]);
}
