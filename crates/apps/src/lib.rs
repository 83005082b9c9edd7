//! Applications on top of repositories.

pub mod files;
