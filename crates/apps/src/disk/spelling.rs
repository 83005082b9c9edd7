//! Other spellings of one part of a name. Each depends on that part alone, so it can be found again.

use unicode_normalization::UnicodeNormalization;

use crate::files::MAX_PART_BYTES;

pub(crate) const ADAPTED_MARK: &str = " (adapted ";
/// What follows the last dot is an extension if it is no longer than this.
const MAX_EXTENSION_BYTES: usize = 16;
/// Encrypting file systems allow the shortest parts, of 143 bytes.
const MAX_ADAPTED_BYTES: usize = 140;

/// A part that any file system can hold beside `part`, or in its place.
pub(crate) fn adapted(part: &str) -> String {
    let is_refused = |c: char| c.is_control() || "<>:\"\\|?*".contains(c);
    let plain = as_some_list_it(part).replace(is_refused, "_");
    let hash = hex::encode(&blake3::hash(part.as_bytes()).as_bytes()[..4]);
    with_note(&plain, &format!("{ADAPTED_MARK}{hash})"), MAX_ADAPTED_BYTES)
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
fn a_note_keeps_the_extension_and_the_bound_and_twins_stay_apart() {
    assert_eq!(["a.tar.gz", ".env", "a"].map(|it| marked(it, "+")), ["a.tar+.gz", ".env+", "a+"]);
    let long = marked(&format!("{}.txt", "é".repeat(125)), " (note)");
    assert!(long.len() <= MAX_PART_BYTES && long.ends_with("é (note).txt"), "{long}");
    assert!(adapted("what?: no.txt").starts_with("what__ no (adapted "));
    for [one, other] in [["Plan", "plan"], ["é", "e\u{301}"], ["a.", "a"]] {
        assert_ne!(adapted(one).to_lowercase(), adapted(other).to_lowercase());
    }
}
