//! Objects: byte strings held in Merkle trees of convergently encrypted blocks.
//!
//! [`ObjectBuilder`] and [`ObjectReader`] work as streams, and hold one path of the tree at most.
//! Blocks come out children first, so a store that keeps their order never has a dangling parent.

mod build;
mod read;
mod tree;

pub use build::{BlockSize, BuiltObject, ObjectBuilder};
pub use read::{ObjectError, ObjectReader, WholeObject};
pub(crate) use tree::{Grouping, Tree};
