//! The broker's metadata, event log and packs.
