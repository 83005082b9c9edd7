//! Opens a WebSocket to a broker. All dialling and TLS set-up is here.

use std::io;
use std::sync::Arc;

use lofleet_wire::BrokerUrl;
use lofleet_wire::limits::MAX_MESSAGE_BYTES;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use crate::BrokerError;
use crate::error::Cause;

pub(super) trait Transport: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Transport for T {}

pub(super) type Socket = WebSocketStream<Box<dyn Transport>>;

pub(super) async fn dial(url: &BrokerUrl) -> Result<Socket, BrokerError> {
    let tcp = TcpStream::connect((url.host(), url.port())).await;
    let tcp = tcp.and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp));
    let tcp = tcp.map_err(|error| unreachable(url, error))?;
    let transport = if url.is_tls() { secure(url, tcp).await? } else { Box::new(tcp) };
    let limits = WebSocketConfig::default()
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_MESSAGE_BYTES));
    let handshake = client_async_with_config(url.as_str(), transport, Some(limits)).await;
    Ok(handshake.map_err(|error| unreachable(url, error))?.0)
}

pub(super) fn unreachable(url: &BrokerUrl, cause: impl Into<Cause>) -> BrokerError {
    BrokerError::Unreachable { url: url.clone().into(), source: cause.into() }
}

async fn secure(url: &BrokerUrl, tcp: TcpStream) -> Result<Box<dyn Transport>, BrokerError> {
    let untrusted = |source: Cause| BrokerError::Tls { url: url.clone().into(), source };
    let name = ServerName::try_from(url.host()).map_err(|error| untrusted(error.into()))?;
    let config = tls_config().map_err(|error| untrusted(error.into()))?;
    match TlsConnector::from(Arc::new(config)).connect(name, tcp).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(untrusted(error.into())),
        Err(error) => Err(unreachable(url, error)),
    }
}

/// Trusts the system's authorities, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
fn tls_config() -> Result<ClientConfig, rustls::Error> {
    let found = rustls_native_certs::load_native_certs();
    for error in &found.errors {
        tracing::warn!("cannot load some trusted certificates: {error}");
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs);
    // Left to choose, rustls panics in an application that links a second provider.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    let provider = CryptoProvider::get_default().cloned().unwrap_or_else(ring);
    Ok(ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}
