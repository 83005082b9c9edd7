//! Row `growth`: the cost of single operations with a million blocks and events stored, and with a
//! tenth of that. They are all in one overlay and one topic, which is the worst case.

use lofleet_tests::{Broker, samples};
use lofleet_wire::*;
use rustix::process::Signal;

use crate::community::{Chain, Community};
use crate::row::{Row, median, micros};

const SIZES: [usize; 2] = [1_000_000, 100_000];
const FILL_STEP: usize = 20_000;
const RUNS: usize = 5;
const ROUNDS: usize = 50;
const NEW_COMMITS: usize = 10;
const COSTS: [(&str, &str); 7] = [
    ("put", "µs"),
    ("get", "µs"),
    ("publish", "µs"),
    ("resume", "µs"),
    ("sync", "µs"),
    ("start", "µs"),
    ("memory", "MiB"),
];

struct Filled {
    community: Community,
    chain: Chain,
    head: Cursor,
    blocks: Vec<Digest>,
}

async fn fill(size: usize) -> Filled {
    let (community, mut chain) = (Community::start(Broker::setup()), Chain::new());
    let (mut socket, mut head, mut blocks) = (community.socket().await, Cursor::START, Vec::new());
    for _ in 0..size / FILL_STEP {
        let (events, leaves) =
            (chain.extend(FILL_STEP), (0..FILL_STEP).map(|_| samples::leaf(256)));
        head = events.iter().fold(head, |at, event| at.after(&event.id()));
        community.publishing(&events).send(&mut socket).await;
        let leaves = leaves.inspect(|block| blocks.push(block.id()));
        community
            .requests(leaves.map(|block| OverlayOp::BlockPut(BlockPut { block })))
            .send(&mut socket)
            .await;
    }
    Filled { community, chain, head, blocks }
}

impl Filled {
    /// One value for each of [`COSTS`], from a broker that has just started.
    async fn run(&mut self) -> Vec<f64> {
        self.community.broker.process.signal(Signal::TERM);
        assert!(self.community.broker.process.wait().success());
        let start = micros(async { self.community.broker.restart() }).await;
        let (mut session, topic) = (self.community.session().await, self.chain.topic.public());
        let [mut put, mut get, mut publish, mut resume, mut sync] = [(); 5].map(|()| Vec::new());
        for _ in 0..ROUNDS {
            let (block, old) =
                (samples::leaf(4096), self.blocks[rand::random_range(0..self.blocks.len())]);
            put.push(micros(async { session.put(&block).await.unwrap() }).await);
            get.push(micros(async { assert_eq!(session.get(old).await.unwrap().id(), old) }).await);

            let (known, behind) = (self.chain.tip, self.head);
            for event in self.chain.extend(NEW_COMMITS) {
                publish.push(
                    micros(async { self.head = session.publish(&event).await.unwrap() }).await,
                );
            }
            let catch_up = async {
                session.follow(topic, behind).await.unwrap();
                assert_eq!(session.events_until(self.head).await.unwrap().len(), NEW_COMMITS);
            };
            resume.push(micros(catch_up).await);
            session.request(OverlayOp::TopicDisconnect(TopicOnly { topic })).await.unwrap();

            let (heads, known_heads) = (vec![self.chain.tip], vec![known]);
            let request = OverlayOp::BranchSync(BranchSyncReq {
                heads,
                known_heads,
                known_commits: Bloom::default(),
            });
            sync.push(
                micros(async {
                    assert_eq!(session.blocks(request).await.unwrap().len(), NEW_COMMITS)
                })
                .await,
            );
        }
        let memory = self.community.broker.process.resident_bytes() as f64 / (1024.0 * 1024.0);
        [put, get, publish, resume, sync].map(median).into_iter().chain([start, memory]).collect()
    }
}

/// A row for each cost, and last the worst of them.
pub(crate) async fn growth() -> Vec<Row> {
    let (mut stores, mut runs) =
        ([fill(SIZES[0]).await, fill(SIZES[1]).await], [Vec::new(), Vec::new()]);
    for _ in 0..RUNS {
        for (store, runs) in stores.iter_mut().zip(&mut runs) {
            runs.push(store.run().await);
        }
    }
    let row = |(index, (name, unit)): (usize, (&str, _))| {
        let costs = runs.each_ref().map(|runs| median(runs.iter().map(|run| run[index]).collect()));
        Row::cost(&format!("growth-{name}"), unit, costs)
    };
    let mut rows: Vec<_> = COSTS.into_iter().enumerate().map(row).collect();
    rows.push(rows.iter().min_by(|a, b| a.ratio.total_cmp(&b.ratio)).unwrap().renamed("growth"));
    rows
}
