//! The commands and flags for public data, and the options that they share.

pub(crate) mod blob;
pub(crate) mod flags;
pub(crate) mod release;
pub(crate) mod video;

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use lofleet_api::Allowed;
use lofleet_api::distribution::RelayUrl;
use lofleet_distribution::{Downloader, Identity};

use crate::{Global, output};

const KEY_NAME: &str = "nostr-key";
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct Signer {
    /// A file with your Nostr secret key [default: `nostr-key` in your home, made on first use]
    #[arg(long, env = "LOFLEET_NOSTR_KEY_FILE", value_name = "FILE")]
    nostr_key_file: Option<PathBuf>,
}

impl Signer {
    fn identity(&self, global: &Global) -> anyhow::Result<Identity> {
        Ok(match &self.nostr_key_file {
            Some(path) => Identity::read(path)?,
            None => Identity::read_or_make(&global.home()?.join(KEY_NAME))?,
        })
    }
}

#[derive(clap::Args)]
pub(crate) struct Relays {
    /// A Nostr relay
    #[arg(long, env = "LOFLEET_NOSTR_RELAY", value_name = "URL", value_delimiter = ',')]
    nostr_relay: Vec<RelayUrl>,
}

impl Relays {
    /// For asking and telling the relays alone.
    fn downloader(&self) -> Downloader {
        Downloader::new(&self.nostr_relay, &[])
    }
}

#[derive(clap::Args)]
pub(crate) struct Swarm {
    #[command(flatten)]
    relays: Relays,
    /// Where seeds that the relays name may be dialled: a network, or `public`
    #[arg(
        long,
        env = "LOFLEET_DOWNLOAD_FETCH_ALLOW",
        value_name = "NETWORK",
        value_delimiter = ','
    )]
    #[arg(default_value = "public")]
    fetch_allow: Vec<Allowed>,
}

impl Swarm {
    fn downloader(&self) -> Downloader {
        Downloader::new(&self.relays.nostr_relay, &self.fetch_allow)
    }
}

fn received(downloader: &Downloader) -> String {
    let [swarm, origin] = downloader.received().map(ByteSize);
    format!("{swarm} from the swarm and {origin} from servers")
}

async fn with_progress<T>(downloader: &Downloader, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(PROGRESS_INTERVAL, &mut work).await {
            Ok(output) => return output,
            Err(_) => output::note(format_args!("Received {}", received(downloader))),
        }
    }
}
