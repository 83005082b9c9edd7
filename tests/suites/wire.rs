//! Version 0 as lofire-rs produces it.

mod encodings;
mod objects;
mod values;
