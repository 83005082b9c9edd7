//! A bare protocol client, [`Session`], which sends what a test says and hides nothing that comes
//! back.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use lofleet_wire::*;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

/// Only catches hangs.
const PATIENCE: Duration = Duration::from_secs(60);

/// A result other than success. A lost connection counts as [`ResultCode::CLOSING`].
#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    pub code: ResultCode,
    pub detail: String,
}

impl Refusal {
    fn closed(why: impl ToString) -> Self {
        Self { code: ResultCode::CLOSING, detail: why.to_string() }
    }
}

pub(crate) type Reply<T> = Result<T, Refusal>;

pub struct Session {
    pub socket: WebSocketStream<MaybeTlsStream<TcpStream>>,
    /// The overlay that requests name.
    pub overlay: Digest,
    /// The bearer token for HTTP.
    pub token: String,
    /// The broker's, in version 1.
    pub hello: Option<ServerHelloV1>,
    last_id: u64,
    pushed: VecDeque<BrokerOverlayPayload>,
}

impl Session {
    /// Opens the WebSocket, and sends nothing.
    pub async fn open(url: &str) -> Reply<Self> {
        let connect = tokio_tungstenite::connect_async_with_config(url, None, true);
        let connected = tokio::time::timeout(PATIENCE, connect).await.map_err(Refusal::closed)?;
        let (socket, _) = connected.map_err(Refusal::closed)?;
        let (overlay, token, pushed) = (Digest([0; 32]), String::new(), VecDeque::new());
        Ok(Self { socket, overlay, token, hello: None, last_id: 0, pushed })
    }

    /// What an honest client on loopback claims.
    pub fn claim(user: &Keypair) -> LoginClaim {
        let (user, host) = (user.public(), "127.0.0.1".into());
        LoginClaim { user, client: user, host, invitation: None }
    }

    pub async fn login(url: &str, user: &Keypair) -> Reply<Self> {
        Self::login_as(url, Self::claim(user), user).await
    }

    pub async fn login_as(url: &str, claim: LoginClaim, signer: &Keypair) -> Reply<Self> {
        let mut session = Self::open(url).await?;
        let hello = session.hello().await?;
        session.authenticate(&claim.sign(signer, &hello)).await?;
        Ok(session)
    }

    /// Logs in with version 0, naming the signer as the device.
    pub async fn login_v0(url: &str, user: PubKey, signer: &Keypair) -> Reply<Self> {
        let mut session = Self::open(url).await?;
        session.send(&StartProtocol::ClientHello(ClientHello::V0)).await?;
        let ServerHello::V0(nonce) = session.receive().await? else { panic!("a version 1 hello") };
        let content = AuthContent { user, client: signer.public(), nonce };
        let sig = signer.sign(&content.to_bytes());
        session.authenticate(&ClientAuth::V0(ClientAuthV0 { content, sig })).await?;
        Ok(session)
    }

    pub async fn hello(&mut self) -> Reply<ServerHelloV1> {
        let nonce = crate::samples::secret().0;
        self.send(&StartProtocol::ClientHello(ClientHello::V1(nonce))).await?;
        let ServerHello::V1(hello) = self.receive().await? else { panic!("a version 0 hello") };
        assert!(hello.answers(&nonce));
        self.hello = Some(hello.clone());
        Ok(hello)
    }

    pub async fn authenticate(&mut self, auth: &ClientAuth) -> Reply<()> {
        self.send(auth).await?;
        let (code, detail, token) = match self.receive().await? {
            AuthResult::V0(v0) => (v0.result, String::new(), v0.token.to_vec()),
            AuthResult::V1(v1) => (v1.result, v1.detail, v1.token.into_bytes()),
        };
        self.token = String::from_utf8(token).unwrap();
        if code == ResultCode::OK { Ok(()) } else { Err(Refusal { code, detail }) }
    }

    pub async fn send(&mut self, value: &impl Wire) -> Reply<()> {
        self.socket.send(Message::Binary(value.to_bytes())).await.map_err(Refusal::closed)
    }

    pub async fn receive<T: Wire>(&mut self) -> Reply<T> {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        loop {
            let next = tokio::time::timeout_at(deadline, self.socket.next()).await;
            match next.expect("the broker says nothing") {
                Some(Ok(Message::Binary(bytes))) => return Ok(T::from_bytes(bytes).unwrap()),
                Some(Ok(Message::Close(frame))) => {
                    return Err(Refusal::closed(frame.map(|f| f.reason).unwrap_or_default()));
                }
                Some(Ok(_)) => {}
                Some(Err(error)) => return Err(Refusal::closed(error)),
                None => return Err(Refusal::closed("the stream ended")),
            }
        }
    }

    /// Sends a request without waiting, and returns its id.
    pub async fn start(&mut self, op: OverlayOp) -> Reply<u64> {
        self.last_id += 1;
        self.send(&BrokerMessage::overlay_request(self.overlay, self.last_id, op)).await?;
        Ok(self.last_id)
    }

    /// The next message that is not a pushed event; those wait for [`Self::pushed`].
    async fn next_answer(&mut self) -> Reply<BrokerPayload> {
        loop {
            match self.receive::<BrokerMessage>().await?.content {
                BrokerPayload::Overlay(BrokerOverlayMessage { content, .. })
                    if !matches!(content, BrokerOverlayPayload::Response(_)) =>
                {
                    self.pushed.push_back(content);
                }
                answer => return Ok(answer),
            }
        }
    }

    pub async fn response(&mut self) -> Reply<BrokerOverlayResponse> {
        match self.next_answer().await? {
            BrokerPayload::Overlay(BrokerOverlayMessage {
                content: BrokerOverlayPayload::Response(response),
                ..
            }) => Ok(response),
            other => panic!("expected an overlay response: {other:?}"),
        }
    }

    pub async fn request(&mut self, op: OverlayOp) -> Reply<Option<BrokerOverlayResult>> {
        let id = self.start(op).await?;
        let response = self.response().await?;
        assert_eq!(response.id, id);
        if response.result == ResultCode::OK {
            Ok(response.content)
        } else {
            Err(refusal(response))
        }
    }

    /// Sends requests without waiting, then takes every answer. `Err` holds the first refusal.
    pub async fn pipeline(&mut self, ops: impl IntoIterator<Item = OverlayOp>) -> Reply<()> {
        let (first, mut outcome) = (self.last_id, Ok(()));
        for op in ops {
            self.start(op).await?;
        }
        for _ in first..self.last_id {
            let response = self.response().await?;
            if response.result != ResultCode::OK {
                outcome = outcome.and(Err(refusal(response)));
            }
        }
        outcome
    }

    /// Sends a request that is answered with a stream, and collects it.
    pub async fn stream(&mut self, op: OverlayOp) -> Reply<Vec<BrokerOverlayResult>> {
        let id = self.start(op).await?;
        let mut items = Vec::new();
        loop {
            let response = self.response().await?;
            assert_eq!(response.id, id);
            match response.result {
                ResultCode::STREAM_ITEM => items.push(response.content.unwrap()),
                ResultCode::STREAM_END => return Ok(items),
                _ => return Err(refusal(response)),
            }
        }
    }

    pub async fn account(&mut self, op: AccountOp) -> Reply<Option<AccountResult>> {
        self.last_id += 1;
        self.send(&BrokerMessage::account_request(self.last_id, op)).await?;
        let (id, code, content) = match self.next_answer().await? {
            BrokerPayload::Response(BrokerResponse::V0(v0)) => (v0.id, v0.result, None),
            BrokerPayload::Response(BrokerResponse::V1(v1)) => (v1.id, v1.result, v1.content),
            other => panic!("expected an account response: {other:?}"),
        };
        assert_eq!(id, self.last_id);
        match (code, content) {
            (ResultCode::OK, content) => Ok(content),
            (code, Some(AccountResult::Detail(detail))) => Err(Refusal { code, detail }),
            (code, _) => Err(Refusal { code, detail: String::new() }),
        }
    }

    /// Joins an overlay, and names it in later requests.
    pub async fn join(&mut self, overlay: Digest, secret: SymKey) -> Reply<()> {
        self.overlay = overlay;
        let join = OverlayJoin { secret, repo: None, peers: vec![] };
        self.request(OverlayOp::OverlayJoin(join)).await.map(drop)
    }

    pub async fn put(&mut self, block: &Raw<Block>) -> Reply<()> {
        self.request(OverlayOp::BlockPut(BlockPut { block: block.clone() })).await.map(drop)
    }

    pub async fn put_all(&mut self, blocks: &[Raw<Block>]) -> Reply<()> {
        self.pipeline(
            blocks.iter().map(|block| OverlayOp::BlockPut(BlockPut { block: block.clone() })),
        )
        .await
    }

    pub async fn pin(&mut self, id: Digest) -> Reply<()> {
        self.request(OverlayOp::ObjectPin(IdOnly { id })).await.map(drop)
    }

    pub async fn unpin(&mut self, id: Digest) -> Reply<()> {
        self.request(OverlayOp::ObjectUnpin(IdOnly { id })).await.map(drop)
    }

    pub async fn delete(&mut self, id: Digest) -> Reply<()> {
        self.request(OverlayOp::ObjectDel(IdOnly { id })).await.map(drop)
    }

    /// The events that are pushed before the answer to a request for heads.
    pub async fn heads(&mut self, topic: PubKey, known_heads: &[Digest]) -> Reply<Vec<Raw<Event>>> {
        self.request(OverlayOp::BranchHeads(BranchHeadsReq {
            topic,
            known_heads: known_heads.into(),
        }))
        .await?;
        let event = |pushed| match pushed {
            BrokerOverlayPayload::Event(event) => event,
            other => panic!("expected an event: {other:?}"),
        };
        Ok(self.pushed.drain(..).map(event).collect())
    }

    /// Sends a request that is answered with a stream of blocks.
    pub async fn blocks(&mut self, op: OverlayOp) -> Reply<Vec<Raw<Block>>> {
        let block = |item| match item {
            BrokerOverlayResult::Block(block) => block,
            other => panic!("expected a block: {other:?}"),
        };
        Ok(self.stream(op).await?.into_iter().map(block).collect())
    }

    pub async fn get(&mut self, id: Digest) -> Reply<Raw<Block>> {
        let get = BlockGet { id, include_children: false, topic: None };
        let [block] = self.blocks(OverlayOp::BlockGet(get)).await?.try_into().unwrap();
        Ok(block)
    }

    pub async fn get_tree(&mut self, id: Digest) -> Reply<Vec<Raw<Block>>> {
        self.blocks(OverlayOp::BlockGet(BlockGet { id, include_children: true, topic: None })).await
    }

    pub(crate) async fn cursor(&mut self, op: OverlayOp) -> Reply<Cursor> {
        match self.request(op).await? {
            Some(BrokerOverlayResult::Cursor(cursor)) => Ok(cursor),
            other => panic!("expected a cursor: {other:?}"),
        }
    }

    pub async fn publish(&mut self, event: &Raw<Event>) -> Reply<Cursor> {
        self.cursor(OverlayOp::Event(event.clone())).await
    }

    /// Returns the log's head.
    pub async fn follow(&mut self, topic: PubKey, after: Cursor) -> Reply<Cursor> {
        self.cursor(OverlayOp::Follow(Follow { topic, after })).await
    }

    /// The next event or delivery that the broker pushes.
    pub async fn pushed(&mut self) -> Reply<BrokerOverlayPayload> {
        if let Some(pushed) = self.pushed.pop_front() {
            return Ok(pushed);
        }
        match self.receive::<BrokerMessage>().await?.content {
            BrokerPayload::Overlay(message) => Ok(message.content),
            other => panic!("expected an event: {other:?}"),
        }
    }

    pub async fn delivery(&mut self) -> Reply<Delivery> {
        match self.pushed().await? {
            BrokerOverlayPayload::Delivery(delivery) => Ok(delivery),
            other => panic!("expected a delivery: {other:?}"),
        }
    }

    /// The events that are delivered until the cursor reaches `head`.
    pub async fn events_until(&mut self, head: Cursor) -> Reply<Vec<Bytes>> {
        let mut events = Vec::new();
        loop {
            let delivery = self.delivery().await?;
            events.extend(delivery.events);
            if delivery.cursor.position >= head.position {
                return Ok(events);
            }
        }
    }
}

fn refusal(response: BrokerOverlayResponse) -> Refusal {
    let detail = match response.content {
        Some(BrokerOverlayResult::Detail(detail)) => detail,
        _ => String::new(),
    };
    Refusal { code: response.result, detail }
}
