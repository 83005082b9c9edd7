//! Picks the backbone peers that answer soonest, by the time of a TCP handshake.

use std::time::Duration;

use futures::future::join_all;
use lofleet_api::gateway::{Backbone, Endpoint};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

const TRIES: usize = 3;
const DEADLINE: Duration = Duration::from_secs(5);
/// How long the chosen peers may all be gone before others are looked for.
const PATIENCE: Duration = Duration::from_secs(15);

/// The least of a few tries. Looking up its name does not count.
async fn distance(peer: &Endpoint) -> Option<Duration> {
    let mut least = None::<Duration>;
    let measuring = async {
        let addresses = Vec::from_iter(lookup_host((&*peer.host, peer.port)).await.ok()?);
        for _ in 0..TRIES {
            let start = Instant::now();
            TcpStream::connect(&addresses[..]).await.ok()?;
            least = least.into_iter().chain([start.elapsed()]).min();
        }
        Some(())
    };
    let _ = timeout(DEADLINE, measuring).await;
    least
}

/// Where distances are alike or unknown, the order of the list decides.
fn beyond(nearest: usize, distances: &[Option<Duration>]) -> Vec<usize> {
    let mut order = Vec::from_iter(0..distances.len());
    order.sort_by_key(|&number| distances[number].map_or(u128::MAX, |it| it.as_millis()));
    order.into_iter().skip(nearest).collect()
}

/// The peers to leave out.
pub(super) async fn farther(backbone: &Backbone) -> Vec<usize> {
    match backbone.nearest.filter(|nearest| *nearest < backbone.peers.len()) {
        Some(nearest) => beyond(nearest, &join_all(backbone.peers.iter().map(distance)).await),
        None => Vec::new(),
    }
}

/// Ends when the stack has been `stranded` for a while, and a peer that it left out answers.
pub(super) async fn wait_for_better(
    backbone: &Backbone,
    farther: &[usize],
    mut stranded: watch::Receiver<bool>,
) {
    loop {
        if stranded.wait_for(|it| *it).await.is_err() {
            return std::future::pending().await;
        }
        sleep(PATIENCE).await;
        if *stranded.borrow() {
            let others = join_all(farther.iter().map(|&it| distance(&backbone.peers[it]))).await;
            if others.iter().any(Option::is_some) {
                return;
            }
        }
    }
}

#[test]
fn the_slow_and_the_silent_are_left_out() {
    let distances = [None, Some(90), Some(7), Some(30)].map(|it| it.map(Duration::from_millis));
    assert_eq!(beyond(2, &distances), [1, 0]);
    assert_eq!(beyond(1, &[None; 3]), [1, 2]);
}
