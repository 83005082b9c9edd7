//! Builds our types from the vectors' JSON, which uses the names of lofire-rs.

use std::collections::BTreeMap;

use lofleet_wire::*;
use serde_json::Value;

pub(super) trait FromJson {
    fn from_json(json: &Value) -> Self;
}

pub(super) fn hex_bytes(json: &Value) -> Bytes {
    match json.as_array() {
        Some(empty) if empty.is_empty() => Bytes::new(),
        _ => hex::decode(json.as_str().unwrap()).unwrap().into(),
    }
}

fn of<T: FromJson>(json: &Value) -> T {
    T::from_json(json)
}

/// A variant's name and payload.
fn variant(json: &Value) -> (&str, &Value) {
    match json.as_object() {
        Some(object) => object.iter().map(|(name, value)| (name.as_str(), value)).next().unwrap(),
        None => (json.as_str().unwrap(), json),
    }
}

macro_rules! by_hand {
    ($($($type:ty),* => |$json:ident| $value:expr;)*) => {$(by_hand!(@each $json ($value) $($type)*);)*};
    (@each $json:ident $value:tt $($type:ty)*) => {$(
        impl FromJson for $type {
            fn from_json($json: &Value) -> Self {
                $value
            }
        }
    )*};
}

/// `field` is read from the key of that name, and `field = "key"` from another.
macro_rules! structs {
    ($($type:ident { $($field:ident $(= $key:literal)?),* })*) => {$(
        impl FromJson for $type {
            fn from_json(json: &Value) -> Self {
                Self { $($field: of(json.get([$($key,)? stringify!($field)][0]).unwrap())),* }
            }
        }
    )*};
}

/// `Variant` is read from the variant of that name, and `Variant = "name"` from another.
macro_rules! enums {
    ($($type:ident { $($variant:ident $(= $name:literal)?),* })*) => {$(
        impl FromJson for $type {
            fn from_json(json: &Value) -> Self {
                let (name, payload) = variant(json);
                $(if name == [$($name,)? stringify!($variant)][0] {
                    return Self::$variant(of(payload));
                })*
                panic!("{} has no variant {name}", stringify!($type))
            }
        }
    )*};
}

impl<const N: usize> FromJson for [u8; N] {
    fn from_json(json: &Value) -> Self {
        hex_bytes(json)[..].try_into().unwrap()
    }
}

impl<T: FromJson> FromJson for Vec<T> {
    fn from_json(json: &Value) -> Self {
        json.as_array().unwrap().iter().map(of).collect()
    }
}

impl<T: FromJson> FromJson for Option<T> {
    fn from_json(json: &Value) -> Self {
        (!json.is_null()).then(|| of(json))
    }
}

by_hand! {
    u8, u16, u32, u64 => |json| serde_json::from_value(json.clone()).unwrap();
    bool => |json| json.as_bool().unwrap();
    Bytes => |json| hex_bytes(json);
    Digest, PubKey, SymKey, PrivKey, Sig, Timestamp, ResultCode => |json| Self(of(json));
    Empty => |_json| Self {};
    Raw<Block> => |json| Block::from_json(json).into();
    BranchRef => |json| Self { branch: of(json) };
    Transaction => |json| Self { ops: of(json) };
    BlockPut => |json| Self { block: of(json) };
    SignedKey => |json| Self { key: of(variant(&json["content"]).1), sig: of(&json["sig"]) };
    ClientHello => |_json| Self::V0;
    ServerHello => |json| Self::V0(of(&json["nonce"]));
    ClientAuth, AuthResult, BrokerResponse => |json| Self::V0(of(json));
    Transport => |json| if json == "TLS" { Self::Tls } else { Self::Quic };
    NetAddr => |json| {
        let json = &json["IPTransport"];
        Self { ip: of(&json["ip"]), port: of(&json["port"]), transport: of(&json["protocol"]) }
    };
    CommitType => |json| commit_type(json.as_str().unwrap());
    BTreeMap<CommitType, u32> => |json| {
        json.as_object().unwrap().iter().map(|(name, count)| (commit_type(name), of(count))).collect()
    };
}

fn commit_type(name: &str) -> CommitType {
    match name {
        "Transaction" => CommitType::Transaction,
        "Ack" => CommitType::Ack,
        other => panic!("no vector had the commit type {other}"),
    }
}

structs! {
    Ref { id, key }
    Block { children, deps, expiry, ciphertext = "content" }
    Repository { id, branches, allow_ext_requests, metadata }
    Branch { id, topic, secret, members, quorum, ack_delay, tags, metadata }
    Member { id, commit_types, metadata }
    AddMembers { members, quorum, ack_delay }
    EndOfBranch { fork, expiry }
    Snapshot { heads, content }
    Commit { content, sig }
    CommitContent { author, seq, branch, deps, acks, refs, metadata, body, expiry }
    ClientAuthV0 { content, sig }
    AuthContent { user, client, nonce }
    AuthResultV0 { result, token = "metadata" }
    BrokerMessage { content, padding }
    BrokerRequest { id, op = "content" }
    BrokerResponseV0 { id, result }
    BrokerOverlayMessage { overlay, content }
    BrokerOverlayRequest { id, op = "content" }
    BrokerOverlayResponse { id, result, content }
    OverlayJoin { secret, repo = "repo_pubkey", peers }
    OverlayStatus { joined, peers }
    TopicSub { topic, advert }
    TopicOnly { topic }
    BlockGet { id, include_children, topic }
    IdOnly { id }
    ObjectCopy { id, expiry }
    BranchHeadsReq { topic, known_heads }
    BranchSyncReq { heads, known_heads, known_commits }
    Bloom { k, bits = "f" }
    PeerAdvert { content, sig, ttl }
    PeerAdvertContent { peer, subs, addresses = "address", version, metadata }
    TopicAdvert { content, sig }
    TopicAdvertContent { topic, peer }
    SubReq { id, topic }
    SubAck { id }
    BlockSearchTopic { topic, ids, include_children, path }
    BlockSearchRandom { ids, include_children, fanout, path }
    BlockResult { path, blocks = "payload" }
    OverlayRequest { id, query = "content" }
    EventReq { topic, need }
    EventResp { have }
    SeqRange { publisher, from, to }
    ExtRequest { id, query = "content", mac }
    ExtObjectGet { repo, ids, include_deps = "include_children", expiry }
    ExtResponse { id, result, content }
    RepoLink { repo = "id", secret, peers }
    RepoKeys { key, secret, peers }
    ObjectLink { request = "req", keys }
}

enums! {
    ObjectDeps { Ids = "ObjectIdList" }
    RelTime { Seconds, Minutes, Hours, Days }
    ForkRef { Plain, Encrypted }
    Ip { V4 = "IPv4", V6 = "IPv6" }
    CommitBody {
        Repository, AddBranch, RemoveBranch, Branch, AddMembers, EndOfBranch, Transaction,
        Snapshot, Ack
    }
    StartProtocol { ClientHello = "Auth", External = "Ext" }
    BrokerPayload {
        Request = "BrokerRequest", Response = "BrokerResponse", Overlay = "BrokerOverlayMessage"
    }
    AccountOp { AddUser, DelUser, AddClient, DelClient }
    BrokerOverlayPayload { Request = "BrokerOverlayRequest", Response = "BrokerOverlayResponse" }
    OverlayOp {
        OverlayConnect, OverlayStatus = "OverlayStatusReq", OverlayJoin, OverlayLeave, TopicSub,
        TopicUnsub, TopicConnect, TopicDisconnect, BlockGet, BlockPut, ObjectPin, ObjectUnpin,
        ObjectCopy, ObjectDel, BranchHeads = "BranchHeadsReq", BranchSync = "BranchSyncReq"
    }
    BrokerOverlayResult { Block, ObjectId, Status = "OverlayStatusResp" }
    OverlayPayload {
        Connect = "OverlayConnect", Disconnect = "OverlayDisconnect", PeerAdvert, TopicAdvert,
        SubReq, SubAck, UnsubReq, UnsubAck, SearchTopic = "BlockSearchTopic",
        SearchRandom = "BlockSearchRandom", BlockResult, Request = "OverlayRequest"
    }
    OverlayQuery { Events = "EventReq", BranchHeads = "BranchHeadsReq", BranchSync = "BranchSyncReq" }
    ExtQuery {
        ObjectGet = "ExtObjectGet", BranchHeads = "ExtBranchHeadsReq", BranchSync = "ExtBranchSyncReq"
    }
    Answer { Block }
}
