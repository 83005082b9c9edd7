//! Brokers that are away, killed or restored, and clients that watch through it.

use std::fs;
use std::path::Path;
use std::process::Command;

use lofleet_tests::{Broker, Process, User, samples, wait_until};

use super::{get, invited, json, names, pair, put, write};

fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

fn pack_count(broker: &Broker) -> usize {
    let listed = Command::new("find").arg(broker.packs()).args(["-type", "f"]).output().unwrap();
    listed.stdout.iter().filter(|&&byte| byte == b'\n').count()
}

#[test]
fn offline_puts_are_queued_and_both_members_end_equal() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "synced", "here");
    bo.run(["sync", "notes"]).ok();
    put(&ada, "listed", "only on the broker");
    assert_eq!(names(&bo), ["listed", "synced"]);
    broker.kill();

    assert_eq!(put(&ada, "plan", "dig"), "Put 1 file (3 B): queued");
    write(&bo, "plan", "sow");
    assert_eq!(json(&bo, &["put", "notes", "plan"])["queued"], true);
    assert_eq!(json(&ada, &["repo", "list"])[0]["queued"], 1);
    assert_eq!((get(&ada, "plan"), get(&bo, "synced")), (b"dig".into(), b"here".into()));
    bo.run(["get", "notes", "listed"]).fails_with("cannot reach the broker");
    assert!(!bo.path("listed").exists());
    ada.run(["sync", "notes"]).fails_with("cannot reach the broker");

    broker.restart();
    for user in [&ada, &bo] {
        let synced = json(user, &["sync", "notes"]);
        assert_eq!((&synced["sent"], &synced["queued"]), (&1.into(), &0.into()));
    }
    assert_eq!((get(&ada, "plan"), get(&bo, "plan")), (b"sow".into(), b"sow".into()));
}

#[test]
fn a_repository_made_before_any_login_goes_to_the_first_broker() {
    let (broker, ada) = (Broker::start(), User::new());
    assert_eq!(ada.run(["repo", "create", "notes"]).ok(), "Made notes: queued");
    put(&ada, "plan", "dig");
    ada.run(["login", &broker.admin(["invite", "ada"]).ok()]).ok();
    assert_eq!(get(&invited(&broker, &ada), "plan"), b"dig");
}

#[test]
fn a_watch_prints_each_new_file_once_across_a_restart() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let watch = Process::spawn(&mut bo.command(["watch", "notes"]));
    let shown = |text: &str| wait_until(text, || watch.log().contains(text));
    shown("watching");
    put(&ada, "first-file", "1");
    shown("first-file");
    broker.kill();
    put(&bo, "queued-file", "2");
    shown("queued-file");
    broker.restart();
    put(&ada, "last-file", "3");
    shown("last-file");
    wait_until("the watch sends the queue", || names(&ada).len() == 3);
    assert_eq!(watch.log().matches("-file").count(), 3, "{}", watch.log());
}

#[test]
fn a_put_resumes_when_the_broker_is_killed_during_it() {
    let mut broker = Broker::start();
    let ((ada, bo), content) = (pair(&broker), samples::bytes(80_000_000));
    write(&ada, "large", &content);
    let before = pack_count(&broker);
    let mut put = Process::spawn(&mut ada.command(["put", "notes", "large", "--log", "debug"]));
    wait_until("the upload starts", || pack_count(&broker) > before);
    broker.restart();
    assert!(put.wait().success());
    assert!(put.log().contains("trying again") && put.log().contains("on the broker"));
    assert!(get(&bo, "large") == content);
}

#[test]
fn any_member_refills_a_broker_that_was_restored_from_an_old_backup() {
    let mut broker = Broker::start();
    let ((ada, bo), content) = (pair(&broker), samples::bytes(2_000_000));
    let cy = invited(&broker, &ada);
    broker.kill();
    copy(&broker.data(), &ada.path("backup"));
    broker.restart();
    put(&ada, "lost", &content);
    bo.run(["sync", "notes"]).ok();

    broker.kill();
    fs::remove_dir_all(broker.data()).unwrap();
    copy(&ada.path("backup"), &broker.data());
    broker.restart();
    // The log is now as long as before, with another event at its end.
    put(&cy, "later", "new");
    assert_eq!(names(&cy), ["later"]);
    assert_eq!(json(&bo, &["sync", "notes"])["sent"], 1);
    assert!(get(&cy, "lost") == content);
    assert_eq!(json(&ada, &["sync", "notes"])["sent"], 0);
    assert_eq!(names(&ada), ["later", "lost"]);
}
