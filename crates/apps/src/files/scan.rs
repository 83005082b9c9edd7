//! Finds what lies in a folder that is to be put. Links within it are never followed.

use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use super::bounds::{self, Bounds};
use super::unfinished::is_unfinished;
use super::{Name, NameError, PutError};
use crate::disk::Folder;
use crate::folder::STATE_FOLDER;
use crate::folder::rules::Rules;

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
    rules: Rules,
}

impl Scan {
    /// Leaves out homes, synced folders within, and what the ignore files within match.
    pub(super) fn run(path: PathBuf, name: Name, home: &Path) -> Result<Self, PutError> {
        let bounds = Bounds::new(home).map_err(unreadable(home))?;
        let top = fs::metadata(&path).map_err(unreadable(&path))?;
        let is_home = top.is_dir()
            && Folder::open(&path).and_then(|it| bounds.is_home(&it)).map_err(unreadable(&path))?;
        if let Some(reason) = reason_to_skip(&top).or(is_home.then_some(bounds::HOME)) {
            return Err(PutError::Unsuitable { path, reason });
        }
        let mut scan = Self::default();
        let mut unvisited = vec![Found { path, name, bytes: top.is_file().then_some(top.len()) }];
        while let Some(next) = unvisited.pop() {
            let children =
                if next.bytes.is_none() { scan.children(&next, bounds)? } else { Vec::new() };
            if children.is_empty() {
                scan.found.push(next);
            }
            unvisited.extend(children);
        }
        scan.found.sort_by(|left, right| left.name.cmp(&right.name));
        Ok(scan)
    }

    fn children(&mut self, folder: &Found, bounds: Bounds) -> Result<Vec<Found>, PutError> {
        self.rules.read(Some(&folder.name), &folder.path)?;
        let mut children = Vec::new();
        for entry in fs::read_dir(&folder.path).map_err(unreadable(&folder.path))? {
            let entry = entry.map_err(unreadable(&folder.path))?;
            let (path, part) = (entry.path(), entry.file_name());
            let metadata = entry.metadata().map_err(unreadable(&path))?;
            let name = part.to_str().ok_or(NameError::NotText).and_then(|p| folder.name.join(p));
            let name = match name {
                Ok(name) if name.last_part() == STATE_FOLDER => continue,
                Ok(name) => name,
                Err(error) => {
                    self.skipped.push((path, error.to_string()));
                    continue;
                }
            };
            let reason = if self.rules.hide(&name, metadata.is_dir()) {
                Some("an ignore file matches it")
            } else if is_unfinished(name.last_part()) {
                Some("it is an unfinished download")
            } else if metadata.is_dir() {
                let asked = Folder::open(&path).and_then(|it| bounds.reason_to_keep_out(&it));
                asked.map_err(unreadable(&path))?
            } else {
                reason_to_skip(&metadata)
            };
            let bytes = metadata.is_file().then_some(metadata.len());
            match reason {
                Some(reason) => self.skipped.push((path, reason.into())),
                None => children.push(Found { path, name, bytes }),
            }
        }
        Ok(children)
    }
}

fn reason_to_skip(metadata: &Metadata) -> Option<&'static str> {
    if metadata.is_symlink() {
        Some("it is a symbolic link")
    } else if !metadata.is_file() && !metadata.is_dir() {
        Some("it is neither a file nor a folder")
    } else {
        None
    }
}

pub(super) fn unreadable(path: &Path) -> impl Fn(io::Error) -> PutError {
    move |source| PutError::Unreadable { path: path.into(), source }
}
