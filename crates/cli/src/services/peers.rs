//! The flags of `lofleet broker` for linking to other brokers.

use std::net::SocketAddr;

use clap::builder::BoolishValueParser;
use lofleet_api::{Allowed, PeerConfig};
use lofleet_wire::{Peer, PeerAddress, PeerError};

use crate::values::{self, direct_peer};

#[derive(clap::Args)]
#[command(next_help_heading = "Federation")]
pub(crate) struct Peers {
    /// The address for other brokers, such as 0.0.0.0:3014: QUIC on UDP and TLS on TCP [default: none]
    #[arg(long, env = "LOFLEET_PEER_LISTEN", value_name = "ADDR")]
    #[arg(value_parser = values::socket_address)]
    peer_listen: Option<SocketAddr>,
    /// An address that other brokers dial, when it is not the one that the broker listens on
    #[arg(long, env = "LOFLEET_PEER_ADDRESS", value_name = "HOST[:PORT]", value_delimiter = ',')]
    #[arg(requires = "peer_listen", value_parser = direct_address)]
    peer_address: Vec<PeerAddress>,
    /// Where the broker may dial peers that no admin named: a network, or `public` [default: nowhere]
    #[arg(long, env = "LOFLEET_PEER_ALLOW", value_name = "NETWORK", value_delimiter = ',')]
    peer_allow: Vec<Allowed>,
    /// Be an edge: share every repository with this broker, where this one's key must be a member
    #[arg(long, env = "LOFLEET_UPSTREAM", value_name = "KEY@ADDR")]
    upstream: Option<Peer>,
    /// A broker that overlays can reach through this tunnel of the local gateway, when IP fails
    #[arg(long, env = "LOFLEET_MESH_PEER", value_name = "KEY@HOST:PORT", value_delimiter = ',')]
    #[arg(value_parser = mesh_peer)]
    mesh_peer: Vec<Peer>,
    /// The UDP address for the swarm [default: that of --peer-listen, on any port]
    #[arg(long, env = "LOFLEET_SWARM_LISTEN", value_name = "ADDR", requires = "peer_listen")]
    #[arg(value_parser = values::socket_address)]
    swarm_listen: Option<SocketAddr>,
    /// Disk for the blocks that this broker seeds
    #[arg(long, env = "LOFLEET_SWARM_CACHE_SIZE", value_name = "SIZE", default_value = "1GiB")]
    #[arg(value_parser = values::size)]
    swarm_cache_size: u64,
    /// Take part in the global overlay, where overlays that opt in are found by id
    #[arg(long, env = "LOFLEET_GLOBAL", value_parser = BoolishValueParser::new())]
    global: bool,
    /// A trusted broker of the global overlay. It implies --global
    #[arg(long, env = "LOFLEET_GLOBAL_PEER", value_name = "KEY@ADDR", value_delimiter = ',')]
    #[arg(value_parser = direct_peer)]
    global_peer: Vec<Peer>,
}

impl Peers {
    pub(crate) fn config(self) -> PeerConfig {
        PeerConfig {
            listen: self.peer_listen,
            addresses: self.peer_address,
            allowed: self.peer_allow,
            upstream: self.upstream,
            mesh_peers: self.mesh_peer,
            swarm_listen: self.swarm_listen,
            swarm_cache_bytes: self.swarm_cache_size,
            global: (self.global || !self.global_peer.is_empty()).then_some(self.global_peer),
        }
    }
}

fn direct_address(text: &str) -> anyhow::Result<PeerAddress> {
    let address = text.parse()?;
    values::ensure_direct(&address)?;
    Ok(address)
}

/// The scheme may be left out.
fn mesh_peer(text: &str) -> anyhow::Result<Peer> {
    let (key, address) = text.split_once('@').ok_or(PeerError::NoKey)?;
    let scheme = if address.contains("://") { "" } else { "mesh://" };
    let peer: Peer = format!("{key}@{scheme}{address}").parse()?;
    anyhow::ensure!(peer.address.is_mesh(), "expected KEY@HOST:PORT, with the gateway's tunnel");
    Ok(peer)
}
