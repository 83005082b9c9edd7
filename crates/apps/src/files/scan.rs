//! Finds what lies in a folder that is to be put. Links within it are never followed.

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use super::unfinished::is_unfinished;
use super::{Name, NameError, PutError};
use crate::disk::Identity;

/// A regular file, or a folder with nothing to put in it.
pub(super) struct Found {
    pub(super) path: PathBuf,
    pub(super) name: Name,
    /// `None` for a folder.
    pub(super) bytes: Option<u64>,
}

#[derive(Default)]
pub(super) struct Scan {
    pub(super) found: Vec<Found>,
    pub(super) skipped: Vec<(PathBuf, String)>,
}

impl Scan {
    /// Leaves out `home`, which holds the user's key.
    pub(super) fn run(path: PathBuf, name: Name, home: &Path) -> Result<Self, PutError> {
        let home = Identity::of(home).map_err(unreadable(home))?;
        let top = fs::metadata(&path).map_err(unreadable(&path))?;
        if let Some(reason) = reason_to_skip(&path, &top, home)? {
            return Err(PutError::Unsuitable { path, reason });
        }
        let mut scan = Self::default();
        let mut unvisited = vec![Found { path, name, bytes: top.is_file().then_some(top.len()) }];
        while let Some(next) = unvisited.pop() {
            let children =
                if next.bytes.is_none() { scan.children(&next, home)? } else { Vec::new() };
            if children.is_empty() {
                scan.found.push(next);
            }
            unvisited.extend(children);
        }
        scan.found.sort_by(|left, right| left.name.cmp(&right.name));
        Ok(scan)
    }

    fn children(&mut self, folder: &Found, home: Identity) -> Result<Vec<Found>, PutError> {
        let mut children = Vec::new();
        for entry in fs::read_dir(&folder.path).map_err(unreadable(&folder.path))? {
            let entry = entry.map_err(unreadable(&folder.path))?;
            let (path, part) = (entry.path(), entry.file_name());
            let metadata = entry.metadata().map_err(unreadable(&path))?;
            let name = part.to_str().ok_or(NameError::NotText).and_then(|p| folder.name.join(p));
            match (name, reason_to_skip(&path, &metadata, home)?) {
                (_, Some(reason)) => self.skipped.push((path, reason.into())),
                (Err(error), _) => self.skipped.push((path, error.to_string())),
                (Ok(name), _) if is_unfinished(name.last_part()) => {
                    self.skipped.push((path, "it is an unfinished download".into()));
                }
                (Ok(name), _) if name.last_part() == crate::folder::STATE_FOLDER => {}
                (Ok(name), _) => children.push(Found {
                    path,
                    name,
                    bytes: metadata.is_file().then_some(metadata.len()),
                }),
            }
        }
        Ok(children)
    }
}

fn reason_to_skip(
    path: &Path,
    metadata: &Metadata,
    home: Identity,
) -> Result<Option<&'static str>, PutError> {
    Ok(if metadata.is_dir() && Identity::of(path).map_err(unreadable(path))? == home {
        Some("it is the home folder, which holds your key")
    } else if metadata.is_symlink() {
        Some("it is a symbolic link")
    } else if !metadata.is_file() && !metadata.is_dir() {
        Some("it is neither a file nor a folder")
    } else {
        None
    })
}

pub(super) fn unreadable(path: &Path) -> impl Fn(io::Error) -> PutError {
    move |source| PutError::Unreadable { path: path.into(), source }
}
