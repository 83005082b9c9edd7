//! Writes a file or a folder out of a repository.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lofleet_client::{Meter, ReadError, Repository, Stage, StorageError, SyncError};

use super::edit::FileItem;
use super::unfinished::{Unfinished, sweep};
use super::{Content, Entry, Listing, NO_ROOM, Name, Report};
use crate::disk::{self, Folder, Tree};
use crate::folder::rules::is_reserved;

const WAITS: &str = "is still on the far side of a radio link; it comes once there is a fast path, or with `lofleet get --over-radio`";
const RESERVED: &str = "each device keeps that name for itself";

#[derive(Debug, thiserror::Error)]
pub enum GetError {
    #[error("the repository has nothing named {0}; `lofleet ls` shows what it has")]
    NotFound(Name),
    #[error("the repository's name does not suit a folder; choose one with -o")]
    Nameless,
    #[error("cannot download {name}")]
    Download { name: Name, source: SyncError },
    #[error("{0} {WAITS}")]
    Waits(Name),
    #[error("cannot get {0}: {NO_ROOM}")]
    NoRoom(Name),
    #[error("cannot get {0} under its own name: {RESERVED}; choose another with -o")]
    Reserved(Name),
    #[error("cannot write {path}")]
    Write { path: PathBuf, source: io::Error },
    #[error("cannot get {path}")]
    Content { path: PathBuf, source: ReadError },
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Writes what `listing` has under `name` to `path`, or else to its last part in the working folder.
/// Without a name it writes everything, by default to a folder that is called like the repository.
/// It first downloads whatever content the replica lacks. It blocks while it writes.
///
/// Files that are there already are replaced. Within a folder, one that has something else in its
/// way or no readable content is skipped and reported, so it cannot hold up the rest.
pub async fn get(
    repository: &Repository,
    listing: &Listing,
    of: Option<&Name>,
    path: Option<&Path>,
) -> Result<Report, GetError> {
    let (entries, file) = (select(listing, of)?, of.and_then(|it| listing.get(it)?.file()));
    let name = &match of.cloned().or_else(|| repository.name().parse().ok()) {
        Some(name) => name,
        None => path.and("the repository".parse().ok()).ok_or(GetError::Nameless)?,
    };
    let is_named = if file.is_some() { split_output(path).1.is_some() } else { path.is_some() };
    if !is_named && is_reserved(name.last_part()) {
        return Err(GetError::Reserved(name.clone()));
    }
    let contents: Vec<_> = entries.iter().filter_map(|entry| entry.content()).collect();
    let failed = |source| GetError::Download { name: name.clone(), source };
    let (downloaded, left_out) = repository.download_what_fits(&contents).await.map_err(failed)?;
    if file.is_some() && !left_out.is_empty() {
        return Err(GetError::NoRoom(name.clone()));
    }
    let waiting = match downloaded.waiting_files {
        0 => Default::default(),
        _ if file.is_some() => return Err(GetError::Waits(name.clone())),
        _ => repository.mesh_status(&contents).await.map_err(failed)?.waiting,
    };
    let total_bytes = contents.iter().map(|it| it.length()).fold(0, u64::saturating_add);
    let meter = repository.client().progress().start(Stage::Writing, Some(total_bytes));
    let mut output = Output { repository, meter, swept: HashSet::new() };

    if let Some(file) = file {
        return output.lone_file(name, file, path).await;
    }
    let own = name.last_part();
    let respelt = (path.is_none() && !disk::is_allowed(own)).then(|| disk::adapted(own));
    let top_path = path.unwrap_or(respelt.as_deref().unwrap_or(own).as_ref());
    let mut tree = Tree::new(Folder::open_or_make(top_path).map_err(unwritable(top_path))?);
    tree.adapted.extend(respelt.clone().map(|part| (name.clone(), part)));
    let mut report = Report::default();
    for entry in entries {
        let rest = of.and_then(|of| entry.name.within(of)).unwrap_or_else(|| entry.name.clone());
        let path = top_path.join(rest.as_str());
        let reason = match entry.content().map(|content| content.id()) {
            // Another member's ignore file could have this device send what its own hides.
            _ if rest.as_str().split('/').any(is_reserved) => Some(RESERVED.into()),
            Some(id) if left_out.contains(&id) => Some(NO_ROOM.into()),
            Some(id) if waiting.contains_key(&id) => Some(format!("it {WAITS}")),
            _ => None,
        };
        if let Some(reason) = reason {
            report.skipped.push((path, reason));
            continue;
        }
        let written = match entry.file() {
            Some(file) => output.named_file(&mut tree, &rest, file, &path).await,
            None => tree.make(Some(&rest)).map(drop).map_err(unwritable(&path)),
        };
        match written {
            Ok(()) => {
                report.files += u64::from(entry.file().is_some());
                report.bytes += entry.size_bytes().unwrap_or(0);
            }
            Err(GetError::Write { source, .. })
                if source.kind() == io::ErrorKind::AlreadyExists =>
            {
                report.skipped.push((path, source.to_string()));
            }
            Err(GetError::Content { source, .. }) => {
                report.skipped.push((path, source.to_string()))
            }
            Err(error) => return Err(error),
        }
    }
    Ok(Report { adapted: tree.adapted, ..report })
}

/// A file, all that is in a folder, or without a name everything.
pub fn select<'a>(listing: &'a Listing, of: Option<&Name>) -> Result<Vec<&'a Entry>, GetError> {
    match of {
        Some(name) => listing.select(name).ok_or_else(|| GetError::NotFound(name.clone())),
        None => Ok(listing.entries().collect()),
    }
}

/// Like `cp`, takes `path` for the folder of a file if it is one. Gives the folder, and any last part.
pub(super) fn split_output(path: Option<&Path>) -> (&Path, Option<&OsStr>) {
    let given = path.unwrap_or(Path::new(""));
    let is_folder = given.is_dir() || given.to_string_lossy().ends_with(std::path::is_separator);
    match (given.parent(), given.file_name()) {
        (Some(parent), Some(part)) if !is_folder => (parent, Some(part)),
        _ => (given, None),
    }
}

/// The paths that its methods take are only for messages.
struct Output<'a> {
    repository: &'a Repository,
    meter: Meter,
    swept: HashSet<Option<Name>>,
}

impl Output<'_> {
    async fn lone_file(
        &mut self,
        name: &Name,
        item: &FileItem,
        path: Option<&Path>,
    ) -> Result<Report, GetError> {
        let (parent, part) = split_output(path);
        let folder = Folder::open_or_make(parent).map_err(unwritable(parent))?;
        let report = Report { files: 1, bytes: item.content.length(), ..Report::default() };
        let Some(part) = part else {
            let (mut tree, path) = (Tree::new(folder), parent.join(name.last_part()));
            let rest = name.parent().and_then(|above| name.within(&above));
            self.named_file(&mut tree, rest.as_ref().unwrap_or(name), item, &path).await?;
            return Ok(Report { adapted: tree.adapted, ..report });
        };
        let (folder, path) = (Arc::new(folder), parent.join(part));
        sweep(&folder);
        let whole = self.write(&folder, part, item, &path).await?;
        folder.replace(&whole.part, &folder, part).map(|()| report).map_err(unwritable(&path))
    }

    async fn named_file(
        &mut self,
        tree: &mut Tree,
        name: &Name,
        item: &FileItem,
        path: &Path,
    ) -> Result<(), GetError> {
        let folder = tree.make(name.parent().as_ref()).map_err(unwritable(path))?;
        if self.swept.insert(name.parent()) {
            sweep(&folder);
        }
        let part = tree.spell(&folder, name).map_err(unwritable(path))?;
        let whole = self.write(&folder, part.as_ref(), item, path).await?;
        let placed = tree.place(&folder, name, |part| folder.replace(&whole.part, &folder, part));
        placed.map(drop).map_err(unwritable(path))
    }

    /// Writes what is to replace `part`.
    async fn write(
        &self,
        folder: &Arc<Folder>,
        part: &OsStr,
        item: &FileItem,
        path: &Path,
    ) -> Result<Unfinished, GetError> {
        let unfinished = Unfinished::create(folder.clone(), part, item.is_executable)
            .map_err(unwritable(path))?;
        let mut content = Content::new(self.repository, item);
        let unreadable = |source| match source {
            ReadError::Storage(error) => GetError::Storage(error),
            source => GetError::Content { path: path.into(), source },
        };
        while let Some(bytes) = content.next().await.map_err(unreadable)? {
            disk::append(&unfinished.file, &bytes).map_err(unwritable(path))?;
            self.meter.advance(bytes.len() as u64);
        }
        // Some file systems keep no times, and the content matters more.
        let _ = unfinished.file.set_modified(item.modified());
        disk::flush(&unfinished.file).map(|()| unfinished).map_err(unwritable(path))
    }
}

fn unwritable(path: &Path) -> impl Fn(io::Error) -> GetError {
    move |source| GetError::Write { path: path.into(), source }
}
