//! Writes the file that a link gives.
//!
//! Its blocks wait in a spool beside its place, which the next attempt takes up if this one fails.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lofleet_client::{self as client, Progress, SharedFile, Stage, Trust};

use super::Name;
use super::get::split_output;
use super::unfinished::{SPOOL_SUFFIX, Unfinished, sweep, temporary_name};
use crate::disk::{self, Access, Folder};

/// A smaller spool is not worth the litter.
const LEAST_KEPT_BYTES: u64 = 128 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("the link calls the file {0:?}, which is hidden or no plain name; choose one with -o")]
    BadName(String),
    #[error("{0} exists; name it with -o to replace it")]
    Exists(PathBuf),
    #[error("another command is fetching this file here")]
    Busy,
    #[error("cannot write {path}")]
    Write { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Download(#[from] client::FetchError),
}

/// Gives the path that it wrote. A name that the sender chose replaces nothing. It blocks while it
/// writes.
pub async fn fetch(
    shared: &SharedFile,
    path: Option<&Path>,
    trust: Option<&Trust>,
    progress: &Progress,
) -> Result<PathBuf, FetchError> {
    let ((parent, chosen), theirs) = (split_output(path), shared.name());
    let is_plain = theirs.parse::<Name>().is_ok()
        && disk::is_allowed(theirs)
        && !theirs.starts_with('.')
        && !theirs.contains(|c: char| c == '/' || c.is_control());
    let part = chosen.or(is_plain.then_some(theirs.as_ref()));
    let part = part.ok_or_else(|| FetchError::BadName(theirs.into()))?;
    let path = parent.join(part);
    let unwritable = |source| FetchError::Write { path: path.clone(), source };
    let folder = Arc::new(Folder::open_or_make(parent).map_err(unwritable)?);
    if folder.stat(part).map_err(unwritable)?.is_some() && chosen.is_none() {
        return Err(FetchError::Exists(path));
    }
    sweep(&folder);
    let spool_part = temporary_name(std::array::from_fn(|at| shared.id().0[at]), SPOOL_SUFFIX);
    let (spool, _) = folder.file(&spool_part, Access::UpdateOrMake).map_err(unwritable)?;
    if let Err(std::fs::TryLockError::WouldBlock) = spool.try_lock() {
        return Err(FetchError::Busy);
    }
    let write = async {
        let fetched = shared.fetch(spool.try_clone().map_err(unwritable)?, trust, progress).await?;
        let meter = progress.start(Stage::Writing, Some(shared.length()));
        let whole = Unfinished::create(folder.clone(), part, false).map_err(unwritable)?;
        for bytes in fetched {
            let bytes = bytes?;
            disk::append(&whole.file, &bytes).map_err(unwritable)?;
            meter.advance(bytes.len() as u64);
        }
        let renamed = disk::flush(&whole.file).and_then(|()| match chosen {
            Some(part) => folder.replace(&whole.part, &folder, part),
            None => folder.rename(&whole.part, &folder, theirs),
        });
        renamed.map_err(unwritable)
    };
    let outcome = write.await;
    let may_resume = match &outcome {
        Err(FetchError::Download(client::FetchError::Malformed(_))) | Ok(()) => false,
        Err(_) => spool.metadata().is_ok_and(|it| it.len() > LEAST_KEPT_BYTES),
    };
    if !may_resume {
        let _ = folder.remove_file(&spool_part);
    }
    outcome.map(|()| path)
}
