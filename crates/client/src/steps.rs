//! What a replica does with its repositories, each step within one transaction.
//!
//! [`settle`] follows what has arrived, and decides nothing. [`duties`] acts on it, and runs only
//! after a broker's logs have been read to their ends.

pub(crate) mod append;
pub(crate) mod branches;
pub(crate) mod compact;
pub(crate) mod duties;
pub(crate) mod fork;
pub(crate) mod members;
pub(crate) mod settle;
pub(crate) mod tickets;
pub(crate) mod user_repo;
