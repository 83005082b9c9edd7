//! What the broker shares with the programs that run it: its configuration, its [`Secret`], and the
//! admin API's types and client.

mod admin;
mod client;
mod config;
mod secret;

pub use admin::*;
pub use client::{AdminClient, AdminError, Http, Transport};
pub use config::{BrokerConfig, S3Config, TlsFiles};
pub use secret::{Secret, SecretFileError};
