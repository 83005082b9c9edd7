//! Suite `distribution`: public data, with a real Nostr relay, registry, web server, Blossom client,
//! skopeo, FFmpeg and Chromium.

mod apply;
mod blossom;
mod films;
mod images;
pub(crate) mod peers;
pub(crate) mod publisher;
mod publishing;
mod releases;
mod seeds;
mod storage;
mod video;

use std::fs;

use lofleet_tests::{Broker, BrokerSetup, User, free_port, samples, wait_until};
use serde_json::Value;

use self::peers::Relay;

pub(crate) fn sha256(bytes: &[u8]) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, bytes))
}

/// Runs a command whose words are separated by spaces.
fn run(user: &User, line: &str) -> lofleet_tests::Outcome {
    user.run(line.split_whitespace())
}

#[track_caller]
fn json_of(user: &User, line: &str) -> Value {
    serde_json::from_str(&run(user, &format!("{line} --json")).ok()).unwrap()
}

fn nostr_key(user: &User) -> String {
    run(user, "blob key").ok()
}

fn web_url(broker: &Broker) -> String {
    format!("http://127.0.0.1:{}", broker.port())
}

fn with_flags(line: &str) -> BrokerSetup {
    Broker::setup().backend().args(line.split_whitespace())
}

/// The flags of a node that takes part in the swarm.
fn in_swarm(relay: &Relay) -> String {
    format!("--nostr-relay {} --fetch-allow 127.0.0.1", relay.url)
}

fn seeding(relay: &Relay, flags: &str) -> BrokerSetup {
    with_flags(&format!("{} --seed-listen 127.0.0.1:{} {flags}", in_swarm(relay), free_port()))
}

/// Uploads new random bytes, and gives their hash and them.
fn put_random(user: &User, broker: &Broker, length: usize) -> (String, Vec<u8>) {
    let bytes = samples::bytes(length).to_vec();
    fs::write(user.path("file"), &bytes).unwrap();
    run(user, &format!("blob put file --server {}", web_url(broker))).ok();
    (sha256(&bytes), bytes)
}

#[track_caller]
fn wait_for_seeds(relay: &Relay, blob: &str, count: usize) {
    let (user, line) = (User::new(), format!("blob seeds {blob} --nostr-relay {}", relay.url));
    wait_until("the seeds advertise", || run(&user, &line).ok().lines().count() == count);
}
