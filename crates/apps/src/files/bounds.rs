//! Tells the folders that are never sent as a part of another: synced folders, and homes.

use std::io;

use crate::disk::{Folder, Kind};
use crate::folder::STATE_FOLDER;

pub(crate) const HOME: &str = "it is the home folder of a member, which holds their key";
pub(crate) const SYNCED: &str = "it is another synced folder";

/// Anyone's, and not only the one in use.
pub(crate) fn is_home(folder: &Folder) -> io::Result<bool> {
    let has = |part| Ok::<_, io::Error>(folder.stat(part)?.is_some());
    Ok(has("replica.db")? && (has("key")? || has("lock")?))
}

pub(crate) fn is_synced(folder: &Folder) -> io::Result<bool> {
    Ok(folder.stat(STATE_FOLDER)?.is_some_and(|it| it.kind == Kind::Folder))
}

/// The marks of both are made before anything else in them, so an answer covers all that was listed
/// before it.
pub(crate) fn reason_to_keep_out(folder: &Folder) -> io::Result<Option<&'static str>> {
    Ok(if is_home(folder)? { Some(HOME) } else { is_synced(folder)?.then_some(SYNCED) })
}
