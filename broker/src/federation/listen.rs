//! Accepts links on the peer port, and bounds the strangers: those that have proved no secret yet.
//!
//! A gateway says first how fast its stream is. Anyone can say that, so the strangers who are given
//! a radio's time are bounded apart from the rest.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::tunnel::{self, MAGIC, Notice};
use lofleet_overlay::Path;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::transport::{Listener, Pipe, Transport};
use super::tunnel::{handshake_deadline, path_of};
use super::{Federation, Link};
use crate::listener;

const MAX_STRANGERS: usize = 256;
/// From one IPv4 address, or one IPv6 /64.
const MAX_STRANGERS_PER_SOURCE: usize = 32;
const MAX_RADIO_STRANGERS: usize = 32;
const MAX_RADIO_STRANGERS_PER_SOURCE: usize = 8;
const MAX_LINKS: usize = 2048;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone)]
struct Strangers {
    counts: Arc<Mutex<HashMap<IpAddr, usize>>>,
    most: usize,
    most_per_source: usize,
}

/// Counts as one stranger until it is dropped.
pub(super) struct Stranger(Strangers, IpAddr);

impl Stranger {
    fn admit(all: &Strangers, from: IpAddr) -> Option<Self> {
        let source = match from.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let mut counts = all.counts.lock();
        let has_room = counts.values().sum::<usize>() < all.most
            && counts.get(&source) < Some(&all.most_per_source);
        has_room.then(|| {
            *counts.entry(source).or_default() += 1;
            Self(all.clone(), source)
        })
    }
}

impl Drop for Stranger {
    fn drop(&mut self) {
        let mut counts = self.0.counts.lock();
        counts.entry(self.1).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
    }
}

pub(super) async fn run(federation: Arc<Federation>, Listener { quic, tcp, .. }: Listener) {
    let bounded =
        |most, most_per_source| Strangers { counts: Arc::default(), most, most_per_source };
    let strangers = bounded(MAX_STRANGERS, MAX_STRANGERS_PER_SOURCE);
    let by_radio = bounded(MAX_RADIO_STRANGERS, MAX_RADIO_STRANGERS_PER_SOURCE);
    let admit =
        |from| Stranger::admit(&strangers, from).filter(|_| federation.links.len() < MAX_LINKS);
    loop {
        tokio::select! {
            Some(incoming) = quic.accept() => {
                // A forged source address must not use up anyone's places.
                if !incoming.remote_address_validated() {
                    let _ = incoming.retry();
                } else if let Some(stranger) = admit(incoming.remote_address().ip()) {
                    let (handshake, until) = (Transport::accept_quic(incoming), deadline());
                    federation.spawn(greet(federation.clone(), stranger, until, handshake));
                }
            }
            stream = listener::accept(&tcp) => {
                if let Ok(from) = stream.peer_addr() && let Some(stranger) = admit(from.ip()) {
                    let (this, by_radio) = (federation.clone(), by_radio.clone());
                    federation.spawn(greet_stream(this, stranger, by_radio, stream, from));
                }
            }
        }
    }
}

fn deadline() -> Instant {
    Instant::now() + HANDSHAKE_DEADLINE
}

async fn greet_stream(
    federation: Arc<Federation>,
    mut stranger: Stranger,
    by_radio: Strangers,
    mut stream: TcpStream,
    from: SocketAddr,
) {
    let mut until = deadline();
    let Ok(Ok(path)) = timeout_at(until, read_path(&mut stream)).await else { return };
    if path.is_radio() {
        let Some(place) = Stranger::admit(&by_radio, from.ip()) else { return };
        (stranger, until) = (place, Instant::now() + handshake_deadline(path));
    }
    let handshake = federation.transport.accept_tls(stream, from, path);
    greet(federation.clone(), stranger, until, handshake).await;
}

async fn read_path(stream: &mut TcpStream) -> io::Result<Path> {
    let mut first = [0];
    stream.peek(&mut first).await?;
    if first[0] != MAGIC[0] {
        return Ok(Path::Direct);
    }
    match tunnel::read(stream).await? {
        Notice::Open(speed) => Ok(path_of(speed)),
        Notice::Refused(_) => Err(io::ErrorKind::InvalidData.into()),
    }
}

async fn greet(
    federation: Arc<Federation>,
    stranger: Stranger,
    until: Instant,
    handshake: impl Future<Output = io::Result<Pipe>>,
) {
    match timeout_at(until, handshake).await {
        // One's own key means that another replica, or this one, was dialled by mistake.
        Ok(Ok(pipe)) if pipe.peer != federation.key.public() => {
            Link::start(&federation, pipe, Some(stranger));
        }
        Ok(Err(error)) => tracing::debug!(%error, "a peer's handshake failed"),
        _ => {}
    }
}
