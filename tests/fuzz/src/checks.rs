//! What must hold of every [`Decoder`] on any input: it does not panic, and what it accepts encodes
//! back to the same thing. The fuzz targets and the property tests both run these checks.
//!
//! No mutation survives a hash, a signature or a cipher. So some checks read their input as a
//! recipe, and encrypt or sign it themselves, as a hostile member would.

use std::collections::{HashMap, HashSet};
use std::fmt::Debug;
use std::sync::LazyLock;

use lofleet_api::distribution::{Channel, NostrKey};
use lofleet_api::gateway::tunnel::{Notice, Request};
use lofleet_archive::Hint;
use lofleet_distribution::video::FilmId;
use lofleet_mesh::wire::{Control, Packet, Presence, StreamMessage};
use lofleet_overlay::{Message, Remembered};
use lofleet_radicle::wire::{News, Reply as BridgeReply, Request as BridgeRequest};
use lofleet_repo::v1::{BranchKeys, Roster};
use lofleet_repo::{FileLink, FileReader, Link, RepoKeys, Ticket, WholeObject, parse_phrase};
use lofleet_wire::codec::Reader;
use lofleet_wire::*;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::{federation, gateway, members, public};

/// A small tree can name one block a million times; reading them all would only slow the search.
const MAX_BLOCKS_READ: usize = 200;
const MAX_OBJECT_BYTES: usize = 64 * 1024;

pub struct Decoder {
    pub name: &'static str,
    /// Whether the input is valid. Panics if a check fails.
    pub accepts: fn(&[u8]) -> bool,
}

const fn decoder(name: &'static str, accepts: fn(&[u8]) -> bool) -> Decoder {
    Decoder { name, accepts }
}

/// A decoder of a type that has one encoding, and optionally a function that uses the value.
macro_rules! strict {
    ($type:ident) => {
        strict!($type, drop)
    };
    ($type:ident, $then:expr) => {
        decoder(stringify!($type), |input| exact::<$type>(input).map($then).is_some())
    };
}

// A corpus names decoders by position, so new ones go at the end.
pub const TARGETS: [(&str, &[Decoder]); 3] =
    [("messages", MESSAGES), ("objects", OBJECTS), ("text", TEXT)];

pub const MESSAGES: &[Decoder] = &[
    strict!(StartProtocol, use_start),
    strict!(ServerHello, use_hello),
    strict!(ClientAuth, use_auth),
    strict!(AuthResult),
    strict!(BrokerMessage, use_message),
    strict!(ExtResponse),
    strict!(Event, use_event),
    strict!(OverlayMessage),
    strict!(OverlayPadded),
    strict!(ObjectLink),
    strict!(RepoLink),
    decoder("RepoKeys", |input| exact::<lofleet_wire::RepoKeys>(input).is_some()),
    strict!(TopicRecord),
    strict!(OverlayRecord),
    strict!(AccountRecord),
    strict!(Bloom, |bloom| _ = bloom.contains(&Digest::of(&bloom.bits))),
    decoder("Frame", federation::frame),
    strict!(Message),
    strict!(Remembered),
    strict!(Federate),
    strict!(OverlayToken),
    strict!(Request),
    strict!(Notice, federation::use_notice),
    strict!(Waiting, |waiting| _ = waiting.pace.map(|pace| pace.estimate(u64::MAX))),
    strict!(Presence),
    strict!(Control),
    strict!(StreamMessage),
    strict!(Hint),
    strict!(News),
    strict!(BridgeRequest),
    strict!(BridgeReply),
];

pub const OBJECTS: &[Decoder] = &[
    strict!(Block),
    strict!(BlockPlain),
    strict!(Commit),
    strict!(BranchKeys),
    decoder("ObjectContent", object_content),
    decoder("CommitBody", commit_body),
    decoder("Roster", |input| equivalent::<Roster>(input).is_some()),
    decoder("TreeWalk", tree_walk),
    decoder("WholeObject", whole_object),
    decoder("DepListReader", |input| Tree::new(input).and_then(|tree| tree.dep_list()).is_some()),
    decoder("FileReader", file),
    decoder("Ticket, version 1", |input| equivalent::<lofleet_repo::v1::Ticket>(input).is_some()),
    decoder("run", members::run),
    decoder("NoteContent", |input| exact::<lofleet_repo::NoteContent>(input).is_some()),
    decoder("Group", members::group),
    decoder("Part", |input| exact::<lofleet_repo::Part>(input).is_some()),
    strict!(Packet),
    decoder("RNode", gateway::serial),
];

pub const TEXT: &[Decoder] = &[
    decoder("Invitation", |input| invitation(&lossy(input))),
    decoder("Invitation, checksummed", |input| invitation(&checksummed("invite", input))),
    decoder("Link", |input| Link::open(&lossy(input), &KEY).is_ok()),
    decoder("Link, checksummed", |input| Link::open(&checksummed(Link::KIND, input), &KEY).is_ok()),
    decoder("Link, sealed", sealed_link),
    decoder("BrokerUrl", broker_url),
    decoder("hex", hex_key),
    decoder("kind_of", |input| text::kind_of(&lossy(input)).is_some()),
    decoder("phrase", |input| parse_phrase(&lossy(input)).is_ok()),
    decoder("Peer", |input| federation::peer(&lossy(input))),
    decoder("OverlayToken, text", |input| federation::token(&lossy(input))),
    decoder("OverlayToken, checksummed", |input| federation::token(&checksummed("overlay", input))),
    decoder("FileLink, checksummed", |input| {
        text::decode::<FileLink>(FileLink::KIND, &checksummed(FileLink::KIND, input)).is_ok()
    }),
    decoder("gateway Config", |input| gateway::config(&lossy(input))),
    decoder("Manifest", public::manifest),
    decoder("Channel", public::name::<Channel>),
    decoder("NostrKey", public::name::<NostrKey>),
    decoder("FilmId", public::name::<FilmId>),
];

/// Signs everything, and opens everything that is sealed.
pub static KEY: LazyLock<Keypair> = LazyLock::new(|| Keypair::new(&PrivKey([1; 32])));
pub const NONCE: Nonce = [2; 32];
pub const REPO: RepoKeys = RepoKeys { id: PubKey([3; 32]), secret: SymKey([4; 32]) };
pub const REF: Ref = Ref { id: Digest([5; 32]), key: SymKey([6; 32]) };
pub static HELLO: LazyLock<ServerHelloV1> =
    LazyLock::new(|| ServerHelloV1::new(&KEY, &NONCE, NONCE));

pub fn branch() -> BranchKeys {
    BranchKeys {
        repo: REPO,
        id: KEY.public(),
        topic: KEY.public(),
        secret: REF.key,
        definition: REF,
    }
}

pub fn rng() -> StdRng {
    StdRng::seed_from_u64(0)
}

pub(crate) fn decode<T: Wire>(input: &[u8]) -> Option<T> {
    T::from_bytes(input.to_vec()).ok()
}

fn exact<T: Wire>(input: &[u8]) -> Option<T> {
    decode::<T>(input).inspect(|value| assert_eq!(value.to_bytes(), input))
}

/// For maps and addresses, where several encodings give one value.
fn equivalent<T: Wire + Debug + PartialEq>(input: &[u8]) -> Option<T> {
    decode::<T>(input).inspect(|value| assert_eq!(decode(&value.to_bytes()).as_ref(), Some(value)))
}

fn use_start(start: StartProtocol) {
    if let StartProtocol::Granted(GrantedRequest { grant, query, .. }) = start {
        assert!(!grant.allows(&query, grant.terms.expiry));
        grant.allows(&query, Timestamp(0));
    }
}

fn use_hello(hello: ServerHello) {
    if let ServerHello::V1(hello) = hello {
        hello.answers(&NONCE);
    }
}

fn use_auth(auth: ClientAuth) {
    if let ClientAuth::V1(auth) = auth {
        auth.answers(&HELLO);
    }
}

/// `Raw` encodes to the bytes that it kept, so the value inside needs a check of its own.
fn use_message(message: BrokerMessage) {
    let BrokerPayload::Overlay(BrokerOverlayMessage { content, .. }) = message.content else {
        return;
    };
    match content {
        BrokerOverlayPayload::Request(BrokerOverlayRequest { op, .. }) => match op {
            OverlayOp::Event(event) => assert_kept_whole(&event),
            OverlayOp::Publish(publish) => assert_kept_whole(&publish.event),
            OverlayOp::Decide(decide) => decide.decisions.iter().for_each(assert_kept_whole),
            OverlayOp::Enter(Enter { pass, .. }) => {
                pass.is_for(&REF.id, &pass.bearer);
                pass.voucher.map(|it| (it.is_signed_by(&pass.member), it.pseudonyms()));
            }
            OverlayOp::BlockPut(put) => assert_kept_whole(&put.block),
            _ => {}
        },
        BrokerOverlayPayload::Event(event) => assert_kept_whole(&event),
        _ => {}
    }
}

fn use_event(event: Event) {
    event.has_valid_signature();
    event.first_block().into_iter().for_each(assert_kept_whole);
}

fn assert_kept_whole<T: Wire>(raw: &Raw<T>) {
    assert_eq!(T::to_bytes(raw), raw.bytes());
}

fn has_map(body: &CommitBody) -> bool {
    matches!(body, CommitBody::Branch(_) | CommitBody::AddMembers(_))
}

fn commit_body(input: &[u8]) -> bool {
    equivalent(input).inspect(|body| assert!(has_map(body) || body.to_bytes() == input)).is_some()
}

fn object_content(input: &[u8]) -> bool {
    let Some(content) = equivalent::<ObjectContent>(input) else { return false };
    let has_map = matches!(&content, ObjectContent::Body(body) if has_map(body));
    assert!(has_map || content.to_bytes() == input);
    true
}

choice! {
    /// The recipe of a block. Children are positions of earlier nodes, and the last is the root.
    pub enum Node {
        0 => Leaf(Bytes),
        1 => Parent(Bytes),
        2 => Forged(ForgedNode),
    }
}

record! {
    pub struct ForgedNode {
        pub children: Bytes,
        pub plain: Bytes,
        pub has_right_key: bool,
    }

    pub struct FileRecipe {
        pub length: u64,
        pub nodes: Vec<Node>,
    }
}

struct Tree {
    root: Ref,
    blocks: HashMap<Digest, Raw<Block>>,
}

impl Tree {
    fn new(input: &[u8]) -> Option<Self> {
        Self::from_nodes(decode(input)?)
    }

    fn from_nodes(nodes: Vec<Node>) -> Option<Self> {
        let convergence_key = REPO.convergence_key();
        let (mut refs, mut blocks) = (Vec::<Ref>::new(), HashMap::new());
        for node in nodes {
            let named = |positions: &[u8]| -> Vec<Ref> {
                positions.iter().filter_map(|&at| refs.get(usize::from(at)).copied()).collect()
            };
            let (children, plain, has_right_key) = match node {
                Node::Leaf(chunk) => (Vec::new(), BlockPlain::Chunk(chunk).to_bytes(), true),
                Node::Parent(positions) => {
                    let keys = named(&positions).iter().map(|child| child.key).collect();
                    (named(&positions), BlockPlain::ChildKeys(keys).to_bytes(), true)
                }
                Node::Forged(node) => (named(&node.children), node.plain, node.has_right_key),
            };
            let key =
                if has_right_key { SymKey(convergence_key.keyed_hash(&plain)) } else { REF.key };
            let mut ciphertext = plain.to_vec();
            apply_block_cipher(&key, &mut ciphertext);
            let block = Raw::from(Block {
                children: children.iter().map(|child| child.id).collect(),
                deps: ObjectDeps::default(),
                expiry: None,
                ciphertext: ciphertext.into(),
            });
            refs.push(Ref { id: block.id(), key });
            blocks.insert(block.id(), block);
        }
        Some(Self { root: *refs.last()?, blocks })
    }

    fn content(&self) -> Option<ObjectContent> {
        let mut object = WholeObject::new(REPO.convergence_key(), self.root, MAX_OBJECT_BYTES);
        for _ in 0..MAX_BLOCKS_READ {
            let Some(id) = object.wanted() else { return object.finish().ok() };
            object.handle_block(&self.blocks[&id]).ok()?;
        }
        None
    }

    fn dep_list(&self) -> Option<Vec<Digest>> {
        let mut reader = DepListReader::new(self.root);
        for _ in 0..MAX_BLOCKS_READ {
            let Some(id) = reader.poll_block() else { return reader.finish() };
            reader.handle_block(&self.blocks[&id]);
        }
        None
    }
}

/// Every block comes once and after its children, and the root comes last.
fn tree_walk(input: &[u8]) -> bool {
    let Some(Tree { root, blocks }) = Tree::new(input) else { return false };
    let (mut walk, mut given) = (TreeWalk::new(&[root.id]), HashSet::new());
    while let Some(id) = walk.poll_block() {
        assert!(!given.contains(&root.id));
        let children = &blocks[&id].children;
        match walk.handle_children(id, children) {
            Ok(true) => assert!(children.iter().all(|id| given.contains(id)) && given.insert(id)),
            Ok(false) => {}
            Err(TreeTooLarge) => return false,
        }
    }
    assert!(given.contains(&root.id));
    true
}

/// A broker reads any list of dependencies that a member reads, and finds the same ids.
fn whole_object(input: &[u8]) -> bool {
    let Some(tree) = Tree::new(input) else { return false };
    let content = tree.content();
    if let Some(ObjectContent::DepList(list)) = &content {
        assert_eq!(tree.dep_list().as_ref(), Some(&list.ids));
    }
    content.is_some()
}

/// A file that reads to its end has the expected length, and reads the same as a plain object.
fn file(input: &[u8]) -> bool {
    let Some(FileRecipe { length, nodes }) = decode(input) else { return false };
    let Some(tree) = Tree::from_nodes(nodes) else { return false };
    let (mut reader, mut content) = (FileReader::new(tree.root, length), Vec::new());
    for _ in 0..MAX_BLOCKS_READ {
        let Some(id) = reader.wanted() else {
            assert_eq!(content.len() as u64, length);
            if let Some(whole) = tree.content() {
                assert!(matches!(whole, ObjectContent::File(file) if file.content == content));
            }
            return true;
        };
        let Ok(chunk) = reader.handle_block(&tree.blocks[&id]) else { break };
        content.extend_from_slice(&chunk);
    }
    false
}

fn lossy(input: &[u8]) -> String {
    String::from_utf8_lossy(input).into_owned()
}

/// Bytes that are their own encoding.
pub struct Verbatim(pub Bytes);

impl Wire for Verbatim {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        let bytes = (0..input.rest().len()).map(|_| u8::decode(input));
        bytes.collect::<Result<_, _>>().map(Self)
    }
}

fn checksummed(kind: &str, input: &[u8]) -> String {
    text::encode(kind, &Verbatim(input.to_vec().into()))
}

fn invitation(text: &str) -> bool {
    let Ok(invitation) = text.parse::<Invitation>() else { return false };
    assert_eq!(text::kind_of(text).as_deref(), Some("invite"));
    assert_eq!(invitation.to_string().parse(), Ok(invitation));
    true
}

/// The input is the content of a link.
fn sealed_link(input: &[u8]) -> bool {
    let Some(ticket) = equivalent::<Ticket>(input) else { return false };
    let text =
        Link::seal(ticket.clone(), &KEY, &KEY.public(), &mut rng()).expect("the key is usable");
    assert!(matches!(Link::open(&text, &KEY), Ok(Link::V2(opened)) if opened.ticket == ticket));
    true
}

fn broker_url(input: &[u8]) -> bool {
    let Ok(url) = lossy(input).parse::<BrokerUrl>() else { return false };
    _ = (url.host(), url.port());
    assert_eq!(url.as_str().parse().as_ref(), Ok(&url));
    assert_eq!(url.to_string().parse(), Ok(url));
    true
}

fn hex_key(input: &[u8]) -> bool {
    let text = lossy(input);
    let Ok(key) = text.parse::<PubKey>() else { return false };
    let digits: String = text.chars().filter(char::is_ascii_hexdigit).collect();
    assert_eq!(key.to_string(), digits.to_ascii_lowercase());
    true
}
