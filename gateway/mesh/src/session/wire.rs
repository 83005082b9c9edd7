//! What two gateways send each other in the packets of a Reticulum link, and in announces.

use lofleet_api::gateway::Address;
use lofleet_api::gateway::tunnel::Speed;
use lofleet_wire::codec::Reader;
use lofleet_wire::{Bytes, DecodeError, PubKey, Wire, choice, record, versioned};

use crate::signal::{Position, Signal};

/// What comes before a segment's payload.
pub(crate) const HEADER_BYTES: usize = 13;
/// What comes before the bytes of a [`Chunk`], at most.
pub(crate) const CHUNK_HEADER_BYTES: usize = 5;

const IS_STREAMS: u8 = 1;
const IS_POLL: u8 = 2;
const HAS_SEGMENT: u8 = 4;

pub(crate) type StreamId = u16;

/// A lane's acknowledgement, and perhaps one of its segments.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub(crate) is_streams: bool,
    /// Asks for an answer.
    pub(crate) is_poll: bool,
    /// The low byte of a count of the sender's packets, and the highest that it has received.
    pub(crate) turn: u8,
    pub(crate) echo: u8,
    /// The first segment that the sender lacks, and a bit for each of the 16 after it.
    pub(crate) next: u32,
    pub(crate) beyond: u16,
    pub(crate) segment: Option<(u32, Bytes)>,
}

choice! {
    /// A segment of the signal lane holds one.
    pub enum Control {
        0 => Hello(Hello),
        1 => Signal(Signal),
        /// To a guest, in place of the many signals that it has missed.
        2 => Skipped,
    }

    /// A segment of the stream lane holds any number.
    pub enum StreamMessage {
        0 => Open(Open),
        1 => Data(Chunk),
        2 => End(StreamId),
        3 => Credit(Credit),
        4 => Reset(Reset),
    }

    pub enum Target {
        0 => Broker(PubKey),
        1 => Service(String),
        2 => Radicle,
    }

    #[derive(Copy)]
    pub enum Cause {
        0 => Broken,
        1 => NoTunnel,
        2 => Unreachable,
        3 => TooMany,
    }
}

versioned! {
    /// Each side's first message. The dialler goes first.
    pub struct Hello {
        pub(crate) presence: Presence,
        /// How far the sender has the other's signals.
        pub(crate) follows: Position,
        pub(crate) speed: Speed,
    }

    /// All that an announce carries.
    #[derive(Copy)]
    pub struct Presence {
        /// Drawn at each start, so that peers learn that their links are gone.
        pub(crate) boot: u32,
        pub(crate) latest: Position,
        /// The [`Presence::bit`] of each peer that the sender cannot find.
        pub(crate) missed: u16,
        /// A bit for each service that takes guests.
        pub(crate) offers: u8,
    }
}

impl Presence {
    pub(crate) const RADICLE: u8 = 1;

    pub(crate) fn offers_radicle(&self) -> bool {
        self.offers & Self::RADICLE != 0
    }

    /// Gateways share bits, which costs no more than a needless announce.
    pub(crate) fn bit(address: Address) -> u16 {
        1 << (address.0[0] % 16)
    }
}

record! {
    /// The dialler of a link uses even ids, and the other side odd ones.
    pub struct Open {
        pub(crate) id: StreamId,
        pub(crate) target: Target,
    }

    pub struct Chunk {
        pub(crate) id: StreamId,
        pub(crate) bytes: Bytes,
    }

    /// So many more bytes may be sent.
    pub struct Credit {
        pub(crate) id: StreamId,
        pub(crate) bytes: u32,
    }

    pub struct Reset {
        pub(crate) id: StreamId,
        pub(crate) cause: Cause,
    }
}

impl Wire for Packet {
    fn encode(&self, out: &mut Vec<u8>) {
        let flags = u8::from(self.is_streams) * IS_STREAMS
            + u8::from(self.is_poll) * IS_POLL
            + u8::from(self.segment.is_some()) * HAS_SEGMENT;
        out.extend([flags, self.turn, self.echo]);
        self.next.encode(out);
        self.beyond.encode(out);
        if let Some((number, payload)) = &self.segment {
            number.encode(out);
            out.extend_from_slice(payload);
        }
    }

    /// A payload is all the rest of the input.
    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        let [flags, turn, echo]: [u8; 3] = Wire::decode(input)?;
        if flags > IS_STREAMS | IS_POLL | HAS_SEGMENT {
            return Err(DecodeError::UnknownTag { type_name: "Packet", tag: flags.into() });
        }
        let (next, beyond) = (u32::decode(input)?, u16::decode(input)?);
        let number = (flags & HAS_SEGMENT != 0).then(|| u32::decode(input)).transpose()?;
        let mut rest = || std::mem::replace(input, Reader::new(Bytes::new())).rest().clone();
        let segment = number.map(|number| (number, rest()));
        let (is_streams, is_poll) = (flags & IS_STREAMS != 0, flags & IS_POLL != 0);
        Ok(Self { is_streams, is_poll, turn, echo, next, beyond, segment })
    }
}

impl Target {
    /// Whether the local end of such a stream reads a notice first.
    pub(crate) fn takes_notice(&self) -> bool {
        !matches!(self, Self::Service(_))
    }
}

impl Cause {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Broken => "a connection to it broke",
            Self::NoTunnel => "it has no such tunnel with this gateway",
            Self::Unreachable => "it cannot connect to where its tunnel leads",
            Self::TooMany => "it has too many streams",
        }
    }
}
