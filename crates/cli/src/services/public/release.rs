//! `lofleet release`: the publisher's commands. Those of whoever installs a release are in [`take`].

mod take;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use clap::builder::BoolishValueParser;
use lofleet_api::distribution::{Label, WebUrl};
use lofleet_distribution::release::{self, Draft, KeyChanges, KeyList, Manifest};
use lofleet_wire::PubKey;
use serde_json::{Value, json};

use super::{Relays, Signer};
use crate::{Global, output, values};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make or revoke release keys with the root key, on a machine that stays offline
    Keygen(Keygen),
    /// Sign the files of a folder, and write their manifest into it
    Sign(Sign),
    /// Check a folder's manifest and files
    Verify(take::Verify),
    /// Upload a signed folder to Blossom servers, and announce it on relays
    Publish(Publish),
    /// Get a channel's newest release from the swarm or its mirrors
    Fetch(take::Fetch),
    /// Switch to a fetched release, and back again if its health check fails
    Apply(take::Apply),
}

#[derive(clap::Args)]
#[command(
    after_help = "Each run signs a new list of keys, `keys.json` in the root's folder, which also renews it."
)]
pub(crate) struct Keygen {
    /// The root's folder; its seed is made on first use
    #[arg(value_name = "DIR")]
    root_dir: PathBuf,
    /// Write a new release key to this file
    #[arg(short, long, env = "LOFLEET_RELEASE_KEY_OUTPUT", value_name = "FILE")]
    output: Option<PathBuf>,
    /// Revoke this release key
    #[arg(long, env = "LOFLEET_RELEASE_REVOKE", value_name = "KEY", value_delimiter = ',')]
    revoke: Vec<PubKey>,
    /// How long clients take the list
    #[arg(
        long = "expire",
        env = "LOFLEET_RELEASE_KEYS_EXPIRE",
        value_name = "TIME",
        default_value = "365d"
    )]
    #[arg(value_parser = values::nonzero_duration)]
    valid_for: Duration,
    /// If the root's `keys.json` is lost, begin a list with none of the earlier keys
    #[arg(long, env = "LOFLEET_RELEASE_START_OVER", value_parser = BoolishValueParser::new())]
    start_over: bool,
}

#[derive(clap::Args)]
pub(crate) struct Sign {
    /// The folder with the release's files
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A release key from `lofleet release keygen`
    #[arg(long = "key-file", env = "LOFLEET_RELEASE_KEY_FILE", value_name = "FILE")]
    key: PathBuf,
    /// The root's newest `keys.json` [default: the list as it was when the key was made]
    #[arg(long = "keys-file", env = "LOFLEET_RELEASE_KEYS_FILE", value_name = "FILE")]
    keys: Option<PathBuf>,
    /// What this is a release of
    #[arg(long, env = "LOFLEET_RELEASE_PRODUCT", value_name = "NAME")]
    product: Label,
    /// Which of the product's lines it continues
    #[arg(long, env = "LOFLEET_RELEASE_CHANNEL", value_name = "NAME", default_value = "stable")]
    channel: Label,
    /// What people call this release
    #[arg(long, env = "LOFLEET_RELEASE_VERSION", value_name = "TEXT")]
    version: String,
    /// It must be higher than the last release's [default: the time]
    #[arg(long, env = "LOFLEET_RELEASE_SEQUENCE", value_name = "NUMBER")]
    sequence: Option<u64>,
    /// How long clients take the manifest; sign again before then
    #[arg(
        long = "expire",
        env = "LOFLEET_RELEASE_EXPIRE",
        value_name = "TIME",
        default_value = "90d"
    )]
    #[arg(value_parser = values::nonzero_duration)]
    valid_for: Duration,
    /// Where the files will be: a Blossom server, or a URL that ends with /{name} [default: as this version was last signed]
    #[arg(long, env = "LOFLEET_RELEASE_SIGN_MIRROR", value_name = "URL", value_delimiter = ',', value_parser = mirror)]
    mirror: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Publish {
    /// A folder that has been signed
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// A Blossom server, such as a broker
    #[arg(long, env = "LOFLEET_SERVER", value_name = "URL", value_delimiter = ',')]
    server: Vec<WebUrl>,
    /// Go ahead even if a broker does not follow the channel, or no server or mirror has the files
    #[arg(long, env = "LOFLEET_RELEASE_PUBLISH_FORCE", value_parser = BoolishValueParser::new())]
    force: bool,
    #[command(flatten)]
    relays: Relays,
    #[command(flatten)]
    signer: Signer,
}

fn mirror(text: &str) -> Result<String, &'static str> {
    let (url, end) = text.trim().strip_suffix("/{name}").map_or((text, ""), |url| (url, "/{name}"));
    if url.contains(['{', '}']) {
        return Err("the only placeholder is /{name}, at the end");
    }
    Ok(format!("{}{end}", url.parse::<WebUrl>()?))
}

/// What every command says of a release with `--json`.
fn summary(manifest: &Manifest) -> Value {
    let release = &manifest.release;
    json!({
        "channel": manifest.channel().to_string(),
        "version": release.version,
        "sequence": release.sequence,
        "expires": release.expires,
        "key": manifest.key,
        "files": release.files,
    })
}

fn title(Manifest { release, .. }: &Manifest) -> String {
    output::printable(&format!("{} {}", release.product, release.version))
}

pub(crate) async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Keygen(args) => keygen(args, global),
        Command::Sign(args) => sign(args, global),
        Command::Publish(args) => publish(args, global).await,
        Command::Verify(args) => take::verify(args, global),
        Command::Fetch(args) => take::fetch(args, global).await,
        Command::Apply(args) => take::apply(args, global).await,
    }
}

fn keygen(
    Keygen { root_dir, output: add, revoke, valid_for, start_over }: Keygen,
    global: &Global,
) -> anyhow::Result<()> {
    let changes = KeyChanges { add, revoke, valid_for, may_start_over: start_over };
    let list = release::keygen(&root_dir, &changes)?;
    if !changes.revoke.is_empty() {
        output::note(
            "Clients learn of this from the next release: sign one with --keys-file and the new keys.json",
        );
    }
    let mut lines = vec![format!("root     {}", list.root)];
    lines.extend(list.keys.iter().map(|key| format!("key      {key}")));
    if let (Some(last), Some(path)) = (lines.last_mut(), changes.add) {
        *last += &output::printable(&format!("  new, in {}", path.display()));
    }
    lines.extend(list.revoked.iter().map(|key| format!("revoked  {key}")));
    Ok(output::data(global, &list, lines.join("\n"))?)
}

fn sign(args: Sign, global: &Global) -> anyhow::Result<()> {
    let Sign { folder, key, keys, product, channel, version, sequence, valid_for, mirror } = args;
    ensure!(!version.trim().is_empty(), "--version is empty");
    let keys = keys.as_deref().map(KeyList::load).transpose()?;
    let draft = Draft {
        key_file: key,
        keys,
        product,
        channel,
        version,
        sequence,
        valid_for,
        mirrors: mirror,
    };
    let manifest = release::sign(&folder, draft)?;
    let (count, sequence) = (manifest.release.files.len(), manifest.release.sequence);
    output::note(format_args!(
        "Signed {}: {count} files, sequence {sequence}. Its channel is:",
        title(&manifest)
    ));
    Ok(output::data(global, &summary(&manifest), manifest.channel())?)
}

async fn publish(
    Publish { folder, server, force, relays, signer }: Publish,
    global: &Global,
) -> anyhow::Result<()> {
    ensure!(
        !server.is_empty() || !relays.nostr_relay.is_empty(),
        "pass --server, --nostr-relay or both"
    );
    let (manifest, urls) =
        release::publish(&relays.downloader(), &signer.identity(global)?, &server, &folder, force)
            .await?;
    output::note(format_args!("Published {}", title(&manifest)));
    let mut report = summary(&manifest);
    report["urls"] = json!(urls);
    Ok(output::data(global, &report, output::printable_lines(&urls.join("\n")))?)
}
