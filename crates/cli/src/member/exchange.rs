//! Syncing, and what the other commands say when the broker is away.

use anyhow::{Context, ensure};
use lofleet_client::{Repository, SyncError};
use serde_json::json;

use super::files::{count, size};
use crate::{Global, output};

pub(super) async fn sync(repository: &Repository, global: &Global) -> anyhow::Result<()> {
    let synced = repository.sync().await?;
    let downloaded = repository.download_all().await?;
    let queued = repository.queued().await?;
    let value = json!({
        "sent": synced.sent,
        "received": synced.received,
        "queued": queued,
        "downloadedBytes": downloaded.bytes,
        "missingBlocks": downloaded.missing_blocks,
    });
    let (sent, received) = (count(synced.sent, "commit"), synced.received);
    let text = format!("Sent {sent}, received {received}, downloaded {}", size(downloaded.bytes));
    output::data(global, &value, text)?;
    ensure!(
        downloaded.missing_blocks == 0,
        "the broker lacks {}, so some files cannot be read until a member who has them syncs",
        count(downloaded.missing_blocks, "block"),
    );
    Ok(())
}

/// Syncs, and says whether that worked. Being offline is a note; being refused is an error.
async fn try_sync(repository: &Repository, otherwise: &str) -> Result<bool, SyncError> {
    match repository.sync().await {
        Ok(_) => Ok(true),
        Err(error) if error.is_temporary() || matches!(error, SyncError::NoBroker) => {
            output::note(format!("{otherwise}: {}", describe(error)));
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

/// Before a read.
pub(super) async fn refresh(repository: &Repository) -> Result<bool, SyncError> {
    try_sync(repository, "Using the copy on this device").await
}

/// After a write. Says whether it is on the broker.
pub(super) async fn send(repository: &Repository) -> anyhow::Result<bool> {
    let sent = try_sync(repository, "Queued until the next sync").await;
    sent.context("saved on this device and queued, but not sent")
}

pub(super) fn whereabouts(is_sent: bool) -> &'static str {
    if is_sent { "on the broker" } else { "queued" }
}

/// An error with its causes, on one line.
pub(super) fn describe(error: SyncError) -> String {
    output::printable(&format!("{:#}", anyhow::Error::from(error)))
}
