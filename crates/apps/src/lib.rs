//! What members do with repositories, built on `lofleet-client` alone.

mod disk;
pub mod docs;
pub mod files;
pub mod folder;
pub mod serve;
pub mod service;
pub mod status;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use lofleet_client::{Repository, SyncError, Synced, WriteError};
pub use lofleet_wire::text::describe;

/// Like [`Repository::sync`], and also deals with [held](files::held) files that have been replaced since.
pub async fn sync(repository: &Repository) -> Result<Synced, SyncError> {
    let outcome = repository.sync().await;
    let before = repository.status().await?;
    if before.held == 0 {
        return outcome;
    }
    files::held(repository).await?;
    let is_due =
        outcome.as_ref().is_err_and(SyncError::is_full) && repository.status().await? != before;
    if is_due { repository.sync().await } else { outcome }
}

/// Drops the history of files and documents. Other applications' changes are kept as they are.
pub async fn compact(repository: &Repository) -> Result<(), WriteError> {
    let user = repository.client().key();
    let (now, absent) = (repository.agreed_time().await?, repository.absent_files().await?);
    repository.compact(|_, changes| docs::squash(files::squash(changes, now, &absent), user)).await
}

/// To the second. The format ends with the year 9999.
pub fn rfc3339(time: SystemTime) -> String {
    let last = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(UNIX_EPOCH, last)).to_string()
}

#[test]
fn the_latest_expiry_can_be_printed() {
    assert_eq!(rfc3339(lofleet_wire::Timestamp(u32::MAX).to_time()), "9999-12-31T23:59:59Z");
}
