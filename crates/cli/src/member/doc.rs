//! `lofleet doc`.

use anyhow::Context;
use lofleet_apps::docs::{self, DocError, DocVersion, Document, Patch, Revision};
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
        /// As it was at this version, from `doc log`
        #[arg(long, env = "LOFLEET_DOC_VERSION", value_name = "ID")]
        version: Option<String>,
    },
    /// Edit a text by position, counted in Unicode code points
    Splice {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
        /// A key, or a JSON Pointer such as /beds/0/notes
        path: String,
        /// How many code points come before the edit
        at: usize,
        /// The text to insert
        #[arg(allow_hyphen_values = true, default_value = "")]
        insert: String,
        /// How many code points to delete there
        #[arg(long, env = "LOFLEET_DOC_DELETE", value_name = "COUNT", default_value_t = 0)]
        delete: usize,
        /// The version that you edited, from `doc log`; what came since merges with the edit
        #[arg(long, env = "LOFLEET_DOC_BASE", value_name = "ID")]
        base: Option<String>,
    },
    /// Edit a document with a JSON merge patch, or with a list of operations
    Patch {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
        /// An object to merge, or an array of add, remove, replace and splice operations
        patch: String,
        /// The version that you edited, from `doc log`; what came since merges with the edit
        #[arg(long, env = "LOFLEET_DOC_BASE", value_name = "ID")]
        base: Option<String>,
    },
    /// List the values that lost to a concurrent edit
    Conflicts {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
    },
    /// End a conflict for every member, and keep what shows
    Dismiss {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
        /// The conflict, from `doc conflicts`
        id: String,
    },
    /// List a document's edits with their patches, the latest first
    Log {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
        /// The most edits to list
        #[arg(long, env = "LOFLEET_DOC_LIMIT", value_name = "COUNT", default_value_t = 100)]
        limit: usize,
    },
    /// Delete a document; its history stays until a compaction
    Delete {
        /// The repository, by your name for it
        repo: String,
        /// The document's name
        doc: String,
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
            let set = async |it: &mut Document| it.set(&key, &value).await;
            write(client, [&repo, &doc], &format!("Set {key}"), set, global).await
        }
        Command::Unset { repo, doc, key } => {
            let unset = async |it: &mut Document| {
                if it.to_json(Some(&key))?.is_none() {
                    output::note(output::printable(&format!("Note: {doc} has no key {key:?}")));
                }
                it.unset(&key).await
            };
            write(client, [&repo, &doc], &format!("Unset {key}"), unset, global).await
        }
        Command::Splice { repo, doc, path, at, insert, delete, base } => {
            let path = if path.starts_with('/') { path } else { docs::child_path("", &path) };
            let splice = [Patch::Splice { path, at, delete, insert }];
            let edit =
                async |it: &mut Document| it.patch(version_of(it, base)?.as_ref(), &splice).await;
            write(client, [&repo, &doc], &format!("Edited {doc}"), edit, global).await
        }
        Command::Patch { repo, doc, patch, base } => {
            docs::check_integers(&patch)?;
            let patch: Value = serde_json::from_str(&patch).context("the patch is not JSON")?;
            let steps: Vec<Patch> = match patch {
                Value::Object(_) => Vec::new(),
                _ => serde_json::from_value(patch.clone()).context("cannot use the patch")?,
            };
            let edit = async |it: &mut Document| match (version_of(it, base)?, &patch) {
                (base, Value::Object(patch)) => it.merge_at(base.as_ref(), patch).await,
                (base, _) => it.patch(base.as_ref(), &steps).await,
            };
            write(client, [&repo, &doc], &format!("Edited {doc}"), edit, global).await
        }
        Command::Dismiss { repo, doc, id } => {
            let dismiss = async |it: &mut Document| it.dismiss(&id).await;
            write(client, [&repo, &doc], &format!("Dismissed {id}"), dismiss, global).await
        }
        Command::Delete { repo, doc } => {
            let delete = async |it: &mut Document| it.delete(None).await;
            write(client, [&repo, &doc], &format!("Deleted {doc}"), delete, global).await
        }
        Command::Conflicts { repo, doc } => {
            Ok(output::list(global, &read(client, &repo, &doc).await?.conflicts()?, |it| {
                output::printable(&format!("{}  {}  {}", it.id, it.path, it.value))
            })?)
        }
        Command::Log { repo, doc, limit } => {
            let all = read(client, &repo, &doc).await?.history(None, limit)?;
            let lines = Vec::from_iter(all.iter().map(log_line)).join("\n");
            Ok(output::data(global, &Vec::from_iter(all.iter().map(Revision::to_json)), lines)?)
        }
        Command::Get { repo, doc, key, version } => {
            let document = read(client, &repo, &doc).await?;
            let value = match version_of(&document, version)? {
                Some(version) => document.to_json_at(&version, key.as_deref())?,
                None => document.to_json(key.as_deref())?,
            };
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

fn version_of(document: &Document, text: Option<String>) -> Result<Option<DocVersion>, DocError> {
    text.map(|text| document.find_version(&text)).transpose()
}

fn log_line(Revision { version, source, patch, .. }: &Revision) -> String {
    let version =
        Vec::from_iter(version.to_string().split('.').map(|it| format!("{it:.12}"))).join(".");
    let source =
        source.map(|it| format!("{}  {:.8}", output::time(it.time), it.author.to_string()));
    output::printable(&format!(
        "{version}  {}  {}",
        source.as_deref().unwrap_or("compacted"),
        json!(patch)
    ))
}

async fn read(client: &Client, repo: &str, doc: &str) -> anyhow::Result<Document> {
    let repository = find(client, repo).await?;
    refresh(&repository).await?;
    Ok(Document::open(&repository.main(), doc).await?)
}

async fn write(
    client: &Client,
    [repo, doc]: [&str; 2],
    done: &str,
    edit: impl AsyncFnOnce(&mut Document) -> Result<(), DocError>,
    global: &Global,
) -> anyhow::Result<()> {
    let repository = find(client, repo).await?;
    before_write(&repository).await;
    edit(&mut Document::open(&repository.main(), doc).await?).await?;
    let is_sent = send(&repository).await?;
    let text = format!("{}: {}", output::printable(done), whereabouts(is_sent));
    Ok(output::data(global, &json!({"queued": !is_sent}), text)?)
}
