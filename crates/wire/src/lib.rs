//! The LoFiRe protocol as plain values: messages, blocks, ids, keys and limits.
//!
//! Every type implements [`Wire`], the BARE encoding. Decoding is strict, so bytes that decode
//! encode back to themselves, and a hash or signature over either is the same; only a map's order
//! and a [`BrokerUrl`]'s spelling may differ. Nothing here does I/O, reads a clock or holds a key
//! that reads content.

mod account;
mod address;
mod blinding;
mod block;
mod bloom;
pub mod codec;
mod commit;
mod credential;
mod decision;
mod deps;
mod event;
mod external;
mod federation;
mod grant;
mod guard;
mod history;
mod ids;
mod invitation;
pub mod limits;
mod login;
mod message;
mod pass;
mod peer;
mod radio;
mod records;
mod result;
mod signature;
pub mod text;
mod time;
mod tree;

pub use account::*;
pub use address::*;
pub use blinding::*;
pub use block::*;
pub use bloom::*;
pub use bytes::Bytes;
pub use codec::{DecodeError, Raw, Wire};
pub use commit::*;
pub use credential::*;
pub use decision::*;
pub use deps::*;
pub use event::*;
pub use external::*;
pub use federation::*;
pub use grant::*;
pub use guard::*;
pub use history::*;
pub use ids::*;
pub use invitation::*;
pub use login::*;
pub use message::*;
pub use pass::*;
pub use peer::*;
pub use radio::*;
pub use records::*;
pub use result::*;
pub use signature::*;
pub use time::*;
pub use tree::*;
