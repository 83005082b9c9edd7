//! All that needs a content key: objects, commits, branches, epochs and links.
//!
//! Nothing here does I/O or reads a clock, and random numbers come from the caller. The formats are
//! described in `docs/repositories.md`.

mod access;
mod branch;
mod chunker;
mod commit;
mod definition;
mod epoch;
mod file;
mod government;
mod keys;
mod link;
mod object;
mod roster;
mod sealed_box;
mod signer;
mod snapshot;
mod succession;
#[cfg(test)]
mod tests;
mod validate;
mod vault;

pub use access::{Access, Envelope};
pub use branch::{BranchKeys, EventError, OpenedEvent};
pub use commit::{
    Attachment, CommitDraft, DraftError, MAX_BODY_BYTES, MAX_OPS_BYTES, MAX_PARENTS, MAX_REFS,
    SealedCommit, SignedCommit, from_unix_millis, unix_millis,
};
pub use definition::{Definition, Lineage, MAIN_BRANCH, Policy};
pub use epoch::{Charter, EpochKeys, Fork, MAX_MEMBERS, Role, RootStart, Seat};
pub use file::{FileBuilder, FileError, FileReader};
pub use government::{Act, Fact, Government};
pub use keys::RepoKeys;
pub use link::{BrokerHint, FileLink, Link, LinkError, OverlayKeys, Ticket};
pub use object::{BlockSize, BuiltObject, ObjectBuilder, ObjectError, ObjectReader, WholeObject};
pub use roster::{Admission, Roster, Rules, Standing};
pub use sealed_box::UnusableKey;
pub use signer::{Delegation, Signer};
pub use snapshot::{Mark, Retained, SnapshotPart, mark};
pub use validate::{Invalid, Parent, authorize, roster_after};
pub use vault::{PhraseError, Vault, parse_phrase, phrase};
