//! `lofleet release verify`, `fetch` and `apply`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{bail, ensure};
use clap::builder::BoolishValueParser;
use lofleet_api::distribution::{Channel, SeedAddress, WebUrl};
use lofleet_distribution::release::{
    self, Hooks, Installation, KeyList, Manifest, Seed, Sources, State,
};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::super::{Swarm, received, with_progress};
use super::{mirror, summary, title};
use crate::{Global, output, values};

const CHANNEL: &str = "ROOT/PRODUCT/CHANNEL";

#[derive(clap::Args)]
pub(crate) struct Memory {
    /// The folder that remembers the newest releases and keys [default: `releases` in your home]
    #[arg(long, env = "LOFLEET_RELEASE_STATE", value_name = "DIR")]
    state: Option<PathBuf>,
    /// A `keys.json` of the root to take in first, such as one that revokes a key
    #[arg(long = "keys-file", env = "LOFLEET_RELEASE_KEYS_FILE", value_name = "FILE")]
    keys: Option<PathBuf>,
}

impl Memory {
    fn open(self, channel: &Channel, global: &Global) -> anyhow::Result<State> {
        let state =
            State(self.state.map_or_else(|| anyhow::Ok(global.home()?.join("releases")), Ok)?);
        if let Some(path) = self.keys {
            state.learn(channel.root, &KeyList::load(&path)?)?;
        }
        Ok(state)
    }
}

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// What the publisher's `lofleet release sign` printed
    #[arg(value_name = CHANNEL)]
    channel: Channel,
    /// The folder with the release's files
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    #[command(flatten)]
    memory: Memory,
}

#[derive(clap::Args)]
pub(crate) struct Fetch {
    #[command(flatten)]
    target: Verify,
    /// Where the manifest is: its URL, its folder's, or that of a broker that follows the channel
    #[arg(long, env = "LOFLEET_RELEASE_URL", value_name = "URL", value_delimiter = ',')]
    url: Vec<WebUrl>,
    /// One more place for the files: a Blossom server, or a URL that ends with /{name}
    #[arg(long, env = "LOFLEET_RELEASE_MIRROR", value_name = "URL", value_delimiter = ',', value_parser = mirror)]
    mirror: Vec<String>,
    #[command(flatten)]
    swarm: Swarm,
    /// Then seed the release on this UDP address, until stopped
    #[arg(
        long,
        env = "LOFLEET_RELEASE_SEED_LISTEN",
        value_name = "ADDR",
        requires = "nostr_relay"
    )]
    #[arg(value_parser = values::socket_address)]
    seed_listen: Option<SocketAddr>,
    /// An address that downloaders dial, when it is not that one
    #[arg(
        long,
        env = "LOFLEET_RELEASE_SEED_ADDRESS",
        value_name = "HOST[:PORT]",
        value_delimiter = ','
    )]
    #[arg(requires = "seed_listen")]
    seed_address: Vec<SeedAddress>,
}

#[derive(clap::Args)]
#[command(
    after_help = "Both commands run in /bin/sh, in the new version's folder, with RELEASE_DIR and RELEASE_VERSION set."
)]
pub(crate) struct Apply {
    /// What the publisher's `lofleet release sign` printed
    #[arg(value_name = CHANNEL, required_unless_present = "recover", requires = "folder")]
    channel: Option<Channel>,
    /// The folder with the release's files
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
    /// The installation; `current` in it becomes a link to the release
    #[arg(long, env = "LOFLEET_RELEASE_TO", value_name = "DIR")]
    to: PathBuf,
    /// A command that starts the version that `current` links to; it also runs after going back
    #[arg(long, env = "LOFLEET_RELEASE_RESTART", value_name = "COMMAND")]
    restart: Option<String>,
    /// A command that succeeds if the new version works
    #[arg(long, env = "LOFLEET_RELEASE_CHECK", value_name = "COMMAND")]
    check: Option<String>,
    /// How long each command may take
    #[arg(long, env = "LOFLEET_RELEASE_TIMEOUT", value_name = "TIME", default_value = "1m")]
    #[arg(value_parser = values::nonzero_duration)]
    timeout: Duration,
    /// Only undo an update that a crash interrupted, as at boot
    #[arg(long, env = "LOFLEET_RELEASE_RECOVER", conflicts_with = "channel", value_parser = BoolishValueParser::new())]
    recover: bool,
    #[command(flatten)]
    memory: Memory,
}

pub(super) fn verify(
    Verify { channel, folder, memory }: Verify,
    global: &Global,
) -> anyhow::Result<()> {
    let manifest = release::verify(&folder, &channel, &memory.open(&channel, global)?)?;
    Ok(output::data(global, &summary(&manifest), format!("Verified {}", title(&manifest)))?)
}

pub(super) async fn fetch(args: Fetch, global: &Global) -> anyhow::Result<()> {
    let Fetch {
        target: Verify { channel, folder, memory },
        url,
        mirror,
        swarm,
        seed_listen,
        seed_address,
    } = args;
    let (state, downloader) = (memory.open(&channel, global)?, swarm.downloader());
    let seed = match seed_listen {
        Some(listen) => Some(Seed::bind(listen, &seed_address).await?),
        None => None,
    };
    let sources = Sources { urls: url, mirrors: mirror };
    let begin = |manifest: &Manifest| output::note(format_args!("Fetching {}", title(manifest)));
    let manifest = with_progress(
        &downloader,
        release::fetch(&downloader, &channel, &sources, &state, &folder, begin),
    )
    .await;
    downloader.close().await;
    let (manifest, [swarm, origin]) = (manifest?, downloader.received());
    let mut report = summary(&manifest);
    (report["fromSwarm"], report["fromOrigin"]) = (swarm.into(), origin.into());
    output::data(
        global,
        &report,
        format!("Fetched {}: {}", title(&manifest), received(&downloader)),
    )?;
    if let Some(seed) = seed {
        output::note("Seeding it until stopped");
        seed.serve(&downloader, &folder, &manifest).await?;
    }
    Ok(())
}

pub(super) async fn apply(args: Apply, global: &Global) -> anyhow::Result<()> {
    let Apply { channel, folder, to, restart, check, timeout, recover, memory } = args;
    let (hooks, stop) =
        (Hooks { restart, check, deadline: timeout }, crate::services::stop_signal()?);
    // When the terminal goes, the check still decides.
    let _hangup = signal(SignalKind::hangup())?;
    ensure!(!recover || to.is_dir(), "there is no installation at {}", to.display());
    let installation = match Installation::open(&to)? {
        Some(installation) => installation,
        // As when the update's own restart command comes here.
        None if recover => {
            return Ok(output::data(
                global,
                &json!({"recovered": false}),
                "An update is under way",
            )?);
        }
        None => bail!("another release is being applied to {}", to.display()),
    };
    let recovered = installation.recover(&hooks).await?;
    let undone = recovered
        .as_ref()
        .map(|it| output::printable(&format!("An update was interrupted, so {}", it.outcome)));
    let Some((channel, folder)) = channel.zip(folder) else {
        if let Some(recovered) = recovered.filter(|it| it.has_restart_failed) {
            bail!("an update was interrupted, so {}", recovered.outcome);
        }
        let report = json!({"recovered": undone.is_some()});
        return Ok(output::data(
            global,
            &report,
            undone.as_deref().unwrap_or("No update was interrupted"),
        )?);
    };
    undone.into_iter().for_each(output::note);
    let applied = installation
        .apply(&folder, &channel, &memory.open(&channel, global)?, &hooks, stop)
        .await?;
    let (mut report, name) = (summary(&applied.manifest), title(&applied.manifest));
    report["changed"] = applied.is_new.into();
    let text = if applied.is_new {
        format!("Applied {name}")
    } else {
        format!("{name} is current already")
    };
    Ok(output::data(global, &report, text)?)
}
