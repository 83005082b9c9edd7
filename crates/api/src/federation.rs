//! How a broker links to others, and the admin API's bodies for the overlays that it shares.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;
use lofleet_wire::{Digest, Peer, PeerAddress, PubKey};
use serde::{Deserialize, Serialize};

/// What the IANA registries of special addresses keep from the public internet.
const NOT_PUBLIC: [&str; 17] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.0.0.0/24",
    "192.0.2.0/24",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "198.51.100.0/24",
    "203.0.113.0/24",
    "224.0.0.0/3",
    "2001::/23",
    "2001:db8::/32",
    "2002::/16",
    "3fff::/20",
];

#[derive(Clone, Debug, Default)]
pub struct PeerConfig {
    /// For QUIC and for TLS over TCP. A broker can dial without it.
    pub listen: Option<SocketAddr>,
    /// Where others dial this broker.
    pub addresses: Vec<PeerAddress>,
    /// Bounds the addresses that no admin gave.
    pub allowed: Vec<Allowed>,
    pub upstream: Option<Peer>,
    /// Brokers that any overlay may reach through these tunnels.
    pub mesh_peers: Vec<Peer>,
    pub swarm_listen: Option<SocketAddr>,
    pub swarm_cache_bytes: u64,
    /// The first peers of the global overlay, if this broker takes part in it.
    pub global: Option<Vec<Peer>>,
}

/// Addresses that may be dialled. Written as a network, one address, or `public`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowed {
    Public,
    Network(IpNet),
}

impl FromStr for Allowed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        match text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            Ok(network) => Ok(Self::Network(network)),
            Err(_) if text.eq_ignore_ascii_case("public") => Ok(Self::Public),
            Err(_) => Err("expected a network such as 192.168.1.0/24, or `public`"),
        }
    }
}

impl Allowed {
    pub fn contains(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let is_in = |network: &str| network.parse().is_ok_and(|it: IpNet| it.contains(&address));
        match self {
            Self::Network(network) => network.contains(&address),
            Self::Public => {
                (address.is_ipv4() || is_in("2000::/3")) && !NOT_PUBLIC.into_iter().any(is_in)
            }
        }
    }
}

/// A setting that is left out stays as an admin last gave it. It has no `Debug`, since the token is a secret.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewHosted {
    /// What `lofleet repo token` prints.
    pub token: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peers: Option<Vec<Peer>>,
    /// Carry only the topics that members or neighbours subscribe to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relay: Option<bool>,
    /// Let the global overlay tell of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub global: Option<bool>,
}

/// An entry of the declared list of overlays. It has no `Debug` either.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListedOverlay {
    pub token: String,
    #[serde(default)]
    pub peers: Vec<Peer>,
    /// In bytes. It stands in for any that an admin has set.
    #[serde(default)]
    pub quota: Option<u64>,
    /// How long an event keeps the objects that it lists. The default is for ever.
    #[serde(default)]
    pub retention_seconds: Option<u64>,
    /// Any value, which [`Hosted`] gives back.
    pub revision: Digest,
}

/// An overlay that is shared with other brokers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Hosted {
    pub id: Digest,
    /// The member who pays for what peers send. `None` if an admin asked for it.
    pub asked_by: Option<PubKey>,
    /// That of its entry in the declared list, if it has one.
    #[serde(default)]
    pub revision: Option<Digest>,
    /// Objects that events need, and that have not been fetched yet.
    pub wanted_objects: u64,
    pub peers: Vec<PeerStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerStatus {
    pub key: PubKey,
    pub address: Option<String>,
    pub linked: bool,
    /// Events that have yet to cross the link, in either direction.
    pub backlog: u64,
    pub problem: Option<String>,
    /// Whether it is linked, or being dialled, through a gateway.
    #[serde(default)]
    pub mesh: bool,
    /// Present while its only link crosses a radio.
    #[serde(default)]
    pub radio: Option<RadioLink>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RadioLink {
    pub bytes_per_second: u32,
    pub bytes_per_hour: u32,
}

#[test]
fn public_leaves_out_what_is_local_however_it_is_written() {
    let allows =
        |rule: &str, ip: &str| rule.parse::<Allowed>().unwrap().contains(ip.parse().unwrap());
    assert!(NOT_PUBLIC.iter().all(|network| network.parse::<IpNet>().is_ok()));
    assert!(allows(" Public", "1.2.3.4") && allows("public", "2a00::1"));
    for local in ["127.0.0.1", "169.254.0.9", "::1", "::ffff:10.0.0.1", "fd00::1", "64:ff9b::a00:1"]
    {
        assert!(!allows("public", local), "{local}");
    }
    assert!(allows("10.1.2.3/8", "::ffff:10.0.0.1") && !allows("10.0.0.2", "10.0.0.1"));
}
