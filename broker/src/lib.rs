//! The broker: it stores and forwards a community's encrypted blocks and events.
//!
//! The main type is [`Broker`]. It does not depend on the crate that can read content, and never
//! receives a key that could.

mod access;
mod admin;
mod broker;
mod budget;
mod context;
mod federation;
mod gate;
mod http;
mod hub;
mod joins;
mod listener;
mod login;
mod metrics;
mod observers;
mod outbox;
mod rate;
mod refusal;
mod session;
#[doc(hidden)]
pub mod simulation;
mod socket;
mod storage;
mod subscriber;
mod tls;
mod verifier;

pub use broker::{Broker, StartError, TaskDied};
pub use lofleet_store::CopyError;
pub use storage::{is_vacant, key, move_store, restore};
