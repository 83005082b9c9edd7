//! Syncing, and what the other commands say when the broker is away.

use anyhow::{Context, ensure};
use lofleet_apps::docs;
use lofleet_client::{Client, Repository, RepositoryError, SyncError, Synced};
use serde_json::json;

use super::files::{count, size};
use crate::{Global, output};

pub(super) const STUCK: &str = "saved on this device and queued, but not sent; the queue goes in order, \
    so it waits until an admin gives more room or an owner's `lofleet repo compact` frees some";

/// Another device may have made or joined it since this one last looked.
pub(super) async fn find(client: &Client, name: &str) -> anyhow::Result<Repository> {
    if let Err(RepositoryError::NotFound(_)) = client.repository(name).await {
        refresh_devices(client).await?;
    }
    Ok(client.repository(name).await?)
}

pub(super) async fn sync(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    let (sent, received) = exchange(repository).await??;
    let downloaded = repository.download_all().await?;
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
    output::data(global, &value, text)?;
    is_sent(repository).await?;
    if downloaded.waiting_files > 0 {
        let files = count(downloaded.waiting_files, "file");
        output::note(format!("Not yet across the radio link: {files}; see `lofleet ls`"));
    }
    ensure!(
        downloaded.missing_blocks == 0,
        "the broker lacks {}, so some files cannot be read until a member who has them syncs",
        count(downloaded.missing_blocks, "block"),
    );
    Ok(())
}

/// Syncs, with whatever a fork makes necessary, and gives how many commits were sent and received.
async fn exchange(repository: &Repository) -> anyhow::Result<Result<(u64, u64), SyncError>> {
    let (main, mut counts) = (repository.main(), (0, 0));
    let before = main.position().await?;
    let mut outcome = repository.sync().await;
    if main.changes(before).await?.starts_over {
        docs::rework_all(&main).await?;
        if let Ok(first) = outcome {
            (counts, outcome) = ((first.sent, first.received), repository.sync().await);
        }
    }
    Ok(outcome.map(|Synced { sent, received, unreached, .. }| {
        for unreached in unreached {
            output::note(format!(
                "Skipped {}: {}",
                unreached.broker.url,
                describe(unreached.error)
            ));
        }
        (counts.0 + sent, counts.1 + received)
    }))
}

fn is_offline(error: &SyncError) -> bool {
    error.is_temporary() || matches!(error, SyncError::NoBroker)
}

/// Before a read. Being offline, revoked or out of room is a note, and other refusals are errors.
pub(super) async fn refresh(repository: &Repository) -> anyhow::Result<()> {
    try_refresh(repository).await.map(drop)
}

/// The same, and says whether a broker was read.
pub(super) async fn try_refresh(repository: &Repository) -> anyhow::Result<bool> {
    match exchange(repository).await? {
        Err(error) if is_offline(&error) || matches!(error, SyncError::Revoked) => {
            output::note(format!("Using the copy on this device: {}", describe(error)));
            Ok(false)
        }
        Err(error) if error.is_full() => {
            output::note(format!("Your changes stay queued: {}", describe(error)));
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

/// After a write. Says whether it is on a broker.
pub(super) async fn send(repository: &Repository) -> anyhow::Result<bool> {
    match exchange(repository).await? {
        Ok(_) => is_sent(repository).await,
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
        if !repository.status().await?.is_revoked
            && let Err(error) = send(&repository).await
        {
            output::note(output::printable(&format!("{}: {error:#}", repository.name())));
        }
    }
    Ok(())
}

pub(super) async fn is_sent(repository: &Repository) -> anyhow::Result<bool> {
    let status = repository.status().await?;
    if status.awaits_owner {
        let name = output::printable(repository.name());
        output::note(format!(
            "Changes to {name} stay queued until an owner syncs and replaces its keys"
        ));
    }
    Ok(status.queued == 0)
}

pub(super) fn whereabouts(is_sent: bool) -> &'static str {
    if is_sent { "on the broker" } else { "queued" }
}

/// An error with its causes, on one line.
pub(super) fn describe(error: SyncError) -> String {
    output::printable(&format!("{:#}", anyhow::Error::from(error)))
}
