//! The files that are on no broker yet, by name: which are [`held`] and why, and how to [`cancel`] them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

use lofleet_client::{Hold, Repository, StorageError, SyncError, WriteError};
use lofleet_wire::Digest;

use super::edit::{Batch, Edit, Item, Link};
use super::{Entry, Listing, Name, Report, entries};
use crate::folder;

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
    #[error(
        "{0} is in a synced folder, which would lose it; copy it elsewhere, and then have \
         `lofleet restore` bring back version {1:.12}"
    )]
    SyncedOver(PathBuf, Digest),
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

/// Those that need room or a person, in the order of their names.
///
/// A version that this device has replaced or removed is shelved, and left out. One that anyone else has
/// replaced is committed again, since they never had it.
pub async fn held(repository: &Repository) -> Result<Vec<Held>, StorageError> {
    let mut holds = repository.held_files().await?;
    holds.retain(|_, hold| *hold <= Hold::Expired);
    if holds.is_empty() {
        return Ok(Vec::new());
    }
    let (listing, mut all) = (Listing::read(repository).await?, BTreeSet::new());
    for entry in listing.current() {
        let found = id_of(entry).and_then(|id| holds.get_key_value(&id));
        all.extend(found.map(|(&id, &hold)| Held { name: Some(entry.name.clone()), id, hold }));
    }
    all.iter().for_each(|it| _ = holds.remove(&it.id));
    if holds.is_empty() {
        return Ok(all.into_iter().collect());
    }
    // A compaction may have dropped a version along with its replacement.
    let (mut versions, mut replaced_here) = (BTreeMap::new(), HashSet::new());
    for change in repository.main().former_changes().await? {
        for entry in entries(&change) {
            let replaced = entry.replaces.iter().filter(|_| change.is_local);
            replaced_here.extend(replaced.map(|&commit| (entry.name.clone(), commit)));
            if id_of(&entry).is_some_and(|id| holds.contains_key(&id)) {
                versions.insert((entry.name.clone(), entry.commit), entry);
            }
        }
    }
    let mut shelved = HashSet::<_>::from_iter(versions.values().filter_map(id_of));
    all.extend(holds.iter().filter(|it| !shelved.contains(it.0)).map(|(&id, &hold)| Held {
        name: None,
        id,
        hold,
    }));
    for (_, entry) in versions.iter().filter(|it| !replaced_here.contains(it.0)) {
        let Some((&id, &hold)) = id_of(entry).and_then(|id| holds.get_key_value(&id)) else {
            continue;
        };
        if hold == Hold::NoRoom && shelved.remove(&id) {
            let name = commit_again(repository, &listing, entry).await?;
            all.insert(Held { name: Some(name), id, hold });
        }
    }
    if !shelved.is_empty() {
        repository.shelve_files(shelved.into_iter().collect()).await?;
    }
    Ok(all.into_iter().collect())
}

/// As for an edit that was made at the same time, it gets another name if its own is taken. Gives the name.
async fn commit_again(
    repository: &Repository,
    listing: &Listing,
    entry: &Entry,
) -> Result<Name, StorageError> {
    let aside = listing
        .select(&entry.name)
        .and_then(|_| folder::conflict_name(&entry.name, entry.time, &entry.commit).ok());
    let (mut batch, name) = (Batch::default(), aside.unwrap_or_else(|| entry.name.clone()));
    if name == entry.name {
        batch.push(Edit::new(&name, vec![entry.commit], entry.item));
    } else {
        batch
            .push(Edit::new(&entry.name, vec![entry.commit], Item::Removed).linked(Link::Conflict));
        batch.push(
            Edit::new(&name, Vec::new(), entry.item).linked(Link::CopyOf(entry.name.to_string())),
        );
    }
    match batch.commit(&mut repository.main().writer()).await {
        Ok(_) => Ok(name),
        Err(WriteError::Storage(error)) => Err(error),
        // A member who may no longer write keeps it as it is.
        Err(_) => Ok(entry.name.clone()),
    }
}

/// Deletes the unsent versions of a file, of all in a folder, or with no name of everything. What they
/// replaced is current again. Members still learn their names and sizes, and never their content.
pub async fn cancel(repository: &Repository, name: Option<&Name>) -> Result<Report, CancelError> {
    let (listing, mut unsent) =
        (Listing::read(repository).await?, repository.unsent_files().await?);
    let is_unsent = |entry: &Entry| id_of(entry).is_some_and(|id| unsent.contains(&id));
    let versions = Vec::from_iter(listing.log(name).into_iter().filter(|it| is_unsent(it)));
    let is_current = |it: &&Entry| listing.current_commits(&it.name).contains(&it.commit);
    let current = Vec::from_iter(versions.iter().copied().filter(is_current));
    let before = |entry| listing.way_back(entry, is_unsent).pop();
    let hashes = Vec::from_iter(current.iter().filter_map(|it| Some((&it.name, it.hash()?))));
    if let Some((path, name)) = folder::holder_of(repository, &hashes) {
        return Err(match current.iter().find(|it| it.name == name).and_then(|it| before(it)) {
            Some(version) => CancelError::SyncedOver(path, version.commit),
            None => CancelError::Synced(path),
        });
    }
    let revert = |entry| {
        let item = before(entry).map_or(Item::Removed, |it| it.item);
        Edit::new(&entry.name, vec![entry.commit], item)
    };
    let edits = Vec::from_iter(current.iter().copied().map(revert));
    let sizes = HashMap::<_, _>::from_iter(versions.iter().map(|it| (id_of(it), it.size_bytes())));
    let mut report = Report {
        files: sizes.len() as u64,
        bytes: sizes.values().flatten().sum(),
        ..Report::default()
    };
    let cancelled = HashSet::<_>::from_iter(versions.iter().filter_map(|entry| id_of(entry)));
    match name {
        // The same content may be waiting under another name.
        Some(name) => {
            let others = listing.entries().filter(|it| !it.name.is_at_or_within(name));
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
