//! The admin's commands for public blobs.

use anyhow::Context;
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use lofleet_api::distribution::HeldBlob;
use lofleet_wire::Sha256;
use serde_json::json;

use super::Admin;
use crate::{Global, output};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// List the blobs, who holds each, and which film or release it is part of
    List,
    /// Keep a blob for good, fetching it from the swarm if need be
    Pin {
        /// Its hash, from `lofleet admin blob list`
        sha256: Sha256,
    },
    /// Undo a pin; the blob goes unless something else holds it
    Unpin {
        /// Its hash, from `lofleet admin blob list`
        sha256: Sha256,
    },
    /// Delete a blob, whoever holds it
    Remove {
        /// Its hash, from `lofleet admin blob list`
        sha256: Sha256,
        /// Go ahead even if that breaks a film or a release
        #[arg(long, env = "LOFLEET_BLOB_REMOVE_FORCE", value_parser = BoolishValueParser::new())]
        force: bool,
    },
    /// Print the broker's Nostr key, which other brokers may trust
    Key,
}

pub(super) async fn run(command: Command, admin: &Admin, global: &Global) -> anyhow::Result<()> {
    let (sha256, done) = match command {
        Command::List => return list(admin, global).await,
        Command::Key => {
            let key =
                admin.status().await?.nostr_key.context("this broker serves no public data")?;
            return Ok(output::data(global, &json!({"key": key, "npub": key.npub()}), key)?);
        }
        Command::Pin { sha256 } => (sha256, admin.set_pin(sha256, true).await.map(|()| "Pinned")),
        Command::Unpin { sha256 } => {
            (sha256, admin.set_pin(sha256, false).await.map(|()| "Unpinned"))
        }
        Command::Remove { sha256, force } => {
            (sha256, admin.remove_blob(sha256, force).await.map(|()| "Removed"))
        }
    };
    Ok(output::data(global, &json!({"sha256": sha256}), format!("{} {sha256}", done?))?)
}

async fn list(admin: &Admin, global: &Global) -> anyhow::Result<()> {
    let mut all = Vec::<HeldBlob>::new();
    loop {
        let page = admin.blobs(all.last().map(|last| last.sha256)).await?;
        if page.is_empty() {
            break;
        }
        all.extend(page);
    }
    Ok(output::list(global, &all, |HeldBlob { sha256, size, media_type, holders, part_of }| {
        let (size, holders) = (ByteSize(*size).to_string(), holders.join(","));
        let part = part_of.as_deref().unwrap_or_default();
        output::printable(
            format!("{sha256} {size:>10}  {media_type}  {holders}  {part}").trim_end(),
        )
    })?)
}
