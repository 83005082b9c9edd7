//! The test harness: real brokers, real services and real users, each a process that ends with the
//! value that started it. Everything listens on loopback.

// This crate is all test code, where a panic is how to fail.
#![allow(clippy::unwrap_used)]

mod broker;
mod environment;
mod process;
mod s3;
pub mod samples;
mod session;
mod user;

pub use broker::{Broker, BrokerSetup};
pub use environment::{binary, free_port, program, skip, vectors, wait_until};
pub use process::Process;
pub use s3::Minio;
pub use session::{Refusal, Session};
pub use user::{Outcome, User, lofleet};
