//! Local-first, end-to-end encrypted repositories for applications.
