//! The repository's own files.

use std::process::Command;
use std::{env, fs};

use crate::Outcome;
use crate::cluster::repository;

/// The files that a Git pathspec names, new ones too, in order.
pub fn tracked(pathspec: &str) -> Vec<String> {
    let mut git = Command::new("git");
    git.current_dir(repository()).args(["ls-files", "-co", "--exclude-standard", pathspec]);
    let mut files = Vec::from_iter(Outcome::of(&mut git).ok().lines().map(str::to_owned));
    files.retain(|file| repository().join(file).exists());
    files.sort();
    files
}

/// Whether tests are to rewrite generated files, rather than compare them.
pub fn is_regenerating() -> bool {
    env::var_os("LOFLEET_REGENERATE").is_some()
}

#[track_caller]
pub fn assert_generated(file: &str, wanted: &str) {
    let path = repository().join(file);
    if is_regenerating() {
        fs::write(&path, wanted).unwrap();
    }
    let committed = fs::read_to_string(&path).unwrap_or_default();
    assert!(committed == wanted, "{file} is stale; run this test with LOFLEET_REGENERATE=1");
}
