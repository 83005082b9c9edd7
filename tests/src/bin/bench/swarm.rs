//! Rows `swarm` and `swarm-bad-peers`: what the swarm spares an origin, and what bad peers cost.

use std::time::Duration;

use lofleet_swarm::{Config, Peer, Swarm};
use lofleet_tests::bad_peer::{self, BLOCK_BYTES, Fault};
use lofleet_tests::{Broker, Overlay, http_client, samples};
use lofleet_wire::{Block, Digest, Raw};
use tempfile::TempDir;

use crate::row::{Row, micros};

const NODES: usize = 8;
const FILE_MIB: usize = 256;
/// The average of the client's chunks.
const LEAF_BYTES: usize = 512 * 1024;
const ALLOWED_DELAY_MILLIS: f64 = 3000.0;
/// Only catches hangs.
const PATIENCE: Duration = Duration::from_secs(600);

/// Reads and checks every block over HTTP, and gives the bytes that came.
async fn download(overlay: &Overlay, broker: &Broker, file: &[Raw<Block>]) -> usize {
    let (http, token, mut bytes) = (http_client(), overlay.session(broker).await.token, 0);
    let blocks =
        format!("http://127.0.0.1:{}/v0/overlays/{}/blocks", broker.port(), overlay.token.id);
    for block in file {
        let answer = http.get(format!("{blocks}/{}", block.id())).bearer_auth(&token).send().await;
        let body = answer.unwrap().error_for_status().unwrap().bytes().await.unwrap();
        assert!(body == block.bytes());
        bytes += body.len();
    }
    bytes
}

/// The copies of a file that its origin sends. `LOFLEET_BENCH_SWARM_MIB` changes the file's size.
pub(crate) async fn copies() -> Row {
    let mebibytes =
        std::env::var("LOFLEET_BENCH_SWARM_MIB").map_or(FILE_MIB, |it| it.parse().unwrap());
    let (overlay, file) =
        (Overlay::new(), samples::tree((mebibytes << 20) / LEAF_BYTES, LEAF_BYTES));
    let size: usize = file.iter().map(|block| block.bytes().len()).sum();
    let origin = overlay.setup().peering().start();
    let mut session = overlay.session(&origin).await;
    session.put_all(&file).await.unwrap();
    let event = samples::event_with(&overlay.topic, samples::commit(&[]), &[file.last().unwrap()]);
    session.publish(&event).await.unwrap();
    origin.host(&overlay.token, &[]);

    let mut by_http = 0;
    for _ in 0..NODES {
        by_http += download(&overlay, &origin, &file).await;
    }

    let (nodes, address) =
        ([(); NODES].map(|()| overlay.setup().peering().start()), origin.peer_address());
    let (start, mut seconds) =
        (std::time::Instant::now(), tokio::time::interval(Duration::from_secs(1)));
    for node in &nodes {
        seconds.tick().await;
        node.host(&overlay.token, &["--peer", &address]);
    }
    for node in &nodes {
        while !node.has_fetched(overlay.token.id, size) {
            assert!(start.elapsed() < PATIENCE, "a node does not get the file");
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
    let [by_swarm, by_link] = ["swarm", "link"].map(|by| {
        origin.metric(&format!("lofleet_peer_served_bytes_total{{way=\"{by}\"")) / size as f64
    });
    assert!(by_swarm + by_link >= 1.0, "the origin has not counted all that it sent");
    eprintln!("  the origin sent {by_swarm:.2} copies by the swarm and {by_link:.2} by links");
    let shares = nodes
        .each_ref()
        .map(|node| node.metric(r#"lofleet_peer_fetched_bytes_total{way="swarm""#) / size as f64);
    eprintln!("  in {:.0?}, the nodes took {shares:.2?} of it from the swarm", start.elapsed());

    // A get of a missing block would start a search, so each node is checked with no other running.
    drop(origin);
    for setup in nodes.map(Broker::into_setup) {
        download(&overlay, &setup.start(), &file).await;
    }
    Row::cost("swarm", "copies", [by_swarm + by_link, by_http as f64 / size as f64])
}

async fn node(folder: &TempDir, name: &str) -> Swarm {
    let (listen, folder) = (([127, 0, 0, 1], 0).into(), folder.path().join(name));
    let config = Config { listen, folder, cache_bytes: 4 * BLOCK_BYTES, key: samples::secret() };
    let swarm = Swarm::start(config).await.unwrap();
    tokio::spawn(swarm.clone().serve());
    swarm
}

/// A new node's time for one block, when its only peers have these faults. `None` is a dead peer.
async fn fetch_millis(faults: &[Option<Fault>]) -> f64 {
    let (folder, scope) = (TempDir::new().unwrap(), samples::digest());
    let (source, node) = (node(&folder, "source").await, node(&folder, "node").await);
    let block = samples::bytes(BLOCK_BYTES as usize);
    let (id, deaf) = (Digest::of(&block), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    source.seed(scope, id, block.clone()).await;
    let mut peers = Vec::new();
    for fault in faults {
        peers.push(match fault {
            Some(fault) => bad_peer::start(source.local(), *fault).await,
            None => Peer { key: samples::keypair().public(), address: deaf.local_addr().ok() },
        });
    }
    source.set_peers(scope, peers.clone());
    node.set_peers(scope, peers);
    let fetch = async {
        let fetched = node.fetch(scope, id, async { Some(block.clone()) }).await;
        assert!(fetched.as_ref() == Some(&block));
    };
    micros(fetch).await / 1000.0
}

/// The most that bad peers add to a fetch with none, beside the most that they may.
pub(crate) async fn bad_peers() -> Row {
    let [silent, slow, lying, boasting] =
        [Fault::Silence, Fault::Stall, Fault::Lie, Fault::Size].map(Some);
    let (alone, mut worst) = (fetch_millis(&[]).await, 0.0);
    for (name, faults) in [
        ("dead", &[None; 4][..]),
        ("slow", &[slow; 4]),
        ("lying", &[lying; 4]),
        ("mixed", &[None, silent, slow, slow, lying, boasting]),
    ] {
        let added = fetch_millis(faults).await - alone;
        eprintln!("  {name} peers add {added:.0} ms");
        worst = added.max(worst);
    }
    Row::cost("swarm-bad-peers", "ms", [worst, ALLOWED_DELAY_MILLIS])
}
