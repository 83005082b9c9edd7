//! What a broker keeps: accounts, event logs and a block index in SQL, and blocks in packs.
//!
//! The main type is [`Store`]. A write that it reports as done has been flushed, with its metadata,
//! and is harmless to repeat. Whatever it returns has been checked against its hash.
//! `docs/storage.md` describes the formats and the order of locks.

mod accounts;
mod blocks;
mod clock;
mod commit;
mod directory;
mod error;
mod identity;
mod ids;
mod invitations;
mod joins;
mod ledger;
mod log;
mod metrics;
mod objects;
mod pack;
mod packer;
mod sql;
mod store;
mod trees;

pub use accounts::Listed;
pub use blocks::Found;
pub use clock::Clock;
pub use commit::{Appended, Observer};
pub use directory::{Account, Directory, Role};
pub use error::{Failure, OpenError, ReadError, WriteError};
pub use ids::{Author, Overlay, Topic};
pub use joins::LoginId;
pub use log::Page;
pub use objects::{Bucket, Place, write_durably};
pub use sql::Database;
pub use store::{Config, Store};
