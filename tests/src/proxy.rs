//! A TCP [`Proxy`] on loopback that can cut, stall or fail what passes through it.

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
    _task: JoinSet<()>,
}

impl Proxy {
    pub async fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (own_port, mut task) = (listener.local_addr().unwrap().port(), JoinSet::new());
        let (weather, forecast) = watch::channel(Weather::Clear);
        task.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, port, forecast.clone()));
            }
        });
        Self { port: own_port, weather, _task: task }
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
) -> Option<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    let ((mut requests, mut to_client), (mut answers, mut to_server)) =
        (client.split(), server.split());
    let (mut up, mut down) = (forecast.clone(), forecast.clone());
    let upward = async {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let length = requests.read(&mut buffer).await.ok().filter(|&length| length > 0)?;
            if *up.wait_for(|now| *now != Weather::Stalled).await.ok()? == Weather::Failing {
                return Some(());
            }
            to_server.write_all(&buffer[..length]).await.ok()?;
        }
    };
    let downward = async {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let length = answers.read(&mut buffer).await.ok().filter(|&length| length > 0)?;
            if *down.wait_for(|now| *now != Weather::Stalled).await.ok()? == Weather::FailingLate {
                return Some(());
            }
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
