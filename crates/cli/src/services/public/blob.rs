//! `lofleet blob`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use lofleet_api::distribution::{NostrKey, WebUrl};
use lofleet_distribution::blossom::{self, MAX_SERVERS, Server};
use lofleet_wire::Sha256;
use serde_json::json;

use super::{Relays, Signer, Swarm, with_progress};
use crate::{Global, output};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print your Nostr key, which an admin lists to let you upload
    Key(Signer),
    /// Upload a file, for anyone to read, and print its URL
    Put {
        /// The file to upload
        file: PathBuf,
        /// Its media type [default: by its name]
        #[arg(long = "type", env = "LOFLEET_BLOB_TYPE", value_name = "TYPE")]
        media_type: Option<String>,
        #[command(flatten)]
        own: Own,
    },
    /// Get a blob from the swarm or a server, and check its hash
    Get(Get),
    /// List what you have uploaded, and which film or release each is part of
    List(Own),
    /// Remove what you have uploaded, unless a film or a release needs it
    Remove {
        /// The blob's hash, or its URL
        #[arg(value_name = "SHA256|URL", value_parser = located)]
        blob: Located,
        #[command(flatten)]
        own: Own,
    },
    /// Show the list of your servers on the relays, or replace it
    Servers {
        /// The new list, the preferred server first
        #[arg(value_name = "URL")]
        servers: Vec<WebUrl>,
        #[command(flatten)]
        relays: Relays,
        #[command(flatten)]
        signer: Signer,
    },
    /// Show the seeds that advertise a blob
    Seeds {
        /// The blob's hash, or its URL
        #[arg(value_name = "SHA256|URL", value_parser = located)]
        blob: Located,
        #[command(flatten)]
        relays: Relays,
    },
}

#[derive(clap::Args)]
pub(crate) struct Own {
    /// A Blossom server, such as a broker [default: those of your list on the relays]
    #[arg(long, env = "LOFLEET_SERVER", value_name = "URL", value_delimiter = ',')]
    server: Vec<WebUrl>,
    #[command(flatten)]
    relays: Relays,
    #[command(flatten)]
    signer: Signer,
}

#[derive(clap::Args)]
pub(crate) struct Get {
    /// The blob's hash, or its URL
    #[arg(value_name = "SHA256|URL", value_parser = located)]
    blob: Located,
    /// Where to write it [default: its hash, in this folder]
    #[arg(short, long, env = "LOFLEET_BLOB_OUTPUT", value_name = "PATH")]
    output: Option<PathBuf>,
    /// A Blossom server that may have it
    #[arg(long, env = "LOFLEET_SERVER", value_name = "URL", value_delimiter = ',')]
    server: Vec<WebUrl>,
    /// Also try the servers of this user's list on the relays
    #[arg(long, env = "LOFLEET_BLOB_AUTHOR", value_name = "KEY", requires = "nostr_relay")]
    author: Option<NostrKey>,
    #[command(flatten)]
    swarm: Swarm,
}

#[derive(Clone)]
pub(crate) struct Located(Sha256, Option<WebUrl>);

fn located(text: &str) -> Result<Located, &'static str> {
    let in_url = |url: WebUrl| Some(Located(blossom::hash_in(url.0.path())?, Some(url)));
    let bare =
        text.trim().trim_start_matches("sha256:").parse().ok().map(|blob| Located(blob, None));
    bare.or_else(|| in_url(text.parse().ok()?))
        .ok_or("expected a SHA-256 of 64 hex digits, or a URL with one")
}

impl Own {
    /// `named` is used if no server is given.
    async fn servers(&self, named: Option<WebUrl>, global: &Global) -> anyhow::Result<Vec<Server>> {
        let (identity, mut urls) = (self.signer.identity(global)?, self.server.clone());
        if urls.is_empty() {
            urls = match named {
                Some(url) => vec![url],
                None => blossom::servers_of(&self.relays.downloader(), identity.key()).await?,
            };
        }
        ensure!(
            !urls.is_empty(),
            "no server is named; pass --server, or a --nostr-relay that has your list"
        );
        Ok(urls.into_iter().map(|url| Server::new(url, identity.clone())).collect())
    }
}

pub(crate) async fn run(command: Command, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Key(signer) => {
            let key = signer.identity(global)?.key();
            output::data(global, &json!({"key": key, "npub": key.npub()}), key)?;
        }
        Command::Put { file, media_type, own } => {
            let (mut stored, mut outcomes) = (Vec::new(), Vec::new());
            for server in own.servers(None, global).await? {
                let outcome = server.put(&file, media_type.as_deref()).await;
                outcomes.push(outcome.map(|blob| stored.push(blob)));
            }
            if !stored.is_empty() {
                output::list(global, &stored, |it| output::printable(&it.url))?;
            }
            outcomes.into_iter().collect::<Result<(), _>>()?;
        }
        Command::Get(args) => get(args, global).await?,
        Command::List(own) => {
            let mut all = Vec::new();
            for server in own.servers(None, global).await? {
                all.extend(server.list().await?);
            }
            output::list(global, &all, |it| {
                let (size, part) = (ByteSize(it.size).to_string(), it.part_of.as_deref());
                output::printable(
                    format!("{size:>10}  {}  {}", it.url, part.unwrap_or_default()).trim_end(),
                )
            })?;
        }
        Command::Remove { blob, own } => remove(blob, &own, global).await?,
        Command::Servers { mut servers, relays, signer } => {
            ensure!(
                !relays.nostr_relay.is_empty(),
                "the list is kept on relays; pass --nostr-relay"
            );
            let (downloader, identity) = (relays.downloader(), signer.identity(global)?);
            if servers.is_empty() {
                servers = blossom::servers_of(&downloader, identity.key()).await?;
            } else {
                ensure!(servers.len() <= MAX_SERVERS, "a list has at most {MAX_SERVERS} servers");
                blossom::name_servers(&downloader, &identity, &servers).await?;
            }
            output::list(
                global,
                &Vec::from_iter(servers.iter().map(ToString::to_string)),
                String::clone,
            )?;
        }
        Command::Seeds { blob, relays } => {
            ensure!(
                !relays.nostr_relay.is_empty(),
                "seeds advertise on relays; pass --nostr-relay"
            );
            output::list(global, &relays.downloader().seeds_of(blob.0).await?, |it| {
                output::printable(it)
            })?;
        }
    }
    Ok(())
}

async fn remove(Located(blob, url): Located, own: &Own, global: &Global) -> anyhow::Result<()> {
    let named = url.and_then(|url| url.0.join(".").ok()).map(WebUrl);
    let (servers, mut outcomes) = (own.servers(named.clone(), global).await?, Vec::new());
    for server in &servers {
        let outcome = server.delete(blob).await;
        if outcome.is_ok() && server.serves(blob).await {
            output::note(format_args!("{} still serves it, for another holder", server.url()));
        }
        outcomes.push(outcome);
    }
    outcomes.into_iter().collect::<Result<(), _>>()?;
    // It may be one of the servers, under another name.
    if let Some(url) = named.filter(|url| servers.iter().all(|it| it.url() != url)) {
        let stays = Server::new(url.clone(), own.signer.identity(global)?).serves(blob).await;
        ensure!(
            !stays,
            "it is removed from --server, but {url} still serves it; leave --server out"
        );
    }
    Ok(output::data(global, &json!({"sha256": blob}), format!("Removed {blob}"))?)
}

async fn get(
    Get { blob: Located(blob, url), output, mut server, author, swarm }: Get,
    global: &Global,
) -> anyhow::Result<()> {
    let (downloader, name) = (swarm.downloader(), blob.to_string());
    if let Some(author) = author {
        match blossom::servers_of(&downloader, author).await {
            Ok(listed) => server.extend(listed),
            Err(error) => output::note(output::printable(&format!("Note: {error}"))),
        }
    }
    let urls = url
        .map(|url| url.0)
        .into_iter()
        .chain(server.iter().map(|it| it.below([&*name])))
        .collect();
    let path = crate::services::destination(output, &name)?;
    let is_plain = path.metadata().map_or(true, |about| about.is_file()) && path.as_os_str() != "-";
    is_plain
        .then_some(())
        .context("a blob is written to a regular file, and not to a device or a pipe")?;
    let content = with_progress(&downloader, blossom::get(&downloader, blob, urls, &path)).await;
    downloader.close().await;
    let ([swarm, origin], path) = (downloader.received(), path.to_string_lossy());
    let report = json!({"sha256": blob, "size": content?.size, "path": path, "fromSwarm": swarm, "fromOrigin": origin});
    Ok(output::data(
        global,
        &report,
        output::printable(&format!("Wrote {path}: {}", super::received(&downloader))),
    )?)
}
