//! A full disk and a wrong clock destroy nothing.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Command;

use lofleet_tests::{Broker, Disk, Outcome, User, program, samples};

use super::{assert_holds, sync};
use crate::notes::{get, invited, json, names, pair, put, write};

/// Runs a command under a clock that is off by `offset`, such as `+1d`.
fn skewed(user: &User, offset: &str, args: &[&str]) -> Outcome {
    let (plain, mut command) = (user.command(args), Command::new(program("faketime").unwrap()));
    command.args(["-f", offset]).arg(plain.get_program()).args(plain.get_args());
    command.env_clear().envs([("FAKETIME_DONT_FAKE_MONOTONIC", "1"), ("NO_FAKE_STAT", "1")]);
    Outcome::of(command.current_dir(user.path("")))
}

/// The owner of `notes`, whose home is on a small disk.
pub(super) fn on_disk(disk: &Disk, broker: &Broker) -> User {
    let user = User::new();
    fs::create_dir(disk.path().join("home")).unwrap();
    symlink(disk.path().join("home"), user.home()).unwrap();
    user.run(["login", &broker.admin(["invite", "ada"]).ok()]).ok();
    user.run(["repo", "create", "notes"]).ok();
    user
}

pub(super) fn free_mebibytes(disk: &Disk) -> u64 {
    let stat = rustix::fs::statvfs(disk.path()).unwrap();
    (stat.f_bavail * stat.f_frsize) >> 20
}

pub(super) fn fill(disk: &Disk, mebibytes_left: u64) {
    let length = (free_mebibytes(disk) - mebibytes_left) << 20;
    fs::write(disk.path().join("filler"), vec![1; length as usize]).unwrap();
}

#[test]
fn deleting_an_expired_file_needs_next_to_no_room() {
    let (Some(disk), Some(_)) = (Disk::new(120), program("faketime")) else { return };
    let broker = Broker::start();
    let ada = on_disk(&disk, &broker);
    put(&ada, "kept", "1");
    write(&ada, "film", samples::bytes(50 << 20));
    ada.run(["put", "notes", "film", "--expire", "1h"]).ok();
    fill(&disk, 4);
    let outcome = skewed(&ada, "+2h", &["repo", "list"]);
    assert!(outcome.success && outcome.stderr.is_empty(), "{outcome:?}");
    assert!(free_mebibytes(&disk) >= 50, "{}", free_mebibytes(&disk));
    assert_eq!(get(&ada, "kept"), b"1");
}

#[test]
fn a_file_too_large_for_the_homes_disk_gives_its_room_back_and_the_rest_is_synced() {
    let Some(disk) = Disk::new(64) else { return };
    let broker = Broker::start();
    let ada = on_disk(&disk, &broker);
    let (bo, before) = (invited(&broker, &ada), free_mebibytes(&disk));
    write(&ada, "f/a", samples::bytes(5 << 20));
    write(&ada, "f/film", samples::bytes(70 << 20));
    write(&ada, "f/z", "last");
    ada.run(["put", "notes", "f"]).fails_with("the home folder's disk is full");
    assert!(free_mebibytes(&disk) + 1 >= before && names(&ada).is_empty());

    write(&ada, "f/a", "first");
    ada.run(["folder", "notes", "f"]).fails_with("Cannot sync film");
    assert!(free_mebibytes(&disk) + 2 >= before);
    sync(&bo);
    assert_holds(&bo, &[("a", "first"), ("z", "last")]);
}

#[test]
fn a_home_whose_disk_is_full_says_so_and_keeps_its_queue() {
    let Some(disk) = Disk::new(32) else { return };
    let mut broker = Broker::start();
    let ada = on_disk(&disk, &broker);
    let bo = invited(&broker, &ada);
    broker.kill();
    put(&ada, "queued", "1");
    broker.restart();
    let mut filler = fs::File::create(disk.path().join("filler")).unwrap();
    for piece in [1 << 20, 4096] {
        while filler.write_all(&vec![1; piece]).and_then(|()| filler.sync_all()).is_ok() {}
    }
    drop(filler);
    ada.run(["doc", "set", "notes", "plan", "day", "Friday"])
        .fails_with("the home folder's disk is full");
    fs::remove_file(disk.path().join("filler")).unwrap();
    ada.run(["sync", "notes"]).ok();
    assert_eq!(names(&bo), ["queued"]);
}

#[test]
fn a_lifetime_counts_from_the_brokers_clock_and_the_difference_is_noted() {
    let Some(_) = program("faketime") else { return };
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    for (offset, name, note) in
        [("-1d", "one", "24 hours behind"), ("+3d", "two", "3 days ahead of")]
    {
        write(&bo, name, name);
        let outcome = skewed(&bo, offset, &["put", "notes", name, "--expire", "1h"]);
        assert_eq!(outcome.stderr.matches(note).count(), 1, "{outcome:?}");
        assert!(outcome.ok().ends_with("on the broker"));
        assert_eq!(get(&ada, name), name.as_bytes());
        assert!(skewed(&bo, offset, &["ls", "notes"]).ok().contains(name));
    }
    assert_eq!(json(&bo, &["status", "notes"])[0]["notices"], serde_json::json!([]));
}

#[test]
fn a_file_that_expired_in_the_queue_is_named() {
    let Some(_) = program("faketime") else { return };
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    bo.run(["sync", "notes"]).ok();
    broker.kill();
    write(&bo, "brief", "1");
    skewed(&bo, "-1d", &["put", "notes", "brief", "--expire", "1h"]).ok();
    broker.restart();
    write(&bo, "later", "2");
    let outcome = bo.run(["put", "notes", "later"]);
    assert!(outcome.success && outcome.stderr.contains("brief: it expired before"), "{outcome:?}");
    assert_eq!(names(&ada), ["later"]);
    bo.run(["cancel", "notes", "brief"]).ok();
    assert!(!bo.run(["status"]).ok().contains("brief"));
}

#[test]
fn a_clock_that_is_ahead_for_a_while_loses_neither_the_queue_nor_others_files() {
    let Some(_) = program("faketime") else { return };
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&bo, "theirs", "1");
    bo.run(["put", "notes", "theirs", "--expire", "7d"]).ok();
    skewed(&ada, "+365d", &["repo", "compact", "notes"]).ok();
    ada.run(["sync", "notes"]).ok();
    broker.kill();
    assert_eq!(skewed(&ada, "+365d", &["ls", "notes"]).ok(), "");
    skewed(&ada, "+365d", &["repo", "compact", "notes", "--offline"]).ok();
    write(&bo, "queued", "2");
    bo.run(["put", "notes", "queued", "--expire", "7d"]).ok();
    skewed(&bo, "+365d", &["ls", "notes"]).ok();
    broker.restart();
    put(&bo, "later", "3");
    ada.run(["sync", "notes"]).ok();
    let cy = invited(&broker, &ada);
    cy.run(["sync", "notes"]).ok();
    broker.kill();
    for user in [&ada, &cy] {
        assert_eq!(["theirs", "queued", "later"].map(|name| get(user, name)), [b"1", b"2", b"3"]);
    }
}

#[test]
fn how_long_ago_counts_from_the_brokers_clock() {
    let Some(_) = program("faketime") else { return };
    let broker = Broker::start();
    let (ada, _) = pair(&broker);
    put(&ada, "plan", "1");
    skewed(&ada, "+1d", &["restore", "notes", "plan", "--time", "1h"]).fails_with("no plan then");
}
