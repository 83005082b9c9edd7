//! Links through the local gateway: dialling a tunnel, and what a radio's pace does to deadlines.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use lofleet_api::gateway::tunnel::{self, Notice, RadioSpeed, Request, Speed};
use lofleet_overlay::Path;
use lofleet_wire::{Pace, PeerAddress, PubKey};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::Federation;
use super::dial::{Problem, Target, printable};
use super::tls::Expected;
use super::transport::Pipe;

const CONNECT_DEADLINE: Duration = Duration::from_secs(8);
/// A gateway answers within three minutes.
const NOTICE_DEADLINE: Duration = Duration::from_secs(200);
/// A handshake gets the time for this many bytes on top, for lost frames and other streams.
const HANDSHAKE_BYTES: u64 = 16 * 1024;
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(60);
/// The longest that a duty cycle stalls a link.
const STALL: Duration = Duration::from_secs(3600);
/// An answer may have the largest event before it.
const AHEAD_BYTES: u64 = lofleet_wire::limits::MAX_EVENT_BYTES as u64;

pub(super) fn path_of(speed: Speed) -> Path {
    speed.radio.map_or(Path::Backbone, |RadioSpeed { bytes_per_second, bytes_per_hour }| {
        Path::Radio(Pace { bytes_per_second, bytes_per_hour })
    })
}

/// For TLS through a tunnel, and again for the first proof.
pub(super) fn handshake_deadline(path: Path) -> Duration {
    HANDSHAKE_DEADLINE + path.pace().map_or(Duration::ZERO, |pace| pace.time_for(HANDSHAKE_BYTES))
}

/// For an answer on a radio link. The gateway ends a dead link, so this only guards against a peer
/// that never answers.
pub(super) fn answer_deadline(pace: Pace) -> Duration {
    STALL + pace.estimate(AHEAD_BYTES)
}

impl Federation {
    /// Tries one tunnel after another, so that only one spends airtime.
    pub(super) async fn dial_tunnels(&self, target: &Target) -> Result<Pipe, Problem> {
        let mut problem = Problem::Unresolved;
        for address in &target.addresses {
            match self.dial_tunnel(address, target.peer).await {
                Ok(pipe) => return Ok(pipe),
                Err(Problem::NoGateway(_)) if !matches!(problem, Problem::Unresolved) => {}
                Err(latest) => problem = latest,
            }
        }
        Err(problem)
    }

    async fn dial_tunnel(&self, address: &PeerAddress, peer: PubKey) -> Result<Pipe, Problem> {
        let connected = within(CONNECT_DEADLINE, connect(address)).await;
        let (mut stream, to) = connected.map_err(|error| Problem::NoGateway(printable(error)))?;
        let notice = within(NOTICE_DEADLINE, async {
            tunnel::write(&mut stream, &Request { broker: peer }).await?;
            tunnel::read(&mut stream).await
        });
        let path = match notice.await {
            Ok(Notice::Open(speed)) => path_of(speed),
            Ok(Notice::Refused(why)) => return Err(Problem::NoTunnel(printable(why))),
            Err(error) => return Err(Problem::NoTunnel(printable(error))),
        };
        let expected = Expected::key(peer);
        let handshake = self.transport.start_tls(stream, to, path, expected.clone());
        within(handshake_deadline(path), handshake).await.map_err(|error| {
            expected
                .found_instead()
                .map_or(Problem::Unreachable(printable(error)), Problem::WrongKey)
        })
    }
}

async fn within<T>(deadline: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(deadline, work).await.unwrap_or_else(|_| Err(io::Error::other("it does not answer")))
}

async fn connect(address: &PeerAddress) -> io::Result<(TcpStream, SocketAddr)> {
    let mut failure = io::Error::other("its host name does not resolve");
    for to in tokio::net::lookup_host((&address.host[..], address.port)).await? {
        let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // Nothing else would show that the gateway's machine has gone while the link is idle.
        socket.set_keepalive(true)?;
        match socket.connect(to).await {
            Ok(stream) => return stream.set_nodelay(true).map(|()| (stream, to)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
