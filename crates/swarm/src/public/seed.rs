//! The [`Seeder`], which answers anyone's requests for what is on its shelf.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use iroh::Endpoint;
use iroh::endpoint::{Incoming, RecvStream, SendStream};
use lofleet_wire::Keypair;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Shelf;
use super::encode::{Sink, encode};
use crate::StartError;
use crate::serve::read_request;

const MAX_CONNECTIONS: usize = 512;
const MAX_REQUESTS_PER_CONNECTION: usize = 4;
/// Each holds a piece in memory.
const MAX_ANSWERS: usize = 64;
/// For a handshake, a request, or one batch of an answer.
const STEP_DEADLINE: Duration = Duration::from_secs(20);
const IDLE_DEADLINE: Duration = Duration::from_secs(60);

pub struct Seeder(Endpoint);

struct Shared<S> {
    shelf: S,
    answers: Semaphore,
    count: Box<dyn Fn(u64) + Send + Sync>,
}

impl Seeder {
    pub async fn bind(key: &Keypair, listen: SocketAddr) -> Result<Self, StartError> {
        crate::bind(&key.seed().0, Some(listen)).await.map(Self)
    }

    pub fn port(&self) -> u16 {
        self.0.bound_sockets().first().map_or(0, SocketAddr::port)
    }

    /// Never ends. `count` hears of the bytes that are sent.
    pub async fn serve(self, shelf: impl Shelf, count: impl Fn(u64) + Send + Sync + 'static) {
        let shared = Shared { shelf, answers: Semaphore::new(MAX_ANSWERS), count: Box::new(count) };
        let (shared, mut connections) = (Arc::new(shared), JoinSet::new());
        while let Some(incoming) = self.0.accept().await {
            while connections.try_join_next().is_some() {}
            if connections.len() < MAX_CONNECTIONS {
                connections.spawn(serve(shared.clone(), incoming));
            }
        }
    }
}

async fn serve(shared: Arc<Shared<impl Shelf>>, incoming: Incoming) -> Option<()> {
    let (connection, mut requests) =
        (timeout(STEP_DEADLINE, incoming).await.ok()?.ok()?, JoinSet::new());
    loop {
        let next = timeout(IDLE_DEADLINE, connection.accept_bi()).await;
        while requests.try_join_next().is_some() {}
        let Ok(streams) = next else {
            requests.join_next().await?.ok()?;
            continue;
        };
        if requests.len() >= MAX_REQUESTS_PER_CONNECTION {
            requests.join_next().await;
        }
        requests.spawn(answer(shared.clone(), streams.ok()?));
    }
}

/// A stream that ends with nothing in it says that the blob is not here.
async fn answer(shared: Arc<Shared<impl Shelf>>, (send, mut receive): (SendStream, RecvStream)) {
    let answering = async {
        let (blake3, ranges) = timeout(STEP_DEADLINE, read_request(&mut receive)).await.ok()??;
        let _turn = shared.answers.acquire().await.ok()?;
        let item = shared.shelf.open(blake3).await?;
        encode(&item, &ranges, &mut Counted { send, count: &shared.count }).await
    };
    answering.await;
}

struct Counted<'a> {
    send: SendStream,
    count: &'a (dyn Fn(u64) + Send + Sync),
}

impl Sink for Counted<'_> {
    async fn write(&mut self, batch: Vec<u8>) -> Option<()> {
        (self.count)(batch.len() as u64);
        timeout(STEP_DEADLINE, self.send.write_chunk(batch.into())).await.ok()?.ok()
    }
}
