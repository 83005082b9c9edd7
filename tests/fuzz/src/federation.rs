//! The checks and the valid inputs for what crosses a link between brokers, and for what names one.

use std::time::Duration;

use lofleet_api::gateway::tunnel::{Notice, RadioSpeed, Request, Speed};
use lofleet_overlay::frames::RangeAnswer;
use lofleet_overlay::{
    Advert, Allowance, EventId, Frame, Global, Known, Message, Remembered, Search, SwarmAddress,
    frames, range_bytes,
};
use lofleet_wire::*;

use super::checks::{KEY, NONCE, REF, REPO, Verbatim};
use super::seeds::Seeds;

const NOW: Duration = Duration::from_secs(1_000_000);
const TOKEN: OverlayToken = OverlayToken { id: REF.id, secret: REF.key, pass: None };
const ADDRESSES: [&str; 5] =
    ["mesh://roof:9", " Example.ORG ", "TLS://10.0.0.1:9/", "quic://[200::1]:9", "::1"];

/// Any input may be a frame with padding. The valid ones are those that have none.
pub(crate) fn frame(input: &[u8]) -> bool {
    let Ok(frame) = Frame::from_padded(input.to_vec().into()) else { return false };
    let (bare, padded) = (frame.to_bytes(), Bytes::from(frame.to_padded()));
    assert!(input.starts_with(&bare));
    assert_eq!(padded[..4], (padded.len() as u32 - 4).to_le_bytes());
    assert_eq!(Frame::from_padded(padded.slice(4..)).as_ref(), Ok(&frame));
    // Anyone may gossip, without a proof.
    if let Frame::Gossip(records) = frame {
        let mut global = Global::new(Keypair::new(&PrivKey(NONCE)), vec![], vec![], 0);
        global.set_overlays(vec![TOKEN.id]);
        global.handle_sample(KEY.public(), records, NOW);
        _ = (global.find(&TOKEN.id).len(), global.choose());
    }
    bare.len() == input.len()
}

pub(crate) fn peer(text: &str) -> bool {
    let Ok(peer) = text.parse::<Peer>() else { return false };
    assert!(peer.address.is_sound());
    assert_eq!(peer.to_string().parse(), Ok(peer));
    true
}

pub(crate) fn token(text: &str) -> bool {
    let Ok(token) = text.parse::<OverlayToken>() else { return false };
    assert_eq!(token.to_text().parse(), Ok(token));
    true
}

/// Anyone may claim any speed.
pub(crate) fn use_notice(notice: Notice) {
    let Notice::Open(Speed { radio: Some(speed) }) = notice else { return };
    let pace =
        Pace { bytes_per_second: speed.bytes_per_second, bytes_per_hour: speed.bytes_per_hour };
    let (mut allowance, bytes) = (Allowance::default(), range_bytes(pace));
    allowance.spend(bytes, pace, NOW);
    assert!(allowance.wait_for(bytes, pace, NOW) <= pace.allowance_for(2 * u64::from(bytes)));
}

pub(crate) fn waiting() -> Waiting {
    let pace = Some(Pace { bytes_per_second: 450, bytes_per_hour: 160_000 });
    let objects = vec![WaitingObject { id: REF.id, is_queued: true, received_bytes: 9 }];
    Waiting { pace, is_catching_up: true, objects }
}

pub(crate) fn peers() -> Vec<Peer> {
    let peer = |text: &str| Peer { key: REPO.id, address: text.parse().expect("an address") };
    ADDRESSES.map(peer).into_iter().filter(|peer| peer.address.is_shareable()).collect()
}

pub(crate) fn federate() -> Federate {
    Federate { is_wanted: true, peers: peers() }
}

fn advert() -> Advert {
    let addresses = peers().into_iter().map(|peer| peer.address).collect();
    let mut global = Global::new(KEY.clone(), addresses, vec![], 0);
    global.set_overlays(vec![TOKEN.id]);
    global.sample(NOW).remove(0)
}

/// Values end to end. The payloads of messages are private, so they are laid out field by field.
macro_rules! fields {
    ($($field:expr),*) => { Verbatim([$($field.to_bytes()),*].concat().into()) };
}

fn messages(event: Raw<Event>) -> [Message; 10] {
    let (topic, id) = (KEY.public(), EventId::of(&event));
    let (stream, after) = (fields![topic, 1u32], Cursor::START.after(&id.hash));
    let guards = vec![Guard::standing(topic, REPO.id), Guard::retired(&TOKEN.id, topic, &KEY)];
    let known = Known { heads: vec![id.commit], events: Bloom::new(&[id.hash], 10, 0.01) };
    let laid_out = [
        fields![0u8, advert(), 4u8],
        fields![1u8, guards, vec![topic]],
        fields![2u8, stream, 1u8, after, Some(known)],
        fields![3u8, stream],
        fields![4u8, stream],
        fields![5u8, stream, after, 9u64, vec![fields![0u8, event], fields![1u8, id]]],
        fields![6u8, stream, vec![id.hash]],
        fields![7u8, stream, vec![event.clone()]],
        fields![8u8, 1u32, Some(true), Some(fields![2u32, after])],
        fields![9u8, 1u32, vec![event]],
    ];
    laid_out.map(|bytes| Message::from_bytes(bytes.0).expect("a message"))
}

pub(crate) fn add_seeds(seeds: &mut Seeds, event: Raw<Event>) {
    let (channel, request, messages) = (2, 1, messages(event));
    let search = Search { id: 1, block: REF.id, topic: Some(KEY.public()), hops_left: 4 };
    let frames = [
        Frame::Ping,
        Frame::Open(frames::Open { channel, tag: NONCE }),
        Frame::Accept(frames::Open { channel, tag: NONCE }),
        Frame::Close(channel),
        Frame::Routed(frames::Routed { channel, message: messages[5].clone() }),
        Frame::Get(frames::Get { channel, request, search }),
        Frame::Piece(frames::Piece { request, is_last: true, bytes: "data".into() }),
        Frame::Absent(request),
        Frame::Swarm(SwarmAddress { key: REPO.id, port: 9 }),
        Frame::Host(frames::Host { overlay: TOKEN.id, seed: KEY.seed() }),
        Frame::Gossip(vec![advert()]),
        Frame::GossipReply(vec![advert()]),
        Frame::Range(frames::Range {
            channel,
            request,
            block: REF.id,
            start: 1,
            length: 256,
            is_any_size: true,
        }),
    ];
    let slice = RangeAnswer::Slice(frames::Slice { block_bytes: 9, bytes: "data".into() });
    let answers = [slice, RangeAnswer::Large, RangeAnswer::Absent];
    seeds.add(
        "Frame",
        answers.map(|answer| Frame::RangeReply(frames::RangeReply { request, answer })),
    );
    let radio = Some(RadioSpeed { bytes_per_second: 450, bytes_per_hour: 160_000 });
    seeds.add("Notice", [Notice::Open(Speed { radio }), Notice::Refused("why".into())]);
    seeds.add("Request", [Request { broker: REPO.id }]);
    seeds.add("Waiting", [waiting()]);
    seeds.add("Frame", frames);
    seeds.add("Message", messages);
    let (key, addresses) = (KEY.public(), advert().addresses);
    seeds.add("Remembered", [Remembered { key, addresses, advert: Some(advert()) }]);
    seeds.add("Federate", [federate()]);
    seeds.add("OverlayToken", [TOKEN]);
    seeds.add("OverlayToken, checksummed", [TOKEN]);
    seeds.add_text("OverlayToken, text", &[&TOKEN.to_text()]);
    for address in ADDRESSES {
        seeds.add_text("Peer", &[&format!("{key}@{address}")]);
    }
}
