//! Named files and folders in a repository: [`put`] them, see them in a [`Listing`], [`get`] them.
//!
//! Names come from other members, so each is checked before it is listed, and [`get`] follows no
//! link. The format is described in `docs/repositories.md`.

mod edit;
mod get;
mod listing;
mod name;
mod put;
mod scan;
mod target;

use std::path::PathBuf;

pub use edit::{Entry, entries};
pub use get::{GetError, get};
pub use listing::Listing;
pub(crate) use listing::squash;
pub use name::{Name, NameError};
pub use put::{PutError, put};

/// What [`put`] or [`get`] did.
#[derive(Debug, Default)]
pub struct Report {
    pub files: u64,
    pub bytes: u64,
    /// What was left out, and why.
    pub skipped: Vec<(PathBuf, String)>,
}
