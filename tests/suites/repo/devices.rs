//! Pairing, removing and recovering devices.

use lofleet_tests::{Broker, COLLECT_AT_ONCE, Outcome, User};

use super::thief::{Loot, Thief, assert_unforged};
use super::{copy_of, guest, members, offline};
use crate::notes::{get, json, names, pair, put, tree, write};

pub(super) const PASSWORD: &str = "correct horse";

pub(super) fn with_password(user: &User, password: &str, args: &[&str]) -> Outcome {
    write(user, "password", password);
    user.run(args.iter().chain(&["--password-file", "password"]))
}

/// Gives the recovery phrase.
pub(super) fn set_up(user: &User) -> String {
    with_password(user, PASSWORD, &["device", "setup", "--name", "laptop"]).ok()
}

pub(super) fn paired(with: &User, name: &str) -> User {
    let (device, code) = (User::new(), with.run(["device", "code"]).ok());
    // As a Windows editor saves it.
    with_password(
        &device,
        &format!("\u{feff}{PASSWORD}\r\n"),
        &["device", "pair", &code, "--name", name],
    )
    .ok();
    device
}

fn device_names(user: &User) -> Vec<String> {
    let devices = json(user, &["device", "list"]);
    devices.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().into()).collect()
}

#[test]
fn one_code_pairs_a_device_which_gets_old_and_new_repositories_and_brokers() {
    let (broker, other) = (Broker::start(), Broker::start());
    let (laptop, bo) = pair(&broker);
    put(&laptop, "old", "before pairing");
    let own_key = std::fs::read(laptop.home().join("key")).unwrap();
    laptop.run(["device", "code"]).fails_with("device setup");
    with_password(&laptop, "short", &["device", "setup"]).fails_with("at least 8");
    set_up(&laptop);
    assert!(tree(&laptop.home()).into_values().all(|content| content != Some(own_key.clone())));

    let code = laptop.run(["device", "code"]).ok();
    with_password(&User::new(), "wrong horse", &["device", "pair", &code])
        .fails_with("password is wrong");
    with_password(&bo, PASSWORD, &["device", "pair", &code]).fails_with("another user");
    let phone = paired(&laptop, "phone");
    assert_eq!(
        (phone.key(), device_names(&laptop)),
        (laptop.key(), vec!["laptop".into(), "phone".into()])
    );
    assert_eq!(get(&phone, "old"), b"before pairing");
    put(&phone, "new", "from the phone");
    assert_eq!(json(&bo, &["ls", "notes"])[0]["author"], laptop.key());
    guest(&broker, &phone, &[]);

    let invitation = other.admin(["invite", "ada"]).ok();
    phone.run(["login", &invitation]).fails_with("--password-file");
    with_password(&phone, PASSWORD, &["login", &invitation]).ok();
    phone.run(["repo", "create", "elsewhere"]).ok();
    phone.run(["doc", "set", "elsewhere", "d", "k", "v"]).ok();
    assert_eq!(laptop.run(["doc", "get", "elsewhere", "d", "k"]).ok(), "v");

    bo.run(["repo", "create", "theirs"]).ok();
    let link = bo.run(["repo", "invite", "theirs", &laptop.key()]).ok();
    bo.run(["repo", "compact", "theirs"]).ok();
    with_password(&laptop, PASSWORD, &["repo", "join", &link]).ok();
    bo.run(["repo", "compact", "theirs"]).ok();
    phone.run(["doc", "set", "theirs", "d", "k", "w"]).ok();
    assert_eq!(bo.run(["doc", "get", "theirs", "d", "k"]).ok(), "w");
}

#[tokio::test]
async fn an_owners_removed_device_reads_nothing_new_and_neither_writes_nor_destroys() {
    let broker = Broker::setup().args(COLLECT_AT_ONCE).start();
    let (laptop, bo) = pair(&broker);
    set_up(&laptop);
    let (phone, tablet) = (paired(&laptop, "phone"), paired(&laptop, "tablet"));
    put(&phone, "name-before", "content before");
    let stolen = copy_of(&phone);
    with_password(&laptop, PASSWORD, &["device", "remove", "laptop"])
        .fails_with("cannot remove itself");
    with_password(&laptop, PASSWORD, &["device", "remove", "phone"]).ok();
    phone.run(["sync", "notes"]).fails_with("access denied");
    for (user, name) in [(&laptop, "from-laptop"), (&tablet, "from-tablet"), (&bo, "from-bo")] {
        assert!(put(user, name, "content after").ends_with("on the broker"));
    }
    laptop.run(["repo", "create", "a-later-repository"]).ok();

    let thief = Thief::new(&broker, &stolen).await;
    assert!(
        thief.reads("name-before") && thief.reads("tablet") && thief.confirms("content before")
    );
    assert!(
        !thief.reads("from-")
            && !thief.reads("a-later-repository")
            && !thief.confirms("content after")
    );
    assert_eq!(thief.rampage().await, Loot::default());
    thief.slip_to(&bo).await;
    let fresh = paired(&tablet, "fresh");
    for user in [&laptop, &bo, &fresh] {
        assert_unforged(user).await;
        assert_eq!((names(user).len(), members(user).len()), (4, 2));
    }
    assert_eq!(get(&fresh, "name-before"), b"content before");
    assert_eq!(device_names(&laptop), ["fresh", "laptop", "tablet"]);
}

#[tokio::test]
async fn when_a_writer_removes_a_device_nothing_waits_for_an_owner() {
    let mut broker = Broker::start();
    let (ada, laptop) = pair(&broker);
    let cy = guest(&broker, &ada, &[]);
    set_up(&laptop);
    let phone = paired(&laptop, "phone");
    assert!(put(&phone, "name-before", "x").ends_with("on the broker"));
    let key = json(&laptop, &["device", "list"])[1]["key"].as_str().unwrap().to_owned();
    let remove = || with_password(&laptop, PASSWORD, &["device", "remove", &key]);
    offline(&mut broker, remove).fails_with("still lets the device in");
    remove().ok();

    for (user, name) in [(&laptop, "from-laptop"), (&cy, "from-cy")] {
        assert!(put(user, name, "x").ends_with("on the broker"));
    }
    assert_eq!(names(&ada), ["from-cy", "from-laptop", "name-before"]);
    let thief = Thief::new(&broker, &phone).await;
    assert!(thief.reads("name-before") && !thief.reads("from-"));
}

#[test]
fn a_recovery_phrase_brings_everything_back_and_shuts_out_the_lost_devices() {
    let broker = Broker::start();
    let (laptop, bo) = pair(&broker);
    let phrase = set_up(&laptop);
    put(&laptop, "diary", "all of it");
    assert_eq!(with_password(&laptop, PASSWORD, &["device", "phrase"]).ok(), phrase);

    let new = User::new();
    let recover = |phrase: &str| {
        write(&new, "phrase", phrase);
        let args = ["device", "recover", &broker.url(), "--phrase-file", "phrase", "--name", "new"];
        with_password(&new, "another password", &args)
    };
    recover(phrase.split_once(' ').unwrap().1).fails_with("24 words, not 23");
    recover(&phrase.to_uppercase().replace(' ', "\r\n")).ok();
    assert_eq!((new.key(), device_names(&new)), (laptop.key(), vec!["new".into()]));
    assert_eq!(get(&new, "diary"), b"all of it");
    laptop.run(["sync", "notes"]).fails_with("access denied");
    put(&new, "again", "here");
    assert_eq!(get(&bo, "again"), b"here");
    new.run(["repo", "revoke", "notes", &bo.key()]).ok();
}

#[tokio::test]
async fn two_removals_at_once_both_hold() {
    let mut broker = Broker::start();
    let (laptop, bo) = pair(&broker);
    set_up(&laptop);
    let [desk, phone, tablet] = ["desk", "phone", "tablet"].map(|name| paired(&laptop, name));
    laptop.run(["sync", "notes"]).ok();
    desk.run(["sync", "notes"]).ok();
    offline(&mut broker, || {
        for (user, lost) in [(&laptop, "phone"), (&desk, "tablet")] {
            with_password(user, PASSWORD, &["device", "remove", lost]).fails_with("still lets");
        }
    });
    for user in [&laptop, &desk] {
        user.run(["sync", "notes"]).ok();
    }
    assert!(put(&laptop, "new", "x").ends_with("on the broker"));
    assert!(put(&desk, "newer", "x").ends_with("on the broker"));
    assert_eq!((names(&bo), device_names(&desk).len()), (vec!["new".into(), "newer".into()], 2));
    for lost in [phone, tablet] {
        assert!(!Thief::new(&broker, &lost).await.reads("newer"));
    }
}
