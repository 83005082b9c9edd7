//! `rm`, `log`, older versions and `status`.

use std::fs;

use lofleet_tests::{Broker, User, samples, wait_until};
use serde_json::Value;

use super::contents_at;
use crate::notes::{get, json, names, pair, put, write};

#[test]
fn every_version_can_be_got_until_a_compaction_and_so_can_a_removed_folder() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    for text in ["one", "two"] {
        ["d/a", "d/sub/b"].iter().for_each(|name| write(&ada, name, text));
        ada.run(["put", "notes", "d"]).ok();
    }
    put(&bo, "kept", "three");
    assert_eq!(bo.run(["rm", "notes", "d"]).ok(), "Removed 2 files (6 B): on the broker");
    assert_eq!(names(&ada), ["kept"]);
    ada.run(["rm", "notes", "d"]).fails_with("nothing named d");

    let log = ada.run(["log", "notes", "d/a"]).ok();
    let lines = Vec::from_iter(log.lines().map(|line| Vec::from_iter(line.split_whitespace())));
    assert_eq!(
        Vec::from_iter(lines.iter().map(|it| (it[1], it[2]))),
        [(&bo.key()[..8], "removed"), ("you", "3"), ("you", "3")]
    );
    bo.run(["get", "notes", "d/a", "--version", &lines[2][0].to_uppercase()]).ok();
    assert_eq!(fs::read(bo.path("a")).unwrap(), b"one");
    bo.run(["get", "notes", "d", "--version", lines[1][0]]).ok();
    assert_eq!(contents_at(&bo.path("d")), contents_at(&ada.path("d")));
    bo.run(["get", "notes", "d", "--version", lines[0][0]]).fails_with("the version before");
    bo.run(["log", "notes", "never"]).fails_with("nothing named never");

    ada.run(["repo", "compact", "notes"]).ok();
    assert_eq!((json(&bo, &["log", "notes"]).as_array().unwrap().len(), names(&bo).len()), (1, 1));
    bo.run(["get", "notes", "d", "--version", lines[1][0]]).fails_with("there is no version");
}

#[test]
fn status_names_what_is_queued_and_a_removal_spares_what_it_had_not_seen() {
    let mut broker = Broker::start();
    let (ada, bo) = pair(&broker);
    put(&ada, "plan", "old");
    names(&bo);
    put(&ada, "plan", "new");
    broker.kill();
    bo.run(["rm", "notes", "plan"]).ok();
    put(&bo, "list\x1b", "1");
    bo.run(["doc", "set", "notes", "minutes", "a", "b"]).ok();
    let expected = format!(
        "notes (writer): 3 commits queued\n    removed   plan\n    file      list\\u{{1b}}\n    document  minutes\n  \
         Broker {} has not confirmed your changes, and cannot be reached",
        broker.url()
    );
    assert_eq!(bo.run(["status"]).ok(), expected);
    broker.restart();
    assert!(bo.run(["status"]).ok().ends_with("has not confirmed your changes"));
    assert_eq!(get(&bo, "plan"), b"new");
    let expected =
        format!("notes (writer): nothing is queued\n  Broker {} has your changes", broker.url());
    assert_eq!(bo.run(["status", "notes"]).ok(), expected);
}

#[test]
fn status_says_whether_a_federated_community_has_my_changes() {
    let [home, mut other] = [(); 2].map(|()| Broker::setup().listening().start());
    let ada = User::member_of(&home);
    ada.run(["repo", "create", "notes"]).ok();
    let token = ada.run(["repo", "token", "notes"]).ok().parse().unwrap();
    other.host(&token, &[]);
    home.host(&token, &["--peer", &other.peer_address()]);
    let key = other.key().to_string();
    let peer = || {
        let peer = json(&ada, &["status"])[0]["communities"][1].take();
        (peer["key"] == key)
            .then(|| ["reachable", "hasMyChanges"].map(|field| peer[field] == Value::Bool(true)))
    };
    put(&ada, "first", "1");
    wait_until("the peer has it", || peer() == Some([true, true]));

    other.process.signal(rustix::process::Signal::STOP);
    put(&ada, "second", "2");
    assert_eq!(peer(), Some([true, false]));
    other.process.signal(rustix::process::Signal::CONT);
    wait_until("the peer has that too", || peer() == Some([true, true]));
    other.kill();
    wait_until("the link is lost", || peer() == Some([false, true]));
    put(&ada, "third", "3");
    assert!(
        ada.run(["status"]).ok().ends_with("has not confirmed your changes, and is not linked")
    );
}

#[test]
fn blocks_that_no_commit_took_up_go_after_two_sweeps_and_no_others_do() {
    let mut broker = Broker::start();
    let ((ada, _), kept) = (pair(&broker), samples::bytes(2_000_000));
    broker.kill();
    put(&ada, "queued", &kept);
    let db = crate::notes::replica(&ada);
    let count =
        || db.query_one("SELECT count(*) FROM blocks", [], |row| row.get::<_, i64>(0)).unwrap();
    let needed = count();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = lofleet_client::Client::open(ada.home()).await.unwrap();
        let (mut writer, abandoned) =
            (client.repository("notes").await.unwrap().main().writer(), samples::bytes(20_000_000));
        writer.add_file(&abandoned[..], 20_000_000).await.unwrap();
    });
    for is_left in [true, false] {
        db.execute("UPDATE sweep SET time = time - 8 * 86400000", []).unwrap();
        ada.key();
        assert_eq!(count() > needed, is_left);
    }
    broker.restart();
    assert!(count() == needed && get(&crate::notes::invited(&broker, &ada), "queued") == kept);
}
