//! Public blobs in the store: quotas, retention, pins, replicas and backups.

use std::fs;

use lofleet_tests::{Broker, COLLECT_AT_ONCE, User, samples, wait_until};
use tempfile::TempDir;

use super::peers::{Place, Relay, get};
use super::publisher::{Publisher, data_hash};
use super::{nostr_key, put_random, run, seeding, wait_for_seeds, web_url, with_flags};

fn holders(broker: &Broker, blob: &str) -> Option<String> {
    let list = broker.admin(["blob", "list"]).ok();
    Some(
        list.lines()
            .find(|line| line.starts_with(blob))?
            .rsplit("  ")
            .find(|it| !it.contains(':'))?
            .to_owned(),
    )
}

#[test]
fn uploads_count_against_the_quota_until_they_are_deleted() {
    let user = User::new();
    let flags = format!("--blossom-uploader {} --public-quota 5MB", nostr_key(&user));
    let broker = with_flags(&flags).args(COLLECT_AT_ONCE).start();
    let (url, (first, _)) = (web_url(&broker), put_random(&user, &broker, 3_000_000));
    let put = format!("blob put file --server {url}");
    run(&user, &put).ok();
    fs::write(user.path("file"), samples::bytes(3_000_000)).unwrap();
    run(&user, &put).fails_with("quota");

    run(&user, &format!("blob remove {first} --server {url}")).ok();
    wait_until("there is room", || run(&user, &put).success);
    broker.admin(["scrub"]).ok();
}

#[test]
fn a_pin_and_the_newest_release_outlast_the_retention() {
    let Some(relay) = Relay::start(Place::Loopback) else { return };
    let publisher = Publisher::new();
    let Publisher { user, channel } = &publisher;
    let home = seeding(&relay, &format!("--blossom-uploader {}", nostr_key(user))).start();
    let flags = format!("--follow-release {channel} --follow-interval 1s --public-retention 1s");
    let mirror = seeding(&relay, &flags).args(COLLECT_AT_ONCE).start();
    let (pinned, bytes) = put_random(user, &home, 2_500_000);
    wait_for_seeds(&relay, &pinned, 1);
    get(&format!("{}/{pinned}", web_url(&mirror))).is_refusal(404, "no blob");
    mirror.admin(["blob", "pin", &pinned]).ok();

    let [old, new] = [1, 2].map(|version| {
        let folder = publisher.release(version);
        let places = format!("--server {} --nostr-relay {}", web_url(&home), relay.url);
        run(user, &format!("release publish {} {places}", folder.display())).ok();
        let hash = data_hash(&folder);
        wait_until("the mirror has it", || holders(&mirror, &hash).as_deref() == Some("release"));
        hash
    });
    wait_until("the old release goes", || holders(&mirror, &old).is_none());
    assert_eq!(holders(&mirror, &new).unwrap(), "release");
    assert!(get(&format!("{}/{pinned}", web_url(&mirror))).body == bytes);

    mirror.admin(["blob", "unpin", &pinned]).ok();
    home.admin(["blob", "remove", &pinned]).ok();
    assert_eq!([&home, &mirror].map(|it| holders(it, &pinned)), [None, None]);
    wait_for_seeds(&relay, &pinned, 0);
}

#[test]
fn blobs_survive_a_kill_and_come_back_from_a_backup() {
    let (user, folder) = (User::new(), TempDir::new().unwrap());
    let mut broker = with_flags(&format!("--blossom-uploader {}", nostr_key(&user))).start();
    let blobs = [0, 1, 2_500_000].map(|size| put_random(&user, &broker, size));
    let has_all = |broker: &Broker| {
        for (hash, bytes) in &blobs {
            let answer = get(&format!("{}/{hash}", web_url(broker)));
            assert!(answer.status == 200 && answer.body == *bytes);
        }
    };
    broker.restart();
    has_all(&broker);
    if broker.setup.database_url().is_some() {
        has_all(&broker.setup.replica().start());
    }

    let archive = folder.path().to_str().unwrap();
    broker.admin(["backup", archive]).ok();
    let (kit, data) = (broker.admin(["recovery-kit"]).ok(), broker.data());
    let setup = broker.into_setup().secret(&kit).data_at(data.with_file_name("restored")).backend();
    setup.run_admin(["restore", archive]).ok();
    has_all(&setup.start());
}
