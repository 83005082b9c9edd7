//! How gateways are named: a Reticulum [`Address`], and a TCP [`Endpoint`].

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

use lofleet_wire::{Carrier, PeerAddress};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("expected 32 hex digits, as `lofleet gateway address` prints them")]
    Hash,
    #[error("expected HOST:PORT, with an IPv6 address in brackets: \"[200::1]:4242\"")]
    Endpoint,
}

/// The hash of a gateway's Reticulum destination, which commits to its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address(pub [u8; 16]);

/// A host name or an IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl FromStr for Address {
    type Err = AddressError;

    /// Reticulum's own tools print it in angle brackets.
    fn from_str(text: &str) -> Result<Self, AddressError> {
        let mut bytes = [0; 16];
        let text = text.replace(lofleet_wire::text::is_blank, "");
        let digits = text.trim_start_matches('<').trim_end_matches('>');
        hex::decode_to_slice(digits, &mut bytes).map_err(|_| AddressError::Hash)?;
        Ok(Self(bytes))
    }
}

impl FromStr for Endpoint {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let text = text.strip_prefix("tcp://").unwrap_or(text);
        let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
            && text.parse::<Ipv6Addr>().is_err();
        match text.parse() {
            Ok(PeerAddress { carrier: Carrier::Either, host, port }) if has_port => {
                Ok(Self { host, port })
            }
            _ => Err(AddressError::Endpoint),
        }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

crate::as_text!(Address, Endpoint);

#[test]
fn addresses_are_read_as_people_type_them() {
    assert_eq!(format!(" <{}> ", "AB ".repeat(16)).parse(), Ok(Address([0xab; 16])));
    assert_eq!("abab".parse::<Address>(), Err(AddressError::Hash));
    let read = |text: &str| text.parse::<Endpoint>().map(String::from);
    assert_eq!(read(" tcp://Hub.example.org:4242").as_deref(), Ok("hub.example.org:4242"));
    assert_eq!(read("[200::1]:4242").as_deref(), Ok("[200::1]:4242"));
    for wrong in ["hub", "200::1", "200::1:4242", "[200::1]", "a:0", "a\nb:1", "tls://a:1"] {
        assert_eq!(read(wrong), Err(AddressError::Endpoint), "{wrong}");
    }
}
