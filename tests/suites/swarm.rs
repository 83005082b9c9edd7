//! The swarm's nodes on loopback, beside peers that are dead, slow or lying.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use lofleet_swarm::{Config, Peer, Swarm};
use lofleet_tests::bad_peer::{self, BLOCK_BYTES, Fault};
use lofleet_wire::{Bytes, Digest, PubKey, SymKey};
use rand::Rng;
use tempfile::TempDir;

const SCOPE: Digest = Digest([1; 32]);

struct Node {
    swarm: Swarm,
    folder: TempDir,
}

impl Node {
    async fn new(cached_blocks: u64) -> Self {
        Self::open(TempDir::new().unwrap(), cached_blocks).await
    }

    async fn open(folder: TempDir, cached_blocks: u64) -> Self {
        let config = Config {
            listen: ([127, 0, 0, 1], 0).into(),
            folder: folder.path().join("cache"),
            cache_bytes: cached_blocks * (BLOCK_BYTES + 4096),
            key: SymKey([2; 32]),
        };
        let swarm = Swarm::start(config).await.unwrap();
        tokio::spawn(swarm.clone().serve());
        Self { swarm, folder }
    }

    async fn seeding(blocks: &[Bytes]) -> Self {
        let node = Self::new(100).await;
        for block in blocks {
            node.swarm.seed(SCOPE, Digest::of(block), block.clone()).await;
        }
        node
    }

    fn files(&self) -> Vec<std::path::PathBuf> {
        let entries = std::fs::read_dir(self.folder.path().join("cache")).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }

    /// Checks each block, and gives how many the origin was asked for.
    async fn fetch(&self, blocks: &[Bytes]) -> u64 {
        let asked = &AtomicU64::new(0);
        for block in blocks {
            let origin = async {
                asked.fetch_add(1, Relaxed);
                Some(block.clone())
            };
            assert!(
                self.swarm.fetch(SCOPE, Digest::of(block), origin).await.as_ref() == Some(block)
            );
        }
        asked.load(Relaxed)
    }
}

fn block(length: u64) -> Bytes {
    let mut bytes = vec![0; length as usize];
    rand::rng().fill_bytes(&mut bytes);
    bytes.into()
}

fn blocks(count: usize) -> Vec<Bytes> {
    (0..count).map(|_| block(BLOCK_BYTES)).collect()
}

fn introduce(nodes: &[&Node]) {
    for node in nodes {
        let all = nodes.iter().map(|other| other.swarm.local());
        node.swarm.set_peers(SCOPE, all.filter(|peer| *peer != node.swarm.local()).collect());
    }
}

#[tokio::test]
async fn whoever_has_fetched_a_block_seeds_it() {
    let blocks = [1, 1023, 1024, 1025, 16 * 1024, BLOCK_BYTES + 1].map(block);
    let [first, second, third] = [Node::new(9).await, Node::new(9).await, Node::new(9).await];
    introduce(&[&first, &second]);
    assert_eq!((first.fetch(&blocks).await, second.fetch(&blocks).await), (6, 0));
    introduce(&[&second, &third]);
    assert_eq!(third.fetch(&blocks).await, 0);
}

#[tokio::test]
async fn with_only_bad_peers_the_origin_is_asked_and_checked_too() {
    let blocks = blocks(2);
    let (source, node) = (Node::seeding(&blocks).await, Node::new(9).await);
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut bad = vec![Peer { address: socket.local_addr().ok(), ..source.swarm.local() }];
    for fault in [Fault::Silence, Fault::Stall, Fault::Lie, Fault::Size] {
        bad.push(bad_peer::start(source.swarm.local(), fault).await);
    }
    source.swarm.set_peers(SCOPE, bad.clone());
    bad.push(Peer { key: PubKey([0xff; 32]), ..bad[0] });
    node.swarm.set_peers(SCOPE, bad);
    assert_eq!(node.fetch(&blocks).await, 2);
    assert!(source.swarm.counters().served.load(Relaxed) > BLOCK_BYTES);
    assert_eq!(node.swarm.fetch(SCOPE, Digest([3; 32]), async { Some(block(9)) }).await, None);
}

#[tokio::test]
async fn a_block_that_one_peer_spoils_halfway_is_finished_by_another() {
    let blocks = blocks(1);
    let (source, node) = (Node::seeding(&blocks).await, Node::new(9).await);
    let second_source = Node::seeding(&blocks).await;
    let liar = bad_peer::start(source.swarm.local(), Fault::Lie).await;
    let late = bad_peer::start(second_source.swarm.local(), Fault::Delay).await;
    source.swarm.set_peers(SCOPE, vec![liar]);
    second_source.swarm.set_peers(SCOPE, vec![late]);
    node.swarm.set_peers(SCOPE, vec![liar, late]);
    assert_eq!(node.fetch(&blocks).await, 0);
    assert!(second_source.swarm.counters().served.load(Relaxed) < BLOCK_BYTES * 3 / 4);
}

/// Passes datagrams between `peer` and whoever else writes, all but the first.
async fn losing_the_first_packet(peer: Peer) -> Peer {
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (address, onward) = (socket.local_addr().ok(), peer.address.unwrap());
    tokio::spawn(async move {
        let mut packet = [0; 2048];
        let (_, asker) = socket.recv_from(&mut packet).await.unwrap();
        while let Ok((length, from)) = socket.recv_from(&mut packet).await {
            let to = if from == asker { onward } else { asker };
            socket.send_to(&packet[..length], to).await.unwrap();
        }
    });
    Peer { address, ..peer }
}

#[tokio::test]
async fn a_peer_is_not_given_up_for_one_lost_packet() {
    let blocks = [block(9)];
    let (source, node) = (Node::seeding(&blocks).await, Node::new(9).await);
    source.swarm.set_peers(SCOPE, vec![node.swarm.local()]);
    node.swarm.set_peers(SCOPE, vec![losing_the_first_packet(source.swarm.local()).await]);
    assert_eq!(node.fetch(&blocks).await, 0);
}

#[tokio::test]
async fn a_block_goes_to_no_stranger_and_to_no_peer_of_another_scope() {
    let blocks = blocks(1);
    let source = Node::seeding(&blocks).await;
    for (scope, from_origin) in [(None, 1), (Some(Digest([9; 32])), 1), (Some(SCOPE), 0)] {
        assert_eq!(source.swarm.counters().served.load(Relaxed), 0);
        let node = Node::new(9).await;
        node.swarm.set_peers(SCOPE, vec![source.swarm.local()]);
        scope.into_iter().for_each(|scope| source.swarm.set_peers(scope, vec![node.swarm.local()]));
        assert_eq!(node.fetch(&blocks).await, from_origin);
    }
}

#[tokio::test]
async fn a_cache_that_is_damaged_or_deleted_is_filled_again() {
    let blocks = blocks(3);
    let (first, second) = (Node::seeding(&blocks).await, Node::new(9).await);
    introduce(&[&first, &second]);
    for (path, length) in first.files().iter().zip([0, 9, BLOCK_BYTES]) {
        std::fs::write(path, block(length)).unwrap();
    }
    assert_eq!((second.fetch(&blocks).await, first.fetch(&blocks).await), (3, 0));
    for node in [&first, &second] {
        std::fs::remove_dir_all(node.folder.path().join("cache")).unwrap();
    }
    assert_eq!((first.fetch(&blocks).await, first.files().len()), (3, 3));
}

#[tokio::test]
async fn the_cache_keeps_to_its_size_and_outlasts_a_restart() {
    let (blocks, node) = (blocks(5), Node::new(3).await);
    assert_eq!((node.fetch(&blocks).await, node.files().len()), (5, 3));
    let node = Node::open(node.folder, 3).await;
    assert_eq!((node.fetch(&blocks[2..]).await, node.fetch(&blocks[..2]).await), (0, 2));
}
