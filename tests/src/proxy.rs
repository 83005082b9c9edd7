//! A TCP [`Proxy`] on loopback that can count, cut, slow, stall or fail what passes through it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

const UNAVAILABLE: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-length: 0\r\nconnection: close\r\n\r\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    Clear,
    /// Nothing passes until the weather changes.
    Stalled,
    /// Requests arrive, and each answer is replaced by an HTTP error.
    FailingLate,
    /// Requests are answered with an HTTP error.
    Failing,
    /// Connections are closed.
    Cut,
}

pub struct Proxy {
    pub port: u16,
    weather: watch::Sender<Weather>,
    traffic: Arc<Traffic>,
    _task: JoinSet<()>,
}

#[derive(Default)]
struct Traffic {
    bytes: AtomicU64,
    /// While it is not zero, nothing passes beyond this count.
    limit: AtomicU64,
    /// For each direction of each connection, or zero.
    bytes_per_second: AtomicU64,
}

impl Traffic {
    async fn admit(&self, bytes: usize) {
        while (1..=self.bytes.load(Relaxed)).contains(&self.limit.load(Relaxed)) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        if let rate @ 1.. = self.bytes_per_second.load(Relaxed) {
            tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
        }
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// At most a quarter of a second's worth.
    fn portion<'a>(&self, buffer: &'a mut [u8]) -> &'a mut [u8] {
        match self.bytes_per_second.load(Relaxed) as usize {
            0 => buffer,
            rate => buffer.chunks_mut(rate.div_ceil(4)).next().unwrap(),
        }
    }
}

impl Proxy {
    pub async fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (own_port, mut task) = (listener.local_addr().unwrap().port(), JoinSet::new());
        let (weather, forecast) = watch::channel(Weather::Clear);
        let traffic = Arc::<Traffic>::default();
        let counted = traffic.clone();
        task.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, port, forecast.clone(), counted.clone()));
            }
        });
        Self { port: own_port, weather, traffic, _task: task }
    }

    /// What has passed, in both directions.
    pub fn bytes(&self) -> u64 {
        self.traffic.bytes.load(Relaxed)
    }

    /// Stalls once this many more have passed, or with `None` goes on.
    pub fn stall_after(&self, bytes: Option<u64>) {
        self.traffic.limit.store(bytes.map_or(0, |more| self.bytes() + more), Relaxed);
    }

    pub fn throttle(&self, bytes_per_second: Option<u64>) {
        self.traffic.bytes_per_second.store(bytes_per_second.unwrap_or(0), Relaxed);
    }

    pub fn set(&self, weather: Weather) {
        self.weather.send_replace(weather);
    }

    /// Returns when it is clear again.
    pub async fn suffer(&self, weather: Weather, time: Duration) {
        self.weather.send_replace(weather);
        tokio::time::sleep(time).await;
        self.weather.send_replace(Weather::Clear);
    }
}

async fn relay(
    mut client: TcpStream,
    port: u16,
    mut forecast: watch::Receiver<Weather>,
    traffic: Arc<Traffic>,
) -> Option<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let ((mut requests, mut to_client), (mut answers, mut to_server)) =
        (client.split(), server.split());
    let (mut up, mut down) = (forecast.clone(), forecast.clone());
    let upward = async {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let length = requests
                .read(traffic.portion(&mut buffer))
                .await
                .ok()
                .filter(|&length| length > 0)?;
            if *up.wait_for(|now| *now != Weather::Stalled).await.ok()? == Weather::Failing {
                return Some(());
            }
            traffic.admit(length).await;
            to_server.write_all(&buffer[..length]).await.ok()?;
        }
    };
    let downward = async {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let length = answers
                .read(traffic.portion(&mut buffer))
                .await
                .ok()
                .filter(|&length| length > 0)?;
            if *down.wait_for(|now| *now != Weather::Stalled).await.ok()? == Weather::FailingLate {
                return Some(());
            }
            traffic.admit(length).await;
            to_client.write_all(&buffer[..length]).await.ok()?;
        }
    };
    tokio::select! {
        failed = upward => failed?,
        failed = downward => failed?,
        _ = forecast.wait_for(|now| *now == Weather::Cut) => return None,
    }
    client.write_all(UNAVAILABLE).await.ok()
}
