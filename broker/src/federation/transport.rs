//! Makes a [`Pipe`] to another broker: one QUIC stream, or TLS over any stream of bytes.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use lofleet_overlay::Path;
use lofleet_wire::{Keypair, PubKey};
use parking_lot::Mutex;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{Endpoint, TransportConfig};
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::tls::{self, Expected};
use crate::{StartError, listener};

const EXPORTER_LABEL: &[u8] = b"EXPORTER-Lofleet-link-v1";
/// Fills 300 Mbit/s over 100 ms.
const WINDOW_BYTES: u32 = 4 * 1024 * 1024;
const MAX_WAITING_HANDSHAKES: usize = 1024;

/// A stream whose other end has proved its key.
pub(super) struct Pipe {
    pub(super) input: Box<dyn AsyncRead + Send + Unpin>,
    pub(super) output: Box<dyn AsyncWrite + Send + Unpin>,
    pub(super) peer: PubKey,
    /// For a tunnel, the gateway's.
    pub(super) remote: SocketAddr,
    pub(super) path: Path,
    /// Known to the two ends alone, and different on every pipe.
    pub(super) binding: [u8; 32],
}

pub(super) struct Listener {
    pub(super) address: SocketAddr,
    pub(super) quic: Endpoint,
    pub(super) tcp: TcpListener,
}

pub(super) struct Transport {
    key: Keypair,
    acceptor: TlsAcceptor,
    listening: Option<Endpoint>,
    /// For IPv4 and IPv6, each made when it is first needed. They accept nothing.
    dialling: Mutex<[Option<Endpoint>; 2]>,
}

impl Transport {
    pub(super) fn new(
        key: &Keypair,
        listen: Option<SocketAddr>,
    ) -> Result<(Self, Option<Listener>), StartError> {
        let config = tls::server(key);
        let bind = |address| {
            let (tcp, address) = listener::bind(address)?;
            let crypto = QuicServerConfig::try_from(config.clone()).map_err(io::Error::other)?;
            let mut server = quinn::ServerConfig::with_crypto(Arc::new(crypto));
            server.transport_config(limits(1)).max_incoming(MAX_WAITING_HANDSHAKES);
            server.incoming_buffer_size(64 * 1024);
            Ok(Listener { address, quic: Endpoint::server(server, address)?, tcp })
        };
        let failed =
            |address, source| StartError::Listen { address, flag: "--peer-listen", source };
        let listener = listen.map(|at| bind(at).map_err(|error| failed(at, error))).transpose()?;
        let listening = listener.as_ref().map(|listener| listener.quic.clone());
        let (key, dialling) = (key.clone(), Mutex::default());
        Ok((Self { key, acceptor: config.into(), listening, dialling }, listener))
    }

    pub(super) async fn close(&self) {
        let dialling = self.dialling.lock().clone();
        let all = Vec::from_iter(dialling.iter().chain([&self.listening]).flatten());
        all.iter().for_each(|endpoint| endpoint.close(0_u8.into(), b""));
        futures::future::join_all(all.iter().map(|endpoint| endpoint.wait_idle())).await;
    }

    pub(super) async fn dial_quic(&self, to: SocketAddr, peer: Arc<Expected>) -> io::Result<Pipe> {
        let crypto = QuicClientConfig::try_from(tls::client(&self.key, peer));
        let mut config = quinn::ClientConfig::new(Arc::new(crypto.map_err(io::Error::other)?));
        config.transport_config(limits(0));
        let connecting = self.endpoint_for(to)?.connect_with(config, to, &to.ip().to_string());
        let connection = connecting.map_err(io::Error::other)?.await?;
        over_quic(&connection, connection.open_bi().await?)
    }

    pub(super) async fn dial_tls(&self, to: SocketAddr, peer: Arc<Expected>) -> io::Result<Pipe> {
        let stream = TcpStream::connect(to).await?;
        stream.set_nodelay(true)?;
        self.start_tls(stream, to, Path::Direct, peer).await
    }

    pub(super) async fn start_tls(
        &self,
        stream: TcpStream,
        to: SocketAddr,
        path: Path,
        peer: Arc<Expected>,
    ) -> io::Result<Pipe> {
        let connector = TlsConnector::from(tls::client(&self.key, peer));
        over_tls(connector.connect(to.ip().into(), stream).await?.into(), to, path)
    }

    pub(super) async fn accept_quic(incoming: quinn::Incoming) -> io::Result<Pipe> {
        let connection = incoming.await?;
        over_quic(&connection, connection.accept_bi().await?)
    }

    pub(super) async fn accept_tls(
        &self,
        stream: TcpStream,
        from: SocketAddr,
        path: Path,
    ) -> io::Result<Pipe> {
        over_tls(self.acceptor.accept(stream).await?.into(), from, path)
    }

    fn endpoint_for(&self, to: SocketAddr) -> io::Result<Endpoint> {
        let slot = &mut self.dialling.lock()[usize::from(to.is_ipv6())];
        let any =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let endpoint =
            slot.clone().map_or_else(|| Endpoint::client(SocketAddr::new(any, 0)), Ok)?;
        Ok(slot.insert(endpoint).clone())
    }
}

/// `streams` is how many the other side may open.
fn limits(streams: u8) -> Arc<TransportConfig> {
    let mut limits = TransportConfig::default();
    limits.max_concurrent_bidi_streams(streams.into()).max_concurrent_uni_streams(0_u8.into());
    limits.stream_receive_window(WINDOW_BYTES.into()).receive_window(WINDOW_BYTES.into());
    limits.send_window(WINDOW_BYTES.into()).datagram_receive_buffer_size(None);
    Arc::new(limits)
}

fn over_quic(
    connection: &quinn::Connection,
    (output, input): (quinn::SendStream, quinn::RecvStream),
) -> io::Result<Pipe> {
    let shown = connection.peer_identity().and_then(|it| it.downcast::<Vec<CertificateDer>>().ok());
    let mut binding = [0; 32];
    let exported = connection.export_keying_material(&mut binding, EXPORTER_LABEL, b"");
    exported.map_err(|_| io::ErrorKind::InvalidData)?;
    let (peer, remote) =
        (key_among(shown.as_deref().map(Vec::as_slice))?, connection.remote_address());
    let path = Path::Direct;
    Ok(Pipe { input: Box::new(input), output: Box::new(output), peer, remote, path, binding })
}

fn over_tls(
    stream: TlsStream<impl AsyncRead + AsyncWrite + Send + Unpin + 'static>,
    remote: SocketAddr,
    path: Path,
) -> io::Result<Pipe> {
    let binding = match &stream {
        TlsStream::Client(it) => {
            it.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None)
        }
        TlsStream::Server(it) => {
            it.get_ref().1.export_keying_material([0; 32], EXPORTER_LABEL, None)
        }
    };
    let (binding, peer) =
        (binding.map_err(io::Error::other)?, key_among(stream.get_ref().1.peer_certificates())?);
    let (input, output) = tokio::io::split(stream);
    Ok(Pipe { input: Box::new(input), output: Box::new(output), peer, remote, path, binding })
}

fn key_among(shown: Option<&[CertificateDer<'_>]>) -> io::Result<PubKey> {
    Ok(shown.and_then(|shown| tls::key_of(shown.first()?)).ok_or(io::ErrorKind::InvalidData)?)
}
