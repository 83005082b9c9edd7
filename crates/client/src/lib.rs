//! Local-first, end-to-end encrypted repositories.
//!
//! A [`Client`] owns a home folder with keys and a durable replica. Reading and writing a
//! [`Repository`] and its [`Branch`]es touch only that replica, so they work offline, and several
//! processes may share it. [`Repository::sync`] exchanges commits with the brokers once, and
//! [`Branch::watch`] keeps doing so.
//!
//! ```
//! use lofleet_client::{Client, Position};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let home = tempfile::tempdir()?;
//! let client = Client::open(&home).await?;
//! let list = client.create_repository("shopping").await?.main();
//! list.writer().commit("add oats", &[]).await?;
//! assert_eq!(list.changes(Position::START).await?.list[0].ops, "add oats");
//! # Ok(())
//! # }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Write changes and files | [`Branch::writer`] |
//! | Read them | [`Branch::changes`], [`Branch::watch`], [`Repository::read_file`] |
//! | Refuse changes that break the application's rules | [`Branch::validated_by`] |
//! | Share | [`Repository::invite`], [`Client::join`], [`Repository::set_role`], [`Repository::revoke`] |
//! | Be done with a repository | [`Repository::leave`], [`Repository::delete`], [`Repository::copy`] |
//! | Give one file to an outsider | [`Repository::share`], [`SharedFile::fetch`], [`Repository::links`] |
//! | See how far things have come | [`Client::progress`], [`Branch::queued`], [`Repository::notices`], [`Repository::communities`] |
//! | Divide a repository | [`Repository::create_branch`], [`Repository::create_private_branch`] |
//! | Reach other communities | [`Repository::federate`] |
//! | Drop history | [`Repository::compact`] |
//! | Use several devices | [`Client::set_up_devices`], [`Client::pair`], [`Client::recover`] |
//!
//! What is documented here keeps working in later versions. Hidden items and implementations of `Wire`
//! are not part of that. `Bytes` is from `bytes` 1 and `AsyncRead` from Tokio 1, and keys and ids
//! implement the traits of Serde 1.

mod branch;
mod change;
mod client;
mod clock;
mod compaction;
mod devices;
mod error;
mod file;
mod held;
mod home;
mod lifecycle;
mod login;
mod members;
mod net;
mod notice;
#[doc(hidden)]
pub mod platform;
mod progress;
mod rebuilt;
mod replica;
mod repository;
mod share;
#[doc(hidden)]
pub mod simulation;
mod steps;
mod sync;
#[doc(hidden)]
pub mod system;
#[cfg(test)]
mod tests;
mod trust;
mod writer;

pub use branch::{Branch, BranchMember, BranchOptions, Durability};
pub use change::{Change, Changes, Position};
pub use client::Client;
pub use clock::Skew;
pub use devices::{Device, Unreached};
pub use error::{
    BrokerError, DeviceError, FetchError, ReadError, RepositoryError, StorageError, SyncError,
    WriteError,
};
pub use file::{FileContent, FileRef};
pub use held::Hold;
pub use lofleet_repo::Role;
pub use lofleet_wire::text::TextError;
pub use lofleet_wire::{
    BrokerUrl, Bytes, CommitType, Digest, HexError, Invitation, Peer, PeerError, PubKey,
    ResultCode, UrlError,
};
pub use login::Broker;
#[doc(hidden)]
pub use login::admin_call;
pub use members::Member;
pub use notice::Notice;
pub use progress::{Meter, Progress, Stage, Transfer};
pub use rebuilt::Rebuilt;
pub use repository::{Repository, Status};
pub use share::{Fetched, FileLinkEntry, SharedFile};
pub use sync::{Community, Downloaded, MeshStatus, Synced, Update, WaitingFile, Watch};
pub use trust::{NoCertificate, Trust};
pub use writer::Writer;
