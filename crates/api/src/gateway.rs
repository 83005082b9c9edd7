//! What a gateway shares with the programs around it: its [`Config`], the radio [`Region`]s, its
//! [`Status`], and what it tells a broker about a [`tunnel`].

mod address;
pub mod archive;
mod config;
mod did;
mod identity;
mod manifest;
pub mod radicle;
mod radio;
mod region;
mod status;
pub mod tunnel;

pub use address::{Address, AddressError, Endpoint};
pub use config::{
    Backbone, Config, ConfigError, DEFAULT_ADMIN_PORT, Ifac, MAX_BACKBONE_PEERS, MAX_PEERS,
    MAX_TUNNELS, TrustedPeer, Tunnel, decode_text,
};
pub use did::Did;
pub use identity::{Identity, IdentityError, PublicIdentity};
pub use radio::{BANDWIDTHS_HZ, MAX_FRAME_PACKET_BYTES, MAX_PACKET_BYTES, Modulation, Radio};
pub use region::{Band, Region};
pub use status::*;
