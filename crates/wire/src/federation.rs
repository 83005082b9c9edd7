//! How brokers are named to one another, and what a member asks of federation.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use crate::codec::Reader;
use crate::text::{self, TextError};
use crate::{DecodeError, Pass, PrivKey, Wire};
use crate::{Digest, HexError, PubKey, SymKey, choice, record, versioned};

pub const DEFAULT_PEER_PORT: u16 = 3014;
const MAX_HOST_BYTES: usize = 253;

choice! {
    #[derive(Copy, PartialOrd, Ord, Hash)]
    pub enum Carrier {
        /// QUIC, or TLS over TCP if that does not answer.
        0 => Either,
        1 => Quic,
        2 => Tls,
        /// TLS through a tunnel of the local gateway, whose port the address names.
        3 => Mesh,
    }
}

record! {
    /// Written `[quic://|tls://]HOST[:PORT]`, or `mesh://HOST:PORT`.
    #[derive(PartialOrd, Ord, Hash)]
    pub struct PeerAddress {
        pub carrier: Carrier,
        pub host: String,
        pub port: u16,
    }

    /// A broker's key and where to dial it. It parses from `KEY@HOST[:PORT]`, and is shown so.
    #[derive(PartialOrd, Ord, Hash)]
    pub struct Peer {
        pub key: PubKey,
        #[doc(hidden)]
        pub address: PeerAddress,
    }
}

versioned! {
    /// Answered with the addresses at which other brokers can dial this one.
    pub struct Federate {
        /// Whether the broker should share the overlay with peers that know its secret.
        pub is_wanted: bool,
        pub peers: Vec<Peer>,
    }
}

record! {
    /// A member's pass for a key that a token carries, since its maker does not know the broker.
    pub struct TokenPass {
        pub pass: Pass,
        pub bearer: PrivKey,
    }
}

/// What a broker needs to host an overlay. It reads no content. Written `lofleet:overlay:...`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OverlayToken {
    pub id: Digest,
    pub secret: SymKey,
    /// An overlay that has no decisions needs none.
    pub pass: Option<TokenPass>,
}

impl Wire for OverlayToken {
    fn encode(&self, out: &mut Vec<u8>) {
        self.pass.is_some().encode(out);
        self.id.encode(out);
        self.secret.encode(out);
        self.pass.iter().for_each(|pass| pass.encode(out));
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        let has_pass = bool::decode(input)?;
        let (id, secret) = (Wire::decode(input)?, Wire::decode(input)?);
        Ok(Self { id, secret, pass: has_pass.then(|| Wire::decode(input)).transpose()? })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PeerError {
    #[error("expected KEY@HOST[:PORT], as `lofleet admin overlay address` prints it")]
    NoKey,
    #[error("the peer's key is malformed")]
    Key(#[from] HexError),
    #[error("expected HOST[:PORT], with quic:// or tls:// before it to allow only that")]
    Address,
    #[error("expected mesh://HOST:PORT, with the port of the gateway's tunnel")]
    NoTunnelPort,
}

impl FromStr for PeerAddress {
    type Err = PeerError;

    fn from_str(text: &str) -> Result<Self, PeerError> {
        let text = text.trim_matches(text::is_blank).trim_end_matches('/').to_ascii_lowercase();
        let (carrier, rest) = match text.split_once("://") {
            None => (Carrier::Either, &text[..]),
            Some(("quic", rest)) => (Carrier::Quic, rest),
            Some(("tls", rest)) => (Carrier::Tls, rest),
            Some(("mesh", rest)) => (Carrier::Mesh, rest),
            Some(_) => return Err(PeerError::Address),
        };
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if !rest.ends_with(']') && rest.parse::<Ipv6Addr>().is_err() => {
                (host, port.parse().map_err(|_| PeerError::Address)?)
            }
            _ if carrier == Carrier::Mesh => return Err(PeerError::NoTunnelPort),
            _ => (rest, DEFAULT_PEER_PORT),
        };
        let address = Self { carrier, host: host.trim_matches(['[', ']']).into(), port };
        Some(address).filter(Self::is_sound).ok_or(PeerError::Address)
    }
}

impl PeerAddress {
    /// One from the wire may be anything.
    pub fn is_sound(&self) -> bool {
        let is_name =
            self.host.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it));
        self.port != 0
            && (1..=MAX_HOST_BYTES).contains(&self.host.len())
            && (is_name || self.host.parse::<Ipv6Addr>().is_ok())
    }

    pub fn is_mesh(&self) -> bool {
        self.carrier == Carrier::Mesh
    }

    /// Whether links, adverts and members' requests may hold it. A tunnel means something only to
    /// the broker beside its gateway, and spends airtime, so only an admin names one.
    pub fn is_shareable(&self) -> bool {
        self.is_sound() && !self.is_mesh()
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, port) =
            (["", "quic://", "tls://", "mesh://"][self.carrier as usize], self.port);
        match self.host.contains(':') {
            true => write!(f, "{scheme}[{}]:{port}", self.host),
            false => write!(f, "{scheme}{}:{port}", self.host),
        }
    }
}

impl FromStr for Peer {
    type Err = PeerError;

    fn from_str(text: &str) -> Result<Self, PeerError> {
        let (key, address) = text.split_once('@').ok_or(PeerError::NoKey)?;
        Ok(Self { key: key.parse()?, address: address.parse()? })
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.key, self.address)
    }
}

impl serde::Serialize for Peer {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Peer {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

impl OverlayToken {
    const KIND: &str = "overlay";

    pub fn to_text(&self) -> String {
        text::encode(Self::KIND, self)
    }
}

impl FromStr for OverlayToken {
    type Err = TextError;

    fn from_str(text: &str) -> Result<Self, TextError> {
        text::decode(Self::KIND, text)
    }
}

#[test]
fn addresses_are_read_as_people_type_them() {
    let read = |text: &str| text.parse::<PeerAddress>().map(|address| address.to_string());
    for (typed, meant) in [
        (" Example.ORG ", "example.org:3014"),
        ("TLS://10.0.0.1:9/", "tls://10.0.0.1:9"),
        ("::1", "[::1]:3014"),
        ("quic://[200::1]", "quic://[200::1]:3014"),
        ("[::1]:9", "[::1]:9"),
        ("Mesh://roof:4300", "mesh://roof:4300"),
    ] {
        assert_eq!(read(typed).as_deref(), Ok(meant));
    }
    for wrong in ["", "ws://a", "a:0", "a:x", "a b"] {
        assert_eq!(read(wrong), Err(PeerError::Address));
    }
    assert_eq!(read("mesh://roof"), Err(PeerError::NoTunnelPort));
}
