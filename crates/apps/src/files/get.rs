//! Writes a file or a folder out of a repository.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use lofleet_client::{ReadError, Repository, StorageError, SyncError};
use tokio::io::AsyncWriteExt;

use super::edit::{FileItem, Item};
use super::target::Folder;
use super::{Listing, Name, Report};

const WAITS: &str = "is still on the far side of a radio link; it comes once there is a fast path, or with `lofleet get --over-radio`";

#[derive(Debug, thiserror::Error)]
pub enum GetError {
    #[error("the repository has nothing named {0}; `lofleet ls` shows what it has")]
    NotFound(Name),
    #[error("cannot download {name}")]
    Download { name: Name, source: SyncError },
    #[error("{0} {WAITS}")]
    Waits(Name),
    #[error("cannot write {path}")]
    Write { path: PathBuf, source: io::Error },
    #[error("cannot get {path}")]
    Content { path: PathBuf, source: ReadError },
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Writes `name` to `path`, or else to its last part in the working folder. It first downloads
/// whatever content the replica lacks.
///
/// Files that are there already are replaced. Within a folder, one that has something else in its
/// way or no readable content is skipped and reported, so it cannot hold up the rest.
pub async fn get(
    repository: &Repository,
    name: &Name,
    path: Option<&Path>,
) -> Result<Report, GetError> {
    let listing = Listing::read(repository).await?;
    let entries = listing.select(name).ok_or_else(|| GetError::NotFound(name.clone()))?;
    let contents: Vec<_> = entries.iter().filter_map(|entry| entry.item.content()).collect();
    let downloaded = repository.download(&contents).await;
    let failed = |source| GetError::Download { name: name.clone(), source };
    let waiting = match downloaded.map_err(failed)?.waiting_files {
        0 => Default::default(),
        _ if listing.is_file(name) => return Err(GetError::Waits(name.clone())),
        _ => repository.mesh(&contents).await.map_err(failed)?.waiting,
    };

    if let Some(Item::File(file)) = listing.get(name).map(|entry| entry.item) {
        return get_file(repository, name, &file, path).await;
    }
    let top_path = path.unwrap_or(name.last_part().as_ref());
    let top = Folder::open(top_path).map_err(unwritable(top_path))?;
    let mut report = Report::default();
    for entry in entries {
        let Some(rest) = entry.name.within(name) else { continue };
        let path = top_path.join(rest.as_str());
        if entry.content().is_some_and(|content| waiting.contains_key(&content.id())) {
            report.skipped.push((path, format!("it {WAITS}")));
            continue;
        }
        match write_item(repository, &top, &rest, &entry.item, &path).await {
            Ok(()) => {
                report.files += u64::from(entry.item != Item::Folder);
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
    Ok(report)
}

/// Like `cp`, puts the file into `path` if that is a folder.
async fn get_file(
    repository: &Repository,
    name: &Name,
    file: &FileItem,
    path: Option<&Path>,
) -> Result<Report, GetError> {
    let given = path.unwrap_or(Path::new(""));
    let is_folder = given.is_dir() || given.as_os_str().as_encoded_bytes().ends_with(b"/");
    let (parent, part) = match (given.parent(), given.file_name()) {
        (Some(parent), Some(part)) if !is_folder => (parent, part),
        _ => (given, name.last_part().as_ref()),
    };
    let folder = Folder::open(parent).map_err(unwritable(parent))?;
    write_file(repository, folder, part, file, &parent.join(part)).await?;
    Ok(Report { files: 1, bytes: file.content.length(), skipped: Vec::new() })
}

async fn write_item(
    repository: &Repository,
    top: &Folder,
    name: &Name,
    item: &Item,
    path: &Path,
) -> Result<(), GetError> {
    let mut parts = name.as_str().split('/');
    let Item::File(file) = item else {
        return top.descend(parts).map(drop).map_err(unwritable(path));
    };
    parts.next_back();
    let folder = top.descend(parts).map_err(unwritable(path))?;
    write_file(repository, folder, name.last_part().as_ref(), file, path).await
}

/// `path` is only for messages.
async fn write_file(
    repository: &Repository,
    folder: Folder,
    part: &OsStr,
    item: &FileItem,
    path: &Path,
) -> Result<(), GetError> {
    let (unfinished, file) = folder.create(part, item.is_executable).map_err(unwritable(path))?;
    let (mut file, mut content) =
        (tokio::fs::File::from(file), repository.read_file(&item.content));
    let unreadable = |source| match source {
        ReadError::Storage(error) => GetError::Storage(error),
        source => GetError::Content { path: path.into(), source },
    };
    while let Some(bytes) = content.next().await.map_err(unreadable)? {
        file.write_all(&bytes).await.map_err(unwritable(path))?;
    }
    file.flush().await.map_err(unwritable(path))?;
    let (file, modified) = (file.into_std().await, item.modified());
    let finished = tokio::task::spawn_blocking(move || {
        // Some file systems keep no times, and the content matters more.
        let _ = file.set_modified(modified);
        unfinished.finish(&file)
    });
    finished.await.unwrap_or_else(|error| Err(error.into())).map_err(unwritable(path))
}

fn unwritable(path: &Path) -> impl Fn(io::Error) -> GetError {
    move |source| GetError::Write { path: path.into(), source }
}
