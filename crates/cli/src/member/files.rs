//! `lofleet put`, `get`, `rm`, `ls`, `log` and `watch`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use lofleet_apps::files::{self, Entry, Kind, Listing, Name, Report};
use lofleet_client::{Changes, MeshStatus, Repository, Update};
use serde_json::{Value, json};

use super::exchange::{before_write, describe, refresh, send, try_refresh, whereabouts};
use super::queue;
use crate::{Global, output};

/// Of a commit's id, which is enough for `get --version`.
const VERSION_DIGITS: usize = 12;

pub(super) async fn put(
    repository: &Repository,
    path: &Path,
    name: Option<Name>,
    lifetime: Option<Duration>,
    global: &Global,
) -> anyhow::Result<()> {
    before_write(repository).await;
    let expiry = lifetime.map(|lifetime| repository.client().now() + lifetime);
    let report = files::put(repository, path, name, expiry).await?;
    let (mut value, amount) = summarize(&report);
    let is_sent = send(repository).await?;
    queue::require_sent(repository, |held| report.contents.contains(&held.id)).await?;
    value["queued"] = json!(!is_sent);
    Ok(output::data(global, &value, format!("Put {amount}: {}", whereabouts(is_sent)))?)
}

pub(super) async fn get(
    repository: &Repository,
    mut name: Option<Name>,
    version: Option<&str>,
    path: Option<&Path>,
    is_over_radio: bool,
    global: &Global,
) -> anyhow::Result<()> {
    refresh(repository).await?;
    let mut listing = Listing::read(repository).await?;
    if let Some(version) = version {
        let past = listing.as_of(version)?;
        if let Some(name) = &mut name {
            *name = listing.name_in(&past, name).with_context(|| {
                format!("there was no {name} at that version; for what was removed, take the version before")
            })?;
        }
        listing = past;
    }
    let name = name.as_ref();
    if is_over_radio {
        super::radio::bring(repository, &listing, name).await?;
    }
    let report = files::get(repository, &listing, name, path).await?;
    let (value, amount) = summarize(&report);
    output::data(global, &value, format!("Got {amount}"))?;
    let skipped = report.skipped.len() as u64;
    ensure!(skipped == 0, "{} could not be written", count(skipped, "name"));
    Ok(())
}

pub(super) async fn rm(
    repository: &Repository,
    name: &Name,
    global: &Global,
) -> anyhow::Result<()> {
    before_write(repository).await;
    let report = files::remove(repository, &Listing::read(repository).await?, name).await?;
    let ((mut value, amount), is_sent) = (summarize(&report), send(repository).await?);
    value["queued"] = json!(!is_sent);
    Ok(output::data(global, &value, format!("Removed {amount}: {}", whereabouts(is_sent)))?)
}

pub(super) async fn log(
    repository: &Repository,
    name: Option<&Name>,
    global: &Global,
) -> anyhow::Result<()> {
    refresh(repository).await?;
    let (listing, me) = (Listing::read(repository).await?, repository.client().key());
    let show = |entry: &Entry| {
        let (value, line) = show_change(entry);
        let author = if entry.author == me { "you".into() } else { entry.author.to_string() };
        (value, format!("{:.VERSION_DIGITS$}  {author:8.8}  {line}", entry.commit.to_string()))
    };
    let (values, lines): (Vec<_>, Vec<_>) = listing.log(name).into_iter().map(show).unzip();
    if let Some(name) = name {
        ensure!(!values.is_empty(), "the history has nothing named {name}");
    }
    Ok(output::data(global, &values, lines.join("\n"))?)
}

pub(super) async fn ls(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    let is_online = try_refresh(repository).await?;
    let listing = Listing::read(repository).await?;
    let contents = Vec::from_iter(listing.entries().filter_map(Entry::content));
    let mesh = match is_online {
        true => repository.mesh_status(&contents).await.unwrap_or_default(),
        false => MeshStatus::default(),
    };
    let absent = repository.absent_files().await?;
    let show = |entry: &Entry| {
        let (mut value, line) = show(entry);
        let waiting = entry.content().and_then(|content| mesh.waiting.get(&content.id()));
        let (state, mark) = match waiting.map(|file| file.is_queued) {
            Some(true) => (Some("radio"), "  (queued for the radio)"),
            Some(false) => (Some("fastPath"), "  (waits for a fast path)"),
            None if entry.content().is_some_and(|it| absent.contains(&it.id())) => {
                (Some("upload"), "  (its content is not on the broker yet)")
            }
            None => (None, ""),
        };
        value["waitsFor"] = json!(state);
        let has_conflict = listing.has_conflict(&entry.name);
        value["conflict"] = json!(has_conflict);
        (
            value,
            line + mark
                + if has_conflict { "  (has a rival version; see `lofleet log`)" } else { "" },
        )
    };
    let (values, lines): (Vec<_>, Vec<_>) = listing.entries().map(show).unzip();
    Ok(output::data(global, &values, lines.join("\n"))?)
}

pub(super) async fn watch(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    let main = repository.main();
    let Changes { list: history, next: position, .. } = main.history().await?;
    let mut seen: HashSet<_> = history.into_iter().map(|it| (it.author, it.id)).collect();
    let mut watch = main.watch(position);
    loop {
        match watch.next().await? {
            // Most of what follows a fresh start is no news.
            Update::Change(change) if !seen.insert((change.author, change.id)) => {}
            Update::StartOver => {
                output::note("A compaction or a removal has changed the history");
                lofleet_apps::docs::rework_all(&main).await?;
            }
            Update::Change(change) => {
                for (value, line) in files::entries(&change).iter().map(show_change) {
                    output::data(global, &value, line)?;
                }
            }
            Update::Online => output::note("Up to date, and watching"),
            Update::Offline(error) => output::note(format!("Reconnecting: {}", describe(error))),
            Update::Full(error) => {
                output::note(format!("Your changes stay queued: {}", describe(error)))
            }
            _ => {}
        }
    }
}

/// Notes what was skipped, and gives the rest for scripts and for people.
pub(super) fn summarize(Report { files, bytes, skipped, adapted, .. }: &Report) -> (Value, String) {
    skipped.iter().for_each(|it| output::note(left_out("Skipped", it)));
    adapted.iter().for_each(|it| output::note(adaptation(it)));
    let value = json!({"files": files, "bytes": bytes, "skipped": reasons(skipped), "adapted": spellings(adapted)});
    (value, format!("{} ({})", count(*files, "file"), size(*bytes)))
}

pub(super) fn left_out(verb: &str, (path, reason): &(PathBuf, String)) -> String {
    output::printable(&format!("{verb} {}: {reason}", path.display()))
}

pub(super) fn adaptation((name, part): &(Name, String)) -> String {
    output::printable(&format!(
        "{name} is called \"{part}\" here, since this disk cannot hold its name or takes it for \
         another. Other members see the usual name"
    ))
}

pub(super) fn reasons(all: &[(PathBuf, String)]) -> Value {
    all.iter()
        .map(|(path, reason)| json!({"path": path.to_string_lossy(), "reason": reason}))
        .collect()
}

pub(super) fn spellings(all: &[(Name, String)]) -> Value {
    all.iter().map(|(name, part)| json!({"name": name.as_str(), "as": part})).collect()
}

/// The same, as an event in the history.
fn show_change(entry: &Entry) -> (Value, String) {
    let (value, mut line) = show(entry);
    for (word, name) in [("renamed from", entry.renamed_from()), ("to", entry.renamed_to())] {
        line.extend(name.map(|name| output::printable(&format!("  ({word} {name})"))));
    }
    (value, line)
}

fn show(entry: &Entry) -> (Value, String) {
    let (time, name) = (output::time(entry.time), output::printable(entry.name.as_str()));
    let line = match entry.kind() {
        Kind::File => format!("{:>10}  {time}  {name}", size(entry.size_bytes().unwrap_or(0))),
        Kind::Folder => format!("{:>10}  {time}  {name}/", "-"),
        Kind::Removed if entry.renamed_to().is_some() => {
            format!("{:>10}  {time}  {name}", "renamed")
        }
        kind @ (Kind::Removed | Kind::Conflict) => format!("{:>10}  {time}  {name}", kind.label()),
    };
    let expires = entry.expires().map(output::time);
    (entry.to_json(), expires.iter().fold(line, |line, time| format!("{line}  (until {time})")))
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
