//! The way to a broker: dialling, and a logged-in [`Connection`].

mod connection;
mod dial;

pub(crate) use connection::{Connection, Credentials, Silence};
