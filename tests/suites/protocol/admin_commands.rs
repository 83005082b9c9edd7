//! An admin's commands change only what they are given, and ignore no option.

use lofleet_tests::{Broker, User, free_port, samples, wait_until};

#[test]
fn renaming_an_admin_leaves_their_role() {
    let (broker, key) = (Broker::start(), User::new().key());
    for (flags, line) in [
        (&["ada", "--admin"][..], "admin   ada"),
        (&["ida"], "admin   ida"),
        (&["ida", "--no-admin"], "member  ida"),
    ] {
        broker.admin(["add", flags[0], &key].iter().chain(&flags[1..])).ok();
        assert_eq!(broker.admin(["members"]).ok(), format!("{key}  {line}"));
    }
}

#[test]
fn adding_an_overlay_again_keeps_its_peers() {
    let broker = Broker::start();
    let (ada, key) = (User::member_of(&broker), samples::keypair().public().to_string());
    ada.run(["repo", "create", "notes"]).ok();
    let (token, peer) =
        (ada.run(["repo", "token", "notes"]).ok(), format!("{key}@127.0.0.1:{}", free_port()));
    let add = |flags: &[&str]| broker.admin(["overlay", "add", &token].iter().chain(flags)).ok();
    let is_listed = || broker.admin(["overlay", "list"]).ok().contains(&key);
    add(&["--peer", &peer]);
    wait_until("the peer is listed", is_listed);
    add(&["--relay"]);
    add(&["--relay=false"]);
    assert!((0..10).all(|_| is_listed()), "the list follows a change within moments");
    add(&["--no-peers"]);
    wait_until("the peer has gone", || !is_listed());
    ada.run(["repo", "federate", "notes", "--stop", "--peer", &peer]).fails_with("cannot be used");
}

#[test]
fn a_bucket_named_like_a_folder_gets_no_backup_on_the_disk() {
    let (broker, user) = (Broker::start(), User::new());
    let (folder, endpoint) = (user.path("backups"), format!("http://127.0.0.1:{}", free_port()));
    broker
        .admin(["backup", folder.to_str().unwrap(), "--backup-s3-endpoint", &endpoint])
        .fails_with("s3://BUCKET");
    assert!(!folder.exists());
}
