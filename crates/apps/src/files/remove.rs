//! Takes a file or a folder out of a repository. Its versions stay in the history.

use lofleet_client::{Repository, WriteError};

use super::edit::{Batch, Edit, Item};
use super::{Listing, Name, Report};

#[derive(Debug, thiserror::Error)]
pub enum RemoveError {
    #[error("the repository has nothing named {0}; `lofleet ls` shows what it has")]
    NotFound(Name),
    #[error(transparent)]
    Commit(#[from] WriteError),
}

/// Removes what `listing` has under that name. What others put meanwhile stays.
pub async fn remove(
    repository: &Repository,
    listing: &Listing,
    name: &Name,
) -> Result<Report, RemoveError> {
    let mut entries = listing.select(name).ok_or_else(|| RemoveError::NotFound(name.clone()))?;
    entries.extend(listing.get(name).filter(|entry| entry.item == Item::Folder));
    let (mut writer, mut batch) = (repository.main().writer(), Batch::default());
    let mut report = Report::default();
    for entry in entries {
        let replaces = listing.current_commits(&entry.name);
        batch.add(&mut writer, Edit::new(&entry.name, replaces, Item::Removed)).await?;
        report.files += u64::from(entry.file().is_some());
        report.bytes = report.bytes.saturating_add(entry.size_bytes().unwrap_or(0));
    }
    batch.commit(&mut writer).await?;
    Ok(report)
}
