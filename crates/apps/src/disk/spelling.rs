//! Other spellings of one part of a name. Each depends on that part alone, so it can be found again.

use unicode_normalization::UnicodeNormalization;

use crate::files::MAX_PART_BYTES;

pub(crate) const ADAPTED_MARK: &str = " (adapted ";
/// What follows the last dot is an extension if it is no longer than this.
const MAX_EXTENSION_BYTES: usize = 16;
/// Encrypting file systems allow the shortest parts, of 143 bytes.
const MAX_ADAPTED_BYTES: usize = 140;

/// What Windows refuses in a part, or gives a meaning, besides control characters.
const SPECIAL: &str = "<>:\"/\\|?*";

/// Whether this system lets a file have this name. A file system may still refuse it.
pub(crate) fn is_allowed(part: &str) -> bool {
    !cfg!(windows) || suits_windows(part)
}

/// A part that any file system can hold beside `part`, or in its place.
pub(crate) fn adapted(part: &str) -> String {
    adapted_for(part, cfg!(windows))
}

fn adapted_for(part: &str, is_windows: bool) -> String {
    let is_refused = |c: char| c.is_control() || SPECIAL.contains(c);
    let mut plain = as_some_list_it(part).replace(is_refused, "_");
    // The note goes before the last dot, and the first one ends a device's name.
    if is_windows && is_device(&plain) {
        plain.insert(0, '_');
    }
    let hash = hex::encode(&blake3::hash(part.as_bytes()).as_bytes()[..4]);
    with_note(&plain, &format!("{ADAPTED_MARK}{hash})"), MAX_ADAPTED_BYTES)
}

/// Windows drops dots and spaces at the end, so most programs could not open such a file.
fn suits_windows(part: &str) -> bool {
    let is_refused = |c: char| c < ' ' || SPECIAL.contains(c);
    !(part.is_empty() || part.contains(is_refused) || part.ends_with(['.', ' ']) || is_device(part))
}

/// Whether Windows takes a part for a device, which it does whatever the extension.
fn is_device(part: &str) -> bool {
    let stem = part.split('.').next().unwrap_or_default().trim_end_matches(' ');
    let stem = stem.to_ascii_uppercase();
    match stem.strip_prefix("COM").or(stem.strip_prefix("LPT")) {
        Some(number) => matches!(number.parse(), Ok('0'..='9' | '¹' | '²' | '³')),
        None => ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"].contains(&stem.as_str()),
    }
}

/// `part`, with `note` before its extension.
pub(crate) fn marked(part: &str, note: &str) -> String {
    with_note(part, note, MAX_PART_BYTES)
}

/// Equal for a part and what it becomes on a file system that changes Unicode forms, or drops dots
/// and spaces at the end.
pub(crate) fn as_some_list_it(part: &str) -> String {
    part.trim_end_matches(['.', ' ']).nfc().collect()
}

fn with_note(part: &str, note: &str, max_bytes: usize) -> String {
    let dot = part.rfind('.').filter(|&dot| dot > 0 && part.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = part.split_at(dot.unwrap_or(part.len()));
    let stem = &stem[..stem.floor_char_boundary(max_bytes - note.len() - extension.len())];
    format!("{stem}{note}{extension}")
}

#[test]
fn what_windows_would_refuse_or_misread_has_a_spelling_that_suits_it() {
    let paths = ["..", "..\\up", "C:", "C:\\a", "a:stream", "a?", "a\n", "a.", "a ", "..."];
    let devices = ["NUL", "nul.txt", "Con.tar.gz", "aux .a.b", "COM1", "lpt².a.b", "conin$"];
    for part in paths.into_iter().chain(devices) {
        assert!(!suits_windows(part) && suits_windows(&adapted_for(part, true)), "{part:?}");
    }
    for part in [".env", " a", "console", "COM", "com10.txt", "a.nul", "é"] {
        assert!(suits_windows(part), "{part:?}");
    }
    assert!(adapted_for("con.tar.gz", false).starts_with("con.tar (adapted "));
}

#[test]
fn a_note_keeps_the_extension_and_the_bound_and_twins_stay_apart() {
    assert_eq!(["a.tar.gz", ".env", "a"].map(|it| marked(it, "+")), ["a.tar+.gz", ".env+", "a+"]);
    let long = marked(&format!("{}.txt", "é".repeat(125)), " (note)");
    assert!(long.len() <= MAX_PART_BYTES && long.ends_with("é (note).txt"), "{long}");
    assert!(adapted("what?: no.txt").starts_with("what__ no (adapted "));
    for [one, other] in [["Plan", "plan"], ["é", "e\u{301}"], ["a.", "a"]] {
        assert_ne!(adapted(one).to_lowercase(), adapted(other).to_lowercase());
    }
}
