//! Opens a WebSocket to a broker.

use std::io;
use std::sync::Arc;

use lofleet_wire::BrokerUrl;
use lofleet_wire::limits::MAX_MESSAGE_BYTES;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::time::Instant;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream, client_async_with_config};
use tokio_util::io::InspectReader;

use crate::error::Cause;
use crate::platform::{self, Transport};
use crate::{BrokerError, Trust};

pub(super) type Socket = WebSocketStream<Box<dyn Transport>>;

/// `heard` is set whenever bytes arrive.
pub(super) async fn dial(
    url: &BrokerUrl,
    trust: &Trust,
    heard: Arc<Mutex<Instant>>,
) -> Result<Socket, BrokerError> {
    let plain = platform::dial(url).await.map_err(|error| unreachable(url, error))?;
    let plain = Box::new(InspectReader::new(plain, move |_| *heard.lock() = Instant::now()));
    let transport = if url.is_tls() { secure(url, trust, plain).await? } else { plain };
    let limits = WebSocketConfig::default()
        .max_message_size(Some(MAX_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_MESSAGE_BYTES));
    let handshake = client_async_with_config(url.as_str(), transport, Some(limits)).await;
    Ok(handshake.map_err(|error| unreachable(url, error))?.0)
}

pub(super) fn unreachable(url: &BrokerUrl, cause: impl Into<Cause>) -> BrokerError {
    BrokerError::Unreachable { url: url.clone().into(), source: cause.into() }
}

fn is_not_tls(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)))
}

async fn secure(
    url: &BrokerUrl,
    trust: &Trust,
    plain: Box<dyn Transport>,
) -> Result<Box<dyn Transport>, BrokerError> {
    let untrusted = |source: Cause| BrokerError::Tls { url: url.clone().into(), source };
    let name = ServerName::try_from(url.host()).map_err(|error| untrusted(error.into()))?;
    let config = trust.tls_config().map_err(|error| untrusted(error.into()))?;
    match TlsConnector::from(Arc::new(config)).connect(name, plain).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) if is_not_tls(&error) => {
            Err(BrokerError::Protocol("it does not speak TLS; try ws:// in place of wss://"))
        }
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(untrusted(error.into())),
        Err(error) => Err(unreachable(url, error)),
    }
}
