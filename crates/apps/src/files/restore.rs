//! Makes a file, a folder or all of a repository's files what they once were, by new commits.

use std::collections::BTreeMap;

use lofleet_client::{Repository, SyncError, WriteError};

use super::edit::{Batch, Edit, Item};
use super::{Entry, Listing, Name, Report};

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error("there was no {0} then; `lofleet log` shows when there was")]
    NotFound(Name),
    #[error("the repository had no files then; `lofleet log` shows when it had")]
    Empty,
    #[error("{0} is a file now, and was a folder then; restore {0} itself")]
    Clash(Name),
    #[error("cannot download the old versions, so nothing was changed")]
    Download(#[source] SyncError),
    #[error("no broker can give all of the old versions yet, so nothing was changed")]
    Unavailable,
    #[error(transparent)]
    Commit(#[from] WriteError),
}

#[derive(Debug, Default)]
pub struct Restored {
    /// The files that got an old version back.
    pub report: Report,
    /// How many went, because they were made later.
    pub removed: u64,
    /// A compaction may have come since, and dropped files that had been removed.
    pub may_be_incomplete: bool,
}

/// Makes `name`, or else everything, what it is in `past`. What others put meanwhile stays. Something
/// that has been renamed keeps the name that is given.
pub async fn restore(
    repository: &Repository,
    listing: &Listing,
    past: &Listing,
    name: Option<&Name>,
) -> Result<Restored, RestoreError> {
    let mut wanted = wanted(listing, past, name)?;
    let (mut restored, mut removals) = (Restored::default(), Vec::new());
    for entry in
        listing.entries().filter(|it| name.is_none_or(|name| it.name.is_at_or_within(name)))
    {
        match wanted.get(&entry.name) {
            Some(old) if is_same(old, entry) && !listing.has_conflict(&entry.name) => {
                wanted.remove(&entry.name);
            }
            Some(_) => {}
            None if listing.lacks_start_of(&entry.name) => {
                let why = "a compaction has dropped what it was then";
                restored.report.skipped.push((entry.name.as_str().into(), why.into()));
            }
            None => removals.push(entry),
        }
    }
    let absent = repository.absent_files().await.map_err(WriteError::from)?;
    for (name, old) in wanted.clone() {
        if let Some(content) = old.content().filter(|it| absent.contains(&it.id()))
            && repository.download(&[content]).await.map_err(RestoreError::Download)?.missing_blocks
                > 0
        {
            let why = "the content of that version is not on the broker";
            restored.report.skipped.push((name.as_str().into(), why.into()));
            wanted.remove(&name);
        }
    }
    let contents = Vec::from_iter(wanted.values().filter_map(|entry| entry.content()));
    let downloaded = repository.download(&contents).await.map_err(RestoreError::Download)?;
    if downloaded.missing_blocks + downloaded.waiting_files > 0 {
        return Err(RestoreError::Unavailable);
    }
    let (mut writer, mut batch) = (repository.main().writer(), Batch::default());
    let removed = removals.iter().map(|entry| (&entry.name, Item::Removed));
    for (name, item) in removed.chain(wanted.iter().map(|(name, old)| (name, old.item))) {
        batch.add(&mut writer, Edit::new(name, listing.current_commits(name), item)).await?;
    }
    batch.commit(&mut writer).await?;
    restored.removed = removals.iter().filter(|entry| entry.file().is_some()).count() as u64;
    restored.report.files = contents.len() as u64;
    restored.report.bytes = contents.iter().map(|it| it.length()).fold(0, u64::saturating_add);
    restored.may_be_incomplete = listing.may_lack_history_of(past);
    Ok(restored)
}

/// The old versions, by the names that they are to have.
fn wanted<'a>(
    listing: &Listing,
    past: &'a Listing,
    name: Option<&Name>,
) -> Result<BTreeMap<Name, &'a Entry>, RestoreError> {
    let Some(name) = name else {
        let all = BTreeMap::from_iter(past.entries().map(|entry| (entry.name.clone(), entry)));
        return if all.is_empty() { Err(RestoreError::Empty) } else { Ok(all) };
    };
    let former = listing.name_in(past, name).ok_or_else(|| RestoreError::NotFound(name.clone()))?;
    if let Some(file) = name.ancestors().find(|above| listing.is_file(above)) {
        return Err(RestoreError::Clash(file));
    }
    let entries = past.get(&former).into_iter().chain(past.within(&former));
    Ok(entries.filter_map(|entry| Some((entry.name.moved(&former, name)?, entry))).collect())
}

/// Equal content has another reference after a change of keys.
fn is_same(one: &Entry, other: &Entry) -> bool {
    let about =
        |it: &Entry| it.file().map(|it| (it.hash, it.is_executable, it.modified_unix_nanos));
    about(one) == about(other)
}
