//! The commands for releases and blobs replace nothing by surprise, and report no empty success.

use std::fs;

use lofleet_tests::{Broker, User, free_port};
use serde_json::json;

use super::peers::{Place, Relay, get};
use super::publisher::{MANIFEST, Publisher, assert_same, data_hash, read_json};
use super::{in_swarm, json_of, nostr_key, put_random, run, web_url, with_flags};

fn broker_for(user: &User, flags: &str) -> Broker {
    with_flags(&format!("--blossom-uploader {} {flags}", nostr_key(user))).start()
}

#[test]
fn a_channel_that_the_broker_does_not_follow_is_refused_before_any_upload() {
    let publisher = Publisher::new();
    let (Publisher { user, channel }, reader) = (&publisher, User::new());
    let broker = broker_for(user, &format!("--follow-release {channel}"));
    let beta = publisher.release_as("beta", 1, "--key-file key --product app --channel beta");
    let publish = format!("release publish beta --server {}", web_url(&broker));
    run(user, &publish).fails_with("does not follow");
    assert_eq!(broker.admin(["blob", "list"]).ok(), "");

    let (url, channel) =
        (run(user, &format!("{publish} --force")).ok(), channel.replace("stable", "beta"));
    run(&reader, &format!("release fetch {channel} got --url {url}")).ok();
    assert_same(&reader.path("got"), &beta);
    let remove = format!("blob remove {}/{}", web_url(&broker), data_hash(&beta));
    run(user, &remove).fails_with("manifest first");
    run(user, &format!("blob remove {url}")).ok();
    run(user, &remove).ok();
}

#[test]
fn the_newest_releases_files_stay_and_an_old_ones_are_labelled_and_may_go() {
    let publisher = Publisher::new();
    let Publisher { user, channel } = &publisher;
    let broker = broker_for(user, &format!("--follow-release {channel}"));
    let server = format!("--server {}", web_url(&broker));
    let [old, new] = [1, 2].map(|version| {
        let hash = data_hash(&publisher.release(version));
        run(user, &format!("release publish {version} {server}")).ok();
        hash
    });
    let listed = run(user, &format!("blob list {server}")).ok();
    for label in ["old release app/stable 1: data", "  release app/stable 2: data", "2: manifest"] {
        assert!(listed.contains(label), "{listed}");
    }
    run(user, &format!("blob remove {new} {server}")).fails_with("data of release app/stable 2");
    broker.admin(["blob", "remove", &new]).fails_with("in use");
    run(user, &format!("blob remove {old} {server}")).ok();
    run(&User::new(), &format!("release fetch {channel} got --url {}", web_url(&broker))).ok();
}

#[test]
fn a_relay_gets_no_release_without_files_and_no_older_one() {
    let Some(relay) = Relay::start(Place::Loopback) else { return };
    let (publisher, reader) = (Publisher::new(), User::new());
    let Publisher { user, channel } = &publisher;
    let (broker, [_, new]) = (broker_for(user, ""), [1, 2].map(|it| publisher.release(it)));
    let publish =
        |rest: &str| run(user, &format!("release publish {rest} --nostr-relay {}", relay.url));
    publish("2").fails_with("no files");
    publish(&format!("2 --server {}", web_url(&broker))).ok();
    publish(&format!("1 --server {}", web_url(&broker))).fails_with("older");
    run(&reader, &format!("release fetch {channel} got {}", in_swarm(&relay))).ok();
    assert_same(&reader.path("got"), &new);
}

#[test]
fn a_fetch_replaces_no_file_of_the_users_own() {
    let (publisher, reader) = (Publisher::new(), User::new());
    let Publisher { user, channel } = &publisher;
    let (broker, folder) =
        (broker_for(user, &format!("--follow-release {channel}")), publisher.release(1));
    run(user, &format!("release publish 1 --server {}", web_url(&broker))).ok();
    let fetch = format!("release fetch {channel} . --url {}", web_url(&broker));
    fs::write(reader.path("data"), "mine").unwrap();
    (0..2).for_each(|_| run(&reader, &fetch).fails_with("data is not from an earlier release"));
    assert_eq!(fs::read(reader.path("data")).unwrap(), b"mine");
    fs::remove_file(reader.path("data")).unwrap();
    run(&reader, &fetch).ok();
    assert_same(&reader.path(""), &folder);
}

#[test]
fn another_product_is_not_applied_over_an_installation() {
    let publisher = Publisher::new();
    let (Publisher { user, channel }, first) = (&publisher, publisher.release(1));
    publisher.release_as("2", 2, "--key-file key --product other");
    run(user, &format!("release apply {channel} 1 --to opt")).ok();
    run(user, &format!("release apply {} 2 --to opt", channel.replace("/app/", "/other/")))
        .fails_with("another product");
    assert_same(&user.path("opt/current"), &first);
}

#[test]
fn signing_a_version_again_keeps_its_mirrors_and_a_key_does_not_take_the_lists_place() {
    let publisher = Publisher::new();
    let (user, mirror) = (&publisher.user, "http://127.0.0.1:1/1/{name}");
    let folder =
        publisher.release_as("1", 1, &format!("--key-file key --product app --mirror {mirror}"));
    for (version, mirrors) in [(1, json!([mirror])), (2, json!([]))] {
        run(user, &format!("release sign 1 --key-file key --product app --version {version}")).ok();
        assert_eq!(read_json(&folder.join(MANIFEST))["release"]["mirrors"], mirrors);
    }
    run(user, "release keygen new --output ./new/keys.json").fails_with("the root's own");
}

#[test]
fn a_blob_keeps_its_type_and_its_removal_says_where_it_stays() {
    let user = User::new();
    let [first, second] = [(); 2].map(|()| broker_for(&user, ""));
    let (server, (blob, _)) =
        (format!("--server {}", web_url(&first)), put_random(&user, &first, 9));
    run(&user, &format!("blob put file --type image/png {server}")).ok();
    assert_eq!(json_of(&user, &format!("blob put file {server}"))[0]["type"], "image/png");

    let url = run(&user, &format!("blob put file --server {}", web_url(&second))).ok();
    run(&user, &format!("blob remove {url} {server}")).fails_with("still serves it");
    second.admin(["blob", "pin", &blob]).ok();
    let removal = run(&user, &format!("blob remove {url}"));
    assert!(removal.success && removal.stderr.contains("for another holder"), "{removal:?}");
    assert_eq!(get(&url).status, 200);

    run(&user, &format!("blob servers --nostr-relay ws://127.0.0.1:{}", free_port()))
        .fails_with("cannot read the list");
}

#[test]
fn an_admin_sets_an_uploaders_quota() {
    let user = User::new();
    let broker = broker_for(&user, "");
    put_random(&user, &broker, 9);
    broker.admin(["quota", "member", &nostr_key(&user), "1kB"]).ok();
    fs::write(user.path("file"), [0; 2000]).unwrap();
    run(&user, &format!("blob put file --server {}", web_url(&broker))).fails_with("quota");
}
