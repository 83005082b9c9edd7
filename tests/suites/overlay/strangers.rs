//! Peers without an overlay's secret, and peers that have it and forge.

use iroh::endpoint::presets::Minimal;
use iroh::{Endpoint, EndpointAddr, EndpointId, RelayMode};
use lofleet_overlay::{Frame, Message, Search, SwarmAddress, frames};
use lofleet_tests::{Broker, Overlay, samples};
use lofleet_wire::*;

use super::probe::{CHANNEL, Probe};
use super::{LEAF_BYTES, assert_crosses, eventually, linked_pair, log, publish, publish_object};

/// The tags of [`Message`]s, whose payloads are private.
const TOPICS: u8 = 1;
const SUBSCRIBE: u8 = 2;
const PAGE: u8 = 5;

/// A broker with three things to keep from strangers: a topic, a peer, and a block that it seeds.
struct Scene {
    overlay: Overlay,
    broker: Broker,
    peer: Broker,
    block: Raw<Block>,
}

/// What a probe has come to know.
#[derive(Debug, Default, PartialEq)]
struct Learned {
    topic: bool,
    peer: bool,
    block_by_link: bool,
    block_by_iroh: bool,
}

const EVERYTHING: Learned =
    Learned { topic: true, peer: true, block_by_link: true, block_by_iroh: true };

impl Scene {
    async fn new() -> Self {
        let overlay = Overlay::new();
        let (peer, broker) = linked_pair(&overlay);
        let block = publish_object(&overlay, &peer, 1).await.remove(0);
        eventually("the block is there", || broker.has_fetched(overlay.token.id, LEAF_BYTES));
        Self { overlay, broker, peer, block }
    }

    /// Asks for the topic and the block, whether or not the channel is open. Gives what iroh got.
    async fn ask(&self, probe: &mut Probe, swarm: SwarmAddress) -> Option<Bytes> {
        let builder = Endpoint::builder(Minimal).relay_mode(RelayMode::Disabled);
        let builder = builder.clear_address_lookup().clear_ip_transports();
        let iroh = builder.bind_addr("127.0.0.1:0").unwrap().bind().await.unwrap();
        let (key, port) = (PubKey(*iroh.id().as_bytes()), iroh.bound_sockets()[0].port());
        probe.send(Frame::Swarm(SwarmAddress { key, port })).await;

        let (topic, known) = (self.overlay.topic.public(), None::<u8>);
        let stream = [topic.to_bytes(), 1u32.to_bytes()].concat().into();
        probe
            .route(SUBSCRIBE, &[stream, 0u8.to_bytes(), Cursor::START.to_bytes(), known.to_bytes()])
            .await;
        let search =
            Search { id: rand::random(), block: self.block.id(), topic: None, hops_left: 2 };
        probe.send(Frame::Get(frames::Get { channel: CHANNEL, request: 1, search })).await;
        let is_answer = |frame: &Frame| {
            matches!(frame, Frame::Absent(1) | Frame::Piece(frames::Piece { is_last: true, .. }))
        };
        probe.hear(|frame| is_answer(frame).then_some(())).await;

        let node = EndpointAddr::new(EndpointId::from_bytes(&swarm.key.0).unwrap())
            .with_ip_addr(([127, 0, 0, 1], swarm.port).into());
        let connection = iroh.connect(node, iroh_blobs::ALPN).await.unwrap();
        let blob = iroh_blobs::get::request::get_blob(connection, self.block.id().0.into());
        blob.bytes().await.ok()
    }

    fn learned(&self, probe: &Probe, by_iroh: Option<Bytes>) -> Learned {
        Learned {
            topic: probe.has_heard(&self.overlay.topic.public().0),
            peer: probe.has_heard(&self.peer.key().0),
            block_by_link: probe.has_heard(&self.block.ciphertext[..32]),
            block_by_iroh: by_iroh.inspect(|it| assert!(it == self.block.bytes())).is_some(),
        }
    }

    /// A probe with the secret gets all. Gives what a stranger could steal from its link: both
    /// proofs, and where the broker's swarm is.
    async fn control(&self, carrier: Carrier, key: &Keypair) -> ([[u8; 32]; 2], SwarmAddress) {
        let mut probe = Probe::dial(&self.broker, carrier, key).await;
        let proofs = [false, true].map(|is_accept| probe.tag(&self.overlay.token, is_accept));
        assert_eq!(probe.open(proofs[0]).await, Some(proofs[1]));
        let swarm = probe.hear(|it| if let Frame::Swarm(it) = it { Some(*it) } else { None }).await;
        let by_iroh = self.ask(&mut probe, swarm).await;
        probe.hear_message(|it| matches!(it, Message::Page(_)).then_some(())).await;
        assert_eq!(self.learned(&probe, by_iroh), EVERYTHING);
        (proofs, swarm)
    }

    /// Tries a proof that is wrong, asks anyway, and listens until the broker cuts the link.
    async fn assert_shut_out(&self, mut probe: Probe, tag: [u8; 32], swarm: SwarmAddress) {
        assert_eq!(probe.open(tag).await, None);
        let by_iroh = self.ask(&mut probe, swarm).await;
        while probe.next().await.is_some() {}
        assert_eq!(self.learned(&probe, by_iroh), Learned::default());
        probe.heard.retain(|frame| *frame != Frame::Ping);
        assert_eq!(probe.heard, [Frame::Close(CHANNEL), Frame::Absent(1)]);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_peer_without_the_secret_or_with_another_links_proof_learns_nothing() {
    let scene = &Scene::new().await;
    let over = async |carrier| {
        // The same key as on the link that the proofs are from, so that only the link differs.
        let key = samples::keypair();
        let (stolen, swarm) = scene.control(carrier, &key).await;
        let attempt = async |stolen: Option<[u8; 32]>| {
            let probe = Probe::dial(&scene.broker, carrier, &key).await;
            let guess = OverlayToken { secret: samples::secret(), ..scene.overlay.token.clone() };
            let tag = stolen.unwrap_or_else(|| probe.tag(&guess, false));
            scene.assert_shut_out(probe, tag, swarm).await;
        };
        tokio::join!(attempt(None), attempt(Some(stolen[0])), attempt(Some(stolen[1])));
    };
    tokio::join!(over(Carrier::Quic), over(Carrier::Tls));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_peer_of_another_overlay_on_the_same_broker_learns_nothing_of_this_one() {
    let scene = Scene::new().await;
    let other = scene.overlay.sibling();
    scene.broker.host(&other.token, &[]);
    publish(&other, &scene.broker).await;
    eventually("both are hosted", || scene.broker.hosted().len() == 2);
    let (_, swarm) = scene.control(Carrier::Quic, &samples::keypair()).await;

    let mut probe = Probe::dial(&scene.broker, Carrier::Quic, &samples::keypair()).await;
    probe.open(probe.tag(&other.token, false)).await.unwrap();
    let by_iroh = scene.ask(&mut probe, swarm).await;
    probe.hear_message(|it| matches!(it, Message::Topics(_)).then_some(())).await;
    assert!(probe.has_heard(&other.topic.public().0));
    // It named the topic itself, so an answer may too. No event may come with that.
    let events =
        |frame: &Frame| if let Frame::Routed(it) = frame { it.message.event_count() } else { 0 };
    assert_eq!(probe.heard.iter().map(events).sum::<usize>(), 0);
    probe.heard.retain(|frame| {
        !matches!(frame, Frame::Routed(frames::Routed { message: Message::Page(page), .. }) if page.items.is_empty())
    });
    assert_eq!(scene.learned(&probe, by_iroh), Learned::default());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_forged_event_is_dropped_at_the_first_hop_and_costs_its_sender_the_link() {
    let overlay = Overlay::new();
    let (first, second) = linked_pair(&overlay);
    assert_crosses(&overlay, &second, &first).await;
    let (topic, mut expected) = (overlay.topic.public(), log(&overlay, &first, 1).await);
    let mut probe = Probe::dial(&first, Carrier::Quic, &samples::keypair()).await;
    probe.open(probe.tag(&overlay.token, false)).await.unwrap();
    probe.route(TOPICS, &[Vec::<Guard>::new().to_bytes(), vec![topic].to_bytes()]).await;
    let subscribe = probe
        .hear_message(|it| if let Message::Subscribe(it) = it { Some(it.stream) } else { None });
    let stream = subscribe.await.to_bytes();
    // No backlog, and one item, which is whole.
    let page = |after: Cursor, event: &Raw<Event>| {
        [stream.clone(), after.to_bytes(), 0u64.to_bytes(), [1u8, 0].to_bytes(), event.to_bytes()]
    };

    let genuine = samples::event(&overlay.topic);
    let after = Cursor::START.after(&genuine.id());
    probe.route(PAGE, &page(after, &genuine)).await;
    probe.hear_message(|it| matches!(it, Message::Ack(_)).then_some(())).await;
    let Event::V1(signed) = samples::event(&overlay.topic).into_value() else { unreachable!() };
    let forged: Raw<Event> = signed.content.sign(&samples::keypair()).into();
    probe.route(PAGE, &page(after.after(&forged.id()), &forged)).await;
    while probe.next().await.is_some_and(|frame| frame != Frame::Close(CHANNEL)) {}

    expected.extend([genuine.id(), publish(&overlay, &first).await.id()]);
    for (broker, forgeries) in [(&first, 1.0), (&second, 0.0)] {
        assert_eq!(log(&overlay, broker, 3).await, expected);
        assert_eq!(broker.metric(r#"lofleet_peer_events_total{result="forged""#), forgeries);
    }
}
