//! The test harness: real brokers, real services and real users, each a process that ends with the
//! value that started it. Everything listens on loopback, or in a network namespace of its own.

// This crate is all test code, where a panic is how to fail.
#![allow(clippy::unwrap_used)]

pub mod bad_peer;
mod broker;
mod browser;
mod checkout;
pub mod cluster;
mod disk;
mod environment;
mod federation;
pub mod gateway;
mod governed;
pub mod manual;
mod namespace;
mod postgres;
mod process;
mod proxy;
pub mod radicle;
mod s3;
pub mod samples;
mod session;
mod systemd;
mod trace;
mod user;
mod wear;

pub use broker::{BACKEND_VARIABLES, Broker, BrokerSetup, COLLECT_AT_ONCE};
pub use browser::{Browser, keys};
pub use checkout::{assert_generated, is_regenerating, tracked};
pub use disk::Disk;
pub use environment::{binary, free_port, http_client, program, skip, vectors, wait_until};
pub use federation::Overlay;
pub use governed::{Governed, Seat};
pub use namespace::Namespace;
pub use postgres::{DATABASE_PASSWORD, Postgres, sql};
pub use process::Process;
pub use proxy::{Proxy, Weather};
pub use s3::{ACCESS_KEY, ObjectStore, SECRET_KEY, Shelf};
pub use session::{Refusal, Session};
pub use systemd::UserManager;
pub use trace::{Replay, Trace};
pub use user::{Outcome, User, lofleet};
pub use wear::Worn;
