//! All that needs a content key: objects, commits, branches, envelopes and links.
//!
//! Nothing here does I/O or reads a clock, and random numbers come from the caller. The formats are
//! described in `docs/repositories.md`.

mod branch;
mod chunker;
mod commit;
mod file;
mod genesis;
mod keys;
mod link;
mod object;
mod sealed_box;
#[cfg(test)]
mod tests;
mod validate;

pub use branch::{BranchKeys, EventError, OpenedEvent};
pub use commit::{
    CommitDraft, DraftError, MAX_BODY_BYTES, MAX_PARENTS, MAX_REFS, SealedCommit, SignedCommit,
};
pub use file::{FileBuilder, FileError, FileReader};
pub use genesis::{Genesis, Role, admit, open_envelope};
pub use keys::RepoKeys;
pub use link::{Link, LinkError};
pub use object::{BlockSize, BuiltObject, ObjectBuilder, ObjectError, ObjectReader, WholeObject};
pub use sealed_box::UnusableKey;
pub use validate::{Invalid, Roster, authorize, roster_after};
