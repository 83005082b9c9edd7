//! A document as JSON: how its Automerge operations are read, and how JSON edits become operations.
//!
//! Automerge keeps every concurrent value of a key, and shows one. A [`View`] shows more:
//!
//! | Two members at once | Shown | A conflict |
//! |---|---|---|
//! | Make a map under one new key | The keys of both | |
//! | Make a list under one new key | The items of both | |
//! | Set a key or an item to other values | One | The other |
//! | Replace the same words of a text | One's words | The text with the other's |
//! | One replaces words among those that the other takes out | The other's text | The text with the words |
//! | One edits inside what the other removes | The removal | What was removed, with the edit |
//!
//! All of that is worked out on reading, from the [`Model`] of the operations. So it depends only on
//! the set of edits, and holds for those of any version or program.

mod align;
mod assign;
mod conflicts;
mod diff;
mod draft;
mod emit;
mod graph;
mod model;
mod view;
mod words;

pub(super) use self::draft::{Draft, MAX_TEXT_CHARS};
pub(super) use self::emit::Emitted;
pub(super) use self::graph::Scope;
pub(super) use self::model::Model;
pub(super) use self::view::View;
