//! What the gateway and its adapter say to each other.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lofleet_api::gateway::Address;
use lofleet_radio::Class;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::session::Token;

/// Even for a link that this gateway dialled, and odd for one that it accepted.
pub(crate) type LinkId = u64;

#[derive(Debug)]
pub(crate) struct Data(pub(crate) Vec<u8>);

#[derive(Serialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Command {
    /// A packet from the radio.
    Heard {
        data: Data,
    },
    /// What announces carry from now on.
    Presence {
        data: Data,
    },
    /// It goes out on the backbone, and the radio's copy comes back in [`Event::Announced`].
    Announce,
    /// Asks the network for a path.
    Seek {
        address: Address,
    },
    Dial {
        link: LinkId,
        address: Address,
        /// The least that it waits for an answer by radio.
        radio_seconds: u64,
    },
    Keep {
        link: LinkId,
        keepalive_seconds: u64,
        stale_seconds: u64,
    },
    Identify {
        link: LinkId,
        purpose: Class,
    },
    /// A token comes back in [`Event::Transmit`] or [`Event::Unsent`].
    Send {
        link: LinkId,
        data: Data,
        purpose: Class,
        token: Option<(LinkId, Token)>,
    },
    Close {
        link: LinkId,
    },
}

#[derive(Debug, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event {
    Ready {
        address: Address,
        version: String,
    },
    Interfaces {
        online: Vec<String>,
        clients: usize,
    },
    /// A packet for the radio.
    Transmit {
        data: Data,
        purpose: Class,
        token: Option<(LinkId, Token)>,
    },
    Announced {
        data: Data,
    },
    Unsent {
        token: (LinkId, Token),
    },
    Announce {
        address: Address,
        data: Data,
        hops: u8,
        by_radio: bool,
    },
    /// Answers a dial that had no path to take.
    Pathless {
        link: LinkId,
    },
    Linked(Linked),
    Packet {
        link: LinkId,
        data: Data,
    },
    Closed {
        link: LinkId,
        timed_out: bool,
    },
}

/// A link whose other end has proved `identity`.
#[derive(Debug, Deserialize)]
pub(crate) struct Linked {
    pub(crate) link: LinkId,
    pub(crate) identity: Data,
    pub(crate) payload_bytes: usize,
    /// The dialler has a say in it, so it may be anything.
    pub(crate) round_trip_seconds: f64,
    pub(crate) hops: u8,
    /// Whether its first hop is this gateway's radio.
    pub(crate) by_radio: bool,
}

impl Serialize for Data {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Data {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let bytes = BASE64_STANDARD.decode(String::deserialize(input)?);
        bytes.map(Self).map_err(serde::de::Error::custom)
    }
}
