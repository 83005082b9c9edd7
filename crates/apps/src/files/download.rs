//! Downloads all of a repository that the home has room for, the current files first.

use std::collections::HashSet;

use lofleet_client::{Downloaded, Repository, SyncError};

use super::{Entry, Listing, Name};

/// What the home's disk has no room for.
#[derive(Debug, Default)]
pub struct LeftOut {
    pub current: Vec<Name>,
    /// How many contents that only old versions have.
    pub old: u64,
}

pub async fn download_all(repository: &Repository) -> Result<(Downloaded, LeftOut), SyncError> {
    let listing = Listing::read(repository).await?;
    let all = Vec::from_iter(listing.all().filter_map(Entry::content));
    if repository.without_room(&all).await?.is_empty() {
        return Ok((repository.download_all().await?, LeftOut::default()));
    }
    let current = Vec::from_iter(listing.entries().filter_map(Entry::content));
    let (first, _) = repository.download_what_fits(&current).await?;
    let (second, ids) = repository.download_what_fits(&all).await?;
    let mut downloaded = repository.download_all_but(&ids).await?;
    downloaded.bytes += first.bytes + second.bytes;
    let lacking =
        listing.entries().filter(|it| it.content().is_some_and(|it| ids.contains(&it.id())));
    let old = &ids - &HashSet::from_iter(current.iter().map(|it| it.id()));
    Ok((
        downloaded,
        LeftOut { current: lacking.map(|it| it.name.clone()).collect(), old: old.len() as u64 },
    ))
}
