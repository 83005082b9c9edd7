//! Nodes find each other on a relay, and fall back to the origin.

use std::fs;

use iroh::endpoint::presets::Minimal;
use iroh::{Endpoint, EndpointAddr, EndpointId, RelayMode};
use lofleet_tests::{Process, Proxy, User, free_port, wait_until};
use serde_json::Value;

use super::peers::{Origin, Place, Relay, ask, get};
use super::publisher::{DATA_BYTES, MANIFEST, Publisher, assert_same, data_hash};
use super::{in_swarm, json_of, nostr_key, put_random, run, seeding, wait_for_seeds, web_url};

/// Whether any bytes came from the swarm, and from origins.
fn sources(report: &Value) -> [bool; 2] {
    ["fromSwarm", "fromOrigin"].map(|field| report[field].as_u64().unwrap() > 0)
}

#[test]
fn a_second_node_downloads_from_the_first_and_from_the_origin_when_that_is_all() {
    let (publisher, [first, second, third]) = (Publisher::new(), [(); 3].map(|()| User::new()));
    let Some(mut relay) = Relay::start(Place::Loopback) else { return };
    let Some(mut origin) = Origin::start(Place::Loopback, &publisher.user.path("1")) else {
        return;
    };
    let flags = format!("--key-file key --product app --mirror {}/{{name}}", origin.url);
    let folder = publisher.release_as("1", 1, &flags);
    run(&publisher.user, &format!("release publish 1 --nostr-relay {}", relay.url)).ok();
    let fetch = format!("release fetch {} got {}", publisher.channel, in_swarm(&relay));
    let seed = format!("{fetch} --seed-listen 127.0.0.1:{}", free_port());
    let mut seed = Process::spawn(&mut first.command(seed.split(' ')));
    wait_for_seeds(&relay, &data_hash(&folder), 1);

    origin.process.kill();
    let guarded = fetch.replace("--fetch-allow 127.0.0.1", "");
    run(&second, &guarded).fails_with("not within --fetch-allow");
    assert_eq!(sources(&json_of(&second, &fetch)), [true, false]);
    assert_same(&second.path("got"), &folder);

    // First the seed is gone and its advert is not, and then the relay is gone too.
    let origin = Origin::start(Place::Loopback, &folder).unwrap();
    let fetch = format!("{fetch} --url {}", origin.url);
    for stopped in [&mut seed, &mut relay.process] {
        stopped.kill();
        assert_eq!(sources(&json_of(&third, &fetch)), [false, true]);
        assert_same(&third.path("got"), &folder);
        fs::remove_dir_all(third.path("got")).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_download_resumes_from_the_origin_or_from_a_seed() {
    let publisher = Publisher::new();
    let (folder, channel) = (publisher.release(1), &publisher.channel);
    let Some(origin) = Origin::start(Place::Loopback, &folder) else { return };
    let Some(relay) = Relay::start(Place::Loopback) else { return };
    let _broker = seeding(&relay, &format!("--follow-release {channel}@{}", origin.url)).start();
    wait_for_seeds(&relay, &data_hash(&folder), 1);

    for (flags, source) in [(String::new(), "fromOrigin"), (in_swarm(&relay), "fromSwarm")] {
        let (user, proxy) = (User::new(), Proxy::to(origin.port).await);
        let fetch = format!("release fetch {channel} got --url http://127.0.0.1:{}", proxy.port);
        let partial = user.path("got/.lofleet-unfinished").join(data_hash(&folder));
        let had = || partial.metadata().map_or(0, |about| about.len());
        proxy.stall_after(Some(4_000_000));
        let mut interrupted = Process::spawn(&mut user.command(fetch.split(' ')));
        wait_until("half has come", || had() > 3_000_000);
        interrupted.kill();
        assert!(!user.path("got/data").exists() && !user.path("got").join(MANIFEST).exists());

        proxy.stall_after(None);
        let (lacking, report) =
            (DATA_BYTES as u64 - had(), json_of(&user, &format!("{fetch} {flags}")));
        assert_eq!(report[source], lacking, "{report}");
        assert_same(&user.path("got"), &folder);
    }
}

#[test]
fn brokers_follow_a_channel_and_serve_it_when_its_server_is_gone() {
    let Some(relay) = Relay::start(Place::Loopback) else { return };
    let (publisher, user) = (Publisher::new(), User::new());
    let (channel, uploader) = (&publisher.channel, nostr_key(&publisher.user));
    let follow = format!("--follow-release {channel}");
    let mut home = seeding(&relay, &format!("{follow} --blossom-uploader {uploader}")).start();
    let mut mirror = seeding(&relay, &format!("{follow} --follow-interval 1s")).start();
    let [old, new] = [1, 2].map(|version| publisher.release(version));
    let lasting = format!("{}/v0/releases/{channel}", web_url(&mirror));
    assert_eq!(get(&lasting).status, 404);
    for (name, folder) in [("1", &old), ("2", &new)] {
        let line = format!(
            "release publish {name} --server {} --nostr-relay {}",
            web_url(&home),
            relay.url
        );
        assert!(run(&publisher.user, &line).ok().ends_with(channel));
        let manifest = fs::read(folder.join(MANIFEST)).unwrap();
        wait_until("the mirror has it", || get(&lasting).body == manifest);
    }

    // Adverts go out after a pause, and the dead seed's must be among those that a fetch finds.
    wait_for_seeds(&relay, &data_hash(&new), 2);
    home.kill();
    mirror.restart();
    ask("POST", &lasting, &[], &fs::read(old.join(MANIFEST)).unwrap()).is_refusal(422, "older");
    let report = json_of(&user, &format!("release fetch {channel} got --url {}", web_url(&mirror)));
    assert_eq!(sources(&report), [false, true]);
    wait_for_seeds(&relay, &data_hash(&new), 2);
    let report = json_of(&user, &format!("release fetch {channel} again {}", in_swarm(&relay)));
    assert_eq!(sources(&report), [true, false]);
    ["got", "again"].iter().for_each(|name| assert_same(&user.path(name), &new));
    assert!(mirror.metric("lofleet_public_served_bytes_total{way=\"swarm\"") >= DATA_BYTES as f64);
}

#[test]
fn adverts_return_to_a_relay_that_forgot_them_and_leave_with_their_blobs() {
    let (port, user) = (free_port(), User::new());
    let Some(mut relay) = Relay::on_port(Place::Loopback, port) else { return };
    let broker = seeding(&relay, &format!("--blossom-uploader {}", nostr_key(&user))).start();
    let (hash, _) = put_random(&user, &broker, 100);
    wait_for_seeds(&relay, &hash, 1);
    relay.process.kill();
    wait_until("the broker notices", || broker.metric("lofleet_nostr_relay_up") == 0.0);
    let relay = Relay::on_port(Place::Loopback, port).unwrap();
    wait_for_seeds(&relay, &hash, 1);
    run(&user, &format!("blob remove {}/{hash}", web_url(&broker))).ok();
    wait_for_seeds(&relay, &hash, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unmodified_iroh_client_reads_from_a_seed() {
    let (Some(relay), user) = (Relay::start(Place::Loopback), User::new()) else { return };
    let broker = seeding(&relay, &format!("--blossom-uploader {}", nostr_key(&user))).start();
    let blobs = [1, 16_385, 1 << 20, 3_500_000].map(|size| put_random(&user, &broker, size));
    wait_for_seeds(&relay, &blobs[0].0, 1);
    let address =
        run(&user, &format!("blob seeds {} --nostr-relay {}", blobs[0].0, relay.url)).ok();
    let key = EndpointId::from_bytes(&broker.secret().seed_keypair().public().0).unwrap();
    let seed = EndpointAddr::new(key).with_ip_addr(address.parse().unwrap());
    let builder = Endpoint::builder(Minimal).relay_mode(RelayMode::Disabled).clear_address_lookup();
    let endpoint = builder.clear_ip_transports().bind_addr("127.0.0.1:0").unwrap().bind().await;
    let endpoint = endpoint.unwrap();
    let connection = endpoint.connect(seed, iroh_blobs::ALPN).await.unwrap();
    let read = |bytes: &[u8]| {
        iroh_blobs::get::request::get_blob(connection.clone(), iroh_blobs::Hash::new(bytes)).bytes()
    };
    for (_, bytes) in &blobs {
        assert!(read(bytes).await.unwrap() == *bytes);
    }
    assert!(read(b"not there").await.is_err());
}
