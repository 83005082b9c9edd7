//! Our side: a broker with its default settings, one member and one overlay.

use lofleet_tests::{Broker, BrokerSetup, Session, samples};
use lofleet_wire::*;

use crate::socket::{Socket, frame};

pub(crate) const EVENT_BYTES: usize = 768;
const IN_FLIGHT: usize = 500;

pub(crate) struct Community {
    pub(crate) broker: Broker,
    member: Keypair,
    pub(crate) overlay: Digest,
    secret: SymKey,
}

/// Commits that each follow the last, in a topic of their own.
pub(crate) struct Chain {
    pub(crate) topic: Keypair,
    pub(crate) tip: Digest,
}

impl Chain {
    pub(crate) fn new() -> Self {
        Self { topic: samples::keypair(), tip: samples::digest() }
    }

    /// Events with a commit block and a body block, as our client makes them.
    pub(crate) fn extend(&mut self, count: usize) -> Vec<Raw<Event>> {
        let next = |_| {
            let blocks = vec![samples::commit(&[self.tip]), samples::leaf(348)];
            self.tip = blocks[0].id();
            let content =
                EventV1 { topic: self.topic.public(), blocks, needs: vec![], sealed_key: [7; 72] };
            let event = Raw::from(content.sign(&self.topic));
            assert_eq!(event.bytes().len(), EVENT_BYTES);
            event
        };
        (0..count).map(next).collect()
    }
}

/// Requests as frames, end to end.
pub(crate) struct Requests {
    bytes: Vec<u8>,
    starts: Vec<usize>,
}

impl Requests {
    pub(crate) fn new(frames: impl Iterator<Item = Vec<u8>>) -> Self {
        let (mut bytes, mut starts) = (Vec::new(), vec![0]);
        for frame in frames {
            bytes.extend(frame);
            starts.push(bytes.len());
        }
        Self { bytes, starts }
    }

    pub(crate) fn count(&self) -> usize {
        self.starts.len() - 1
    }

    pub(crate) fn slice(&self, range: std::ops::Range<usize>) -> &[u8] {
        &self.bytes[self.starts[range.start]..self.starts[range.end]]
    }

    /// Keeps a fixed number in flight, and requires that all succeed.
    pub(crate) async fn send(&self, socket: &mut Socket) {
        let (mut sent, mut answered) = (0, 0);
        while answered < self.count() {
            if !socket.has_message() {
                let until = (answered + IN_FLIGHT).min(self.count());
                socket.send(self.slice(sent..until)).await;
                sent = until;
            }
            acknowledgement(socket).await;
            answered += 1;
        }
    }
}

async fn payload(socket: &mut Socket) -> BrokerOverlayPayload {
    match BrokerMessage::from_bytes(socket.message().await).unwrap().content {
        BrokerPayload::Overlay(message) => message.content,
        other => panic!("{other:?}"),
    }
}

pub(crate) async fn acknowledgement(socket: &mut Socket) {
    let answer = payload(socket).await;
    assert!(
        matches!(&answer, BrokerOverlayPayload::Response(r) if r.result == ResultCode::OK),
        "{answer:?}"
    );
}

/// Requires exactly these events, in order.
pub(crate) async fn receive(socket: &mut Socket, mut expected: &[Raw<Event>]) {
    while !expected.is_empty() {
        let BrokerOverlayPayload::Delivery(delivery) = payload(socket).await else {
            panic!("no delivery")
        };
        let now = expected.split_off(..delivery.events.len()).unwrap();
        assert!(delivery.events.iter().eq(now.iter().map(Raw::bytes)));
    }
}

impl Community {
    pub(crate) fn start(setup: BrokerSetup) -> Self {
        let member = samples::keypair();
        let broker = setup.member(member.public()).start();
        Self { broker, member, overlay: samples::digest(), secret: samples::secret() }
    }

    pub(crate) async fn session(&self) -> Session {
        let mut session = self.broker.login(&self.member).await;
        session.join(self.overlay, self.secret).await.unwrap();
        session
    }

    pub(crate) async fn socket(&self) -> Socket {
        Socket::take(self.session().await.socket)
    }

    /// Follows a topic that is still empty.
    pub(crate) async fn subscriber(&self, topic: PubKey) -> Socket {
        let mut session = self.session().await;
        assert_eq!(session.follow(topic, Cursor::START).await, Ok(Cursor::START));
        Socket::take(session.socket)
    }

    pub(crate) fn requests(&self, ops: impl Iterator<Item = OverlayOp>) -> Requests {
        let message = |(id, op)| BrokerMessage::overlay_request(self.overlay, id, op).to_bytes();
        Requests::new((0..).zip(ops).map(|request| frame(&message(request))))
    }

    pub(crate) fn publishing(&self, events: &[Raw<Event>]) -> Requests {
        self.requests(events.iter().cloned().map(OverlayOp::Event))
    }
}
