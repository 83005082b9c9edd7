//! One WebSocket connection, from its hello to its close.
//!
//! One task reads, writes and catches up on logs. Requests that change the session's own state are
//! handled in turn; the rest run beside one another, and are answered in any order.

mod account;
mod blocks;
mod decisions;
mod external;
mod history;
mod join;
mod overlay;
mod reply;
mod topics;

use std::collections::HashMap;
use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use lofleet_wire::limits::{
    MAX_BYTES_IN_FLIGHT, MAX_LOGIN_MESSAGE_BYTES, MAX_MESSAGE_BYTES, MAX_REQUESTS_IN_FLIGHT,
};
use lofleet_wire::{
    BrokerMessage, BrokerOverlayMessage, BrokerOverlayPayload, BrokerPayload, Digest, ServerHello,
    ServerHelloV1, StartProtocol,
};
use tokio::io::ReadHalf;
use tokio::time::timeout;

use self::reply::{Peer, Reply};
use crate::budget::Pool;
use crate::context::Context;
use crate::gate::Ticket;
use crate::listener::Stream;
use crate::login::{self, Login, Version};
use crate::outbox::Outbox;
use crate::socket::{self, Close, CloseCode};
use crate::subscriber::Subscriber;

/// How long a closing connection may take to send what is queued, and to hear the peer's close.
const LINGER: Duration = Duration::from_secs(5);
/// A sender that has been given room must use it. This allows for 8 KiB a second.
pub(crate) const BODY_DEADLINE: Duration = Duration::from_secs(270);

type Reader = socket::Reader<ReadHalf<Stream>>;

struct Session {
    peer: Arc<Peer>,
    login: Login,
    /// What changes to devices are signed for, in version 1.
    hello: Option<ServerHelloV1>,
    joined: HashMap<Digest, join::Joined>,
    subscriber: Arc<Subscriber>,
    /// Each request takes at least an equal share, so this bounds both their bytes and their count.
    in_flight: Pool,
}

/// `unread` is what followed the HTTP request.
pub(crate) async fn serve(
    context: Arc<Context>,
    stream: Stream,
    unread: Vec<u8>,
    ticket: Arc<Ticket>,
) {
    let outbox = Arc::new(Outbox::default());
    let (input, output) = tokio::io::split(stream);
    let mut reader = Reader::new(input, &unread, outbox.clone());
    let mut sending = pin!(outbox.send_to(output, &context.metrics.sent_bytes));
    let close = tokio::select! {
        biased;
        Err(close) = talk(&context, &mut reader, &outbox, &ticket) => Some(close),
        _ = &mut sending => None,
        () = outbox.keep_alive() => None,
    };
    if let Some(close) = close {
        outbox.close(&close);
        let leaving = async {
            tokio::select! {
                _ = async { tokio::join!(sending, reader.discard()) } => {}
                () = tokio::time::sleep(LINGER) => {}
                () = ticket.expired() => {}
            }
        };
        Box::pin(leaving).await;
    }
    outbox.abandon();
}

async fn talk(
    context: &Arc<Context>,
    reader: &mut Reader,
    outbox: &Arc<Outbox>,
    ticket: &Ticket,
) -> Result<Infallible, Close> {
    let opening = async {
        tokio::select! {
            session = open(context, reader, outbox, ticket) => session,
            () = ticket.expired() => Err(Close::new(CloseCode::Policy, "the login took too long")),
        }
    };
    let mut session = Box::pin(opening).await?;
    let (login, subscriber) = (session.login.clone(), session.subscriber.clone());
    let mut directory = context.store.watch_directory();
    let reading = async {
        if let Some(result) = context.draining.run_until_cancelled(session.read(reader)).await {
            return result;
        }
        session.in_flight.idle().await;
        Err(Close::new(CloseCode::Restart, "the broker is restarting"))
    };
    tokio::select! {
        biased;
        _ = directory.wait_for(|directory| login.account(directory).is_none()) => {
            Err(Close::new(CloseCode::Policy, "this account or device has been removed"))
        }
        result = reading => result,
        close = subscriber.catch_up(context) => Err(close),
    }
}

async fn open(
    context: &Arc<Context>,
    reader: &mut Reader,
    outbox: &Arc<Outbox>,
    ticket: &Ticket,
) -> Result<Session, Close> {
    let hello = match login::decode(reader.message(MAX_LOGIN_MESSAGE_BYTES).await?)? {
        StartProtocol::ClientHello(hello) => hello,
        StartProtocol::External(request) => return Err(external::refuse(outbox, &request)),
        StartProtocol::Granted(request) => {
            return Err(Box::pin(external::serve(context, request, reader, outbox, ticket)).await);
        }
    };
    let (login, hello) =
        login::exchange(context, hello, reader, outbox, ticket.local_address).await?;
    let (version, hello) = match hello {
        ServerHello::V0(_) => (Version::V0, None),
        ServerHello::V1(hello) => (Version::V1, Some(hello)),
    };
    ticket.admit();
    context.metrics.connections.inc();
    Ok(Session {
        peer: Peer::new(context.clone(), outbox.clone(), login.user, version),
        login,
        hello,
        joined: HashMap::new(),
        subscriber: Subscriber::new(outbox.clone()),
        in_flight: Pool::new(MAX_BYTES_IN_FLIGHT),
    })
}

impl Session {
    async fn read(&mut self, reader: &mut Reader) -> Result<Infallible, Close> {
        let peer = self.peer.clone();
        loop {
            let next = async {
                peer.outbox.has_room().await;
                reader.head(MAX_MESSAGE_BYTES).await
            };
            // Between requests, so that a member who leaves is answered first.
            let head = tokio::select! {
                biased;
                close = self.subscriber.exclusion() => return Err(close),
                head = next => head?,
            };
            // Boxed, so that an idle connection does not carry the state of a busy one.
            let handling = Box::pin(async {
                peer.allowance.pace().await;
                let size = head.size();
                let share = self
                    .in_flight
                    .take(size.max(MAX_BYTES_IN_FLIGHT / MAX_REQUESTS_IN_FLIGHT))
                    .await;
                let body = timeout(BODY_DEADLINE, reader.body(head));
                let (body, room) = peer.context.budgets.admit(&peer.allowance, size, body).await;
                let body =
                    body.map_err(|_| Close::new(CloseCode::Policy, "a message took too long"))??;
                peer.context.metrics.received_bytes.inc_by(body.len() as u64);
                let message: BrokerMessage = login::decode(body)?;
                let reply =
                    |id, overlay, op| Reply::new(peer.clone(), id, overlay, op, (share, room));
                match message.content {
                    BrokerPayload::Request(request) => {
                        let reply = reply(request.id, None, account::label(&request.op));
                        self.handle_account(request.op, reply).await;
                    }
                    BrokerPayload::Overlay(BrokerOverlayMessage {
                        overlay,
                        content: BrokerOverlayPayload::Request(request),
                    }) => {
                        let reply = reply(request.id, Some(overlay), overlay::label(&request.op));
                        self.handle_overlay(overlay, request.op, reply).await;
                    }
                    _ => {
                        return Err(Close::new(CloseCode::Invalid, "a client sends only requests"));
                    }
                }
                Ok(())
            });
            tokio::select! {
                biased;
                outcome = handling => outcome?,
                never = peer.outbox.show_life(), if peer.version == Version::V1 => match never {},
            }
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.subscriber.topics().into_iter().for_each(|topic| self.stop_following(topic));
        self.peer.context.metrics.connections.dec();
    }
}
