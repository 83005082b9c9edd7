//! The [`Dialler`], which takes a blob's pieces from the seeds in turn, and gives them in order.
//!
//! A seed that lies, fails or is too slow is not asked again for that blob.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bao_tree::{ChunkNum, ChunkRanges};
use futures::stream::{self, BoxStream, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use iroh::endpoint::Connection;
use iroh::{Endpoint, EndpointAddr, EndpointId};
use lofleet_wire::limits::PIECE_BYTES;
use lofleet_wire::{Bytes, Digest, PubKey};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout, timeout_at};

use crate::fetch::{CHUNK_BYTES, Window, get};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seed {
    pub key: PubKey,
    pub addresses: Vec<SocketAddr>,
}

#[derive(Clone, Copy)]
pub struct Patience {
    /// For connecting and the first kilobyte.
    answer: Duration,
    /// For the other seeds, once one has answered.
    stragglers: Duration,
    /// For a piece from one seed. All seeds together get twice that.
    piece: Duration,
    pieces_at_once: usize,
}

impl Patience {
    /// While there is an origin to turn to.
    pub const LITTLE: Self = Self {
        answer: Duration::from_secs(2),
        stragglers: Duration::from_millis(100),
        piece: Duration::from_secs(4),
        pieces_at_once: 4,
    };
    /// When the seeds are all that is left.
    pub const MUCH: Self = Self {
        answer: Duration::from_secs(8),
        stragglers: Duration::from_secs(2),
        piece: Duration::from_secs(120),
        pieces_at_once: 2,
    };
}

/// It opens no socket until it is used, and then one on loopback if that is enough.
#[derive(Default)]
pub struct Dialler {
    local: OnceCell<Endpoint>,
    anywhere: OnceCell<Endpoint>,
}

struct Transfer {
    blake3: Digest,
    size: u64,
    patience: Patience,
    connections: Mutex<Vec<Connection>>,
}

impl Dialler {
    /// The bytes from `from` on. They end early if the seeds fail.
    pub async fn download(
        &self,
        seeds: &[Seed],
        blake3: Digest,
        (from, size): (u64, u64),
        patience: Patience,
    ) -> BoxStream<'static, Bytes> {
        let transfer = Arc::new(Transfer { blake3, size, patience, connections: Mutex::default() });
        if let Some(endpoint) = self.endpoint(seeds).await {
            transfer.connect(endpoint, seeds).await;
        }
        let pieces =
            stream::iter(from / PIECE_BYTES..size.div_ceil(PIECE_BYTES)).map(move |index| {
                let transfer = transfer.clone();
                async move { timeout(patience.piece * 2, transfer.piece(index, from)).await.ok()? }
            });
        let pieces = pieces.buffered(patience.pieces_at_once);
        pieces.scan((), |(), piece| std::future::ready(piece)).boxed()
    }

    /// Tells the seeds that this node is going.
    pub async fn close(&self) {
        for endpoint in [&self.local, &self.anywhere].into_iter().filter_map(OnceCell::get) {
            endpoint.close().await;
        }
    }

    async fn endpoint(&self, seeds: &[Seed]) -> Option<&Endpoint> {
        let mut addresses = seeds.iter().flat_map(|seed| &seed.addresses);
        let (cell, listen) = match addresses.all(|it| it.is_ipv4() && it.ip().is_loopback()) {
            true => (&self.local, Some((Ipv4Addr::LOCALHOST, 0).into())),
            false => (&self.anywhere, None),
        };
        let key = rand::random();
        let bound = cell.get_or_try_init(|| crate::bind(&key, listen)).await;
        bound.inspect_err(|error| tracing::warn!(%error, "cannot dial seeds")).ok()
    }
}

impl Transfer {
    async fn connect(&self, endpoint: &Endpoint, seeds: &[Seed]) {
        let mut answers = FuturesUnordered::new();
        for Seed { key, addresses } in seeds {
            let ask = async move {
                let node = EndpointAddr::new(EndpointId::from_bytes(&key.0).ok()?);
                let node = addresses.iter().copied().fold(node, EndpointAddr::with_ip_addr);
                let connection = endpoint.connect(node, iroh_blobs::ALPN).await.ok()?;
                self.read(&connection, 0, self.size.min(CHUNK_BYTES as u64)).await?;
                Some(connection)
            };
            answers.push(ask.boxed());
        }
        let mut deadline = Instant::now() + self.patience.answer;
        while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await {
            if let Some(connection) = answer {
                self.connections.lock().push(connection);
                deadline = deadline.min(Instant::now() + self.patience.stragglers);
            }
        }
    }

    /// What lies at or after `from` in this piece.
    async fn piece(&self, index: u64, from: u64) -> Option<Bytes> {
        let (start, end) =
            (from.max(index * PIECE_BYTES), self.size.min((index + 1) * PIECE_BYTES));
        loop {
            let connection = {
                let connections = self.connections.lock();
                connections[(index as usize).checked_rem(connections.len())?].clone()
            };
            match timeout(self.patience.piece, self.read(&connection, start, end)).await {
                Ok(Some(piece)) => return Some(piece),
                _ => self.connections.lock().retain(|it| it.stable_id() != connection.stable_id()),
            }
        }
    }

    async fn read(&self, connection: &Connection, start: u64, end: u64) -> Option<Bytes> {
        let chunk = CHUNK_BYTES as u64;
        let ranges = ChunkRanges::from(ChunkNum(start / chunk)..ChunkNum(end.div_ceil(chunk)));
        let mut bytes = Vec::with_capacity((end - start) as usize);
        let window = Window { start, most_bytes: self.size };
        get(connection, self.blake3, ranges, window, &mut bytes).await.ok()?;
        (bytes.len() as u64 == end - start).then(|| bytes.into())
    }
}
