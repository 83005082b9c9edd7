//! `lofleet folder --watch`, by itself and under a real service manager.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

use lofleet_tests::{Broker, Outcome, Process, UserManager, free_port, samples, wait_until};

use super::{Line, contents, state, sync, wait_for_file, wait_for_line};
use crate::notes::{get, json, names, pair, put, write};

#[test]
fn two_watches_follow_each_other_through_an_outage_and_then_rest() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let watches = [&ada, &bo]
        .map(|user| Process::spawn(&mut user.command(["folder", "notes", "f", "--watch"])));
    watches.iter().for_each(|watch| wait_for_line(watch, "watching"));
    ada.run(["folder", "notes", "f"]).fails_with("another command");
    write(&ada, "f/new/deep/a", "1");
    wait_for_file(&bo.path("f/new/deep/a"), Some("1"));
    write(&bo, "f/new/deep/a.tmp", "2");
    fs::rename(bo.path("f/new/deep/a.tmp"), bo.path("f/new/deep/a")).unwrap();
    wait_for_file(&ada.path("f/new/deep/a"), Some("2"));
    fs::rename(ada.path("f/new"), ada.path("f/old")).unwrap();
    wait_for_file(&bo.path("f/old/deep/a"), Some("2"));
    wait_for_file(&bo.path("f/new/deep/a"), None);
    put(&bo, "put", "3");
    let is_sent = |user| json(user, &["status"])[0]["queued"] == 0;
    for user in [&ada, &bo] {
        wait_for_file(&user.path("f/put"), Some("3"));
        wait_until("all is sent", || is_sent(user));
    }

    broker.kill();
    for (user, text) in [(&ada, "Ada's"), (&bo, "Bo's")] {
        // In one step, so that it is one commit however slow the disk is.
        write(user, "next", text);
        fs::rename(user.path("next"), user.path("f/old/deep/a")).unwrap();
        wait_until("it is queued", || json(user, &["status"])[0]["queued"] == 1);
    }
    broker.restart();
    wait_until("both have both", || {
        [&ada, &bo].iter().all(|it| names(it).len() == 3 && is_sent(it))
    });
    let copy =
        ada.path("f").join(names(&ada).into_iter().find(|name| name.contains("conflict")).unwrap());
    wait_until("the copy is written", || copy.exists());
    write(&ada, "f/last", "4");
    wait_for_file(&bo.path("f/last"), Some("4"));
    drop(watches);
    [&ada, &bo].iter().for_each(|user| assert_eq!(sync(user)["committed"]["files"], 0));
    assert_eq!((state(&ada), contents(&ada).len()), (state(&bo), 4));
}

#[test]
fn a_watch_leaves_a_file_that_was_just_written_to_its_next_round() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    write(&bo, "f/old", "22");
    write(&bo, "f/fresh", "4444");
    // A time in the future stays fresh, however long the watch takes to start.
    let (now, hour) = (SystemTime::now(), Duration::from_secs(3600));
    for (name, time) in [("f/old", now - hour), ("f/fresh", now + hour)] {
        File::open(bo.path(name)).unwrap().set_modified(time).unwrap();
    }
    let watch = Process::spawn(&mut bo.command(["folder", "notes", "f", "--watch"]));
    wait_until("all are sent", || names(&ada) == ["fresh", "old"]);
    wait_for_line(&watch, "1 file (4 B) from here");
    let log = watch.log();
    let (_, later) = log.split_once("1 file (2 B) from here").unwrap();
    assert!(later.contains("1 file (4 B) from here"), "{log}");
}

#[test]
fn a_watch_keeps_receiving_over_its_quota_and_follows_its_broker_to_another_address() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let first_line = Line::of(&bo, &broker);
    broker.admin(["quota", "member", &bo.key(), "1MiB"]).ok();
    write(&bo, "f/large", samples::bytes(3_000_000));
    let watch = Process::spawn(&mut bo.command(["folder", "notes", "f", "--watch"]));
    wait_for_line(&watch, "until an admin gives more room");
    put(&ada, "news", "1");
    wait_for_file(&bo.path("f/news"), Some("1"));

    drop(first_line);
    wait_for_line(&watch, "Reconnecting");
    broker.admin(["quota", "member", &bo.key(), "10MiB"]).ok();
    bo.run(["login", &broker.url()]).ok();
    wait_until("the file is sent", || ada.run(["get", "notes", "large"]).success);
    broker.admin(["remove", &bo.key()]).ok();
    assert!(bo.run(["status"]).ok().contains("has your changes, and refuses you: "));
}

#[test]
fn an_installed_folder_and_server_run_after_a_reboot_until_they_are_uninstalled() {
    let (Some(mut manager), broker) = (UserManager::start(), Broker::start()) else { return };
    let ((ada, bo), odd) = (pair(&broker), "a \"b\" 100%h $HOME\\ é\n;");
    let address = format!("127.0.0.1:{}", free_port());
    let commands = [["folder", "notes", odd], ["serve", "--listen", &address]];
    let run = |manager: &UserManager, args: &[&str], flag| {
        Outcome::of(manager.adopt(bo.command(args).arg(flag)))
    };
    let is_served = || std::net::TcpStream::connect(&address).is_ok();
    for turn in ["first", "second"] {
        commands.iter().for_each(|args| drop(run(&manager, args, "--install").ok()));
        put(&ada, turn, "1");
        wait_for_file(&bo.path(odd).join(turn), Some("1"));
        wait_until("it serves", is_served);
    }
    manager.reboot();
    write(&bo, &format!("{odd}/after"), "2");
    wait_until("the folder is sent", || names(&ada).len() == 3);
    wait_until("it serves again", is_served);

    commands.iter().for_each(|args| drop(run(&manager, args, "--uninstall").ok()));
    assert!(!is_served());
    bo.run(commands[0]).ok();
    run(&manager, &commands[0], "--uninstall").fails_with("no such service");
    Outcome::of(bo.command(commands[0]).arg("--install").env("HOME", bo.path("")).env("PATH", ""))
        .fails_with("systemctl");
}

/// Well under the minute after which a watch scans in any case.
const SOON: Duration = Duration::from_secs(30);

#[test]
fn a_watch_that_passes_the_limit_of_inotify_still_notices_an_edit_soon() {
    let limited = || {
        let mut command = Command::new("unshare");
        let script = "echo 10 >/proc/sys/user/max_inotify_watches && exec \"$@\"";
        command.args(["-Ur", "sh", "-c", script, "-"]);
        command
    };
    if !Outcome::of(limited().arg("true")).success {
        return lofleet_tests::skip("a limit of its own needs a user namespace");
    }
    let broker = Broker::start();
    let ((ada, bo), mut command) = (pair(&broker), limited());
    command.current_dir(ada.path("")).arg(lofleet_tests::binary());
    write(&ada, "f/first", "0");
    let watch = Process::spawn(command.args(["--home", "home", "folder", "notes", "f", "--watch"]));
    wait_for_line(&watch, "from here");
    (10..30).for_each(|n| write(&ada, &format!("f/{n}/a"), "1"));
    wait_until("all are sent", || names(&bo).len() == 21);
    wait_for_line(&watch, "Scanning every few seconds");
    let start = Instant::now();
    write(&ada, "f/29/a", "2");
    wait_until("the edit is sent", || get(&bo, "29/a") == b"2");
    assert!(start.elapsed() < SOON);
}

#[test]
fn a_reader_who_is_promoted_sends_what_was_skipped_soon() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    ada.run(["repo", "role", "notes", &bo.key(), "reader"]).ok();
    write(&bo, "f/mine", "1");
    let watch = Process::spawn(&mut bo.command(["folder", "notes", "f", "--watch"]));
    wait_for_line(&watch, "you may only read");
    let start = Instant::now();
    ada.run(["repo", "role", "notes", &bo.key(), "writer"]).ok();
    wait_until("it is sent", || names(&ada) == ["mine"]);
    assert!(start.elapsed() < SOON);
}
