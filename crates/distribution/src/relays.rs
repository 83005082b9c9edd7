//! Asks Nostr [`Relays`] for events, and gives them events, by NIP-01.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::{SinkExt, StreamExt};
use lofleet_api::distribution::RelayUrl;
use lofleet_web as web;
use lofleet_web::bare_host;
use lofleet_wire::text::describe;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream, client_async_with_config};
use tokio_util::either::Either;

use crate::events::{Event, Fields, Query};
use crate::now;

/// For connecting and answering a query.
const QUERY_DEADLINE: Duration = Duration::from_secs(3);
const PUBLISH_DEADLINE: Duration = Duration::from_secs(10);
/// A relay that ran out the deadline is not asked for this long.
const REST: Duration = Duration::from_secs(30);
/// For each query, from each relay.
const MAX_EVENTS: usize = 32;
const MAX_MESSAGE_BYTES: usize = 256 * 1024;

type Cause = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum RelayError {
    #[error("the relay {url} cannot be reached")]
    Unreachable { url: String, source: Cause },
    #[error("the relay {url} refuses: {reason:.200}")]
    Refused { url: String, reason: String },
}

pub(crate) struct Connection {
    url: String,
    socket: WebSocketStream<Either<TcpStream, Box<TlsStream<TcpStream>>>>,
}

fn unreachable(url: &str, cause: impl Into<Cause>) -> RelayError {
    RelayError::Unreachable { url: url.into(), source: cause.into() }
}

async fn within<T>(
    deadline: Duration,
    url: &str,
    work: impl Future<Output = Result<T, RelayError>>,
) -> Result<T, RelayError> {
    timeout(deadline, work).await.map_err(|_| unreachable(url, "it does not answer in time"))?
}

impl Connection {
    pub(crate) async fn open(RelayUrl(address): &RelayUrl) -> Result<Self, RelayError> {
        let (url, host) = (web::shown(address), bare_host(address));
        let open = async {
            let tcp =
                TcpStream::connect((&*host, address.port_or_known_default().unwrap_or(0))).await?;
            tcp.set_nodelay(true)?;
            let stream = if address.scheme() == "wss" {
                let (tls, name) =
                    (TlsConnector::from(web::TLS.clone()), ServerName::try_from(host)?);
                Either::Right(Box::new(tls.connect(name, tcp).await?))
            } else {
                Either::Left(tcp)
            };
            let most = Some(MAX_MESSAGE_BYTES);
            let limits = WebSocketConfig::default().max_message_size(most).max_frame_size(most);
            Ok(client_async_with_config(address.as_str(), stream, Some(limits)).await?.0)
        };
        let open = async { open.await.map_err(|cause: Cause| unreachable(&url, cause)) };
        Ok(Self { socket: within(PUBLISH_DEADLINE, &url, open).await?, url })
    }

    pub(crate) async fn publish(&mut self, event: &Event) -> Result<(), RelayError> {
        let (url, id) = (self.url.clone(), json!(event.id));
        let exchange = async {
            self.send(Message::text(json!(["EVENT", event]).to_string())).await?;
            loop {
                let answer = self.next().await?;
                match (answer[0] == "OK" && answer[1] == id, &answer[2]) {
                    (true, Value::Bool(true)) => return Ok(()),
                    (true, _)
                        if answer[3].as_str().is_some_and(|it| it.starts_with("duplicate")) =>
                    {
                        return Ok(());
                    }
                    (true, _) => return Err(self.refusal(&answer[3])),
                    _ => {}
                }
            }
        };
        within(PUBLISH_DEADLINE, &url, exchange).await
    }

    pub(crate) async fn ping(&mut self) -> Result<(), RelayError> {
        let url = self.url.clone();
        within(PUBLISH_DEADLINE, &url, self.send(Message::Ping(Default::default()))).await
    }

    /// Reads what comes, which answers pings, until the connection ends.
    pub(crate) async fn ended(&mut self) -> RelayError {
        loop {
            if let Err(error) = self.next().await {
                return error;
            }
        }
    }

    /// What was found stays in `found`, even if the relay then fails.
    async fn query(&mut self, queries: &[Query], found: &mut Vec<Event>) -> Result<(), RelayError> {
        let filters = queries.iter().map(|query| query.to_filter(MAX_EVENTS));
        let request = Value::from_iter([json!("REQ"), json!("q")].into_iter().chain(filters));
        self.send(Message::text(request.to_string())).await?;
        while found.len() < MAX_EVENTS * queries.len() {
            let mut answer = self.next().await?;
            match answer[0].as_str() {
                Some("EOSE") => break,
                Some("CLOSED") => return Err(self.refusal(&answer[2])),
                Some("EVENT") => {
                    let event =
                        answer.get_mut(2).and_then(|it| serde_json::from_value(it.take()).ok());
                    found.extend(event.filter(|it| queries.iter().any(|q| q.accepts(it, now()))));
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn send(&mut self, message: Message) -> Result<(), RelayError> {
        self.socket.send(message).await.map_err(|error| unreachable(&self.url, error))
    }

    /// Null for what is not JSON.
    async fn next(&mut self) -> Result<Value, RelayError> {
        match self.socket.next().await {
            Some(Ok(message)) => {
                Ok(serde_json::from_slice(&message.into_data()).unwrap_or_default())
            }
            Some(Err(error)) => Err(unreachable(&self.url, error)),
            None => Err(unreachable(&self.url, "it closed the connection")),
        }
    }

    fn refusal(&self, reason: &Value) -> RelayError {
        RelayError::Refused {
            url: self.url.clone(),
            reason: reason.as_str().unwrap_or_default().into(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Found {
    /// Checked, and the newest first.
    pub(crate) events: Vec<Event>,
    /// What went wrong with each relay that failed.
    pub(crate) problems: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Relays(Arc<[Relay]>);

struct Relay {
    url: RelayUrl,
    resting_until: Mutex<Option<Instant>>,
}

impl Relays {
    pub(crate) fn new(urls: &[RelayUrl]) -> Self {
        Self(
            urls.iter().map(|url| Relay { url: url.clone(), resting_until: None.into() }).collect(),
        )
    }

    pub(crate) fn urls(&self) -> impl ExactSizeIterator<Item = &RelayUrl> {
        self.0.iter().map(|relay| &relay.url)
    }

    pub(crate) async fn query(&self, queries: &[Query]) -> Found {
        let mut found = Found::default();
        for (events, outcome) in join_all(self.0.iter().map(|relay| relay.query(queries))).await {
            found.events.extend(events);
            found.problems.extend(outcome.err().map(|error| describe(&error)));
        }
        found.events.sort_by_key(|event| (std::cmp::Reverse(event.time()), event.id));
        found.events.dedup_by_key(|event| event.id);
        found
    }

    /// Fails if no relay takes it.
    pub(crate) async fn publish(&self, event: &Event) -> Result<(), RelayError> {
        let publish = async |url| Connection::open(url).await?.publish(event).await;
        let outcomes = join_all(self.urls().map(publish)).await;
        let mut errors = Vec::from_iter(outcomes.into_iter().filter_map(Result::err));
        let fatal = if errors.len() == self.0.len() { errors.pop() } else { None };
        errors.iter().for_each(|error| tracing::warn!("{}", describe(error)));
        fatal.map_or(Ok(()), Err)
    }

    /// A time for an event that is to replace those of `query`: of two in one second, either may stay.
    pub(crate) async fn time_after(&self, query: Query) -> u64 {
        self.query(&[query]).await.events.first().map_or(0, |event| event.time() + 1).max(now())
    }
}

impl Relay {
    async fn query(&self, queries: &[Query]) -> (Vec<Event>, Result<(), RelayError>) {
        let (url, start, mut events) = (web::shown(&self.url.0), Instant::now(), Vec::new());
        if self.resting_until.lock().is_some_and(|until| start < until) {
            return (events, Err(unreachable(&url, "it has lately been too slow")));
        }
        let ask = async { Connection::open(&self.url).await?.query(queries, &mut events).await };
        let outcome = within(QUERY_DEADLINE, &url, ask).await;
        if start.elapsed() >= QUERY_DEADLINE {
            *self.resting_until.lock() = Some(Instant::now() + REST);
        }
        (events, outcome)
    }
}
