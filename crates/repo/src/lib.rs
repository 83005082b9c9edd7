//! All that needs a content key: objects, commits, keys, branches and links.
//!
//! Nothing here does I/O or reads a clock, and random numbers come from the caller. The formats are
//! described in `docs/repositories.md`.

mod chunker;
mod cipher;
mod commit;
mod content_key;
mod devices;
mod file;
mod group;
mod keys;
mod link;
mod object;
mod policy;
mod sealed_box;
mod secret;
mod snapshot;
pub mod v1;
mod vault;

pub use commit::{
    Attachment, Body, Commit, Kind, MAIN_BRANCH, MAX_BODY_BYTES, MAX_OPS_BYTES, MAX_REFS,
    MAX_RUN_BYTES, change_mark, credible_origin, from_unix_millis, open_run, seal_run, unix_millis,
};
pub use content_key::ContentKey;
pub use devices::SignedDevices;
pub use file::{FileBuilder, FileError, FileReader, MAX_FILE_BYTES};
pub use group::{Group, KeyPlan, Learned, LinkedFile, Lister, MAX_MEMBERS, NoteContent, Subject};
pub use keys::RepoKeys;
pub use link::{BrokerHint, FileLink, Link, LinkError, OverlayKeys, Ticket};
pub use lofleet_wire::Role;
pub use object::{BlockSize, BuiltObject, ObjectBuilder, ObjectError, ObjectReader, WholeObject};
pub use policy::{BranchChange, BranchGrant, BranchNote, Policies, Policy, Quorum};
pub use sealed_box::UnusableKey;
pub use secret::{FirstMember, Names, RepoSecret};
pub use snapshot::{Head, Part, Retained, Snapshot};
pub use vault::{PhraseError, Vault, parse_phrase, phrase};
