//! The end-to-end suites, one module each. `tests/run SUITE` runs one.

// Helpers here are test code too.
#![allow(clippy::unwrap_used)]

mod apps;
mod archive;
mod cluster;
mod decoders;
mod distribution;
mod docs;
mod faults;
mod fleet;
mod formats;
mod gateway;
mod membership;
mod notes;
mod operator;
mod overlay;
mod package;
mod protocol;
mod radicle;
mod repo;
mod share;
mod swarm;
mod trace;
mod wire;
