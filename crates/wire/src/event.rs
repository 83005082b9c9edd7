//! Events, which carry commits to a topic's subscribers, and the [`Cursor`] into a topic's log.

use bytes::Bytes;

use crate::{
    BlindedKey, Block, Decision, Digest, KeyId, Keypair, PubKey, Raw, Sig, SignedDecision,
    Timestamp, Wire, choice, record, versioned,
};

/// Keeps a version 1 event's signature from meaning anything else.
const EVENT_DOMAIN: &[u8] = b"Lofleet event v1\0";

const EVENT_V2_DOMAIN: &[u8] = b"Lofleet event v2\0";

/// The two logs of a repository. Nobody can sign for these keys, so no other event gets into them.
pub const DECISIONS: PubKey = reserved_topic(0x01, 0x00);
pub const COMMITS: PubKey = reserved_topic(0x00, 0x80);

/// The first bytes of an id. Enough to tell it from the others of one repository.
pub type Mark = [u8; 8];

/// Points of order 1 and 4.
const fn reserved_topic(first: u8, last: u8) -> PubKey {
    let mut bytes = [0; 32];
    (bytes[0], bytes[31]) = (first, last);
    PubKey(bytes)
}

/// A 24-byte nonce, a 32-byte key and a 16-byte tag.
pub const SEALED_KEY_BYTES: usize = 72;

choice! {
    pub enum Event {
        0 => V0(SignedEventV0),
        1 => V1(SignedEventV1),
        2 => V2(SignedEventV2),
        3 => Decision(SignedDecision),
    }

    pub enum EventBody {
        0 => SubAck(SubAck),
        1 => Change(Change),
    }
}

record! {
    pub struct SignedEventV0 {
        pub content: EventV0,
        pub sig: Sig,
    }

    /// One block of a commit.
    pub struct EventV0 {
        pub topic: PubKey,
        pub publisher: [u8; 32],
        pub seq: u32,
        pub body: EventBody,
    }

    pub struct SignedEventV1 {
        pub content: EventV1,
        pub sig: Sig,
    }

    /// A whole commit under one signature.
    pub struct EventV1 {
        pub topic: PubKey,
        /// The commit's root block, then whatever else is small enough to ride along. None may
        /// expire.
        pub blocks: Vec<Raw<Block>>,
        /// The other objects that the commit needs. A broker refuses the event until it has them.
        pub needs: Vec<Need>,
        /// The key of the commit's root block, sealed with XChaCha20-Poly1305.
        pub sealed_key: [u8; SEALED_KEY_BYTES],
    }

    pub struct SignedEventV2 {
        pub content: EventV2,
        pub sig: Sig,
    }

    /// A run of one device's commits, under one signature.
    pub struct EventV2 {
        /// The device's pseudonym.
        pub signer: PubKey,
        pub key: KeyId,
        pub needs: Vec<Need>,
        /// In a part of a compaction, the events that brokers may drop once they have all of it.
        pub replaces: Vec<Mark>,
        pub sealed: Bytes,
    }

    /// An object that an event needs.
    #[derive(Copy)]
    pub struct Need {
        pub id: Digest,
        /// The object's expiry. From then on the event is accepted without it.
        pub expiry: Option<Timestamp>,
        /// Whether it is the commit's body, which crosses a radio link whatever its size.
        pub is_body: bool,
    }

    /// A place in one community's log of a topic: a count of events and a running hash of them.
    /// After a restore the same count has another hash, so nothing is skipped unnoticed.
    #[derive(Copy, Default, Hash)]
    pub struct Cursor {
        pub position: u64,
        pub hash: [u8; 32],
    }
}

versioned! {
    pub struct Change {
        pub block: Raw<Block>,
        /// Present with a root block only.
        pub key: Option<[u8; 32]>,
    }

    pub struct SubAck {
        pub id: u64,
    }

    /// The next events of a followed topic.
    pub struct Delivery {
        pub topic: PubKey,
        /// The place just after the last of `events`.
        pub cursor: Cursor,
        /// Encoded [`Event`]s, in the log's order. Those that have expired are left out.
        pub events: Vec<Bytes>,
    }
}

impl EventV0 {
    pub fn sign(self, topic: &Keypair) -> Event {
        Event::V0(SignedEventV0 { sig: topic.sign(&self.to_bytes()), content: self })
    }
}

impl EventV1 {
    pub fn sign(self, topic: &Keypair) -> Event {
        Event::V1(SignedEventV1 { sig: topic.sign(&self.signed_bytes()), content: self })
    }

    fn signed_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1024);
        bytes.extend_from_slice(EVENT_DOMAIN);
        self.encode(&mut bytes);
        bytes
    }
}

impl EventV2 {
    pub fn sign(self, signer: &BlindedKey) -> Event {
        Event::V2(SignedEventV2 { sig: signer.sign(&self.signed_bytes()), content: self })
    }

    fn signed_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.sealed.len() + 256);
        bytes.extend_from_slice(EVENT_V2_DOMAIN);
        self.encode(&mut bytes);
        bytes
    }
}

impl Event {
    pub fn topic(&self) -> &PubKey {
        match self {
            Self::V0(event) => &event.content.topic,
            Self::V1(event) => &event.content.topic,
            Self::V2(_) => &COMMITS,
            Self::Decision(_) => &DECISIONS,
        }
    }

    /// The topic's key, or in a repository's two logs that of a member or a device.
    pub fn signer(&self) -> &PubKey {
        match self {
            Self::V0(_) | Self::V1(_) => self.topic(),
            Self::V2(event) => &event.content.signer,
            Self::Decision(decision) => &decision.content.signer,
        }
    }

    /// The bytes that [`Self::signer`] signed, and the signature.
    pub fn signed(&self) -> (Bytes, &Sig) {
        match self {
            Self::V0(event) => (event.content.to_bytes(), &event.sig),
            Self::V1(event) => (event.content.signed_bytes().into(), &event.sig),
            Self::V2(event) => (event.content.signed_bytes().into(), &event.sig),
            Self::Decision(decision) => (decision.content.signed_bytes().into(), &decision.sig),
        }
    }

    pub fn has_valid_signature(&self) -> bool {
        let (message, sig) = self.signed();
        self.signer().verifies(&message, sig)
    }

    /// The block that a broker finds this event by.
    pub fn first_block(&self) -> Option<&Raw<Block>> {
        match self {
            Self::V0(event) => match &event.content.body {
                EventBody::Change(change) => Some(&change.block),
                EventBody::SubAck(_) => None,
            },
            Self::V1(event) => event.content.blocks.first(),
            Self::V2(_) | Self::Decision(_) => None,
        }
    }

    pub fn needs(&self) -> &[Need] {
        match self {
            Self::V0(_) | Self::Decision(_) => &[],
            Self::V1(event) => &event.content.needs,
            Self::V2(event) => &event.content.needs,
        }
    }

    pub fn as_v2(&self) -> Option<&EventV2> {
        if let Self::V2(event) = self { Some(&event.content) } else { None }
    }

    pub fn as_decision(&self) -> Option<&Decision> {
        if let Self::Decision(decision) = self { Some(&decision.content) } else { None }
    }
}

impl Digest {
    #[doc(hidden)]
    pub fn mark(&self) -> Mark {
        std::array::from_fn(|index| self.0[index])
    }
}

impl Cursor {
    /// The place before the first event.
    pub const START: Self = Self { position: 0, hash: [0; 32] };

    /// The place after the next event, given that event's hash.
    pub fn after(&self, event: &Digest) -> Self {
        Self {
            position: self.position.saturating_add(1),
            hash: blake3::keyed_hash(&self.hash, &event.0).into(),
        }
    }
}

#[test]
fn nobody_can_sign_for_the_reserved_topics() {
    assert!(!DECISIONS.is_usable() && !COMMITS.is_usable());
}
