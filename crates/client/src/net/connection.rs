//! A [`Connection`] on which the broker has proved its key and accepted a version 1 login.
//!
//! It has no task of its own. Waiting for a message also sends what is queued, so neither side can
//! block the other by not reading.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use lofleet_wire::{
    AccountOp, AccountResult, AuthResult, BrokerMessage, BrokerPayload, BrokerResponse, BrokerUrl,
    Bytes, ClientHello, Keypair, LoginClaim, PubKey, ResultCode, ServerHello, ServerHelloV1,
    StartProtocol, SymKey, Wire,
};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::dial::{Socket, dial, unreachable};
use crate::error::Cause;
use crate::replica::keyring::Keyring;
use crate::{BrokerError, Trust, platform};

/// For dialling and logging in together.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(15);
/// After this much silence we ping: the first while an answer is due, and the second otherwise...
const PING_AFTER: Duration = Duration::from_secs(5);
const IDLE_PING_AFTER: Duration = Duration::from_secs(20);
/// ...and after this much more we give up. Any byte ends a silence, and a broker that is busy with a long
/// message pings, so a slow link is not taken for a dead one.
const PONG_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("it stopped answering")]
pub(crate) struct Silence;

impl Silence {
    pub(crate) const LASTS: Duration = PING_AFTER.saturating_add(PONG_TIMEOUT);
}

pub(crate) struct Connection {
    socket: Socket,
    /// Bounded by the callers, which each keep a bounded number of requests unanswered.
    unsent: VecDeque<Message>,
    /// When a byte last arrived.
    heard: Arc<Mutex<Instant>>,
    pinged: Option<Instant>,
}

/// Who logs in.
pub(crate) struct Credentials {
    pub(crate) user: PubKey,
    /// The user's own key, or that of one of their devices.
    pub(crate) key: Keypair,
    pub(crate) invitation: Option<SymKey>,
}

impl Credentials {
    pub(crate) fn of_device(keys: &Keyring) -> Self {
        Self { user: keys.user(), key: keys.device_key(), invitation: None }
    }

    pub(crate) fn of_user(own: &Keypair) -> Self {
        Self { user: own.public(), key: own.clone(), invitation: None }
    }
}

impl Connection {
    /// Logs in, and gives the broker's hello. A broker without the `expected` key is told nothing.
    pub(crate) async fn open(
        url: &BrokerUrl,
        trust: &Trust,
        expected: Option<PubKey>,
        Credentials { user, key, invitation }: &Credentials,
    ) -> Result<(Self, ServerHelloV1), BrokerError> {
        let claim = LoginClaim {
            user: *user,
            client: key.public(),
            host: url.host(),
            invitation: *invitation,
        };
        let attempt = async {
            let mut connection = Self::anonymous(url, trust).await?;
            let hello = connection.login(url, expected, claim, key).await?;
            Ok((connection, hello))
        };
        timeout(LOGIN_TIMEOUT, attempt).await.map_err(|_| unreachable(url, "it does not answer"))?
    }

    /// One that has not logged in, to a broker that has proved nothing.
    pub(crate) async fn anonymous(url: &BrokerUrl, trust: &Trust) -> Result<Self, BrokerError> {
        let heard = Arc::new(Mutex::new(Instant::now()));
        let dialled = timeout(LOGIN_TIMEOUT, dial(url, trust, heard.clone())).await;
        let socket = dialled.map_err(|_| unreachable(url, "it does not answer"))??;
        Ok(Self { socket, unsent: VecDeque::new(), heard, pinged: None })
    }

    /// Sends a request about an account while no other is unanswered.
    pub(crate) async fn account(
        &mut self,
        op: AccountOp,
    ) -> Result<Option<AccountResult>, BrokerError> {
        self.queue(&BrokerMessage::account_request(1, op));
        let answer = self.receive::<BrokerMessage>().await?.content;
        let BrokerPayload::Response(BrokerResponse::V1(response)) = answer else {
            return Err(BrokerError::Protocol("it did not answer a request about an account"));
        };
        match (response.result, response.content) {
            (ResultCode::OK, content) => Ok(content),
            (code, Some(AccountResult::Detail(detail))) => {
                Err(BrokerError::Refused { code, detail })
            }
            (code, _) => Err(BrokerError::Refused { code, detail: String::new() }),
        }
    }

    /// The message goes out during the next [`Self::receive`].
    pub(crate) fn queue(&mut self, message: &impl Wire) {
        self.unsent.push_back(Message::Binary(message.to_bytes()));
    }

    /// Loses nothing if it is cancelled.
    pub(crate) async fn receive<T: Wire>(&mut self) -> Result<T, BrokerError> {
        self.next(PING_AFTER).await
    }

    /// The same, while no answer is due.
    pub(crate) async fn listen<T: Wire>(&mut self) -> Result<T, BrokerError> {
        self.next(IDLE_PING_AFTER).await
    }

    async fn next<T: Wire>(&mut self, ping_after: Duration) -> Result<T, BrokerError> {
        loop {
            let heard = *self.heard.lock();
            self.pinged.take_if(|pinged| *pinged <= heard);
            let deadline = self.pinged.map_or(heard + ping_after, |pinged| pinged + PONG_TIMEOUT);
            let Ok(next) = timeout_at(deadline, poll_fn(|cx| self.poll_message(cx))).await else {
                if *self.heard.lock() == heard {
                    if self.pinged.replace(Instant::now()).is_some() {
                        return Err(lost(Silence));
                    }
                    self.unsent.push_front(Message::Ping(Bytes::new()));
                }
                continue;
            };
            match next.transpose().map_err(lost)? {
                Some(Message::Binary(bytes)) => {
                    return T::from_bytes(bytes)
                        .map_err(|error| BrokerError::Undecodable(error.into()));
                }
                Some(Message::Close(Some(frame))) if !frame.reason.is_empty() => {
                    return Err(lost(frame.reason.as_str()));
                }
                Some(Message::Close(_)) | None => return Err(lost("it closed the connection")),
                Some(Message::Text(_)) => return Err(BrokerError::Protocol("it sent text")),
                Some(_) => {}
            }
        }
    }

    fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Message, Error>>> {
        match self.poll_send(cx) {
            Poll::Ready(Err(error)) => Poll::Ready(Some(Err(error))),
            _ => self.socket.poll_next_unpin(cx),
        }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        loop {
            std::task::ready!(self.socket.poll_ready_unpin(cx))?;
            match self.unsent.pop_front() {
                Some(message) => self.socket.start_send_unpin(message)?,
                None => return self.socket.poll_flush_unpin(cx),
            }
        }
    }

    async fn login(
        &mut self,
        url: &BrokerUrl,
        expected: Option<PubKey>,
        claim: LoginClaim,
        user: &Keypair,
    ) -> Result<ServerHelloV1, BrokerError> {
        let too_old = || BrokerError::Protocol("it does not offer the version 1 login");
        let nonce = SymKey::generate(&mut platform::rng()).0;
        self.queue(&StartProtocol::ClientHello(ClientHello::V1(nonce)));
        let ServerHello::V1(hello) = self.receive().await? else { return Err(too_old()) };
        if !hello.answers(&nonce) {
            return Err(BrokerError::Protocol("it did not prove its key"));
        }
        if let Some(expected) = expected.filter(|&expected| expected != hello.broker) {
            return Err(BrokerError::WrongKey {
                url: url.clone().into(),
                expected,
                found: hello.broker,
            });
        }
        self.queue(&claim.sign(user, &hello));
        let AuthResult::V1(answer) = self.receive().await? else { return Err(too_old()) };
        match answer.result {
            ResultCode::OK => Ok(hello),
            code => Err(BrokerError::Refused { code, detail: answer.detail }),
        }
    }
}

fn lost(cause: impl Into<Cause>) -> BrokerError {
    BrokerError::Disconnected(cause.into())
}
