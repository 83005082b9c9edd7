//! Valid inputs for every decoder in `checks`, the same on every run. Mutations start from these.

use std::collections::BTreeMap;

use lofleet_repo::{BrokerHint, FileLink, Link, OverlayKeys, Ticket, phrase, v1};
use lofleet_wire::*;

use super::checks::{FileRecipe, ForgedNode, HELLO, KEY, NONCE, Node, REF, Verbatim, branch, rng};
use super::{federation, gateway, members, public};

const ID: Digest = REF.id;
const SECRET: SymKey = REF.key;
const PEER: PubKey = PubKey([7; 32]);
const SIG: Sig = Sig([8; 64]);
const DATA: Bytes = Bytes::from_static(b"data");
const EXPIRY: Option<Timestamp> = Some(Timestamp(9));
const OK: ResultCode = ResultCode::OK;

#[derive(Default)]
pub(crate) struct Seeds(Vec<(&'static str, Bytes)>);

impl Seeds {
    pub(crate) fn add<T: Wire>(
        &mut self,
        decoder: &'static str,
        values: impl IntoIterator<Item = T>,
    ) {
        self.0.extend(values.into_iter().map(|value| (decoder, value.to_bytes())));
    }

    pub(crate) fn add_text(&mut self, decoder: &'static str, texts: &[&str]) {
        self.add(decoder, texts.iter().map(|&text| Verbatim(text.to_owned().into())));
    }
}

/// Each input, with the name of a decoder that must accept it.
pub fn valid() -> Vec<(&'static str, Bytes)> {
    let mut seeds = Seeds::default();
    for add in [opening, accounts, requests, answers, peers, records, objects, trees, texts] {
        add(&mut seeds);
    }
    federation::add_seeds(&mut seeds, event().sign(&KEY).into());
    gateway::add_seeds(&mut seeds);
    members::add_seeds(&mut seeds);
    public::add_seeds(&mut seeds);
    seeds.0
}

fn block() -> Raw<Block> {
    let deps = ObjectDeps::Ids(vec![ID]);
    Block { children: vec![ID], deps, expiry: EXPIRY, ciphertext: DATA }.into()
}

fn event_v0(body: EventBody) -> Raw<Event> {
    EventV0 { topic: KEY.public(), publisher: NONCE, seq: 1, body }.sign(&KEY).into()
}

fn event() -> EventV1 {
    let needs = vec![Need { id: ID, expiry: EXPIRY, is_body: false }];
    EventV1 { topic: KEY.public(), blocks: vec![block()], needs, sealed_key: [1; _] }
}

fn heads() -> BranchHeadsReq {
    BranchHeadsReq { topic: PEER, known_heads: vec![ID] }
}

fn sync() -> BranchSyncReq {
    let known_commits = Bloom::new(&[ID], 10, 0.01);
    BranchSyncReq { heads: vec![ID], known_heads: vec![ID], known_commits }
}

fn peer() -> PeerAdvert {
    let addresses = vec![
        NetAddr { ip: Ip::V4([127, 0, 0, 1]), port: 1, transport: Transport::Tls },
        NetAddr { ip: Ip::V6([0; 16]), port: 2, transport: Transport::Quic },
    ];
    let content =
        PeerAdvertContent { peer: PEER, subs: [0; 128], addresses, version: 1, metadata: DATA };
    PeerAdvert { content, sig: SIG, ttl: 1 }
}

fn advert() -> TopicAdvert {
    TopicAdvert { content: TopicAdvertContent { topic: PEER, peer: PEER }, sig: SIG }
}

fn external() -> [ExtRequest; 3] {
    let get = ExtObjectGet { repo: PEER, ids: vec![ID], include_deps: true, expiry: EXPIRY };
    [ExtQuery::ObjectGet(get), ExtQuery::BranchHeads(heads()), ExtQuery::BranchSync(sync())]
        .map(|query| ExtRequest { id: 1, query, mac: ID })
}

fn opening(seeds: &mut Seeds) {
    let granted = [
        (Scope::Objects(IdList { ids: vec![ID] }), GrantedQuery::Objects(IdList { ids: vec![ID] })),
        (
            Scope::Objects(IdList { ids: vec![ID] }),
            GrantedQuery::Rest(Rest { id: ID, skipped_blocks: 3 }),
        ),
        (Scope::Topic(PEER), GrantedQuery::BranchHeads(heads())),
        (Scope::Topic(PEER), GrantedQuery::BranchSync(sync())),
    ];
    let granted = granted.map(|(scope, query)| {
        let grant = Grant::new(&KEY, ID, &SECRET, scope, Timestamp(9));
        StartProtocol::Granted(GrantedRequest { id: 1, grant, query })
    });
    let hellos = [ClientHello::V0, ClientHello::V1(NONCE)];
    seeds.add("StartProtocol", hellos.map(StartProtocol::ClientHello));
    seeds.add("StartProtocol", external().map(StartProtocol::External));
    seeds.add("StartProtocol", granted);
    seeds.add("ServerHello", [ServerHello::V0(DATA), ServerHello::V1(HELLO.clone())]);

    let (user, client) = (KEY.public(), KEY.public());
    let old = ClientAuthV0 { content: AuthContent { user, client, nonce: DATA }, sig: SIG };
    let claim = LoginClaim { user, client, host: "example.org".into(), invitation: Some(SECRET) };
    seeds.add("ClientAuth", [ClientAuth::V0(old), claim.sign(&KEY, &HELLO)]);
    let old = AuthResultV0 { result: OK, token: DATA };
    let new = AuthResultV1 { result: OK, detail: "é".into(), token: "token".into() };
    seeds.add("AuthResult", [AuthResult::V0(old), AuthResult::V1(new)]);
}

fn accounts(seeds: &mut Seeds) {
    use AccountOp::*;
    let signed = [AddUser, DelUser, AddClient, DelClient];
    let signed = signed.map(|op| op(SignedKey { key: PEER, sig: SIG }));
    let others = [
        Admin(AdminCall { method: "GET".into(), path: "/".into(), body: DATA }),
        Device(DeviceChange::new(&KEY, &HELLO, PEER, true)),
    ];
    let ops = signed.into_iter().chain(others);
    seeds.add("BrokerMessage", ops.map(|op| BrokerMessage::account_request(1, op)));

    let new = |content| BrokerResponseV1 { id: 1, result: OK, content: Some(content) };
    let responses = [
        BrokerResponse::V0(BrokerResponseV0 { id: 1, result: OK }),
        BrokerResponse::V1(new(AccountResult::Detail("why".into()))),
        BrokerResponse::V1(new(AccountResult::Admin(AdminReply { status: 200, body: DATA }))),
    ];
    seeds.add("BrokerMessage", responses.map(BrokerPayload::Response).map(BrokerMessage::new));
}

fn requests(seeds: &mut Seeds) {
    let (topic, id) = (PEER, ID);
    let ops = [
        OverlayOp::OverlayConnect(Empty {}),
        OverlayOp::OverlayStatus(Empty {}),
        OverlayOp::OverlayJoin(OverlayJoin { secret: SECRET, repo: None, peers: vec![peer()] }),
        OverlayOp::OverlayLeave(Empty {}),
        OverlayOp::TopicSub(TopicSub { topic, advert: Some(advert()) }),
        OverlayOp::TopicUnsub(TopicOnly { topic }),
        OverlayOp::TopicConnect(TopicOnly { topic }),
        OverlayOp::TopicDisconnect(TopicOnly { topic }),
        OverlayOp::Event(event().sign(&KEY).into()),
        OverlayOp::BlockGet(BlockGet { id, include_children: true, topic: Some(topic) }),
        OverlayOp::BlockPut(BlockPut { block: block() }),
        OverlayOp::ObjectPin(IdOnly { id }),
        OverlayOp::ObjectUnpin(IdOnly { id }),
        OverlayOp::ObjectCopy(ObjectCopy { id, expiry: EXPIRY }),
        OverlayOp::ObjectDel(IdOnly { id }),
        OverlayOp::BranchHeads(heads()),
        OverlayOp::BranchSync(sync()),
        OverlayOp::Follow(Follow { topic, after: Cursor::START }),
        OverlayOp::BlocksMissing(IdList { ids: vec![id] }),
        OverlayOp::Federate(federation::federate()),
        OverlayOp::Waiting(WaitingReq { ids: vec![id], is_asking: true }),
        OverlayOp::Reach(ReachReq { logs: vec![Follow { topic, after: Cursor::START }] }),
    ];
    seeds.add("BrokerMessage", ops.map(|op| BrokerMessage::overlay_request(ID, 1, op)));
    seeds.add("Bloom", [Bloom::default(), sync().known_commits]);
}

fn answers(seeds: &mut Seeds) {
    let results = [
        BrokerOverlayResult::Block(block()),
        BrokerOverlayResult::ObjectId(ID),
        BrokerOverlayResult::Status(OverlayStatus { joined: true, peers: vec![peer()] }),
        BrokerOverlayResult::Detail("why".into()),
        BrokerOverlayResult::Cursor(Cursor::START),
        BrokerOverlayResult::Ids(vec![ID]),
        BrokerOverlayResult::Peers(federation::peers()),
        BrokerOverlayResult::Waiting(federation::waiting()),
        BrokerOverlayResult::Reach(vec![Reached {
            key: PEER,
            address: None,
            is_linked: true,
            has_all: false,
        }]),
    ];
    let responses = results.map(|result| {
        let content = Some(result);
        BrokerOverlayPayload::Response(BrokerOverlayResponse { id: 1, result: OK, content })
    });
    let change = event_v0(EventBody::Change(Change { block: block(), key: Some(NONCE) }));
    let delivery = Delivery { topic: PEER, cursor: Cursor::START, events: vec![change.to_bytes()] };
    let pushed =
        [BrokerOverlayPayload::Event(change.clone()), BrokerOverlayPayload::Delivery(delivery)];
    let payloads = responses.into_iter().chain(pushed);
    seeds.add("BrokerMessage", payloads.map(|payload| BrokerMessage::overlay(ID, payload)));

    let have = vec![SeqRange { publisher: ID, from: 1, to: 2 }];
    let answers = [
        Answer::Block(block()),
        Answer::EventResp(EventResp { have }),
        Answer::Event(change.clone()),
    ];
    let responses = answers.map(|answer| ExtResponse { id: 1, result: OK, content: Some(answer) });
    seeds.add("ExtResponse", responses);
    let ack = event_v0(EventBody::SubAck(SubAck { id: 1 }));
    seeds.add("Event", [change, ack, event().sign(&KEY).into()]);
}

fn peers(seeds: &mut Seeds) {
    let (topic, include_children) = (PEER, true);
    let need = vec![SeqRange { publisher: ID, from: 1, to: 2 }];
    let request = |query| OverlayPayload::Request(OverlayRequest { id: 1, query });
    let by_topic = BlockSearchTopic { topic, ids: vec![ID], include_children, path: vec![PEER] };
    let at_random = BlockSearchRandom { ids: vec![ID], include_children, fanout: 2, path: vec![] };
    let payloads = [
        OverlayPayload::Connect(Empty {}),
        OverlayPayload::Disconnect(Empty {}),
        OverlayPayload::PeerAdvert(peer()),
        OverlayPayload::TopicAdvert(advert()),
        OverlayPayload::SubReq(SubReq { id: 1, topic }),
        OverlayPayload::SubAck(SubAck { id: 1 }),
        OverlayPayload::UnsubReq(TopicOnly { topic }),
        OverlayPayload::UnsubAck(TopicOnly { topic }),
        OverlayPayload::Event(event().sign(&KEY).into()),
        OverlayPayload::SearchTopic(by_topic),
        OverlayPayload::SearchRandom(at_random),
        OverlayPayload::BlockResult(BlockResult { path: vec![PEER], blocks: vec![block()] }),
        request(OverlayQuery::Events(EventReq { topic, need })),
        request(OverlayQuery::BranchHeads(heads())),
        request(OverlayQuery::BranchSync(sync())),
        OverlayPayload::Response(OverlayResponse { id: 1, result: OK, content: None }),
    ];
    seeds.add("OverlayPadded", payloads.map(|content| OverlayPadded { content, padding: DATA }));
    let message = OverlayMessage { overlay: ID, session: 1, ciphertext: DATA, mac: ID };
    seeds.add("OverlayMessage", [message]);
}

fn records(seeds: &mut Seeds) {
    let (secret, users, last_access) = (SECRET, 1, Timestamp(9));
    seeds.add("ObjectLink", external().map(|request| ObjectLink { request, keys: vec![REF] }));
    seeds.add("RepoLink", [RepoLink { repo: PEER, secret, peers: vec![peer()] }]);
    seeds.add("RepoKeys", [RepoKeys { key: KEY.seed(), secret, peers: vec![peer()] }]);
    let advert = Some(BareTopicAdvert { content: advert().content, sig: SIG });
    seeds.add("TopicRecord", [TopicRecord { id: PEER, advert, heads: vec![ID], users }]);
    let (peers, topics) = (vec![peer()], vec![PEER]);
    let overlay = OverlayRecord { id: ID, secret, peers, topics, users, last_access };
    seeds.add("OverlayRecord", [overlay]);
    let account = AccountRecord { clients: vec![PEER], admin: true, overlays: vec![ID] };
    seeds.add("AccountRecord", [account]);
}

fn member() -> Member {
    Member { id: PEER, commit_types: vec![CommitType::Transaction], metadata: DATA }
}

fn bodies() -> [CommitBody; 10] {
    let quorum = BTreeMap::from([(CommitType::Transaction, 2), (CommitType::Ack, 1)]);
    let end = |fork| EndOfBranch { fork: Some(fork), expiry: Timestamp(9) };
    [
        CommitBody::Repository(Repository {
            id: PEER,
            branches: vec![REF],
            allow_ext_requests: true,
            metadata: DATA,
        }),
        CommitBody::AddBranch(BranchRef { branch: REF }),
        CommitBody::RemoveBranch(BranchRef { branch: REF }),
        CommitBody::Branch(Branch {
            id: PEER,
            topic: PEER,
            secret: SECRET,
            members: vec![member()],
            quorum: quorum.clone(),
            ack_delay: RelTime::Minutes(1),
            tags: DATA,
            metadata: DATA,
        }),
        CommitBody::AddMembers(AddMembers {
            members: vec![member()],
            quorum: Some(quorum),
            ack_delay: Some(RelTime::Days(1)),
        }),
        CommitBody::EndOfBranch(end(ForkRef::Plain(REF))),
        CommitBody::EndOfBranch(end(ForkRef::Encrypted(DATA))),
        CommitBody::Transaction(Transaction { ops: DATA }),
        CommitBody::Snapshot(Snapshot { heads: vec![ID], content: DATA }),
        CommitBody::Ack(Empty {}),
    ]
}

fn objects(seeds: &mut Seeds) {
    let listed = Block { deps: ObjectDeps::ListObject(REF), ..block().into_value() };
    seeds.add("Block", [block(), listed.into()]);
    seeds.add("BlockPlain", [BlockPlain::ChildKeys(vec![SECRET]), BlockPlain::Chunk(DATA)]);
    let content = CommitContent {
        author: PEER,
        seq: 1,
        branch: REF,
        deps: vec![REF],
        acks: vec![REF],
        refs: vec![REF],
        metadata: DATA,
        body: REF,
        expiry: EXPIRY,
    };
    let commit = Commit { content, sig: SIG };
    seeds.add("Commit", [commit.clone()]);
    seeds.add("CommitBody", bodies());
    seeds.add("ObjectContent", [ObjectContent::Commit(commit), file(), dep_list()]);
    seeds.add("ObjectContent", bodies().map(ObjectContent::Body));
    seeds.add("BranchKeys", [branch()]);
    seeds.add("Roster", [v1::Roster::default()]);
    seeds.add("Ticket, version 1", [v1::Ticket::of_user(&KEY)]);
}

fn file() -> ObjectContent {
    ObjectContent::File(File { content_type: Bytes::new(), metadata: Bytes::new(), content: DATA })
}

fn dep_list() -> ObjectContent {
    ObjectContent::DepList(DepList { ids: vec![ID; 2] })
}

/// The content as one leaf, as a tree of three levels, and at the greatest depth.
fn shapes(content: &ObjectContent) -> [Vec<Node>; 3] {
    let bytes = content.to_bytes();
    let parent = |children: &[u8]| Node::Parent(children.to_vec().into());
    let plain = BlockPlain::Chunk(bytes.slice(2..)).to_bytes();
    let rest = Node::Forged(ForgedNode { children: Bytes::new(), plain, has_right_key: true });
    let tree = vec![Node::Leaf(bytes.slice(..2)), rest, parent(&[1]), parent(&[0, 2])];
    let mut chain = vec![Node::Leaf(bytes.clone())];
    chain.extend((0..limits::MAX_TREE_DEPTH as u8 - 1).map(|below| parent(&[below])));
    [vec![Node::Leaf(bytes)], tree, chain]
}

fn trees(seeds: &mut Seeds) {
    for decoder in ["TreeWalk", "WholeObject", "DepListReader"] {
        seeds.add(decoder, shapes(&dep_list()));
    }
    let length = DATA.len() as u64;
    seeds.add("FileReader", shapes(&file()).map(|nodes| FileRecipe { length, nodes }));
}

fn texts(seeds: &mut Seeds) {
    let typed = [
        "example.org",
        "127.0.0.1:3012",
        " HTTPS://Example.ORG./a/../b%20c ",
        "ws://[::1]:9",
        "wss://bücher.example",
    ];
    seeds.add_text("BrokerUrl", &typed);
    let urls = typed.map(|url| url.parse::<BrokerUrl>().expect("an address"));
    seeds.add_text("hex", &[&PEER.to_string(), &format!("\u{feff}{}\r\n", "AB ".repeat(32))]);

    let invitation = Invitation::new(urls[..2].to_vec(), PEER, SECRET, Some(ID));
    seeds.add_text("Invitation", &[&invitation.to_string(), &format!("> <{invitation}>.\r\n")]);
    seeds.add_text("kind_of", &[&invitation.to_string(), "LOFLEET:Other:"]);
    seeds.add("Invitation, checksummed", [invitation]);
    seeds.add_text("phrase", &[&phrase(&KEY)]);

    let ticket = Ticket {
        id: PEER,
        name: "notes".into(),
        parent: Some(PEER),
        overlay: OverlayKeys { id: ID, secret: SECRET },
        secret: members::SECRET,
        keys: vec![members::key()],
        brokers: vec![BrokerHint { key: PEER, url: urls[0].clone(), tls_key: Some(ID) }],
        peers: federation::peers(),
    };
    let grant =
        Grant::new(&KEY, ID, &SECRET, Scope::Objects(IdList { ids: vec![ID] }), Timestamp(9));
    let (object, brokers) =
        (lofleet_repo::Attachment { root: REF, expiry: None }, ticket.brokers.clone());
    seeds.add(
        "FileLink, checksummed",
        [FileLink { name: "a".into(), object, length: 9, grant, brokers }],
    );
    seeds.add("Link, sealed", [ticket.clone()]);
    let sealed = Link::seal(ticket, &KEY, &KEY.public(), &mut rng()).expect("the key is usable");
    seeds.add_text("Link", &[&sealed]);
    seeds.add("Link, checksummed", text::decode::<Verbatim>(Link::KIND, &sealed));
}
