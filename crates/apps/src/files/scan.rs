//! Finds what lies in a folder that is to be put. Links within it are never followed.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use super::bounds::{self, Bounds};
use super::unfinished::is_unfinished;
use super::{Name, NameError, PutError};
use crate::disk::Folder;
use crate::folder::STATE_FOLDER;
use crate::folder::apart::{Apart, WAS_SYNCED};
use crate::folder::rules::{Rules, is_reserved};

const RESERVED: &str = "each device keeps its own";
const HIDDEN: &str =
    "an ignore file of its synced folder matches it; to share it, put a copy from outside";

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
    apart: Apart,
}

impl Scan {
    /// Leaves out homes, synced folders within, ignore files and what they match. In a synced folder, the
    /// ignore files above `path` count too.
    pub(super) fn run(path: PathBuf, name: Name, bounds: &Bounds) -> Result<Self, PutError> {
        let top = fs::metadata(&path).map_err(unreadable(&path))?;
        let is_home = top.is_dir()
            && Folder::open(&path).and_then(|it| bounds.is_home(&it)).map_err(unreadable(&path))?;
        if let Some(reason) = reason_to_skip(&top).or(is_home.then_some(bounds::HOME)) {
            return Err(PutError::Unsuitable { path, reason });
        }
        let mut scan = Self::default();
        let place = scan.read_surroundings(&path, top.is_dir())?;
        let is_own = |part: Option<&OsStr>| part.and_then(OsStr::to_str).is_some_and(is_reserved);
        if is_own(path.file_name()) && is_reserved(name.last_part()) {
            return Err(PutError::Unsuitable { path, reason: RESERVED });
        }
        let mut unvisited =
            vec![(Found { path, name, bytes: top.is_file().then_some(top.len()) }, place)];
        while let Some((next, place)) = unvisited.pop() {
            let children = match next.bytes {
                None => scan.children(&next, place.as_ref(), bounds)?,
                Some(_) => Vec::new(),
            };
            if children.is_empty() {
                scan.found.push(next);
            }
            unvisited.extend(children);
        }
        scan.found.sort_by(|left, right| left.name.cmp(&right.name));
        Ok(scan)
    }

    /// Reads the rules of the synced folder that holds `path`, if any does, and gives its place there.
    fn read_surroundings(
        &mut self,
        path: &Path,
        is_folder: bool,
    ) -> Result<Option<Name>, PutError> {
        let resolved = path.canonicalize().map_err(unreadable(path))?;
        let is_synced =
            |it: &&Path| it.join(STATE_FOLDER).symlink_metadata().is_ok_and(|it| it.is_dir());
        let Some(top) = resolved.ancestors().find(is_synced) else { return Ok(None) };
        self.apart = Apart::read(top, Default::default()).map_err(unreadable(top))?;
        let (mut above, mut place) = (top.to_owned(), None);
        for part in resolved.iter().skip(top.iter().count()) {
            self.rules.read(place.as_ref(), &above)?;
            above.push(part);
            let unsuitable = |reason| PutError::Unsuitable { path: path.into(), reason };
            let name = Name::below(place.as_ref(), &part.to_string_lossy());
            let name = name.map_err(|_| unsuitable("its path is too long"))?;
            if self.rules.hide(&name, is_folder || above != resolved) {
                return Err(unsuitable(HIDDEN));
            }
            place = Some(name);
        }
        Ok(place)
    }

    /// Each with its place, which is its name as the rules know it.
    fn children(
        &mut self,
        folder: &Found,
        place: Option<&Name>,
        bounds: &Bounds,
    ) -> Result<Vec<(Found, Option<Name>)>, PutError> {
        self.rules.read(place, &folder.path)?;
        let mut children = Vec::new();
        for entry in fs::read_dir(&folder.path).map_err(unreadable(&folder.path))? {
            let entry = entry.map_err(unreadable(&folder.path))?;
            let (path, part) = (entry.path(), entry.file_name());
            let metadata = entry.metadata().map_err(unreadable(&path))?;
            let name = part
                .to_str()
                .ok_or(NameError::NotText)
                .and_then(|it| Ok((folder.name.join(it)?, Name::below(place, it)?)));
            let (name, place) = match name {
                Ok((name, _)) if name.last_part() == STATE_FOLDER => continue,
                Ok(both) => both,
                Err(error) => {
                    self.skipped.push((path, error.to_string()));
                    continue;
                }
            };
            let reason = if self.rules.hide(&place, metadata.is_dir()) {
                Some("an ignore file matches it")
            } else if is_unfinished(name.last_part()) {
                Some("it is an unfinished download")
            } else if is_reserved(name.last_part()) {
                Some(RESERVED)
            } else if metadata.is_dir() {
                let asked = Folder::open(&path).and_then(|it| bounds.reason_to_keep_out(&it));
                asked
                    .map_err(unreadable(&path))?
                    .or(self.apart.has(&place, true).then_some(WAS_SYNCED))
            } else {
                reason_to_skip(&metadata)
            };
            let bytes = metadata.is_file().then_some(metadata.len());
            match reason {
                Some(reason) => self.skipped.push((path, reason.into())),
                None => children.push((Found { path, name, bytes }, Some(place))),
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
