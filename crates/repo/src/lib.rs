//! Encrypted objects, commits and branches.
