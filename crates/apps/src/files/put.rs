//! Commits a file or a folder to the replica.

use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use lofleet_client::{Meter, Repository, Stage, StorageError, WriteError, Writer};

use super::bounds::Bounds;
use super::edit::{Batch, Edit, FileItem, Item};
use super::scan::{Found, Scan, unreadable};
use super::{Listing, Name, Report, add_content};
use crate::disk;
use crate::folder::RulesError;

#[derive(Debug, thiserror::Error)]
pub enum PutError {
    #[error("cannot read {path}")]
    Unreadable { path: PathBuf, source: io::Error },
    #[error("cannot put {path}: {reason}")]
    Unsuitable { path: PathBuf, reason: &'static str },
    #[error("{0} gives no usable name; choose one with --as")]
    Nameless(PathBuf),
    #[error("{0} cannot be both a file and a folder in the repository; choose a name with --as")]
    Clash(Name),
    #[error("{0} changed while it was read; put it again")]
    Changed(PathBuf),
    #[error("cannot put {path}")]
    Content { path: PathBuf, source: WriteError },
    #[error(transparent)]
    Rules(#[from] RulesError),
    #[error(transparent)]
    Commit(#[from] WriteError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Puts what is at `path` under `name`, or else under its own name. It needs no broker.
///
/// A folder is merged with what the repository has under that name, and may take several commits.
/// Files that the repository has already are not counted or committed again.
pub async fn put(
    repository: &Repository,
    path: &Path,
    name: Option<Name>,
    expiry: Option<SystemTime>,
) -> Result<Report, PutError> {
    let name = name.map_or_else(|| own_name(path), Ok)?;
    let (top, home) = (path.to_owned(), repository.client().home());
    let listing = Listing::read(repository).await?;
    let bounds = Bounds::new(home, &listing).map_err(unreadable(home))?;
    let scan = tokio::task::spawn_blocking(move || Scan::run(top, name, &bounds)).await;
    let Scan { found, skipped, .. } = scan.map_err(|error| unreadable(path)(error.into()))??;
    for Found { name, bytes, .. } in &found {
        check_clash(&listing, name, bytes.is_none()).map_err(PutError::Clash)?;
    }
    let total_bytes = found.iter().filter_map(|found| found.bytes).sum();
    let meter = repository.client().progress().start(Stage::Reading, Some(total_bytes));

    let (mut writer, mut report) =
        (repository.main().writer(), Report { skipped, ..Report::default() });
    if let Some(time) = expiry {
        writer = writer.expire_files(time);
    }
    let mut batch = Batch::default();
    for Found { path, name, bytes } in found {
        let item = match bytes {
            Some(_) => match add_file(&mut writer, &path, &meter).await {
                Err(error @ PutError::Content { source: WriteError::TooLarge(_), .. }) => {
                    return writer.discard().await.map_err(Into::into).and(Err(error));
                }
                item => item?,
            },
            None => Item::Folder,
        };
        report.contents.extend(item.content().map(|content| content.id()));
        let replaces = listing.current_commits(&name);
        if replaces.len() == 1 && listing.get(&name).is_some_and(|entry| entry.item == item) {
            continue;
        }
        batch.add(&mut writer, Edit::new(&name, replaces, item)).await?;
        report.files += u64::from(bytes.is_some());
        report.bytes += item.content().map_or(0, |content| content.length());
    }
    batch.commit(&mut writer).await?;
    writer.flush().await?;
    Ok(report)
}

fn own_name(path: &Path) -> Result<Name, PutError> {
    let resolved = path.canonicalize().map_err(unreadable(path))?;
    let name = path.file_name().or(resolved.file_name());
    name.and_then(|name| name.to_str()?.parse().ok()).ok_or_else(|| PutError::Nameless(path.into()))
}

/// Gives the name that would be both a file and a folder.
pub(crate) fn check_clash(listing: &Listing, name: &Name, is_folder: bool) -> Result<(), Name> {
    if if is_folder { listing.is_file(name) } else { listing.is_folder(name) } {
        return Err(name.clone());
    }
    name.ancestors().find(|above| listing.is_file(above)).map_or(Ok(()), Err)
}

async fn add_file(writer: &mut Writer, path: &Path, meter: &Meter) -> Result<Item, PutError> {
    let mut file = tokio::fs::File::open(path).await.map_err(unreadable(path))?;
    let before = file.metadata().await.map_err(unreadable(path))?;
    let content = add_content(writer, &mut file, before.len(), meter).await;
    let (content, hash) =
        content.map_err(|source| PutError::Content { path: path.into(), source })?;
    let modified_unix_nanos = disk::modified_unix_nanos(&before);
    if disk::modified_unix_nanos(&file.metadata().await.map_err(unreadable(path))?)
        != modified_unix_nanos
    {
        return Err(PutError::Changed(path.into()));
    }
    let is_executable = disk::is_executable(&before);
    Ok(Item::File(FileItem { content, hash, is_executable, modified_unix_nanos }))
}
