//! Syncing, and what the other commands say when the broker is away.

use std::io::IsTerminal;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, ensure};
use lofleet_apps::docs;
use lofleet_apps::files::{self, Listing};
use lofleet_client::{Client, Notice, Repository, RepositoryError, SyncError, Synced};
use serde_json::json;

use super::files::{count, size};
use super::queue;
use crate::{Global, output, secrets};

pub(super) const STUCK: &str = "saved on this device and queued, but not sent; \
    it waits until an admin gives more room or an owner's `lofleet repo compact` frees some";

const MISSING_SHOWN: usize = 10;
/// A command may sync several times.
static HAS_NOTED_CLOCK: AtomicBool = AtomicBool::new(false);

/// Another device may have made or joined it since this one last looked.
pub(super) async fn find(client: &Client, name: &str) -> anyhow::Result<Repository> {
    if let Err(RepositoryError::NotFound(_)) = client.repository(name).await {
        refresh_devices(client).await?;
    }
    Ok(client.repository(name).await?)
}

pub(super) async fn sync(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    let mut outcome = exchange(repository).await?;
    let is_locked = matches!(outcome, Err(SyncError::Locked));
    let may_ask = global.password_file.is_some() || std::io::stdin().is_terminal();
    if is_locked || (may_ask && repository.notices().await?.contains(&Notice::NeedsPassword)) {
        secrets::unlock(repository.client(), global).await?;
        outcome = exchange(repository).await?;
    }
    let (Synced { sent, received, .. }, full) = match outcome {
        Err(error) if error.is_full() => (Synced::default(), Err(error)),
        outcome => (outcome?, Ok(())),
    };
    let (downloaded, left_out) = files::download_all(repository).await?;
    let status = repository.status().await?;
    let value = json!({
        "sent": sent,
        "received": received,
        "queued": status.queued,
        "downloadedBytes": downloaded.bytes,
        "missingBlocks": downloaded.missing_blocks,
        "waitingFiles": downloaded.waiting_files,
    });
    let text = format!(
        "Sent {}, received {received}, downloaded {}",
        count(sent, "commit"),
        size(downloaded.bytes)
    );
    if full.is_ok() {
        output::data(global, &value, text)?;
    }
    queue::note(&files::held(repository).await?);
    for notice in repository
        .notices()
        .await?
        .iter()
        .filter(|it| !matches!(it, Notice::Abandoned(_) | Notice::Clock(..) | Notice::Full(..)))
    {
        output::note(output::printable(&format!("Note: {notice}")));
    }
    if downloaded.waiting_files > 0 {
        let files = count(downloaded.waiting_files, "file");
        output::note(format!("Not yet across the radio link: {files}; see `lofleet ls`"));
    }
    for name in left_out.current.iter().take(MISSING_SHOWN) {
        output::note(output::printable(&format!("Skipped {name}: {}", files::NO_ROOM)));
    }
    if left_out.old > 0 {
        let versions = count(left_out.old, "old version");
        output::note(format!("Note: the home folder's disk has no room for {versions}"));
    }
    queue::require_sent(repository, |it| it.hold.is_owed()).await?;
    full?;
    let skipped = left_out.current.len() as u64;
    ensure!(skipped == 0, "{} could not be downloaded, and all else was", count(skipped, "file"));
    if downloaded.missing_blocks > 0 { report_missing(repository).await } else { Ok(()) }
}

/// An old version may never have been sent, so only current files are an error.
async fn report_missing(repository: &Repository) -> anyhow::Result<()> {
    let (listing, mut names) = (Listing::read(repository).await?, Vec::new());
    for entry in listing.entries() {
        if let Some(content) = entry.content()
            && repository.download(&[content]).await?.missing_blocks > 0
        {
            names.push(output::printable(entry.name.as_str()));
        }
        if names.len() > MISSING_SHOWN {
            names[MISSING_SHOWN] = "and more".into();
            break;
        }
    }
    ensure!(
        names.is_empty(),
        "the broker lacks the content of {}, which comes when a member who has it syncs",
        names.join(", "),
    );
    output::note(
        "Note: the broker lacks the content of some old versions, or of other applications' files",
    );
    Ok(())
}

/// Syncs, and says what was skipped or given up.
async fn exchange(repository: &Repository) -> anyhow::Result<Result<Synced, SyncError>> {
    let is_old = async || anyhow::Ok(repository.notices().await?.contains(&Notice::AwaitsUpgrade));
    let was_old = is_old().await?;
    let mut outcome = lofleet_apps::sync(repository).await;
    for notice in repository.notices().await? {
        if matches!(notice, Notice::Clock(..)) && !HAS_NOTED_CLOCK.swap(true, Relaxed) {
            output::note(output::printable(&format!("Note: {notice}")));
        }
    }
    // Version 0.1 may have taken away what one of this device's edits built on.
    if let (true, Ok(first)) = (was_old && !is_old().await?, &mut outcome) {
        docs::rework_all(&repository.main()).await?;
        first.sent += repository.sync().await.map_or(0, |more| more.sent);
    }
    if let Ok(synced) = &mut outcome {
        for unreached in synced.unreached.drain(..) {
            output::note(format!(
                "Skipped {}: {}",
                unreached.broker.url,
                describe(unreached.error)
            ));
        }
        synced
            .abandoned
            .iter()
            .for_each(|reason| output::note(output::printable(&format!("Note: {reason}"))));
    }
    Ok(outcome)
}

fn is_offline(error: &SyncError) -> bool {
    error.is_temporary() || matches!(error, SyncError::NoBroker)
}

/// Before a read. Being offline, out, left behind by a move or short of room is a note, and other refusals are errors.
pub(super) async fn refresh(repository: &Repository) -> anyhow::Result<()> {
    try_refresh(repository).await.map(drop)
}

/// The same, and says whether a broker was read.
pub(super) async fn try_refresh(repository: &Repository) -> anyhow::Result<bool> {
    match exchange(repository).await? {
        Err(error)
            if is_offline(&error)
                || matches!(
                    error,
                    SyncError::Revoked | SyncError::Deleted | SyncError::Moved(_)
                ) =>
        {
            output::note(format!("Using the copy on this device: {}", describe(error)));
            Ok(false)
        }
        Err(error) if error.is_full() => {
            output::note(format!(
                "Some of your changes stay here: {}; see `lofleet status`",
                describe(error)
            ));
            Ok(true)
        }
        Err(SyncError::Locked) => {
            output::note(format!("Note: {}", Notice::NeedsPassword));
            Ok(true)
        }
        outcome => Ok(outcome.map(|_| true)?),
    }
}

pub(super) async fn refresh_devices(client: &Client) -> Result<(), SyncError> {
    match client.sync_devices().await {
        Err(error) if is_offline(&error) => Ok(()),
        outcome => outcome.map(drop),
    }
}

/// Reading first lets a write build on the latest state. What goes wrong is reported by [`send`].
/// Says whether the replica is up to date.
pub(super) async fn before_write(repository: &Repository) -> bool {
    exchange(repository)
        .await
        .is_ok_and(|outcome| outcome.err().is_none_or(|error| error.is_full()))
}

/// After a write. Says whether its commit is on a broker. Files that are held are noted, and are no error.
pub(super) async fn send(repository: &Repository) -> anyhow::Result<bool> {
    let (outcome, held) = (exchange(repository).await?, files::held(repository).await?);
    queue::note(&held);
    match outcome {
        Err(error) if error.is_full() && !held.is_empty() && is_sent(repository).await? => Ok(true),
        Ok(synced) => {
            ensure!(synced.abandoned.is_empty(), "what was queued could not all be done");
            is_sent(repository).await
        }
        Err(SyncError::Locked) => anyhow::bail!(
            "saved on this device and queued, but not sent: {}",
            Notice::NeedsPassword
        ),
        Err(error) if is_offline(&error) => {
            output::note(format!("Queued until the next sync: {}", describe(error)));
            Ok(false)
        }
        Err(error) if error.is_full() => Err(error).context(STUCK),
        Err(error) => Err(error).context("saved on this device and queued, but not sent"),
    }
}

/// After a change that concerns every repository. One that fails does not hold up the rest.
pub(super) async fn send_all(client: &Client) -> anyhow::Result<()> {
    refresh_devices(client).await?;
    for repository in client.repositories().await? {
        let status = repository.status().await?;
        if !status.is_revoked
            && !status.is_deleted
            && let Err(error) = send(&repository).await
        {
            output::note(output::printable(&format!("{}: {error:#}", repository.name())));
        }
    }
    Ok(())
}

pub(super) async fn is_sent(repository: &Repository) -> anyhow::Result<bool> {
    let status = repository.status().await?;
    Ok(status.queued == status.held)
}

pub(super) fn whereabouts(is_sent: bool) -> &'static str {
    if is_sent { "on the broker" } else { "queued" }
}

/// An error with its causes, on one line.
pub(super) fn describe(error: SyncError) -> String {
    output::printable(&format!("{:#}", anyhow::Error::from(error)))
}
