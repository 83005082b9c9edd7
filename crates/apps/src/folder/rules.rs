//! Which names are left alone: the [`Rules`] of the ignore files, which are Git's in form.
//!
//! The files themselves are never synced, or another member could have this device send what they hide.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use unicode_normalization::UnicodeNormalization;

use super::STATE_FOLDER;
use crate::disk::as_some_list_it;
use crate::files::{Name, is_unfinished};

pub(super) const FILE: &str = ".lofleetignore";
const MAX_BYTES: u64 = 256 * 1024;
const MAX_FILES: usize = 4096;
/// What editors and systems keep for themselves. A line such as `!.DS_Store` takes one back.
static DEFAULTS: LazyLock<Gitignore> = LazyLock::new(|| {
    let lines = ".*.sw[px]\n.#*\n.~lock.*#\n~$*\n.goutputstream-*\n.DS_Store\n/lost+found";
    parse(lines.as_bytes()).unwrap_or_else(|problem| unreachable!("{problem}"))
});

#[derive(Debug, thiserror::Error)]
#[error("cannot use {path}: {problem}")]
pub struct RulesError {
    path: PathBuf,
    problem: String,
}

/// The content of ignore files, by the folder that holds each.
pub(super) type Texts = BTreeMap<String, Vec<u8>>;

struct Level {
    matcher: Gitignore,
    text: Vec<u8>,
}

/// By the folder that holds the file, which is `""` at the top. The innermost that matches decides.
#[derive(Default)]
pub(crate) struct Rules(HashMap<String, Arc<Level>>);

impl Rules {
    /// Adds the rules of a folder, which lies at `path`, if it has any. The file may be a link, since
    /// only this device's user makes it.
    pub(crate) fn read(&mut self, folder: Option<&Name>, path: &Path) -> Result<(), RulesError> {
        let (path, mut text) = (path.join(FILE), Vec::new());
        let failed = |problem: String| RulesError { path: path.clone(), problem };
        match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
                return Ok(());
            }
            // Opening a pipe would wait for its other end.
            Ok(about) if !about.is_file() => return Err(failed("it is not a file".into())),
            _ if self.0.len() >= MAX_FILES => {
                return Err(failed(format!("there are more than {MAX_FILES} ignore files")));
            }
            _ => {}
        }
        let read =
            File::open(&path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut text));
        let matcher =
            read.map_err(|error| error.to_string()).and_then(|_| parse(&text)).map_err(failed)?;
        self.0.insert(folder.map_or("", Name::as_str).into(), Arc::new(Level { matcher, text }));
        Ok(())
    }

    pub(super) fn texts(&self) -> Texts {
        self.0.iter().map(|(folder, level)| (folder.clone(), level.text.clone())).collect()
    }

    /// Adds rules that were read before.
    pub(super) fn insert(&mut self, folder: &str, text: Vec<u8>) -> Result<(), String> {
        self.0.insert(folder.into(), Arc::new(Level { matcher: parse(&text)?, text }));
        Ok(())
    }

    /// Gives a renamed folder its rules, if it had any and has none yet, and returns their text.
    pub(super) fn copy(&mut self, old: &Name, new: &Name) -> Option<Vec<u8>> {
        let level =
            self.0.get(old.as_str()).filter(|_| !self.0.contains_key(new.as_str()))?.clone();
        self.0.insert(new.to_string(), level.clone());
        Some(level.text.clone())
    }

    /// Whether an ignore file matches this name, apart from the folders that hold it.
    pub(crate) fn hide(&self, name: &Name, is_folder: bool) -> bool {
        self.decide(name, is_folder) == Some(true)
    }

    /// The same, with the defaults and our own names.
    pub(super) fn match_last(&self, name: &Name, is_folder: bool) -> bool {
        let by_default = || DEFAULTS.matched(name.as_str(), is_folder).is_ignore();
        is_reserved(name.last_part()) || self.decide(name, is_folder).unwrap_or_else(by_default)
    }

    pub(super) fn ignore(&self, name: &Name, is_folder: bool) -> bool {
        self.match_last(name, is_folder) || name.ancestors().any(|it| self.match_last(&it, true))
    }

    fn decide(&self, name: &Name, is_folder: bool) -> Option<bool> {
        let name = name.as_str();
        let splits = name.rmatch_indices('/').map(|(at, _)| (&name[..at], &name[at + 1..]));
        splits.chain([("", name)]).find_map(|(folder, rest)| {
            match self.0.get(folder)?.matcher.matched(String::from_iter(rest.nfc()), is_folder) {
                Match::None => None,
                matched => Some(matched.is_ignore()),
            }
        })
    }
}

fn parse(bytes: &[u8]) -> Result<Gitignore, String> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("it is larger than {MAX_BYTES} bytes"));
    }
    let text = std::str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or("it is not UTF-8 text; save it as that")?;
    let text = String::from_iter(text.trim_start_matches('\u{feff}').nfc()).replace("\r\n", "\n");
    let mut builder = GitignoreBuilder::new(".");
    builder.allow_unclosed_class(false);
    for (at, line) in text.split(['\n', '\r']).enumerate() {
        builder.add_line(None, line).map_err(|error| format!("line {}: {error}", at + 1))?;
    }
    builder.build().map_err(|error| error.to_string())
}

/// In any spelling that a file system might take for ours.
pub(crate) fn is_reserved(part: &str) -> bool {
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
            let level = Level { matcher: parse(text.as_bytes()).unwrap(), text: Vec::new() };
            let rules = Rules([(String::new(), Arc::new(level))].into());
            let ignores = |name: &str| rules.ignore(&name.parse().unwrap(), false);
            let ignored =
                ["a/b.log", "build/keep.log", "cafe\u{301}", ".a.swp", "a/.LOFLEET/marker"];
            assert!(ignored.into_iter().chain([".Lofleetignore."]).all(ignores), "{text:?}");
            assert!(!["keep.log", "build", "a/build/b", ".DS_Store"].into_iter().any(ignores));
        }
    }

    #[test]
    fn what_cannot_be_read_is_refused_rather_than_synced() {
        let problem = |bytes: &[u8]| parse(bytes).err().unwrap();
        assert!(
            problem(b"\xff\xfea\0").contains("not UTF-8") && problem(b"a\0b\0").contains("UTF-8")
        );
        assert!(problem(b"a\r\n[b").starts_with("line 2: "));
    }
}
