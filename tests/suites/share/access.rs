//! Who gets in, and whom a client trusts.

use std::fs;

use lofleet_tests::{Broker, Outcome, User};

use super::{get, json, names, pair, put};

#[test]
fn a_stranger_cannot_log_in_and_an_invitation_works_once() {
    let (broker, ada, stranger) = (Broker::start(), User::new(), User::new());
    stranger.run(["login", &broker.url()]).fails_with("not a member");
    let invitation = broker.admin(["invite", "ada"]).ok();
    assert_eq!(json(&ada, &["login", &invitation])["brokerKey"], broker.key().to_string());
    stranger.run(["login", &invitation]).fails_with("access denied");
    stranger.run(["repo", "join", &invitation]).fails_with("lofleet login");
    ada.run(["login", &format!("127.0.0.1:{}", broker.port())]).ok();
}

#[test]
fn a_member_who_was_not_invited_cannot_read_even_with_anothers_link() {
    let broker = Broker::start();
    let ((ada, bo), eve) = (pair(&broker), User::member_of(&broker));
    put(&ada, "diary", "private");
    let link = ada.run(["repo", "invite", "notes", &bo.key()]).ok();
    eve.run(["repo", "join", &link]).fails_with("made for another key");
    eve.run(["get", "notes", "diary"]).fails_with("no repository named");
    eve.run(["repo", "create", "notes"]).ok();
    assert_eq!(names(&eve), [""; 0]);
    bo.run(["repo", "invite", "notes", &eve.key()]).fails_with("only an owner");
    assert_eq!(get(&bo, "diary"), b"private");
}

#[test]
fn a_link_is_no_way_into_the_community() {
    let broker = Broker::start();
    let ((ada, _), outsider) = (pair(&broker), User::new());
    put(&ada, "plan", "dig");
    let link = ada.run(["repo", "invite", "notes", &outsider.key()]).ok();
    outsider.run(["repo", "join", &link]).fails_with("not a member");
    outsider.run(["login", &broker.admin(["invite", "guest"]).ok()]).ok();
    assert_eq!(get(&outsider, "plan"), b"dig");
}

#[test]
fn another_broker_at_the_same_address_is_refused_until_its_key_is_given() {
    let ada = User::new();
    let mut broker = Broker::setup().member(ada.key()).start();
    ada.run(["login", &broker.url()]).ok();
    ada.run(["repo", "create", "notes"]).ok();
    let old_key = broker.key();
    broker.kill();
    fs::remove_dir_all(broker.data()).unwrap();
    broker.restart();
    ada.run(["sync", "notes"]).fails_with(&format!("not {old_key}"));
    ada.run(["login", &broker.url()]).fails_with("--broker-key");
    ada.run(["login", &broker.url(), "--broker-key", &broker.key().to_string()]).ok();
}

#[test]
fn an_admin_invites_with_a_login_and_a_member_cannot() {
    let (admin, guest) = (User::new(), User::new());
    let broker = Broker::setup().admin(admin.key()).start();
    admin.run(["admin", "invite", "guest"]).fails_with("lofleet login");
    admin.run(["login", &broker.url()]).ok();
    guest.run(["login", &admin.run(["admin", "invite", "guest"]).ok()]).ok();
    guest.run(["admin", "invite", "friend"]).fails_with("admin");
}

#[test]
fn tls_works_with_a_trusted_certificate_and_no_other() {
    let ada = User::new();
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (cert, key) = (ada.path("cert.pem"), ada.path("key.pem"));
    fs::write(&cert, made.cert.pem()).unwrap();
    fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    let setup = Broker::setup().member(ada.key()).args(["--tls-cert"]).args([&cert]);
    let broker = setup.args(["--tls-key"]).args([&key]).start();
    let url = format!("wss://127.0.0.1:{}", broker.port());
    ada.run(["login", &url]).fails_with("trusted TLS connection");

    let trusting = |args: &[&str]| Outcome::of(ada.command(args).env("SSL_CERT_FILE", &cert)).ok();
    trusting(&["login", &url]);
    trusting(&["repo", "create", "notes"]);
    super::write(&ada, "plan", lofleet_tests::samples::bytes(3_000_000));
    assert!(trusting(&["put", "notes", "plan"]).ends_with("on the broker"));
}
