//! What a broker keeps: accounts, event logs and a block index in SQL, and blocks in packs.
//!
//! The main type is [`Store`]. A write that it reports as done has been flushed, with its metadata,
//! and is harmless to repeat. Whatever it returns has been checked against its hash.
//! `docs/storage.md` describes the formats and the order of locks.

mod accounts;
mod blobs;
mod blocks;
mod cache;
mod clock;
mod collector;
mod commit;
mod copy;
mod directory;
mod erase;
mod error;
mod finder;
mod guards;
mod history;
mod holds;
mod hosting;
mod identity;
mod ids;
mod inspect;
mod invitations;
mod joins;
mod lease;
mod ledger;
mod log;
mod lookups;
mod metrics;
mod notes;
mod notices;
mod objects;
mod pack;
mod packer;
mod quotas;
mod radio;
mod reports;
mod room;
mod routing;
mod scrub;
mod seal;
mod sql;
mod store;
mod subscriptions;
mod sweep;
mod trees;
mod wants;

pub use accounts::Listed;
pub use blobs::{Blob, Holder, NewBlob, OpenBlob, PUBLIC};
pub use blocks::Found;
pub use clock::Clock;
pub use collector::Collection;
pub use commit::{Appended, Observer};
pub use copy::{Copied, relocate, restore};
pub use directory::{Account, Directory, Role};
pub use error::{CopyError, Failure, OpenError, ReadError, WriteError};
pub use hosting::{Hosting, Listing, PEERS, Request, Sponsor};
pub use identity::is_vacant;
pub use ids::{Author, Overlay, Topic, TopicId};
pub use invitations::OpenInvitation;
pub use joins::LoginId;
pub use lease::{Job, Lease, Run};
pub use log::Page;
pub use notes::{Note, NoteKind};
pub use objects::{Bucket, Place, write_durably};
pub use quotas::{Payer, Quotas, Usage};
pub use radio::{Crossing, RadioOutcome, RadioWant};
pub use reports::REPORT_LIFETIME;
pub use routing::TopicRow;
pub use scrub::Scrubbed;
pub use sql::{Database, has_database};
pub use store::{Config, Storage, Store};
pub use wants::{CLAIM, Want};
