//! `lofleet share` and `lofleet fetch`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use lofleet_apps::files::{self, Entry, GetError, Listing, Name};
use lofleet_client::{
    BrokerUrl, Client, Digest, FileLinkEntry, Progress, Repository, SharedFile, SyncError,
};
use serde_json::json;

use super::exchange::{find, refresh, send};
use super::files::size;
use crate::{Global, output, progress, values};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The repository, by your name for it
    repo: String,
    /// The file, by its name in the repository
    #[arg(value_parser = super::typed_name)]
    name: Name,
    /// How long the link works
    #[arg(long, env = "LOFLEET_SHARE_EXPIRE", value_name = "TIME", default_value = "7d")]
    #[arg(value_parser = values::nonzero_duration)]
    expire: Duration,
}

#[derive(clap::Args)]
pub(crate) struct FetchArgs {
    /// What `lofleet share` printed
    link: String,
    /// Where to write it [default: the sender's name for it, if nothing has that name]
    #[arg(short, long, env = "LOFLEET_FETCH_OUTPUT", value_name = "PATH")]
    output: Option<PathBuf>,
    /// Also trust the certificates in this file
    #[arg(long, env = "LOFLEET_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

pub(super) async fn share(
    Args { repo, name, expire }: Args,
    client: &Client,
    global: &Global,
) -> anyhow::Result<()> {
    let repository = find(client, &repo).await?;
    refresh(&repository).await?;
    let listing = Listing::read(&repository).await?;
    ensure!(listing.select(&name).is_some(), GetError::NotFound(name));
    let file = listing.get(&name).and_then(Entry::content);
    let file = file.with_context(|| format!("{name} is a folder, and a link gives one file"))?;
    let shared = repository.share(&file, name.last_part(), client.now() + expire).await?;
    let (link, expires) = (shared.to_link(), output::time(shared.expires()));
    output::note(format!(
        "Until {expires}, anyone with this link can get the file with `lofleet fetch`"
    ));
    if !send_link(&repository).await? || repository.absent_files().await?.contains(&file.id()) {
        output::note("The link works once you have synced, and the broker has the file");
    }
    if shared.brokers().all(is_loopback) {
        output::note("It names the broker by a loopback address, so it works only on this machine");
    }
    Ok(output::data(
        global,
        &json!({"link": link, "id": shared.link_id(), "expires": expires}),
        &link,
    )?)
}

/// A link needs no room, so a full quota holds it up only if its file is among the queued changes.
async fn send_link(repository: &Repository) -> anyhow::Result<bool> {
    match send(repository).await {
        Err(error) if error.downcast_ref().is_some_and(SyncError::is_full) => Ok(false),
        outcome => outcome,
    }
}

pub(super) async fn list(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    refresh(repository).await?;
    let show = |FileLinkEntry { id, maker, name, expires, .. }| {
        let expires = output::time(expires);
        let line = format!("{id:.12}\t{maker:.8}\t{expires}\t{}", output::printable(&name));
        (json!({"id": id, "maker": maker, "name": name, "expires": expires}), line)
    };
    let (values, lines): (Vec<_>, Vec<_>) = repository.links().await?.into_iter().map(show).unzip();
    Ok(output::data(global, &values, lines.join("\n"))?)
}

/// `typed` is a link, or the start of its id.
pub(super) async fn find_link(repository: &Repository, typed: &str) -> anyhow::Result<Digest> {
    if lofleet_wire::text::kind_of(typed).is_some() {
        return Ok(typed.parse::<SharedFile>()?.link_id());
    }
    let start = typed.trim().to_ascii_lowercase();
    let ids = repository.links().await?.into_iter().map(|link| link.id);
    match Vec::from_iter(ids.filter(|id| !start.is_empty() && id.to_string().starts_with(&start)))[..]
    {
        [id] => Ok(id),
        [] => bail!(
            "no link that still works has an id that starts with {typed:?}; see `lofleet repo links`"
        ),
        _ => bail!("several links' ids start with {typed:?}; give more of it"),
    }
}

pub(crate) async fn fetch(
    FetchArgs { link, output, ca_file }: FetchArgs,
    global: &Global,
) -> anyhow::Result<()> {
    let (shared, trust): (SharedFile, _) =
        (link.parse()?, ca_file.as_deref().map(values::certificates).transpose()?);
    let progress = Progress::default();
    let _shown = progress::show(progress.clone());
    let path = files::fetch(&shared, output.as_deref(), trust.as_ref(), &progress).await?;
    let text =
        output::printable(&format!("Fetched {} ({})", path.display(), size(shared.length())));
    Ok(output::data(
        global,
        &json!({"path": path.to_string_lossy(), "bytes": shared.length()}),
        text,
    )?)
}

fn is_loopback(url: &BrokerUrl) -> bool {
    url.host() == "localhost" || url.host().parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}
