//! The files that are on no broker yet, by name: which are [`held`] and why, and how to [`cancel`] them.

use std::collections::{BTreeSet, HashSet};
use std::path::PathBuf;

use lofleet_client::{Hold, Repository, StorageError, SyncError, WriteError};
use lofleet_wire::Digest;

use super::edit::{Batch, Edit, Item};
use super::{Entry, Listing, Name, Report};

/// A file whose commit has gone without it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Held {
    /// `None` for another application's file.
    pub name: Option<Name>,
    pub id: Digest,
    pub hold: Hold,
}

#[derive(Debug, thiserror::Error)]
pub enum CancelError {
    #[error("no file of that name waits to be sent; `lofleet status` shows those that do")]
    NotQueued,
    #[error("{0} is in a synced folder, which would lose it; move it out of there instead")]
    Synced(PathBuf),
    #[error("cannot get the versions that are to be current again")]
    Download(#[source] SyncError),
    #[error(transparent)]
    Commit(#[from] WriteError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

fn id_of(entry: &Entry) -> Option<Digest> {
    entry.content().map(|content| content.id())
}

/// Those that need room or a person, in the order of their names. A version that has been replaced or
/// removed meanwhile is shelved, and left out.
pub async fn held(repository: &Repository) -> Result<Vec<Held>, StorageError> {
    let mut holds = repository.held_files().await?;
    holds.retain(|_, hold| *hold <= Hold::Expired);
    if holds.is_empty() {
        return Ok(Vec::new());
    }
    let (listing, mut all) = (Listing::read(repository).await?, BTreeSet::new());
    let (mut named, mut current) = (HashSet::new(), HashSet::new());
    for entry in listing.log(None) {
        let Some((&id, &hold)) = id_of(entry).and_then(|id| holds.get_key_value(&id)) else {
            continue;
        };
        named.insert(id);
        if listing.current_commits(&entry.name).contains(&entry.commit) {
            current.insert(id);
            all.insert(Held { name: Some(entry.name.clone()), id, hold });
        }
    }
    if named != current {
        repository.shelve_files(named.difference(&current).copied().collect()).await?;
    }
    let unnamed = holds.into_iter().filter(|(id, _)| !named.contains(id));
    all.extend(unnamed.map(|(id, hold)| Held { name: None, id, hold }));
    Ok(all.into_iter().collect())
}

/// Deletes the unsent versions of a file, of all in a folder, or with no name of everything. What they
/// replaced is current again. Members still learn their names and sizes, and never their content.
pub async fn cancel(repository: &Repository, name: Option<&Name>) -> Result<Report, CancelError> {
    let (listing, mut unsent) =
        (Listing::read(repository).await?, repository.unsent_files().await?);
    let is_unsent = |entry: &Entry| id_of(entry).is_some_and(|id| unsent.contains(&id));
    let versions = Vec::from_iter(listing.log(name).into_iter().filter(|it| is_unsent(it)));
    let (mut edits, mut report) = (Vec::new(), Report::default());
    let folders = crate::folder::synced_paths(repository);
    for name in BTreeSet::from_iter(versions.iter().map(|entry| &entry.name)) {
        let current = listing.current_commits(name);
        let own = listing
            .versions(name)
            .iter()
            .filter(|it| current.contains(&it.commit) && is_unsent(it));
        for entry in own {
            if let Some(path) =
                folders.iter().map(|it| it.join(name.as_str())).find(|it| it.exists())
            {
                return Err(CancelError::Synced(path));
            }
            let before =
                predecessor(&listing, entry, is_unsent).map_or(Item::Removed, |it| it.item);
            edits.push(Edit::new(name, vec![entry.commit], before));
        }
    }
    for entry in &versions {
        report.files += 1;
        report.bytes += entry.size_bytes().unwrap_or(0);
    }
    let cancelled = HashSet::<_>::from_iter(versions.iter().filter_map(|entry| id_of(entry)));
    match name {
        // The same content may be waiting under another name.
        Some(name) => {
            let others =
                listing.entries().filter(|it| it.name != *name && it.name.within(name).is_none());
            unsent = &cancelled - &others.filter_map(id_of).collect();
        }
        None => report.files += (unsent.len() - cancelled.len()) as u64,
    }
    if report.files == 0 {
        return Err(CancelError::NotQueued);
    }
    let restored = Vec::from_iter(edits.iter().filter_map(|edit| edit.item.content()));
    repository.download(&restored).await.map_err(CancelError::Download)?;
    let (mut writer, mut batch) = (repository.main().writer(), Batch::default());
    for edit in edits {
        batch.add(&mut writer, edit).await?;
    }
    batch.commit(&mut writer).await?;
    repository.cancel_files(unsent.into_iter().collect()).await?;
    Ok(report)
}

/// The latest version that `entry` replaced, by way of any that are skipped.
pub(super) fn predecessor<'a>(
    listing: &'a Listing,
    entry: &Entry,
    is_skipped: impl Fn(&Entry) -> bool,
) -> Option<&'a Entry> {
    let mut replaced = HashSet::<Digest>::from_iter(entry.replaces.iter().copied());
    for version in listing.versions(&entry.name).iter().rev() {
        if replaced.contains(&version.commit) {
            if !is_skipped(version) {
                return Some(version);
            }
            replaced.extend(&version.replaces);
        }
    }
    None
}
