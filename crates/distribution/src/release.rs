//! Signed releases: making keys, and signing, checking, publishing, fetching and applying a release.
//!
//! A release is a folder with a [`Manifest`]. An offline root key signs the list of release keys, and
//! one of those signs the manifest. What a client has seen stays in its [`State`], so that nothing
//! older, and no revoked key, is taken afterwards. `docs/releases.md` has the formats.

mod apply;
mod error;
mod fetch;
mod folder;
mod json;
mod keys;
mod manifest;
mod memory;
mod publish;
mod seed;
mod sources;
mod state;

pub use self::apply::{Applied, Hooks, Installation, Recovered};
pub use self::error::{Flaw, ReleaseError};
pub use self::fetch::fetch;
pub use self::folder::{Draft, sign, verify};
pub use self::keys::{KeyChanges, KeyList, keygen};
pub(crate) use self::manifest::MAX_MANIFEST_BYTES;
pub use self::manifest::{File, MANIFEST_NAME, Manifest, Release};
pub(crate) use self::memory::Memory;
pub(crate) use self::publish::NOT_FOLLOWED;
pub use self::publish::publish;
pub use self::seed::Seed;
pub(crate) use self::sources::Candidate;
pub use self::sources::Sources;
pub use self::state::State;
