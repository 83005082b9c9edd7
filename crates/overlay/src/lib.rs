//! What brokers say to one another about an overlay, and what they do on hearing it.
//!
//! A [`Router`] keeps one overlay's topics in step with its neighbours, and its [`Membership`]
//! chooses those neighbours. [`Global`] finds brokers for the overlays that want to be found. None of
//! them does I/O or reads a clock: the caller passes the time, sends what they put out, and supplies
//! a [`Log`]. `docs/routing.md` describes the protocol.
//!
//! Events spread as in Plumtree (Leitão, Pereira and Rodrigues, "Epidemic Broadcast Trees", 2007):
//! whole along a tree of links, and as ids along the rest. What a link carries is the sender's log
//! from the receiver's cursor, so a gap cannot go unnoticed.

mod frame;
mod global;
mod log;
mod membership;
mod mesh;
mod message;
mod router;

pub use frame::{
    Frame, LEAST_FRAME_BYTES, LinkKey, MAX_CREDENTIALS, MAX_FRAME_BYTES, PIECE_BYTES, Search,
    SwarmAddress, frames,
};
pub use global::{Global, Record};
pub use log::{EventId, Log, Page, Place, Refused, TopicState};
pub use membership::{DialFailure, Membership, Remembered};
pub use mesh::{Allowance, MAX_RANGE_BYTES, MIN_RANGE_BYTES, Path, range_bytes};
pub use message::{Advert, Known, Message};
pub use router::{Access, LinkId, Output, Route, Router, Settings};

#[cfg(test)]
mod simulation;
