//! Checks and valid inputs for the text that names or describes public data.

use std::fmt::Display;
use std::str::FromStr;

use lofleet_distribution::release::{Flaw, Manifest};

use super::checks::KEY;
use super::seeds::Seeds;

/// No mutation survives a signature, so this searches the parser that runs before it.
pub(crate) fn manifest(input: &[u8]) -> bool {
    !matches!(Manifest::parse(input), Err(Flaw::Malformed(_) | Flaw::DuplicateKey(_)))
}

/// What is read prints as text that reads the same.
pub(crate) fn name<T: FromStr + Display>(input: &[u8]) -> bool {
    let print = |text: &str| text.parse::<T>().ok().map(|value| value.to_string());
    let printed = print(&String::from_utf8_lossy(input));
    printed.inspect(|text| assert_eq!(print(text).as_ref(), Some(text))).is_some()
}

pub(crate) fn add_seeds(seeds: &mut Seeds) {
    let nostr = "79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
    seeds.add_text("Manifest", &[r#"{"format":1,"signature":"00","release":{"files":[1,null]}}"#]);
    seeds.add_text("Channel", &[&format!("{}/app/stable", KEY.public())]);
    seeds.add_text("NostrKey", &[nostr]);
    seeds.add_text("FilmId", &[&format!("{nostr}/harvest")]);
}
