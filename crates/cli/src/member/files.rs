//! `lofleet put`, `get`, `ls` and `watch`.

use std::collections::HashSet;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::ensure;
use lofleet_apps::files::{self, Entry, Listing, Name, Report};
use lofleet_client::{Mesh, Repository, Update};
use serde_json::{Value, json};

use super::exchange::{before_write, describe, refresh, send, try_refresh, whereabouts};
use crate::{Global, output};

pub(super) async fn put(
    repository: &Repository,
    path: &Path,
    name: Option<Name>,
    lifetime: Option<Duration>,
    global: &Global,
) -> anyhow::Result<()> {
    before_write(repository).await;
    let expiry = lifetime.map(|lifetime| SystemTime::now() + lifetime);
    let report = files::put(repository, path, name, expiry).await?;
    let (mut value, amount) = summarize(&report);
    let is_sent = send(repository).await?;
    value["queued"] = json!(!is_sent);
    Ok(output::data(global, &value, format!("Put {amount}: {}", whereabouts(is_sent)))?)
}

pub(super) async fn get(
    repository: &Repository,
    name: &Name,
    path: Option<&Path>,
    is_over_radio: bool,
    global: &Global,
) -> anyhow::Result<()> {
    refresh(repository).await?;
    if is_over_radio {
        super::radio::bring(repository, name).await?;
    }
    let report = files::get(repository, name, path).await?;
    let (value, amount) = summarize(&report);
    output::data(global, &value, format!("Got {amount}"))?;
    let skipped = report.skipped.len() as u64;
    ensure!(skipped == 0, "{} could not be written", count(skipped, "name"));
    Ok(())
}

pub(super) async fn ls(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    let is_online = try_refresh(repository).await?;
    let listing = Listing::read(repository).await?;
    let contents = Vec::from_iter(listing.entries().filter_map(Entry::content));
    let mesh = match is_online {
        true => repository.mesh(&contents).await.unwrap_or_default(),
        false => Mesh::default(),
    };
    let show = |entry: &Entry| {
        let (mut value, line) = show(entry);
        let waiting = entry.content().and_then(|content| mesh.waiting.get(&content.id()));
        let (state, mark) = match waiting.map(|file| file.is_queued) {
            Some(true) => (Some("radio"), "  (queued for the radio)"),
            Some(false) => (Some("fastPath"), "  (waits for a fast path)"),
            None => (None, ""),
        };
        value["waitsFor"] = json!(state);
        (value, line + mark)
    };
    let (values, lines): (Vec<_>, Vec<_>) = listing.entries().map(show).unzip();
    Ok(output::data(global, &values, lines.join("\n"))?)
}

pub(super) async fn watch(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    let main = repository.main();
    let (history, position) = main.history().await?;
    let mut seen: HashSet<_> = history.into_iter().map(|it| (it.author, it.id)).collect();
    let mut watch = main.watch(position);
    loop {
        match watch.next().await? {
            // Most of what follows a fresh start is no news.
            Update::Change(change) if !seen.insert((change.author, change.id)) => {}
            Update::StartOver => {
                output::note("A revocation or a compaction has changed the history");
                lofleet_apps::docs::rework_all(&main).await?;
            }
            Update::Change(change) => {
                for (value, line) in files::entries(&change).iter().map(show) {
                    output::data(global, &value, line)?;
                }
            }
            Update::Online => output::note("Up to date, and watching"),
            Update::Offline(error) => output::note(format!("Reconnecting: {}", describe(error))),
            _ => {}
        }
    }
}

/// Notes what was skipped, and gives the rest for scripts and for people.
fn summarize(Report { files, bytes, skipped }: &Report) -> (Value, String) {
    let mut values = Vec::new();
    for (path, reason) in skipped {
        output::note(output::printable(&format!("Skipped {}: {reason}", path.display())));
        values.push(json!({"path": path.to_string_lossy(), "reason": reason}));
    }
    let value = json!({"files": files, "bytes": bytes, "skipped": values});
    (value, format!("{} ({})", count(*files, "file"), size(*bytes)))
}

fn show(entry: &Entry) -> (Value, String) {
    let time = output::time(entry.time);
    let name = output::printable(entry.name.as_str());
    let (kind, line) = match entry.size_bytes() {
        Some(bytes) => ("file", format!("{:>10}  {time}  {name}", size(bytes))),
        None => ("folder", format!("{:>10}  {time}  {name}/", "-")),
    };
    let expires = entry.expires().map(output::time);
    let line = expires.iter().fold(line, |line, time| format!("{line}  (until {time})"));
    let value = json!({
        "name": entry.name.as_str(),
        "kind": kind,
        "bytes": entry.size_bytes(),
        "time": time,
        "expires": expires,
        "author": entry.author,
        "commit": entry.commit,
    });
    (value, line)
}

pub(super) fn count(number: u64, noun: &str) -> String {
    match (number, noun.strip_suffix('y')) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{number} {stem}ies"),
        (_, None) => format!("{number} {noun}s"),
    }
}

pub(super) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}
