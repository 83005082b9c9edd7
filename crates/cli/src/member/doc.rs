//! `lofleet doc`.

use anyhow::Context;
use lofleet_apps::docs::{self, Document};
use lofleet_client::Client;
use serde_json::{Value, json};

use super::exchange::{before_write, find, refresh, send, whereabouts};
use crate::{Global, output};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Set a key of a document to some text; offline, it is queued
    Set {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
        /// The key to set
        key: String,
        /// Its new value
        #[arg(allow_hyphen_values = true)]
        value: String,
    },
    /// Remove a key from a document
    Unset {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
        /// The key to remove
        key: String,
    },
    /// Print one value of a document, or all of it as JSON
    Get {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
        /// Only this key [default: the whole document, as JSON]
        key: Option<String>,
    },
    /// List the documents in a repository
    List {
        /// The repository, by your name for it
        repo: String,
    },
}

pub(super) async fn run(command: Command, client: &Client, global: &Global) -> anyhow::Result<()> {
    match command {
        Command::Set { repo, doc, key, value } => {
            write(client, [&repo, &doc, &key], Some(&value), global).await
        }
        Command::Unset { repo, doc, key } => write(client, [&repo, &doc, &key], None, global).await,
        Command::Get { repo, doc, key } => {
            let repository = find(client, &repo).await?;
            refresh(&repository).await?;
            let value = Document::open(&repository.main(), &doc).await?.to_json(key.as_deref())?;
            let value = value
                .with_context(|| format!("{doc:?} has no key {:?}", key.unwrap_or_default()))?;
            let text = match &value {
                Value::String(text) => text.clone(),
                other => serde_json::to_string_pretty(other)?,
            };
            Ok(output::data(global, &value, output::printable_lines(&text))?)
        }
        Command::List { repo } => {
            let repository = find(client, &repo).await?;
            refresh(&repository).await?;
            Ok(output::list(global, &docs::names(&repository.main()).await?, |it| {
                output::printable(it)
            })?)
        }
    }
}

async fn write(
    client: &Client,
    [repo, doc, key]: [&str; 3],
    value: Option<&str>,
    global: &Global,
) -> anyhow::Result<()> {
    let repository = find(client, repo).await?;
    before_write(&repository).await;
    let mut document = Document::open(&repository.main(), doc).await?;
    match value {
        Some(value) => document.set(key, value).await?,
        None => document.unset(key).await?,
    }
    let (is_sent, verb) = (send(&repository).await?, if value.is_some() { "Set" } else { "Unset" });
    let text = format!("{verb} {}: {}", output::printable(key), whereabouts(is_sent));
    Ok(output::data(global, &json!({"queued": !is_sent}), text)?)
}
