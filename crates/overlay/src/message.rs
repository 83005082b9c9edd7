//! What two routers exchange, once each has proved that it knows the overlay's secret.

use lofleet_wire::{
    Bloom, Cursor, Digest, Event, Guard, Keypair, PeerAddress, PubKey, Raw, Sig, Wire, choice,
    record,
};

use crate::EventId;

const ADVERT_DOMAIN: &[u8] = b"Lofleet peer advert v1\0";
pub(crate) const MAX_ADDRESSES: usize = 4;
pub(crate) const TOPIC_FILTER_BYTES: usize = 128;

choice! {
    pub enum Message {
        0 => Peer(Walk),
        /// Topics that the sender knows of, each after its guards.
        1 => Topics(Topics),
        2 => Subscribe(Subscribe),
        3 => Unsubscribe(Stream),
        /// Answers a subscription whose cursor is no place in the sender's log. A page acknowledges
        /// any other.
        4 => Mismatch(Stream),
        5 => Page(Page),
        /// Asks for events that the last page only named.
        6 => Want(Want),
        7 => Supply(Supply),
        /// Says that all of the last page is stored.
        8 => Ack(Ack),
        9 => Next(Next),
        /// The overlay has been upgraded, and these are its successors. The router leaves it to its caller.
        10 => Frozen(Vec<Digest>),
    }

    pub enum Item {
        0 => Whole(Raw<Event>),
        1 => Named(EventId),
    }
}

record! {
    /// A broker's word on where it can be dialled, for one overlay.
    pub struct Advert {
        pub key: PubKey,
        /// Unix seconds. The latest counts.
        pub version: u64,
        pub addresses: Vec<PeerAddress>,
        /// The topics that it carries.
        pub topics: Bloom,
        pub sig: Sig,
    }

    pub struct Walk {
        pub advert: Advert,
        pub hops_left: u8,
    }

    pub struct Topics {
        pub guards: Vec<Guard>,
        pub topics: Vec<PubKey>,
    }

    /// One subscription. Its number tells it from an earlier one to the same topic.
    #[derive(Copy)]
    pub struct Stream {
        pub topic: PubKey,
        pub serial: u32,
    }

    /// What a subscriber with no cursor has already. With an empty filter, it has nothing.
    #[derive(Default)]
    pub struct Known {
        pub heads: Vec<Digest>,
        /// Of events' hashes.
        pub events: Bloom,
    }

    /// With the serial of a running subscription, it only changes the distance.
    pub struct Subscribe {
        pub stream: Stream,
        /// How many relays lie between the sender and a broker that wants the topic for itself.
        pub distance: u8,
        pub after: Cursor,
        pub known: Option<Known>,
    }

    /// The next part of the sender's log, less what the receiver is known to have.
    pub struct Page {
        pub stream: Stream,
        pub after: Cursor,
        /// How many events follow it.
        pub backlog: u64,
        pub items: Vec<Item>,
    }

    /// Short for a page of whole events that ends the log, and that follows the last cursor with
    /// no gap, so the receiver can work out the new one.
    pub struct Next {
        pub serial: u32,
        pub events: Vec<Raw<Event>>,
    }

    pub struct Want {
        pub stream: Stream,
        pub hashes: Vec<Digest>,
    }

    pub struct Supply {
        pub stream: Stream,
        pub events: Vec<Raw<Event>>,
    }

    /// It names subscriptions by their serials alone, since every event draws one.
    pub struct Ack {
        pub serial: u32,
        /// If given, whether new events should cross this link whole, in both directions.
        pub is_eager: Option<bool>,
        pub in_step: Option<InStep>,
    }

    /// Moves on the opposite subscription to a topic, whose subscriber has all of the sender's log
    /// up to `after`. Otherwise its next link would offer it its own events.
    pub struct InStep {
        pub serial: u32,
        pub after: Cursor,
    }
}

impl Message {
    /// How many events it carries whole.
    pub fn event_count(&self) -> usize {
        match self {
            Self::Page(page) => page.items.iter().filter(|it| matches!(it, Item::Whole(_))).count(),
            Self::Supply(Supply { events, .. }) | Self::Next(Next { events, .. }) => events.len(),
            _ => 0,
        }
    }
}

impl Advert {
    pub(crate) fn new(
        key: &Keypair,
        scope: &Digest,
        version: u64,
        addresses: &[PeerAddress],
        topics: Bloom,
    ) -> Self {
        let addresses = addresses.iter().take(MAX_ADDRESSES).cloned().collect();
        let unsigned = Self { key: key.public(), version, addresses, topics, sig: Sig([0; 64]) };
        Self { sig: key.sign(&unsigned.signed_bytes(scope)), ..unsigned }
    }

    pub(crate) fn is_sound(&self, scope: &Digest, filter_bytes: usize) -> bool {
        self.addresses.len() <= MAX_ADDRESSES
            && self.addresses.iter().all(PeerAddress::is_shareable)
            && self.topics.bits.len() <= filter_bytes
            && self.key.verifies(&self.signed_bytes(scope), &self.sig)
    }

    fn signed_bytes(&self, scope: &Digest) -> Vec<u8> {
        [ADVERT_DOMAIN, &scope.0, &Self { sig: Sig([0; 64]), ..self.clone() }.to_bytes()].concat()
    }
}
