//! Makes a file, a folder or all of a repository's files what they once were, by new commits.

mod renames;

use std::collections::{BTreeMap, HashSet};

use lofleet_client::{Repository, SyncError, WriteError};

use super::edit::{Batch, Edit, Item, Link};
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
    let Plan { mut wanted, mut removals, sources, kept } = Plan::new(listing, past, name)?;
    let mut restored = Restored::default();
    restored
        .report
        .skipped
        .extend(kept.iter().map(|(name, why)| (name.as_str().into(), why.to_string())));
    let absent = repository.absent_files().await.map_err(WriteError::from)?;
    for (name, old) in wanted.clone() {
        if let Some(content) = old.content().filter(|it| absent.contains(&it.id()))
            && repository.download(&[content]).await.map_err(RestoreError::Download)?.missing_blocks
                > 0
        {
            let why = "the content of that version is not on the broker";
            restored.report.skipped.push((name.as_str().into(), why.into()));
            wanted.remove(&name);
            if let Some(source) = sources.get(&name) {
                removals.remove(source);
                wanted.remove(source);
            }
        }
    }
    let contents = Vec::from_iter(wanted.values().filter_map(|entry| entry.content()));
    let downloaded = repository.download(&contents).await.map_err(RestoreError::Download)?;
    if downloaded.missing_blocks + downloaded.waiting_files > 0 {
        return Err(RestoreError::Unavailable);
    }
    let (mut writer, mut batch) = (repository.main().writer(), Batch::default());
    let mut linked = Vec::new();
    for (name, old) in &wanted {
        let edit = Edit::new(name, listing.current_commits(name), old.item);
        linked.push(match sources.get(name) {
            Some(from) if removals.remove(from).is_some() => {
                let departure = Edit::new(from, listing.current_commits(from), Item::Removed);
                let departure = departure.linked(Link::To(name.to_string()));
                (edit.linked(Link::From(from.to_string())), Some(departure))
            }
            Some(from) => (edit.linked(Link::CopyOf(from.to_string())), None),
            None => (edit, None),
        });
    }
    for name in removals.keys() {
        batch
            .add(&mut writer, Edit::new(name, listing.current_commits(name), Item::Removed))
            .await?;
    }
    for (edit, departure) in linked {
        batch.add(&mut writer, edit).await?;
        departure.into_iter().for_each(|it| batch.push(it));
    }
    batch.commit(&mut writer).await?;
    restored.removed = removals.values().filter(|entry| entry.file().is_some()).count() as u64;
    restored.report.files = contents.len() as u64;
    restored.report.bytes = contents.iter().map(|it| it.length()).fold(0, u64::saturating_add);
    restored.may_be_incomplete = listing.may_lack_history_of(past);
    Ok(restored)
}

#[derive(Default)]
struct Plan<'a> {
    /// The versions to put, by the names that they are to have.
    wanted: BTreeMap<Name, &'a Entry>,
    removals: BTreeMap<Name, &'a Entry>,
    /// For those of `wanted` whose file has another name now, that name.
    sources: BTreeMap<Name, Name>,
    /// What stays as it is, and why.
    kept: Vec<(&'a Name, &'static str)>,
}

impl<'a> Plan<'a> {
    fn new(
        listing: &'a Listing,
        past: &'a Listing,
        scope: Option<&Name>,
    ) -> Result<Self, RestoreError> {
        let mut plan = Self { wanted: wanted(listing, past, scope)?, ..Self::default() };
        let present = renames::present_names(listing, past);
        for (name, old) in &plan.wanted {
            let source = present.get(&old.name).filter(|it| **it != name);
            plan.sources.extend(source.map(|it| (name.clone(), (*it).clone())));
        }
        let renamed = HashSet::<Name>::from_iter(plan.sources.values().cloned());
        let former = scope.and_then(|it| Some((it, listing.name_in(past, it)?)));
        let moved_in = former.map(|(now, then)| renames::moved_in(listing, past, now, &then));
        let is_compacted = listing.was_compacted_after(past);
        for entry in
            listing.entries().filter(|it| scope.is_none_or(|scope| it.name.is_at_or_within(scope)))
        {
            let (name, old) = (&entry.name, plan.wanted.get(&entry.name).copied());
            if old.is_some_and(|old| is_same(old, entry)) && !listing.has_conflict(name) {
                plan.wanted.remove(name);
                continue;
            }
            match moved_in.as_ref().and_then(|it| it.get(name)) {
                Some(origin) if renames::is_free(listing, &plan.wanted, origin) => {
                    plan.wanted.insert(origin.clone(), entry);
                    plan.sources.insert(origin.clone(), name.clone());
                }
                Some(_) => {
                    plan.wanted.remove(name);
                    plan.kept
                        .push((name, "it was moved here, and its old name is taken; move it away"));
                    continue;
                }
                None if old.is_none() && is_compacted && !renamed.contains(name) => {
                    plan.kept.push((name, "a compaction has dropped what it was then"));
                    continue;
                }
                None => {}
            }
            plan.removals.extend(old.is_none().then(|| (name.clone(), entry)));
        }
        Ok(plan)
    }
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
