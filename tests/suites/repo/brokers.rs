//! One repository on several brokers, and several commands in one home.

use lofleet_tests::{Broker, User, samples};

use crate::notes::{get, json, names, pair, put};

#[test]
fn a_member_of_two_brokers_carries_commits_and_files_between_them_and_outlives_one() {
    let (mut first, second) = (Broker::start(), Broker::start());
    let (ada, bo) = pair(&first);
    let large = samples::bytes(2_000_000);
    put(&bo, "from-first", &large);
    ada.run(["repo", "add-broker", "notes", &second.url()]).fails_with("log in first");
    ada.run(["login", &second.admin(["invite", "ada"]).ok()]).ok();
    ada.run(["repo", "add-broker", "notes", &second.url()]).ok();

    let cy = User::member_of(&second);
    cy.run(["repo", "join", &ada.run(["repo", "invite", "notes", &cy.key()]).ok()]).ok();
    assert!(get(&cy, "from-first") == large);
    put(&cy, "from-second", "hello");
    ada.run(["ls", "notes"]).ok();
    assert_eq!(get(&bo, "from-second"), b"hello");

    first.kill();
    assert!(put(&ada, "meanwhile", "x").ends_with("on the broker"));
    first.restart();
    ada.run(["sync", "notes"]).ok();
    assert_eq!(names(&bo), ["from-first", "from-second", "meanwhile"]);
    ada.run(["repo", "remove-broker", "notes", &first.url()]).ok();
    ada.run(["repo", "remove-broker", "notes", &second.url()]).fails_with("1 to 8 brokers");
}

#[test]
fn commands_that_share_a_home_lose_nothing_around_a_revocation() {
    let broker = Broker::start();
    let (ada, bo) = pair(&broker);
    let cy = super::guest(&broker, &ada, &[]);
    std::thread::scope(|scope| {
        for number in 0..6 {
            let (ada, key) = (&ada, format!("key {number}"));
            scope.spawn(move || {
                put(ada, &key, "x");
                ada.run(["doc", "set", "notes", "plan", &key, "x"]).ok();
            });
        }
        ada.run(["repo", "revoke", "notes", &cy.key()]).ok();
    });
    assert_eq!(json(&ada, &["sync", "notes"])["queued"], 0);
    assert_eq!(
        (names(&bo).len(), json(&bo, &["doc", "get", "notes", "plan"]).as_object().unwrap().len()),
        (6, 6)
    );
}

#[test]
fn a_broker_is_retired_only_once_another_has_the_history_and_a_deletion_needs_them_all() {
    let (old, mut new) = (Broker::start(), Broker::start());
    let (ada, bo) = pair(&old);
    let large = samples::bytes(300_000);
    put(&ada, "large", &large);
    ada.run(["login", &new.admin(["invite", "ada"]).ok()]).ok();
    new.admin(["quota", "member", "ada", "100kB"]).ok();
    ada.run(["repo", "add-broker", "notes", &new.url()]).ok();
    super::offline(&mut new, || ada.run(["repo", "delete", "notes", "--yes"]))
        .fails_with("cannot reach");
    ada.run(["repo", "remove-broker", "notes", &old.url()]).fails_with("quota");
    assert!(put(&bo, "meanwhile", "x").ends_with("on the broker"));

    new.admin(["quota", "member", "ada", "default"]).ok();
    ada.run(["sync", "notes"]).ok();
    bo.run(["sync", "notes"]).fails_with("moved");
    bo.run(["login", &new.admin(["invite", "bo"]).ok()]).ok();
    assert!(get(&bo, "large") == large);
    assert_eq!(names(&ada), ["large", "meanwhile"]);
}

#[test]
fn a_member_whose_account_is_gone_can_still_leave() {
    let broker = Broker::start();
    let (_ada, bo) = pair(&broker);
    put(&bo, "mine", "kept");
    broker.admin(["remove", &bo.key()]).ok();
    bo.run(["repo", "leave", "notes"]).fails_with("access denied");
    let left = bo.run(["repo", "leave", "notes", "--discard"]);
    assert!(left.success && left.stderr.contains("listed as a member"), "{left:?}");
}
