//! The version 0 messages between brokers.

use bytes::Bytes;

use crate::{
    Block, BranchHeadsReq, BranchSyncReq, Digest, Empty, Event, PubKey, Raw, ResultCode, Sig,
    SubAck, TopicOnly, choice, record, versioned,
};

choice! {
    #[derive(Copy)]
    pub enum Ip {
        0 => V4([u8; 4]),
        1 => V6([u8; 16]),
    }

    #[derive(Copy)]
    pub enum Transport {
        0 => Tls,
        1 => Quic,
    }

    pub enum OverlayPayload {
        0 => Connect(Empty),
        1 => Disconnect(Empty),
        2 => PeerAdvert(PeerAdvert),
        3 => TopicAdvert(TopicAdvert),
        4 => SubReq(SubReq),
        5 => SubAck(SubAck),
        6 => UnsubReq(TopicOnly),
        7 => UnsubAck(TopicOnly),
        8 => Event(Raw<Event>),
        9 => SearchTopic(BlockSearchTopic),
        10 => SearchRandom(BlockSearchRandom),
        11 => BlockResult(BlockResult),
        12 => Request(OverlayRequest),
        13 => Response(OverlayResponse),
    }

    pub enum OverlayQuery {
        0 => Events(EventReq),
        1 => BranchHeads(BranchHeadsReq),
        2 => BranchSync(BranchSyncReq),
    }

    pub enum Answer {
        0 => Block(Raw<Block>),
        1 => EventResp(EventResp),
        2 => Event(Raw<Event>),
    }
}

record! {
    pub struct OverlayPadded {
        pub content: OverlayPayload,
        pub padding: Bytes,
    }

    pub struct PeerAdvertContent {
        pub peer: PubKey,
        /// A Bloom filter of topics, with seven hashes.
        pub subs: [u8; 128],
        pub addresses: Vec<NetAddr>,
        pub version: u32,
        pub metadata: Bytes,
    }

    pub struct TopicAdvertContent {
        pub topic: PubKey,
        pub peer: PubKey,
    }

    /// Both ends are included.
    pub struct SeqRange {
        pub publisher: Digest,
        pub from: u32,
        pub to: u32,
    }
}

versioned! {
    pub struct NetAddr {
        pub ip: Ip,
        pub port: u16,
        pub transport: Transport,
    }

    pub struct OverlayMessage {
        pub overlay: Digest,
        pub session: u64,
        /// An encrypted [`OverlayPadded`].
        pub ciphertext: Bytes,
        pub mac: Digest,
    }

    pub struct PeerAdvert {
        pub content: PeerAdvertContent,
        pub sig: Sig,
        /// Falls by one a hop, so it is not signed.
        pub ttl: u8,
    }

    pub struct TopicAdvert {
        pub content: TopicAdvertContent,
        pub sig: Sig,
    }

    pub struct SubReq {
        pub id: u64,
        pub topic: PubKey,
    }

    pub struct BlockSearchTopic {
        pub topic: PubKey,
        pub ids: Vec<Digest>,
        pub include_children: bool,
        pub path: Vec<PubKey>,
    }

    pub struct BlockSearchRandom {
        pub ids: Vec<Digest>,
        pub include_children: bool,
        pub fanout: u8,
        pub path: Vec<PubKey>,
    }

    pub struct BlockResult {
        pub path: Vec<PubKey>,
        pub blocks: Vec<Raw<Block>>,
    }

    pub struct OverlayRequest {
        pub id: u64,
        pub query: OverlayQuery,
    }

    pub struct OverlayResponse {
        pub id: u64,
        pub result: ResultCode,
        pub content: Option<Answer>,
    }

    pub struct EventReq {
        pub topic: PubKey,
        pub need: Vec<SeqRange>,
    }

    pub struct EventResp {
        pub have: Vec<SeqRange>,
    }
}
