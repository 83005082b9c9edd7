//! Named files and folders in a repository: [`put`] them, see them in a [`Listing`], [`get`] them.
//!
//! Names come from other members, so each is checked before it is listed, and [`get`] follows no
//! link. The format is described in `docs/repositories.md`.

pub(crate) mod bounds;
mod content;
mod copy;
mod download;
pub(crate) mod edit;
mod fetch;
mod get;
mod listing;
mod name;
mod put;
mod queue;
mod remove;
mod restore;
mod scan;
mod unfinished;

use std::path::PathBuf;

pub(crate) use content::{Content, add_content};
pub use copy::{Missing, copy};
pub use download::{LeftOut, download_all};
pub use edit::{Entry, Kind, entries};
pub use fetch::{FetchError, fetch};
pub use get::{GetError, get, select};
pub use listing::{Listing, VersionError};
pub(crate) use listing::{MAX_RENAMES, squash};
pub(crate) use name::MAX_PART_BYTES;
pub use name::{Name, NameError};
pub(crate) use put::check_clash;
pub use put::{PutError, put};
pub use queue::{CancelError, Held, cancel, held};
pub use remove::{RemoveError, remove};
pub use restore::{RestoreError, Restored, restore};
pub(crate) use unfinished::{is_unfinished, sweep, unfinished_name};

/// Why a file was not downloaded.
pub const NO_ROOM: &str = "it does not fit: the home folder's disk is full; free some room on it";

/// What [`put`], [`get`], [`remove`] or [`restore`] did.
#[derive(Debug, Default)]
pub struct Report {
    pub files: u64,
    pub bytes: u64,
    /// The ids of the files that [`put`] read, also those that the repository had.
    pub contents: std::collections::HashSet<lofleet_wire::Digest>,
    /// What was left out, and why.
    pub skipped: Vec<(PathBuf, String)>,
    /// The names that the file system could not hold, and what their last parts are there.
    pub adapted: Vec<(Name, String)>,
}
