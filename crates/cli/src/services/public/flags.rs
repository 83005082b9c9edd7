//! The flags of `lofleet broker` for public data.

use std::net::SocketAddr;
use std::time::Duration;

use lofleet_api::Allowed;
use lofleet_api::distribution::{Config, Followed, NostrKey, Registry, RelayUrl, SeedAddress};

use crate::values;

#[derive(clap::Args)]
#[command(next_help_heading = "Public data (off until one of the first five is given)")]
pub(crate) struct Distribution {
    /// A Nostr key that may store blobs by Blossom
    #[arg(long, env = "LOFLEET_BLOSSOM_UPLOADER", value_name = "KEY", value_delimiter = ',')]
    blossom_uploader: Vec<NostrKey>,
    /// Keep, seed and serve the newest release of a channel, which may also be found at a URL
    #[arg(long, env = "LOFLEET_FOLLOW_RELEASE", value_name = "ROOT/PRODUCT/CHANNEL[@URL]")]
    #[arg(value_delimiter = ',')]
    follow_release: Vec<Followed>,
    /// Mirror the public images of a registry
    #[arg(long, env = "LOFLEET_MIRROR_REGISTRY", value_name = "[NAME=]URL", value_delimiter = ',')]
    mirror_registry: Vec<Registry>,
    /// A Nostr key whose films this broker serves
    #[arg(long, env = "LOFLEET_VIDEO_PUBLISHER", value_name = "KEY", value_delimiter = ',')]
    video_publisher: Vec<NostrKey>,
    /// The UDP address on which anyone may fetch the public blobs, such as 0.0.0.0:3016
    #[arg(long, env = "LOFLEET_SEED_LISTEN", value_name = "ADDR", requires = "nostr_relay")]
    #[arg(value_parser = values::socket_address)]
    seed_listen: Option<SocketAddr>,
    /// An address that downloaders dial, when it is not the one that the seed listens on
    #[arg(long, env = "LOFLEET_SEED_ADDRESS", value_name = "HOST[:PORT]", value_delimiter = ',')]
    #[arg(requires = "seed_listen")]
    seed_address: Vec<SeedAddress>,
    /// A Nostr relay on which to find seeds, releases and films, and to advertise
    #[arg(long, env = "LOFLEET_NOSTR_RELAY", value_name = "URL", value_delimiter = ',')]
    nostr_relay: Vec<RelayUrl>,
    /// Where seeds, and the URLs that uploaders give, may be: a network, or `public` [default: nowhere]
    #[arg(long, env = "LOFLEET_FETCH_ALLOW", value_name = "NETWORK", value_delimiter = ',')]
    fetch_allow: Vec<Allowed>,
    /// The Nostr key of a broker whose word on an image's tag counts while the registry is down
    #[arg(long, env = "LOFLEET_TRUSTED_BROKER", value_name = "KEY", value_delimiter = ',')]
    trusted_broker: Vec<NostrKey>,
    /// The most that all public data may take
    #[arg(long, env = "LOFLEET_PUBLIC_QUOTA", value_name = "SIZE", default_value = "2GiB")]
    #[arg(value_parser = values::size)]
    public_quota: u64,
    /// How long a fetched blob is kept after its last use
    #[arg(long, env = "LOFLEET_PUBLIC_RETENTION", value_name = "TIME", default_value = "7d")]
    #[arg(value_parser = values::nonzero_duration)]
    public_retention: Duration,
    /// The pause between looks for new releases
    #[arg(long, env = "LOFLEET_FOLLOW_INTERVAL", value_name = "TIME", default_value = "5m")]
    #[arg(value_parser = values::nonzero_duration)]
    follow_interval: Duration,
}

impl Distribution {
    pub(crate) fn config(self) -> Config {
        Config {
            uploaders: self.blossom_uploader,
            releases: self.follow_release,
            follow_interval: self.follow_interval,
            registries: self.mirror_registry,
            trusted_brokers: self.trusted_broker,
            video_publishers: self.video_publisher,
            relays: self.nostr_relay,
            seed_listen: self.seed_listen,
            seed_addresses: self.seed_address,
            allowed: self.fetch_allow,
            quota: self.public_quota,
            retention: self.public_retention,
        }
    }
}
