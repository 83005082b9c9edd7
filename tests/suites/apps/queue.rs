//! A file that cannot be sent holds up nothing else, is named, and can be cancelled.

use std::fs;
use std::time::{Duration, Instant};

use lofleet_tests::{Broker, Process, User, samples, wait_until};
use rustix::process::Signal;
use serde_json::json;

use super::{Line, assert_holds, sync, wait_for_line};
use crate::notes::{get, invited, json, names, pair, put, write};

fn with_quota(quota: &str) -> (Broker, User, User) {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    broker.admin(["quota", "member", &bo.key(), quota]).ok();
    (broker, ada, bo)
}

/// The name and the cause of each.
fn held(user: &User) -> Vec<String> {
    let status = json(user, &["status", "notes"]);
    let line = |it: &serde_json::Value| {
        format!("{}: {}", it["name"].as_str().unwrap(), it["cause"].as_str().unwrap())
    };
    status[0]["held"].as_array().unwrap().iter().map(line).collect()
}

fn has_my_changes(user: &User) -> bool {
    json(user, &["status", "notes"])[0]["communities"][0]["hasMyChanges"] == true
}

/// As a rebuilt home may have.
fn lose_largest_block(user: &User) {
    let sql = "DELETE FROM blocks WHERE length(bytes) = (SELECT max(length(bytes)) FROM blocks)";
    assert!(crate::notes::replica(user).execute(sql, []).unwrap() > 0);
}

fn replica_bytes(user: &User) -> u64 {
    fs::metadata(user.home().join("replica.db")).unwrap().len()
}

#[test]
fn a_file_over_the_quota_waits_alone_and_follows_when_there_is_room() {
    let ((broker, ada, bo), film) = (with_quota("2MiB"), samples::bytes(4_000_000));
    write(&bo, "trip/film", &film);
    write(&bo, "trip/list", "socks");
    let (line, refused) = (Line::of(&bo, &broker), || bo.run(["put", "notes", "trip"]));
    let bytes = line.bytes_of(|| refused().fails_with("trip/film: it does not fit in your quota"));
    assert!(bytes < 100_000, "{bytes} bytes were sent in vain");
    assert!(put(&bo, "later", "1").ends_with("on the broker"));
    assert!(
        bo.run(["doc", "set", "notes", "plan", "day", "Friday"]).ok().ends_with("on the broker")
    );
    assert_eq!((held(&bo), has_my_changes(&bo)), (vec!["trip/film: room".into()], false));
    bo.run(["sync", "notes"]).fails_with("1 file could not be sent");
    bo.run(["repo", "leave", "notes"]).fails_with("would be lost");

    assert_eq!((get(&ada, "trip/list"), get(&ada, "later")), ("socks".into(), "1".into()));
    assert_eq!(ada.run(["doc", "get", "notes", "plan", "day"]).ok(), "Friday");
    assert!(
        ada.run(["ls", "notes"]).ok().contains("trip/film  (its content is not on the broker yet)")
    );
    ada.run(["sync", "notes"]).fails_with("lacks the content of trip/film,");
    ada.run(["repo", "compact", "notes"]).ok();

    broker.admin(["quota", "member", &bo.key(), "10MiB"]).ok();
    bo.run(["sync", "notes"]).ok();
    assert_eq!((held(&bo), has_my_changes(&bo)), (vec![], true));
    assert!(get(&invited(&broker, &ada), "trip/film") == film);
    assert!(!ada.run(["ls", "notes"]).ok().contains("not on the broker"));
}

#[test]
fn a_file_that_passed_the_quota_and_left_the_folder_is_no_longer_waited_for() {
    let (_broker, ada, bo) = with_quota("2MiB");
    write(&bo, "f/first", "1");
    write(&bo, "f/film", samples::bytes(4_000_000));
    bo.run(["folder", "notes", "f"]).fails_with("film: it does not fit");
    bo.run(["cancel", "notes", "film"]).fails_with("move it out of there");
    fs::rename(bo.path("f"), bo.path("away")).unwrap();
    bo.run(["cancel", "notes", "film"]).fails_with("move it out of there");
    fs::rename(bo.path("away"), bo.path("f")).unwrap();
    assert_eq!(sync(&ada)["waitingFiles"], 1);
    fs::remove_file(bo.path("f/film")).unwrap();
    write(&bo, "f/note", "2");
    assert_eq!(sync(&bo)["queued"], false);
    assert_eq!((held(&bo), has_my_changes(&bo)), (vec![], true));
    assert_eq!(json(&bo, &["status", "notes"])[0]["notices"], json!([]));
    sync(&ada);
    assert_holds(&ada, &[("first", "1"), ("note", "2")]);
    ada.run(["sync", "notes"]).ok();
}

#[test]
fn a_watch_goes_on_sending_beside_a_file_that_is_held() {
    let (_broker, ada, bo) = with_quota("1MiB");
    write(&bo, "f/film", samples::bytes(3_000_000));
    let watch = Process::spawn(&mut bo.command(["folder", "notes", "f", "--watch"]));
    wait_for_line(&watch, "film: it does not fit");
    let start = Instant::now();
    write(&bo, "f/note", "1");
    wait_until("the note is sent", || names(&ada).contains(&"note".into()));
    assert!(start.elapsed() < Duration::from_secs(20), "it waited for the next look for room");
    assert_eq!(get(&ada, "note"), b"1");
}

#[test]
fn cancelling_brings_back_the_earlier_version_even_after_a_compaction() {
    let (broker, ada, bo) = with_quota("2MiB");
    put(&ada, "report", "short");
    write(&bo, "report", samples::bytes(4_000_000));
    bo.run(["put", "notes", "report"]).fails_with("lofleet cancel notes");
    ada.run(["repo", "compact", "notes"]).ok();
    bo.run(["ls", "notes"]).ok();
    bo.run(["cancel", "notes", "other"]).fails_with("no file of that name waits");
    assert!(bo.run(["cancel", "notes", "report"]).ok().ends_with("on the broker"));
    assert!(replica_bytes(&bo) < 2_000_000 && held(&bo).is_empty());

    broker.admin(["quota", "member", &bo.key(), "default"]).ok();
    let cy = invited(&broker, &ada);
    for user in [&bo, &ada, &cy] {
        user.run(["sync", "notes"]).ok();
        assert_eq!(get(user, "report"), b"short");
    }
}

#[test]
fn a_cancelled_file_is_never_sent_and_what_was_sent_of_it_is_freed() {
    let broker = Broker::start();
    let ((ada, bo), secret) = (pair(&broker), samples::bytes(24_000_000));
    let used = || {
        let usage =
            serde_json::from_str::<serde_json::Value>(&broker.admin(["usage", "--json"]).ok());
        usage.unwrap()["liveBytes"].as_u64().unwrap()
    };
    let line = Line::of(&bo, &broker);
    line.proxy.stall_after(Some(8_000_000));
    write(&bo, "up/secret", &secret);
    write(&bo, "up/open", "1");
    let mut upload = Process::spawn(&mut bo.command(["put", "notes", "up"]));
    wait_until("a part is stored", || used() > 4_000_000);
    upload.kill();
    line.proxy.stall_after(None);

    let bytes = line.bytes_of(|| bo.run(["cancel", "notes", "up/secret"]).ok());
    assert!(bytes < 8_000_000, "{bytes}");
    assert_eq!((names(&ada), get(&ada, "up/open")), (vec!["up/open".into()], "1".into()));
    assert!(used() < 100_000 && replica_bytes(&bo) < 2_000_000, "{}", used());

    bo.run(["put", "notes", "up"]).ok();
    assert!(get(&ada, "up/secret") == secret);
}

#[test]
fn a_queued_file_that_is_damaged_is_named_and_is_sent_once_it_is_put_again() {
    let mut broker = Broker::start();
    let ((ada, bo), film) = (pair(&broker), samples::bytes(6_000_000));
    broker.kill();
    put(&bo, "film", &film);
    put(&bo, "later", "1");
    lose_largest_block(&bo);
    broker.restart();

    bo.run(["sync", "notes"]).fails_with("film: its content is damaged on this device");
    assert_eq!((held(&bo), get(&ada, "later")), (vec!["film: damaged".into()], "1".into()));
    assert!(bo.run(["put", "notes", "film"]).ok().ends_with("on the broker"));
    assert!(held(&bo).is_empty() && get(&ada, "film") == film);
}

#[test]
fn a_queued_commit_that_has_lost_its_body_makes_it_again() {
    let mut broker = Broker::start();
    let ((ada, bo), long) = (pair(&broker), hex::encode(samples::bytes(50_000)));
    bo.run(["sync", "notes"]).ok();
    broker.kill();
    bo.run(["doc", "set", "notes", "plan", "long", &long]).ok();
    let replica = crate::notes::replica(&bo);
    assert!(replica.execute("DELETE FROM blocks", []).unwrap() > 0);
    drop(replica);
    broker.restart();
    put(&bo, "later", "1");
    assert_eq!(names(&ada), ["later"]);
    assert!(ada.run(["doc", "get", "notes", "plan", "long"]).ok() == long);
}

#[test]
fn a_brokers_damaged_block_is_mended_by_a_sync_or_the_same_put() {
    for mend in [&["sync", "notes"][..], &["put", "notes", "film"]] {
        let mut broker = Broker::start();
        let ((ada, bo), film) = (pair(&broker), samples::bytes(1_000_000));
        put(&bo, "film", &film);
        broker.kill();
        let shelf = broker.setup.shelf();
        let (key, size) = shelf.packs().into_iter().max_by_key(|it| it.1).unwrap();
        let mut pack = shelf.read(&key);
        pack[size as usize / 2] ^= 1;
        shelf.write(&key, &pack);
        broker.restart();
        ada.run(["sync", "notes"]).fails_with("lacks the content of film");
        bo.run(mend).ok();
        assert!(get(&ada, "film") == film);
        assert!(has_my_changes(&bo));
    }
}

#[test]
fn an_owner_whose_files_fill_the_quota_can_remove_them_and_compact() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    (0..100)
        .for_each(|n| write(&ada, &format!("pile/{n}"), samples::bytes(10 * (n + 1) * (n + 1))));
    broker.admin(["quota", "member", &ada.key(), "2MB"]).ok();
    ada.run(["put", "notes", "pile"]).fails_with("does not fit");
    assert!(ada.run(["rm", "notes", "pile"]).ok().ends_with("on the broker"));
    assert!(ada.run(["repo", "compact", "notes"]).ok().ends_with("on the broker"));
    let film = samples::bytes(1_500_000);
    assert!(put(&ada, "film", &film).ends_with("on the broker"));
    assert!(get(&bo, "film") == film);
}

#[test]
fn a_file_beyond_the_limit_is_refused_before_it_is_read() {
    let broker = Broker::start();
    let (ada, _) = pair(&broker);
    fs::File::create(ada.path("huge")).unwrap().set_len((50 << 30) + 1).unwrap();
    ada.run(["put", "notes", "huge"]).fails_with("at most 50 GiB");
    assert!(replica_bytes(&ada) < 2_000_000);
}

#[test]
fn a_put_gives_up_on_a_frozen_broker_after_30_seconds() {
    let broker = Broker::start();
    let (ada, _) = pair(&broker);
    let line = Line::of(&ada, &broker);
    write(&ada, "film", samples::bytes(24_000_000));
    line.proxy.stall_after(Some(8_000_000));
    let (before, mut put) =
        (line.proxy.bytes(), Process::spawn(&mut ada.command(["put", "notes", "film"])));
    wait_until("it is under way", || line.proxy.bytes() > before + 7_000_000);
    broker.process.signal(Signal::STOP);
    let start = Instant::now();
    line.proxy.stall_after(None);
    while put.exit_status().is_none() && start.elapsed().as_secs() < 60 {
        std::thread::sleep(Duration::from_millis(100));
    }
    assert!((25..45).contains(&start.elapsed().as_secs()), "{:?}", start.elapsed());
    assert!(put.log().contains(": queued"), "{}", put.log());
}

#[test]
fn a_link_so_slow_that_one_block_outlasts_the_timeouts_is_not_given_up() {
    let broker = Broker::start();
    let ((ada, bo), content) = (pair(&broker), samples::bytes(120_000));
    put(&ada, "down", &content);
    let lines = [&ada, &bo].map(|user| Line::of(user, &broker));
    lines.iter().for_each(|line| line.proxy.throttle(Some(6000)));
    let (start, before) = (Instant::now(), lines[0].proxy.bytes() + lines[1].proxy.bytes());
    std::thread::scope(|scope| {
        scope
            .spawn(|| assert!(put(&ada, "up", samples::bytes(120_000)).ends_with("on the broker")));
        assert!(get(&bo, "down") == content);
    });
    let bytes = lines[0].proxy.bytes() + lines[1].proxy.bytes() - before;
    assert!(start.elapsed().as_secs() >= 20 && bytes < 300_000, "{bytes} bytes");
}

#[test]
fn status_names_a_readers_edit_that_stays_in_the_folder() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "rules", "1");
    ada.run(["repo", "role", "notes", &bo.key(), "reader"]).ok();
    sync(&bo);
    assert!(has_my_changes(&bo));
    write(&bo, "f/rules", "mine");
    sync(&bo);
    assert_eq!((held(&bo), has_my_changes(&bo)), (vec!["rules: folder".into()], false));
    assert!(
        bo.run(["status"]).ok().contains("Held: rules: it differs here, and you may only read")
    );
    fs::remove_file(bo.path("f/rules")).unwrap();
    sync(&bo);
    assert_eq!((held(&bo), has_my_changes(&bo)), (vec![], true));
}

#[test]
fn a_synced_folder_reads_a_damaged_file_again() {
    let mut broker = Broker::start();
    let ((ada, bo), film) = (pair(&broker), samples::bytes(2_000_000));
    sync(&bo);
    broker.kill();
    write(&bo, "f/film", &film);
    sync(&bo);
    lose_largest_block(&bo);
    broker.restart();
    sync(&bo);
    assert!(held(&bo).is_empty() && get(&ada, "film") == film);
}

#[test]
fn a_compaction_leaves_each_file_charged_to_its_author() {
    let (broker, ada, bo) = with_quota("2MiB");
    broker.admin(["quota", "member", &ada.key(), "1MiB"]).ok();
    put(&bo, "film", samples::bytes(1_500_000));
    ada.run(["repo", "compact", "notes"]).ok();
    assert!(put(&ada, "photo", samples::bytes(500_000)).ends_with("on the broker"));
    write(&bo, "second", samples::bytes(1_500_000));
    bo.run(["put", "notes", "second"]).fails_with("does not fit");
}

#[test]
fn a_held_version_outlives_a_member_who_removes_or_replaces_it_without_having_had_it() {
    let (broker, ada, bo) = with_quota("1MiB");
    let [removed, replaced] = [(); 2].map(|()| samples::bytes(2_000_000));
    write(&bo, "f/removed", &removed);
    write(&bo, "f/replaced", &replaced);
    bo.run(["folder", "notes", "f"]).fails_with("2 files could not be sent");
    ada.run(["rm", "notes", "removed"]).ok();
    put(&ada, "replaced", "mine");
    ada.run(["repo", "compact", "notes"]).ok();
    bo.run(["folder", "notes", "f"]).fails_with("2 files could not be sent");
    assert!(fs::read(bo.path("f/removed")).unwrap() == removed);
    assert_eq!(fs::read(bo.path("f/replaced")).unwrap(), b"mine");

    broker.admin(["quota", "member", &bo.key(), "default"]).ok();
    sync(&bo);
    let all = names(&ada);
    let aside = all.iter().find(|name| !["removed", "replaced"].contains(&name.as_str())).unwrap();
    assert!(all.len() == 3 && get(&ada, "removed") == removed && get(&ada, aside) == replaced);
    assert_eq!(get(&ada, "replaced"), b"mine");
}

#[test]
fn the_last_readable_version_outlives_a_rename_of_the_held_one_and_a_compaction() {
    let (broker, ada, bo) = with_quota("1MiB");
    write(&bo, "f/draft", "readable");
    sync(&bo);
    for _ in 0..2 {
        write(&bo, "f/draft", samples::bytes(2_000_000));
        bo.run(["folder", "notes", "f"]).fails_with("could not be sent");
    }
    fs::rename(bo.path("f/draft"), bo.path("f/final")).unwrap();
    bo.run(["folder", "notes", "f"]).fails_with("final: it does not fit");
    ada.run(["repo", "compact", "notes"]).ok();
    let cy = invited(&broker, &ada);
    assert_eq!((names(&cy), held(&bo).len()), (vec!["final".into()], 1));

    bo.run(["ls", "notes"]).ok();
    let advice = bo.run(["cancel", "notes", "final"]).stderr;
    let version = advice.trim().rsplit(' ').next().unwrap();
    bo.run(["restore", "notes", "final", "--version", version]).ok();
    sync(&bo);
    assert_holds(&bo, &[("final", "readable")]);
    assert_eq!((get(&cy, "final"), held(&bo)), ("readable".into(), vec![]));
}

#[test]
fn a_compaction_keeps_the_earlier_version_for_a_broker_that_lacks_the_current_one() {
    let ((small, ada, bo), large) = (with_quota("default"), Broker::start());
    put(&ada, "report", "short");
    small.admin(["quota", "member", &ada.key(), "1MiB"]).ok();
    let earlier = json(&bo, &["log", "notes"])[0]["commit"].as_str().unwrap().to_owned();
    ada.run(["login", &large.admin(["invite", "ada"]).ok()]).ok();
    ada.run(["repo", "add-broker", "notes", &large.url()]).ok();
    put(&ada, "report", samples::bytes(2_000_000));
    assert!(!has_my_changes(&ada));
    ada.run(["repo", "compact", "notes"]).ok();
    bo.run(["get", "notes", "report", "--version", &earlier]).ok();
    assert_eq!(fs::read(bo.path("report")).unwrap(), b"short");
}
