//! Writers and subscribers that keep going through any fault, and the check of what they were told.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lofleet_tests::{Refusal, Session, samples};
use lofleet_wire::*;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

const WRITERS: usize = 4;
const SUBSCRIBERS: usize = 4;
const READERS: usize = 12;
/// Then a client tries another replica, and its first attempt may still take effect.
const CLIENT_PATIENCE: Duration = Duration::from_millis(1500);
/// Only catches hangs.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(40);

#[derive(Clone)]
pub(super) struct Access {
    pub(super) ports: Vec<u16>,
    pub(super) members: [Keypair; WRITERS],
    topics: [Keypair; 2],
    overlay: Digest,
    secret: SymKey,
}

impl Access {
    pub(super) fn new() -> Self {
        let (members, topics) = (
            std::array::from_fn(|_| samples::keypair()),
            std::array::from_fn(|_| samples::keypair()),
        );
        Self {
            ports: Vec::new(),
            members,
            topics,
            overlay: samples::digest(),
            secret: samples::secret(),
        }
    }

    /// A connection to any replica that answers.
    async fn connect(&self, member: usize) -> Session {
        loop {
            let url =
                format!("ws://127.0.0.1:{}", self.ports[rand::random_range(0..self.ports.len())]);
            let attempt = async {
                let mut session = Session::login(&url, &self.members[member]).await?;
                session.join(self.overlay, self.secret).await.map(|()| session)
            };
            match timeout(CLIENT_PATIENCE, attempt).await {
                Ok(Ok(session)) => return session,
                Ok(Err(refusal)) => assert_passing(&refusal),
                Err(_) => {}
            }
            sleep(PAUSE).await;
        }
    }
}

#[track_caller]
fn assert_passing(refusal: &Refusal) {
    assert!(
        [ResultCode::CLOSING, ResultCode::STORAGE_FAILED].contains(&refusal.code),
        "{refusal:?}"
    );
}

struct Shared {
    access: Access,
    rounds: [AtomicU64; WRITERS],
    retries: AtomicU64,
    is_stopping: AtomicBool,
    /// The end of each log, once the writers have stopped.
    heads: OnceLock<[Cursor; 2]>,
}

/// What a writer was told is stored.
#[derive(Default)]
struct Acknowledged {
    blocks: Vec<Digest>,
    events: Vec<(usize, Digest, Cursor)>,
}

struct Client {
    shared: Arc<Shared>,
    member: usize,
    session: Session,
}

impl Client {
    /// Sends requests together, again and again until all succeed, and gives the last one's result.
    async fn insist(&mut self, ops: &[OverlayOp]) -> Option<BrokerOverlayResult> {
        loop {
            let attempt = async {
                match ops {
                    [op] => self.session.request(op.clone()).await,
                    _ => self.session.pipeline(ops.to_vec()).await.map(|()| None),
                }
            };
            match timeout(CLIENT_PATIENCE, attempt).await {
                Ok(Ok(result)) => return result,
                Ok(Err(Refusal { code: ResultCode::NOT_FOUND, .. }))
                    if matches!(ops, [OverlayOp::ObjectDel(_)]) =>
                {
                    return None;
                }
                Ok(Err(refusal)) => assert_passing(&refusal),
                Err(_) => {}
            }
            self.shared.retries.fetch_add(1, Relaxed);
            self.session = self.shared.access.connect(self.member).await;
        }
    }
}

/// The same for every writer.
fn contested(round: u64) -> Raw<Block> {
    Block { ciphertext: round.to_le_bytes().repeat(100).into(), ..samples::block(0) }.into()
}

/// Each round leaves garbage among what it keeps, so that its pack is compacted. Writer 0 also keeps
/// a block that the others are putting and deleting.
async fn write(shared: Arc<Shared>, member: usize) -> Acknowledged {
    let session = shared.access.connect(member).await;
    let (mut client, mut told) =
        (Client { shared: shared.clone(), member, session }, Acknowledged::default());
    while !shared.is_stopping.load(Relaxed) {
        let (tree, loose) = (samples::tree(2, 600), samples::leaf(300));
        let (garbage, contested) = (samples::leaf(4000), contested(shared.rounds[0].load(Relaxed)));
        let blocks = tree.iter().chain([&loose, &garbage, &contested]);
        let puts: Vec<_> =
            blocks.map(|block| OverlayOp::BlockPut(BlockPut { block: block.clone() })).collect();
        client.insist(&puts).await;
        told.blocks.extend(tree.iter().chain([&loose]).map(Raw::id));

        let topic = rand::random_range(0..2);
        let event =
            samples::event_with(&shared.access.topics[topic], samples::commit(&[]), &[&tree[2]]);
        let Some(BrokerOverlayResult::Cursor(place)) =
            client.insist(&[OverlayOp::Event(event.clone())]).await
        else {
            panic!("no cursor")
        };
        told.events.push((topic, event.id(), place));

        let mut unwanted = vec![garbage.id(), tree[2].id()];
        if member == 0 { &mut told.blocks } else { &mut unwanted }.push(contested.id());
        for id in unwanted {
            client.insist(&[OverlayOp::ObjectDel(IdOnly { id })]).await;
        }
        shared.rounds[member].fetch_add(1, Relaxed);
        sleep(PAUSE).await;
    }
    told
}

/// The hash of every event that arrives, over however many connections.
async fn subscribe(shared: Arc<Shared>, topic: usize) -> Vec<Digest> {
    let (mut seen, mut cursor) = (Vec::new(), Cursor::START);
    while shared.heads.get().is_none_or(|heads| cursor.position < heads[topic].position) {
        let mut session = shared.access.connect(0).await;
        let follow =
            timeout(CLIENT_PATIENCE, session.follow(shared.access.topics[topic].public(), cursor));
        if let Ok(Err(refusal)) = follow.await {
            assert_passing(&refusal);
            continue;
        }
        while let Ok(Ok(pushed)) = timeout(2 * CLIENT_PATIENCE, session.pushed()).await {
            // After a timeout, the answer to the request may come late.
            let BrokerOverlayPayload::Delivery(delivery) = pushed else { break };
            seen.extend(delivery.events.iter().map(|event| Digest::of(event)));
            cursor = delivery.cursor;
        }
    }
    seen
}

pub(super) struct Workload {
    shared: Arc<Shared>,
    writers: Vec<JoinHandle<Acknowledged>>,
    subscribers: Vec<JoinHandle<Vec<Digest>>>,
}

impl Workload {
    pub(super) fn start(access: Access) -> Self {
        let (rounds, retries, is_stopping, heads) = Default::default();
        let shared = Arc::new(Shared { access, rounds, retries, is_stopping, heads });
        let writers =
            (0..WRITERS).map(|member| tokio::spawn(write(shared.clone(), member))).collect();
        let subscribers =
            (0..SUBSCRIBERS).map(|n| tokio::spawn(subscribe(shared.clone(), n % 2))).collect();
        Self { shared, writers, subscribers }
    }

    /// Waits until every writer has done a whole round from now.
    pub(super) async fn makes_progress(&self, after: &str) {
        let rounds = || self.shared.rounds.each_ref().map(|count| count.load(Relaxed));
        let (before, start) = (rounds(), Instant::now());
        while rounds().iter().zip(before).any(|(&now, before)| now < before + 2) {
            assert!(start.elapsed() < RECOVERY_PATIENCE, "writes do not succeed after {after}");
            assert!(
                !self.writers.iter().any(JoinHandle::is_finished),
                "a writer failed after {after}"
            );
            sleep(Duration::from_millis(10)).await;
        }
    }

    pub(super) async fn stop_and_check(self) -> String {
        let Self { shared, writers, subscribers } = self;
        shared.is_stopping.store(true, Relaxed);
        let told = futures::future::try_join_all(writers).await.unwrap();
        let (mut heads, mut logs) = ([Cursor::START; 2], Vec::new());
        for (topic, head) in shared.access.topics.iter().zip(&mut heads) {
            let mut session = shared.access.connect(1).await;
            *head = session.follow(topic.public(), Cursor::START).await.unwrap();
            let events = session.events_until(*head).await.unwrap();
            logs.push(events.iter().map(|event| Digest::of(event)).collect::<Vec<_>>());
        }
        shared.heads.set(heads).unwrap();

        let events: Vec<_> = told.iter().flat_map(|told| &told.events).collect();
        for (topic, event, place) in &events {
            assert_eq!(
                logs[*topic].get(place.position as usize - 1),
                Some(event),
                "an acknowledged event is lost"
            );
        }
        assert_eq!(logs[0].len() + logs[1].len(), events.len(), "an event is in a log twice");
        for (index, subscriber) in subscribers.into_iter().enumerate() {
            let seen = timeout(RECOVERY_PATIENCE, subscriber).await.unwrap().unwrap();
            assert!(seen == logs[index % 2], "subscriber {index} saw another log");
        }
        let blocks: HashSet<_> = told.iter().flat_map(|told| &told.blocks).collect();
        let ids: Vec<_> = blocks.iter().collect();
        let read = async |ids: &[&&Digest]| {
            let mut session = shared.access.connect(1).await;
            for &&&id in ids {
                assert_eq!(
                    session.get(id).await.map(|block| block.id()),
                    Ok(id),
                    "an acknowledged block is lost"
                );
            }
        };
        futures::future::join_all(ids.chunks(ids.len().div_ceil(READERS)).map(read)).await;
        let retries = shared.retries.load(Relaxed);
        format!(
            "{} blocks and {} events acknowledged, {retries} retries",
            blocks.len(),
            events.len()
        )
    }
}
