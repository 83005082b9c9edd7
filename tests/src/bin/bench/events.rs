//! Rows `publish`, `publish-fleet`, `fanout` and `latency`.

use std::io::Write;
use std::slice;

use ed25519_zebra::{Signature, VerificationKey};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use lofleet_tests::{Broker, BrokerSetup, ObjectStore, Postgres};
use lofleet_wire::Cursor;
use serde_json::json;

use crate::community::{Chain, Community, acknowledgement, receive};
use crate::nats::{self, Nats};
use crate::row::{Row, alternate, median, micros, per_second};

const PUBLISHED: usize = 60_000;
const VERIFIED: usize = 10_000;
const SUBSCRIBERS: usize = 100;
/// Their bytes stay below what NATS queues for one subscriber before it drops them.
const FANNED_OUT: usize = 20_000;
const ONE_BY_ONE: usize = 1000;

/// Signatures a second on one core, with the key and the messages made ready beforehand.
async fn verify_one_by_one(count: usize) -> f64 {
    let mut chain = Chain::new();
    let (events, key) =
        (chain.extend(count), VerificationKey::try_from(chain.topic.public().0).unwrap());
    let signed: Vec<_> = events.iter().map(|event| event.signed()).collect();
    let verify = async {
        for (message, sig) in &signed {
            key.verify(&Signature::from_bytes(&sig.0), message).unwrap();
        }
    };
    per_second(count, verify).await
}

async fn publish_on(name: &str, setup: BrokerSetup) -> Row {
    let community = Community::start(setup);
    let ours = async || {
        let mut chain = Chain::new();
        let events = chain.extend(PUBLISHED);
        let (requests, mut socket) = (community.publishing(&events), community.socket().await);
        let rate = per_second(PUBLISHED, requests.send(&mut socket)).await;
        let head = events.iter().fold(Cursor::START, |at, event| at.after(&event.id()));
        assert_eq!(community.session().await.follow(chain.topic.public(), head).await, Ok(head));
        rate
    };
    let rates = alternate(ours, async || verify_one_by_one(VERIFIED).await).await;
    let writes = community.broker.metric(r#"lofleet_s3_requests_total{action="write""#);
    assert!(writes <= 1.0, "events cost S3 requests, beyond the marker's");
    Row::rate(name, "events/s", rates)
}

pub(crate) async fn publish() -> Row {
    publish_on("publish", Broker::setup()).await
}

pub(crate) async fn publish_fleet() -> Option<Row> {
    let (postgres, minio) = (Postgres::start()?, ObjectStore::minio()?);
    let setup = Broker::setup().database(postgres.database()).s3(&minio, &minio.bucket());
    Some(publish_on("publish-fleet", setup).await)
}

pub(crate) async fn fanout() -> Option<Row> {
    let (nats, community) = (Nats::start(false)?, Community::start(Broker::setup()));
    let ours = async || {
        let mut chain = Chain::new();
        let (events, topic) = (chain.extend(FANNED_OUT), chain.topic.public());
        let (requests, mut publisher) = (community.publishing(&events), community.socket().await);
        let mut readers = join_all((0..SUBSCRIBERS).map(|_| community.subscriber(topic))).await;
        let reading: FuturesUnordered<_> =
            readers.iter_mut().map(|r| receive(r, &events)).collect();
        let work = async { tokio::join!(requests.send(&mut publisher), reading.count()) };
        per_second(FANNED_OUT * SUBSCRIBERS, work).await
    };
    let peer = async || {
        let events = Chain::new().extend(FANNED_OUT);
        let (requests, mut publisher) =
            (nats::publishing("t", &events), nats.client("inbox").await);
        let mut readers = join_all((0..SUBSCRIBERS).map(|_| nats.client("t"))).await;
        let reading: FuturesUnordered<_> = readers.iter_mut().map(|r| r.receive(&events)).collect();
        let sending = publisher.socket.send(requests.slice(0..FANNED_OUT));
        per_second(FANNED_OUT * SUBSCRIBERS, async { tokio::join!(sending, reading.count()) }).await
    };
    Some(Row::rate("fanout", "deliveries/s", alternate(ours, peer).await))
}

/// The median of appending 4 KiB and flushing it, where the brokers keep their data.
async fn flush_micros() -> f64 {
    let (mut file, mut times) = (tempfile::tempfile().unwrap(), Vec::new());
    for _ in 0..ONE_BY_ONE / 4 {
        times.push(
            micros(async { file.write_all(&[7; 4096]).and(file.sync_data()).unwrap() }).await,
        );
    }
    median(times)
}

pub(crate) async fn latency() -> Option<Row> {
    let (nats, community) = (Nats::start(true)?, Community::start(Broker::setup()));
    let ours = async || {
        let (mut chain, mut times) = (Chain::new(), Vec::new());
        let (events, mut reader) =
            (chain.extend(ONE_BY_ONE), community.subscriber(chain.topic.public()).await);
        let (requests, mut publisher) = (community.publishing(&events), community.socket().await);
        for (index, event) in events.iter().enumerate() {
            let trip = async {
                publisher.send(requests.slice(index..index + 1)).await;
                receive(&mut reader, slice::from_ref(event)).await;
            };
            times.push(micros(trip).await);
            acknowledgement(&mut publisher).await;
        }
        median(times)
    };
    let (mut publisher, mut reader) = (nats.client("inbox").await, nats.client("out").await);
    publisher
        .call("STREAM.CREATE.S", json!({"name": "S", "subjects": ["t"], "storage": "file"}))
        .await;
    let consumer =
        json!({"stream_name": "S", "config": {"deliver_subject": "out", "ack_policy": "none"}});
    publisher.call("CONSUMER.CREATE.S", consumer).await;
    let peer = async || {
        let (events, mut times) = (Chain::new().extend(ONE_BY_ONE), Vec::new());
        let requests = nats::publishing("t inbox", &events);
        for (index, event) in events.iter().enumerate() {
            let trip = async {
                publisher.socket.send(requests.slice(index..index + 1)).await;
                reader.receive(slice::from_ref(event)).await;
            };
            times.push(micros(trip).await);
            publisher.acknowledgement().await;
        }
        median(times) + flush_micros().await + 1e6 / verify_one_by_one(ONE_BY_ONE).await
    };
    Some(Row::cost("latency", "µs", alternate(ours, peer).await))
}
