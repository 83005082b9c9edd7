//! Suite `cluster`: the chart, the operator and its brokers, on a real kubelet.
//!
//! Each test that needs a cluster starts its own, which needs root. Every namespace enforces the
//! `restricted` Pod Security level, and members run the real client in pods.

mod delivery;
mod lifecycle;
pub(crate) mod member;
pub(crate) mod prometheus;
