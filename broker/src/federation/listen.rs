//! Accepts links on the peer port, and bounds the strangers: those that have proved no secret yet.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::transport::{Listener, Pipe, Transport};
use super::{Federation, Link};
use crate::listener;

const MAX_STRANGERS: usize = 256;
/// From one IPv4 address, or one IPv6 /64.
const MAX_STRANGERS_PER_SOURCE: usize = 32;
const MAX_LINKS: usize = 2048;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

type Strangers = Arc<Mutex<HashMap<IpAddr, usize>>>;

/// Counts as one stranger until it is dropped.
pub(super) struct Stranger(Strangers, IpAddr);

impl Stranger {
    fn admit(all: &Strangers, from: IpAddr) -> Option<Self> {
        let source = match from.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let mut counts = all.lock();
        let has_room = counts.values().sum::<usize>() < MAX_STRANGERS
            && counts.get(&source) < Some(&MAX_STRANGERS_PER_SOURCE);
        has_room.then(|| {
            *counts.entry(source).or_default() += 1;
            Self(all.clone(), source)
        })
    }
}

impl Drop for Stranger {
    fn drop(&mut self) {
        let mut counts = self.0.lock();
        counts.entry(self.1).and_modify(|count| *count -= 1);
        counts.retain(|_, count| *count > 0);
    }
}

pub(super) async fn run(federation: Arc<Federation>, Listener { quic, tcp, .. }: Listener) {
    let strangers = Strangers::default();
    let admit =
        |from| Stranger::admit(&strangers, from).filter(|_| federation.links.len() < MAX_LINKS);
    loop {
        tokio::select! {
            Some(incoming) = quic.accept() => {
                // A forged source address must not use up anyone's places.
                if !incoming.remote_address_validated() {
                    let _ = incoming.retry();
                } else if let Some(stranger) = admit(incoming.remote_address().ip()) {
                    greet(&federation, stranger, Transport::accept_quic(incoming));
                }
            }
            stream = listener::accept(&tcp) => {
                if let Ok(from) = stream.peer_addr() && let Some(stranger) = admit(from.ip()) {
                    let this = federation.clone();
                    let handshake = async move { this.transport.accept_tls(stream, from).await };
                    greet(&federation, stranger, handshake);
                }
            }
        }
    }
}

fn greet(
    federation: &Arc<Federation>,
    stranger: Stranger,
    handshake: impl Future<Output = io::Result<Pipe>> + Send + 'static,
) {
    let this = federation.clone();
    federation.spawn(async move {
        match tokio::time::timeout(HANDSHAKE_DEADLINE, handshake).await {
            // One's own key means that another replica, or this one, was dialled by mistake.
            Ok(Ok(pipe)) if pipe.peer != this.key.public() => {
                Link::start(&this, pipe, Some(stranger));
            }
            Ok(Err(error)) => tracing::debug!(%error, "a peer's handshake failed"),
            _ => {}
        }
    });
}
