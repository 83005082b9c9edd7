//! Row `idle`: the whole resident memory of a server with subscribed, silent connections.

use futures::{StreamExt, stream};
use lofleet_tests::Broker;

use crate::community::{Chain, Community, receive};
use crate::nats::{self, Nats};
use crate::row::{Row, median};

const CONNECTIONS: usize = 10_000;
const TOPICS: usize = 100;
const OPENED_AT_ONCE: usize = 64;
const MIB: f64 = 1024.0 * 1024.0;

/// Each side then delivers one event to every connection, to show that all were subscribed.
async fn ours() -> f64 {
    let community = Community::start(Broker::setup());
    let events: Vec<_> = (0..TOPICS).flat_map(|_| Chain::new().extend(1)).collect();
    let opening =
        events.iter().cycle().take(CONNECTIONS).map(|event| community.subscriber(*event.topic()));
    let mut readers: Vec<_> = stream::iter(opening).buffered(OPENED_AT_ONCE).collect().await;
    let memory = community.broker.process.resident_bytes();
    community.publishing(&events).send(&mut community.socket().await).await;
    for (mut reader, event) in readers.drain(..).zip(events.chunks(1).cycle()) {
        receive(&mut reader, event).await;
    }
    memory as f64 / MIB
}

async fn peer(nats: Nats) -> f64 {
    let (events, subjects) =
        (Chain::new().extend(TOPICS), (0..TOPICS).map(|n| format!("t{n}")).collect::<Vec<_>>());
    let opening = subjects.iter().cycle().take(CONNECTIONS).map(|subject| nats.client(subject));
    let mut readers: Vec<_> = stream::iter(opening).buffered(OPENED_AT_ONCE).collect().await;
    let (memory, mut publisher) = (nats.process.resident_bytes(), nats.client("inbox").await);
    for (subject, event) in subjects.iter().zip(events.chunks(1)) {
        publisher.socket.send(nats::publishing(subject, event).slice(0..1)).await;
    }
    for (mut reader, event) in readers.drain(..).zip(events.chunks(1).cycle()) {
        reader.receive(event).await;
    }
    memory as f64 / MIB
}

pub(crate) async fn idle() -> Option<Row> {
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..3 {
        runs[1].push(peer(Nats::start(false)?).await);
        runs[0].push(ours().await);
    }
    Some(Row::cost("idle", "MiB", runs.map(median)))
}
