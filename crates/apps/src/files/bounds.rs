//! The [`Bounds`] tell the folders that are never sent as a part of another: synced folders, and homes.

use std::io;
use std::path::Path;

use crate::disk::{Folder, Identity, Kind};
use crate::folder::STATE_FOLDER;

pub(crate) const HOME: &str = "it is the home folder of a member, which holds their key";
pub(crate) const SYNCED: &str = "it is another synced folder";

pub(crate) fn is_synced(folder: &Folder) -> io::Result<bool> {
    Ok(folder.stat(STATE_FOLDER)?.is_some_and(|it| it.kind == Kind::Folder))
}

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    own_home: Identity,
}

impl Bounds {
    pub(crate) fn new(own_home: &Path) -> io::Result<Self> {
        Ok(Self { own_home: Folder::open(own_home)?.own_stat()?.identity })
    }

    /// Anyone's, and not only the one in use.
    pub(crate) fn is_home(&self, folder: &Folder) -> io::Result<bool> {
        let has = |part| Ok::<_, io::Error>(folder.stat(part)?.is_some());
        Ok(folder.own_stat()?.identity == self.own_home
            || (has("replica.db")? && (has("key")? || has("lock")?)))
    }

    pub(crate) fn reason_to_keep_out(&self, folder: &Folder) -> io::Result<Option<&'static str>> {
        Ok(if self.is_home(folder)? { Some(HOME) } else { is_synced(folder)?.then_some(SYNCED) })
    }
}
