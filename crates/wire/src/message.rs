//! What a client and a broker exchange after login, one [`BrokerMessage`] a WebSocket message.

use bytes::Bytes;

use crate::{
    AccountOp, Block, Bloom, BrokerRequest, BrokerResponse, Cursor, Delivery, Digest, Empty, Event,
    Federate, Guards, Pass, Peer, PeerAddress, PeerAdvert, PubKey, Raw, ResultCode, SymKey,
    Timestamp, TopicAdvert, Waiting, WaitingReq, choice, versioned,
};

choice! {
    pub enum BrokerPayload {
        0 => Request(BrokerRequest),
        1 => Response(BrokerResponse),
        2 => Overlay(BrokerOverlayMessage),
    }

    pub enum BrokerOverlayPayload {
        0 => Request(BrokerOverlayRequest),
        1 => Response(BrokerOverlayResponse),
        /// A live event, after [`OverlayOp::TopicConnect`].
        2 => Event(Raw<Event>),
        /// Version 1: replayed or live events, after [`OverlayOp::Follow`].
        3 => Delivery(Delivery),
    }

    pub enum OverlayOp {
        0 => OverlayConnect(Empty),
        1 => OverlayStatus(Empty),
        2 => OverlayJoin(OverlayJoin),
        3 => OverlayLeave(Empty),
        4 => TopicSub(TopicSub),
        5 => TopicUnsub(TopicOnly),
        6 => TopicConnect(TopicOnly),
        /// Ends [`Self::TopicConnect`] or [`Self::Follow`].
        7 => TopicDisconnect(TopicOnly),
        /// In version 1, answered with the cursor just after the event.
        8 => Event(Raw<Event>),
        9 => BlockGet(BlockGet),
        10 => BlockPut(BlockPut),
        11 => ObjectPin(IdOnly),
        12 => ObjectUnpin(IdOnly),
        13 => ObjectCopy(ObjectCopy),
        14 => ObjectDel(IdOnly),
        15 => BranchHeads(BranchHeadsReq),
        16 => BranchSync(BranchSyncReq),
        /// Version 1: answered with the log's head, and then deliveries. If the log stops matching
        /// the cursor later on, the broker closes the connection.
        17 => Follow(Follow),
        /// Version 1: answered with those of the ids that the broker does not have.
        18 => BlocksMissing(IdList),
        /// Version 1. A topic that has events and no guard yet also gets the permanent one.
        19 => Guard(Guards),
        /// Version 1: retires those of the guards that exist. It is answered once each topic with no
        /// standing guard has been dropped.
        20 => Retire(Guards),
        /// Version 1: asks the broker to share the overlay with other brokers, or takes that back.
        21 => Federate(Federate),
        /// Version 1: answered with those of the objects that have yet to cross a radio link.
        22 => Waiting(WaitingReq),
        /// Version 1: answered with the overlay's peers, and whether each has these logs so far.
        23 => Reach(ReachReq),
        /// Says which member the connection acts for. Answered with the members who have used this
        /// broker and whose accounts an admin has since removed.
        24 => Enter(Enter),
        /// Adds to the log of decisions, all or nothing. Answered with that log's end.
        25 => Decide(Decide),
        /// Adds to the log of commits. Answered with the cursor just after the event.
        26 => Publish(Publish),
        /// Joins the overlay of a version 1 repository, and closes it to all writes but `Retire`.
        27 => Freeze(OverlayJoin),
        /// Takes over the blocks and the federation of an overlay that this connection has frozen.
        28 => Inherit(IdOnly),
        /// Asks for the other overlays that have taken over from the same one as this.
        29 => Siblings(Empty),
        /// Asks for the broker's time, this account's room, and what the overlay lacks.
        30 => Survey(Empty),
    }

    pub enum BrokerOverlayResult {
        0 => Block(Raw<Block>),
        1 => ObjectId(Digest),
        2 => Status(OverlayStatus),
        /// Version 1: why the request failed, for a person to read.
        3 => Detail(String),
        /// Version 1.
        4 => Cursor(Cursor),
        /// Version 1.
        5 => Ids(Vec<Digest>),
        /// Version 1: answers a join or a `Federate`, if the overlay is shared with other brokers.
        6 => Peers(Vec<Peer>),
        /// Version 1.
        7 => Waiting(Waiting),
        /// Version 1.
        8 => Reach(Vec<Reached>),
        9 => Departed(Vec<PubKey>),
        10 => Survey(Survey),
    }
}

versioned! {
    pub struct BrokerMessage {
        pub content: BrokerPayload,
        pub padding: Bytes,
    }

    pub struct BrokerOverlayMessage {
        pub overlay: Digest,
        pub content: BrokerOverlayPayload,
    }

    pub struct BrokerOverlayRequest {
        pub id: u64,
        pub op: OverlayOp,
    }

    pub struct BrokerOverlayResponse {
        pub id: u64,
        pub result: ResultCode,
        pub content: Option<BrokerOverlayResult>,
    }

    pub struct OverlayJoin {
        /// The overlay secret. The broker treats it as opaque and keeps only a hash of it.
        pub secret: SymKey,
        /// Ignored.
        pub repo: Option<PubKey>,
        pub peers: Vec<PeerAdvert>,
    }

    pub struct Enter {
        /// For the key that this connection logged in with.
        pub pass: Pass,
        /// For the broker's key, which it shows to its peers.
        pub broker_pass: Pass,
    }

    pub struct Decide {
        /// Each after its parents.
        pub decisions: Vec<Raw<Event>>,
    }

    pub struct Publish {
        pub event: Raw<Event>,
        /// How many of this broker's decisions the sender has read.
        pub known_decisions: u64,
        /// Whether to take it though objects that it needs are missing, as a peer's event is taken.
        pub lacks_files: bool,
    }

    pub struct Survey {
        pub unix_seconds: u64,
        /// How many bytes of files the account may still put here. `None` if the broker knows no limit.
        pub room_bytes: Option<u64>,
        /// Damaged blocks, and objects that members' events came without.
        pub lacking: Vec<Digest>,
    }

    pub struct OverlayStatus {
        pub joined: bool,
        pub peers: Vec<PeerAdvert>,
    }

    pub struct TopicSub {
        pub topic: PubKey,
        pub advert: Option<TopicAdvert>,
    }

    pub struct TopicOnly {
        pub topic: PubKey,
    }

    pub struct Follow {
        pub topic: PubKey,
        pub after: Cursor,
    }

    pub struct ReachReq {
        pub logs: Vec<Follow>,
    }

    pub struct Reached {
        pub key: PubKey,
        /// Where an admin or a member said that it is.
        pub address: Option<PeerAddress>,
        pub is_linked: bool,
        /// Whether it has acknowledged the events. The objects that they list may follow.
        pub has_all: bool,
    }

    /// Answered with a stream of blocks, leaves first and the root last.
    pub struct BlockGet {
        pub id: Digest,
        pub include_children: bool,
        pub topic: Option<PubKey>,
    }

    pub struct BlockPut {
        pub block: Raw<Block>,
    }

    pub struct IdOnly {
        pub id: Digest,
    }

    pub struct IdList {
        pub ids: Vec<Digest>,
    }

    pub struct ObjectCopy {
        pub id: Digest,
        pub expiry: Option<Timestamp>,
    }

    pub struct BranchHeadsReq {
        pub topic: PubKey,
        pub known_heads: Vec<Digest>,
    }

    pub struct BranchSyncReq {
        pub heads: Vec<Digest>,
        pub known_heads: Vec<Digest>,
        pub known_commits: Bloom,
    }
}

impl BrokerMessage {
    pub fn new(content: BrokerPayload) -> Self {
        Self { content, padding: Bytes::new() }
    }

    pub fn account_request(id: u64, op: AccountOp) -> Self {
        Self::new(BrokerPayload::Request(BrokerRequest { id, op }))
    }

    pub fn overlay(overlay: Digest, content: BrokerOverlayPayload) -> Self {
        Self::new(BrokerPayload::Overlay(BrokerOverlayMessage { overlay, content }))
    }

    pub fn overlay_request(overlay: Digest, id: u64, op: OverlayOp) -> Self {
        Self::overlay(overlay, BrokerOverlayPayload::Request(BrokerOverlayRequest { id, op }))
    }
}
