//! What crosses a link: padded [`Frame`]s, which carry any number of overlays.
//!
//! The link itself is TLS 1.3, with both brokers' keys. An overlay is opened by a tag that only a
//! holder of its secret can make or recognise, and that holds for this link and direction alone.

use lofleet_wire::limits::MAX_MESSAGE_BYTES;
use lofleet_wire::{
    Bytes, Credential, Digest, Keypair, PrivKey, PubKey, SymKey, Wire, choice, record,
};

use crate::{Message, Record};

/// The largest frame, with its padding.
pub const MAX_FRAME_BYTES: usize = MAX_MESSAGE_BYTES + 256 * 1024;
/// Blocks cross in pieces of this size, so that events can go in between.
pub const PIECE_BYTES: usize = 63 * 1024;
pub const LEAST_FRAME_BYTES: usize = 256;
/// In one frame.
pub const MAX_CREDENTIALS: usize = 8;

pub mod frames {
    //! The payloads of [`super::Frame`]. A channel is a number that its opener chose: even by the side
    //! that dialled, and odd by the other.

    use super::*;

    record! {
        pub struct Open {
            pub channel: u32,
            pub tag: [u8; 32],
        }

        pub struct Routed {
            pub channel: u32,
            pub message: Message,
        }

        pub struct Get {
            pub channel: u32,
            pub request: u32,
            pub search: Search,
        }

        pub struct Piece {
            pub request: u32,
            pub is_last: bool,
            pub bytes: Bytes,
        }

        /// Asks for part of a block, over a radio link.
        #[derive(Copy)]
        pub struct Range {
            pub channel: u32,
            pub request: u32,
            pub block: Digest,
            pub start: u32,
            pub length: u32,
            /// If not, the block comes only if it is a whole object that is small enough.
            pub is_any_size: bool,
        }

        pub struct RangeReply {
            pub request: u32,
            pub answer: RangeAnswer,
        }

        pub struct Slice {
            pub block_bytes: u32,
            pub bytes: Bytes,
        }

        /// Asks a broker where the sender has an account to host an overlay, as a member may.
        pub struct Host {
            pub overlay: Digest,
            pub seed: PrivKey,
        }

        pub struct Credentials {
            pub channel: u32,
            pub credentials: Vec<Credential>,
        }
    }

    choice! {
        pub enum RangeAnswer {
            0 => Slice(Slice),
            1 => Large,
            2 => Absent,
        }
    }
}

choice! {
    pub enum Frame {
        0 => Ping,
        1 => Open(frames::Open),
        /// Answers `Open` with the tag of the other direction.
        2 => Accept(frames::Open),
        /// Ends a channel, or refuses one without saying why.
        3 => Close(u32),
        4 => Routed(frames::Routed),
        5 => Get(frames::Get),
        6 => Piece(frames::Piece),
        /// Answers a `Get` that found nothing.
        7 => Absent(u32),
        /// Vouches for this replica's iroh key. It follows the first overlay that is opened.
        8 => Swarm(SwarmAddress),
        9 => Host(frames::Host),
        /// Starts an exchange in the global overlay, and answers one.
        10 => Gossip(Vec<Record>),
        11 => GossipReply(Vec<Record>),
        12 => Range(frames::Range),
        13 => RangeReply(frames::RangeReply),
        /// The sender's own, in place of any that it has shown before.
        14 => Show(frames::Credentials),
        /// From an edge: credentials for its upstream.
        15 => Endorse(frames::Credentials),
    }
}

record! {
    #[derive(Copy)]
    pub struct SwarmAddress {
        pub key: PubKey,
        /// On the address that the link comes from.
        pub port: u16,
    }

    /// A block that is wanted, and how far to look for it.
    #[derive(Copy)]
    pub struct Search {
        /// Random. A broker that sees it again has nothing to add.
        pub id: u64,
        pub block: Digest,
        /// The search follows this topic, or else takes a random walk.
        pub topic: Option<PubKey>,
        pub hops_left: u8,
    }
}

impl Frame {
    /// Four bytes of length and then the frame, padded to one of 16 sizes in each doubling.
    pub fn to_padded(&self) -> Vec<u8> {
        let mut bytes = vec![0; 4];
        self.encode(&mut bytes);
        let step = ((1 << bytes.len().ilog2()) / 16).max(LEAST_FRAME_BYTES);
        let total = bytes.len().next_multiple_of(step);
        bytes.resize(total, 0);
        bytes[..4].copy_from_slice(&(total as u32 - 4).to_le_bytes());
        bytes
    }

    /// The same with no padding, for a radio link.
    pub fn to_unpadded(&self) -> Vec<u8> {
        let bytes = self.to_bytes();
        [&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat()
    }

    /// Takes what follows the length.
    pub fn from_padded(bytes: Bytes) -> Result<Self, lofleet_wire::DecodeError> {
        Self::decode(&mut lofleet_wire::codec::Reader::new(bytes))
    }
}

/// Proves knowledge of an overlay's secret.
#[derive(Clone, Copy)]
pub struct LinkKey(SymKey);

impl LinkKey {
    /// `key` is [`Keypair::of_overlay`].
    pub fn new(key: &Keypair) -> Self {
        Self(SymKey::derive("Lofleet link proof v1", &[&key.seed().0]))
    }

    /// `binding` is exported from the link's TLS session. A tag goes with `Open` or with `Accept`,
    /// so neither can be sent back as the other, or on another channel.
    pub fn tag(&self, binding: &[u8; 32], channel: u32, is_accept: bool) -> [u8; 32] {
        self.0.keyed_hash(&tagged(binding, channel, is_accept))
    }

    pub fn recognises(&self, binding: &[u8; 32], open: &frames::Open, is_accept: bool) -> bool {
        self.0.authenticates(&tagged(binding, open.channel, is_accept), &open.tag)
    }
}

fn tagged(binding: &[u8; 32], channel: u32, is_accept: bool) -> Vec<u8> {
    [&binding[..], &channel.to_le_bytes(), &[is_accept.into()]].concat()
}

#[test]
fn small_frames_are_all_one_size_and_read_back() {
    let open = Frame::Open(frames::Open { channel: 1, tag: [2; 32] });
    for frame in [Frame::Ping, open] {
        let bytes = frame.to_padded();
        assert_eq!((bytes.len(), Frame::from_padded(bytes[4..].to_vec().into())), (256, Ok(frame)));
    }
}
