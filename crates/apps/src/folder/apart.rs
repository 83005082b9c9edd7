//! Remembers the other synced folders within one, so that they stay [`Apart`] if they lose their marker.
//!
//! The list is in the index and in the state folder, since either may be lost without the other.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::path::Path;

use super::{FolderError, Round, STATE_FOLDER, unusable};
use crate::disk::{self, Access, Folder};
use crate::files::Name;

pub(crate) const WAS_SYNCED: &str = "it was another synced folder; rename it to share it";
/// Names in UTF-8, each followed by a NUL.
const FILE: &str = "apart";
const NEXT_FILE: &str = "apart.new";

/// The other synced folders within, at the last round and now. One that loses its marker, as while it
/// is being deleted, stays out until it is empty or renamed.
#[derive(Default)]
pub(crate) struct Apart {
    before: HashSet<Name>,
    /// Those of them that the state folder lists.
    listed: HashSet<Name>,
    /// The last parts of those that are no longer in their place.
    moved: HashSet<String>,
    pub(super) now: HashSet<Name>,
}

impl Apart {
    /// What the synced folder at `path` says, and `more`.
    pub(crate) fn read(path: &Path, mut more: HashSet<Name>) -> io::Result<Self> {
        let mut bytes = Vec::new();
        match Folder::open(path)?.child(STATE_FOLDER)?.file(FILE, Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            opened => drop(opened?.0.read_to_end(&mut bytes)?),
        }
        let text = String::from_utf8_lossy(&bytes);
        let listed = HashSet::<Name>::from_iter(text.split('\0').filter_map(|it| it.parse().ok()));
        more.extend(listed.iter().cloned());
        let moved = more.iter().filter(|name| !path.join(name.as_str()).exists());
        let moved = moved.map(|name| name.last_part().into()).collect();
        Ok(Self { before: more, listed, moved, now: HashSet::new() })
    }

    /// A new folder may be one of them that has gone along with the folder above it.
    pub(crate) fn has(&self, name: &Name, is_new: bool) -> bool {
        self.before.contains(name) || (is_new && self.moved.contains(name.last_part()))
    }
}

fn write(state: &Folder, names: &HashSet<Name>) -> io::Result<()> {
    let mut file = state.create_secret(NEXT_FILE)?;
    file.write_all(String::from_iter(names.iter().map(|name| format!("{name}\0"))).as_bytes())?;
    // Some file systems cannot flush, and the index has the list too.
    let _ = disk::flush(&file);
    drop(file);
    state.replace(NEXT_FILE, state, FILE).and_then(|()| state.flush())
}

impl Round<'_> {
    pub(super) fn read_apart(&self) -> Result<Apart, FolderError> {
        Apart::read(self.path, self.index.apart()?).map_err(unusable(&self.path.join(STATE_FOLDER)))
    }

    pub(super) fn save_apart(&mut self, mut apart: Apart) -> Result<(), FolderError> {
        apart.now.extend(apart.before.into_iter().filter(|name| self.scan.is_closed(name)));
        if apart.now != apart.listed
            && let Err(error) = write(&self.marker.folder, &apart.now)
        {
            self.outcome.failed.push((Path::new(STATE_FOLDER).join(FILE), error.to_string()));
        }
        self.index.set_apart(&apart.now)
    }
}
