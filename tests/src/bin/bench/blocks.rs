//! Rows `put-small`, `put-large` and `get-small`: the HTTP object store, and the MinIO beneath it.

use lofleet_tests::{Broker, ObjectStore, samples};
use lofleet_wire::Digest;
use lofleet_wire::limits::MAX_BLOCK_BYTES;

use crate::community::Community;
use crate::http::{Content, Request, drive};
use crate::row::{Row, alternate};

const SMALL_BYTES: usize = 4096;
const MIB: f64 = 1024.0 * 1024.0;
/// They fit in the broker's default cache.
const READ_BLOCKS: usize = 2000;

struct Both {
    community: Community,
    minio: ObjectStore,
    bucket: String,
}

fn blocks(count: usize, size: usize) -> Vec<(Digest, Content)> {
    let header = samples::leaf(size - 8).bytes().len() - (size - 8);
    let mut rest = samples::leaf(size - header).bytes().clone();
    let start = rest.split_to(header);
    let block = |_| {
        let content =
            Content { start: [&start[..], &samples::bytes(16)].concat(), rest: rest.slice(16..) };
        (Digest::of(&content.to_vec()), content)
    };
    (0..count).map(block).collect()
}

impl Both {
    fn start() -> Option<Self> {
        let minio = ObjectStore::minio()?;
        let community = Community::start(Broker::setup().s3(&minio, &minio.bucket()));
        Some(Self { community, bucket: minio.bucket(), minio })
    }

    async fn ours(
        &self,
        method: &str,
        connections: usize,
        blocks: &[(Digest, Content)],
        count: usize,
    ) -> f64 {
        let (Community { broker, overlay, .. }, token) =
            (&self.community, self.community.session().await.token);
        let (port, header) = (broker.port(), format!("authorization: Bearer {token}\r\n"));
        let request = |(id, content): &(Digest, Content)| {
            Request::new(
                method,
                &format!("/v0/overlays/{overlay}/blocks/{id}"),
                port,
                &header,
                content,
            )
        };
        drive(port, connections, &blocks.iter().map(request).collect::<Vec<_>>(), count).await
    }

    async fn peer(
        &self,
        method: &str,
        connections: usize,
        blocks: &[(Digest, Content)],
        count: usize,
    ) -> f64 {
        let request = |(id, content): &(Digest, Content)| {
            Request::to_s3(method, &format!("/{}/{id}", self.bucket), self.minio.port, content)
        };
        drive(self.minio.port, connections, &blocks.iter().map(request).collect::<Vec<_>>(), count)
            .await
    }

    /// Blocks a second. Some of each run's are read back.
    async fn put(
        &self,
        size: usize,
        connections: usize,
        [our_count, peer_count]: [usize; 2],
    ) -> [f64; 2] {
        let mut bytes = 0;
        let ours = async || {
            let blocks = blocks(our_count, size);
            let rate = self.ours("PUT", connections, &blocks, our_count).await;
            self.ours("GET", 1, &blocks[our_count - 8..], 8).await;
            bytes += our_count * size;
            rate
        };
        let peer = async || {
            let blocks = blocks(peer_count, size);
            let rate = self.peer("PUT", connections, &blocks, peer_count).await;
            self.peer("GET", 1, &blocks[peer_count - 8..], 8).await;
            rate
        };
        let rates = alternate(ours, peer).await;
        let writes = self.community.broker.metric(r#"lofleet_s3_requests_total{action="write""#);
        eprintln!("  {:.0} S3 writes for each GB", writes * 1e9 / bytes as f64);
        rates
    }
}

pub(crate) async fn put_small() -> Option<Row> {
    Some(Row::rate(
        "put-small",
        "blocks/s",
        Both::start()?.put(SMALL_BYTES, 64, [15_000, 2000]).await,
    ))
}

pub(crate) async fn put_large() -> Option<Row> {
    let rates = Both::start()?.put(MAX_BLOCK_BYTES, 8, [128, 128]).await;
    Some(Row::rate("put-large", "MiB/s", rates.map(|rate| rate * MAX_BLOCK_BYTES as f64 / MIB)))
}

/// Cold means that the broker has just started, and that each block is read once.
pub(crate) async fn get_small() -> Option<[Row; 2]> {
    let (mut both, blocks) = (Both::start()?, blocks(READ_BLOCKS, SMALL_BYTES));
    both.ours("PUT", 64, &blocks, READ_BLOCKS).await;
    both.peer("PUT", 64, &blocks, READ_BLOCKS).await;
    let mut cold = [Vec::new(), Vec::new()];
    for _ in 0..3 {
        both.community.broker.restart();
        cold[0].push(both.ours("GET", 32, &blocks, READ_BLOCKS).await);
        cold[1].push(both.peer("GET", 32, &blocks, READ_BLOCKS).await);
    }
    let ours = async || both.ours("GET", 32, &blocks, 40 * READ_BLOCKS).await;
    let warm = alternate(ours, async || both.peer("GET", 32, &blocks, 5 * READ_BLOCKS).await).await;
    let cold = cold.map(crate::row::median);
    Some([Row::rate("get-small", "blocks/s", warm), Row::rate("get-small-cold", "blocks/s", cold)])
}
