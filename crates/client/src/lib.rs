//! Local-first, end-to-end encrypted repositories.
//!
//! A [`Client`] owns a home folder with a key and a durable replica. Reading and writing a
//! [`Repository`] touch only that replica, so they work offline, and several processes may share
//! it. [`Repository::sync`] exchanges commits with the broker once, and [`Repository::watch`] keeps
//! doing so.
//!
//! ```
//! use lofleet_client::{Client, Position};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let home = tempfile::tempdir()?;
//! let client = Client::open(&home).await?;
//! let list = client.create_repository("shopping").await?;
//! list.writer().commit("add oats", &[]).await?;
//! assert_eq!(list.changes(Position::START).await?[0].ops, "add oats");
//! # Ok(())
//! # }
//! ```

mod change;
mod client;
mod error;
mod file;
mod home;
mod invite;
mod login;
mod net;
mod replica;
mod repository;
mod sync;
#[cfg(test)]
mod tests;
mod trust;
mod writer;

pub use change::{Change, Position};
pub use client::Client;
pub use error::{BrokerError, ReadError, RepositoryError, StorageError, SyncError, WriteError};
pub use file::{FileContent, FileRef};
pub use lofleet_wire::{BrokerUrl, Bytes, Digest, Invitation, PubKey};
pub use login::Broker;
#[doc(hidden)]
pub use login::admin_call;
pub use repository::Repository;
pub use sync::{Downloaded, Synced, Update, Watch};
pub use trust::{NoCertificate, Trust};
pub use writer::Writer;
