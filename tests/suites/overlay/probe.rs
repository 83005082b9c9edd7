//! A hand-made peer, the [`Probe`], which sends what a test says and keeps all that comes back.
//!
//! Its TLS shares no code with the broker's.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use lofleet_overlay::{Frame, LinkKey, Message, frames};
use lofleet_tests::Broker;
use lofleet_wire::{Bytes, Carrier, Keypair, OverlayToken, Peer, PubKey, Wire};
use quinn::crypto::rustls::QuicClientConfig;
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

pub(super) const CHANNEL: u32 = 2;
const EXPORTER_LABEL: &[u8] = b"EXPORTER-Lofleet-link-v1";
/// The DER that comes before an Ed25519 key's 32 bytes, from RFC 8410.
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PRIVATE_KEY_PREFIX: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
/// For a probe's whole life. It only catches hangs.
const PATIENCE: Duration = Duration::from_secs(90);

trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

pub(super) struct Probe {
    stream: Box<dyn Stream>,
    binding: [u8; 32],
    deadline: Instant,
    pub(super) heard: Vec<Frame>,
}

impl Probe {
    pub(super) async fn dial(broker: &Broker, carrier: Carrier, key: &Keypair) -> Self {
        let peer: Peer = broker.peer_address().parse().unwrap();
        let address = SocketAddr::from(([127, 0, 0, 1], peer.address.port));
        let (config, mut binding) = (tls_config(key, peer.key), [0; 32]);
        let stream: Box<dyn Stream> = if carrier == Carrier::Quic {
            let config =
                quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(config).unwrap()));
            let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
            let quic = endpoint.connect_with(config, address, "127.0.0.1").unwrap().await.unwrap();
            quic.export_keying_material(&mut binding, EXPORTER_LABEL, b"").unwrap();
            let (send, receive) = quic.open_bi().await.unwrap();
            Box::new(tokio::io::join(receive, send))
        } else {
            let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
            let tcp = TcpStream::connect(address).await.unwrap();
            let tls = connector.connect(address.ip().into(), tcp).await.unwrap();
            tls.get_ref().1.export_keying_material(&mut binding, EXPORTER_LABEL, None).unwrap();
            Box::new(tls)
        };
        Self { stream, binding, deadline: Instant::now() + PATIENCE, heard: Vec::new() }
    }

    /// The proof that holds on this link.
    pub(super) fn tag(&self, token: &OverlayToken, is_accept: bool) -> [u8; 32] {
        let key = LinkKey::new(&Keypair::of_overlay(&token.id, &token.secret));
        key.tag(&self.binding, CHANNEL, is_accept)
    }

    /// Gives the broker's own proof, if it accepts.
    pub(super) async fn open(&mut self, tag: [u8; 32]) -> Option<[u8; 32]> {
        self.send(Frame::Open(frames::Open { channel: CHANNEL, tag })).await;
        let answer = self.hear(|frame| match frame {
            Frame::Accept(accept) => Some(Some(accept.tag)),
            Frame::Close(CHANNEL) => Some(None),
            _ => None,
        });
        answer.await
    }

    /// If the link has been cut, reading shows it.
    pub(super) async fn send(&mut self, frame: Frame) {
        _ = self.stream.write_all(&frame.to_padded()).await;
        _ = self.stream.flush().await;
    }

    /// Sends the message with this tag and these encoded fields.
    pub(super) async fn route(&mut self, tag: u8, fields: &[Bytes]) {
        let message = Message::from_bytes([&[tag][..], &fields.concat()].concat()).unwrap();
        self.send(Frame::Routed(frames::Routed { channel: CHANNEL, message })).await;
    }

    /// `None` once the link has been cut. It answers pings, so that silence is not the cause.
    pub(super) async fn next(&mut self) -> Option<Frame> {
        let read = async {
            let mut bytes = vec![0; self.stream.read_u32_le().await.ok()? as usize];
            self.stream.read_exact(&mut bytes).await.ok()?;
            Some(Frame::from_padded(bytes.into()).unwrap())
        };
        let frame = timeout_at(self.deadline, read).await.expect("the awaited frame never came")?;
        if frame == Frame::Ping {
            self.send(Frame::Ping).await;
        }
        self.heard.push(frame.clone());
        Some(frame)
    }

    /// The first frame that `pick` takes, whether it has come already or is still to come.
    pub(super) async fn hear<T>(&mut self, pick: impl Fn(&Frame) -> Option<T>) -> T {
        loop {
            if let Some(picked) = self.heard.iter().find_map(&pick) {
                return picked;
            }
            assert!(self.next().await.is_some(), "the link was cut after {:?}", self.heard);
        }
    }

    pub(super) async fn hear_message<T>(&mut self, pick: impl Fn(&Message) -> Option<T>) -> T {
        self.hear(|frame| if let Frame::Routed(it) = frame { pick(&it.message) } else { None })
            .await
    }

    /// Whether these bytes were in any frame.
    pub(super) fn has_heard(&self, bytes: &[u8]) -> bool {
        self.heard.iter().any(|frame| frame.to_bytes().windows(bytes.len()).any(|it| it == bytes))
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

fn raw_key(key: PubKey) -> CertificateDer<'static> {
    [PUBLIC_KEY_PREFIX, &key.0].concat().into()
}

fn tls_config(key: &Keypair, broker: PubKey) -> ClientConfig {
    let private = PrivatePkcs8KeyDer::from([PRIVATE_KEY_PREFIX, &key.seed().0].concat());
    let signer = ring::sign::any_eddsa_type(&private).unwrap();
    let identity = Arc::new(CertifiedKey::new(vec![raw_key(key.public())], signer));
    let mut config = ClientConfig::builder_with_provider(provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned(broker)))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(identity)));
    (config.alpn_protocols, config.enable_sni) = (vec![b"lofleet/1".into()], false);
    config
}

#[derive(Debug)]
struct Pinned(PubKey);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        assert_eq!(*key, raw_key(self.0));
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        unreachable!("only TLS 1.3 is offered")
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = provider().signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signature, &algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
