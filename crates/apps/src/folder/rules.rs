//! Which names are left alone: the [`Rules`] of the ignore file, which is Git's in form.
//!
//! The file itself is never synced, or another member could have this device send what it hides.

use std::io::{self, Read};
use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};
use unicode_normalization::UnicodeNormalization;

use super::{FolderError, STATE_FOLDER, unusable};
use crate::disk::as_some_list_it;
use crate::files::{Name, is_unfinished};

pub(super) const FILE: &str = ".lofleetignore";
const MAX_BYTES: u64 = 256 * 1024;
/// What editors and systems keep for themselves. A line such as `!.DS_Store` takes one back.
const DEFAULTS: [&str; 7] =
    [".*.sw[px]", ".#*", ".~lock.*#", "~$*", ".goutputstream-*", ".DS_Store", "/lost+found"];

pub(super) struct Rules(Gitignore);

impl Rules {
    /// `path` is the synced folder's. The file may be a link, since only this device's user makes it.
    pub(super) fn read(path: &Path) -> Result<Self, FolderError> {
        let (path, mut bytes) = (path.join(FILE), Vec::new());
        match std::fs::File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => 0,
            opened => opened
                .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
                .map_err(unusable(&path))?,
        };
        Self::parse(&bytes).map_err(|problem| FolderError::Rules { path, problem })
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() as u64 > MAX_BYTES {
            return Err(format!("it is larger than {MAX_BYTES} bytes"));
        }
        let text = std::str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        let text = text.ok_or("it is not UTF-8 text; save it as that")?;
        let text =
            String::from_iter(text.trim_start_matches('\u{feff}').nfc()).replace("\r\n", "\n");
        let mut builder = GitignoreBuilder::new(".");
        builder.allow_unclosed_class(false);
        for (at, line) in DEFAULTS.into_iter().chain(text.split(['\n', '\r'])).enumerate() {
            let added = builder.add_line(None, line);
            added.map_err(|error| format!("line {}: {error}", at + 1 - DEFAULTS.len()))?;
        }
        builder.build().map(Self).map_err(|error| error.to_string())
    }

    /// Whether this name is ignored, apart from the folders that hold it.
    pub(super) fn match_last(&self, name: &Name, is_folder: bool) -> bool {
        let (part, mut text) = (name.last_part(), std::borrow::Cow::from(name.as_str()));
        if !text.is_ascii() {
            text = text.nfc().collect();
        }
        is_reserved(part) || self.0.matched(&*text, is_folder).is_ignore()
    }

    pub(super) fn ignore(&self, name: &Name, is_folder: bool) -> bool {
        self.match_last(name, is_folder) || name.ancestors().any(|it| self.match_last(&it, true))
    }
}

/// In any spelling that a file system might take for ours.
fn is_reserved(part: &str) -> bool {
    if !part.starts_with('.') {
        return false;
    }
    let folded = String::from_iter(as_some_list_it(part).nfkc()).to_uppercase().to_lowercase();
    [STATE_FOLDER, FILE].contains(&folded.as_str()) || is_unfinished(part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_saved_on_any_system_gives_the_same_rules() {
        let clean = "# notes\n*.log\n!keep.log\n/build/\ncaf\u{e9}\n!.DS_Store\n";
        let windows = format!("\u{feff}{}", clean.replace('\n', " \r\n"));
        let old_mac = clean.replace('\n', "\r").replace('\u{e9}', "e\u{301}");
        for text in [clean, &windows, &old_mac] {
            let rules = Rules::parse(text.as_bytes()).unwrap();
            let ignores = |name: &str| rules.ignore(&name.parse().unwrap(), false);
            let ignored =
                ["a/b.log", "build/keep.log", "cafe\u{301}", ".a.swp", "a/.LOFLEET/marker"];
            assert!(ignored.into_iter().chain([".Lofleetignore."]).all(ignores), "{text:?}");
            assert!(!["keep.log", "build", "a/build/b", ".DS_Store"].into_iter().any(ignores));
        }
    }

    #[test]
    fn what_cannot_be_read_is_refused_rather_than_synced() {
        let problem = |bytes: &[u8]| Rules::parse(bytes).err().unwrap();
        assert!(
            problem(b"\xff\xfea\0").contains("not UTF-8") && problem(b"a\0b\0").contains("UTF-8")
        );
        assert!(problem(b"a\r\n[b").starts_with("line 2: "));
    }
}
