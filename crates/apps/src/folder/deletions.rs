//! Holds back a deletion of many files until this device's user gives an [`Answer`].
//!
//! A held file keeps its record in the index, so each round finds it deleted again, and none writes it.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use lofleet_client::Repository;

use super::index::Description;
use super::{FolderError, Round, rules};
use crate::files::Name;

/// The most files that go for everyone without a question...
const MAX_UNASKED: usize = 50;
/// ...in the rounds that one command runs within this time.
const WINDOW: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Delete the files for everyone.
    Confirm = 1,
    /// Write them into the folder again, with any that were deleted since.
    Undo = 2,
}

/// Deletions that wait in one folder. It is shown as a sentence that says what to do.
#[derive(Debug)]
pub struct HeldDeletions {
    repository: String,
    path: PathBuf,
    pub files: u64,
}

impl HeldDeletions {
    fn new(repository: &Repository, path: &Path, files: u64) -> Option<Self> {
        (files > 0).then(|| Self { repository: repository.name().into(), path: path.into(), files })
    }
}

impl fmt::Display for HeldDeletions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { repository, path, files } = self;
        write!(
            f,
            "The deletion of {files} file{} waits for confirmation: `lofleet folder {repository} \
             {path:?} --confirm-deletions` makes it for everyone, and `--undo-deletions` takes it back",
            if *files == 1 { "" } else { "s" },
        )
    }
}

/// What waits in the folders that are kept in step with a repository on this device.
pub fn held_deletions(repository: &Repository) -> Vec<HeldDeletions> {
    let held = |it: Description| HeldDeletions::new(repository, &it.path, it.count_held());
    Description::all(repository).filter_map(held).collect()
}

/// Answers for the files that are held now, and gives their number. The folder's next round acts on it,
/// also in a watch that is running.
pub fn answer(repository: &Repository, path: &Path, answer: Answer) -> Result<u64, FolderError> {
    let path = super::resolve(path)?;
    Description::all(repository).find(|it| it.path == path).map_or(Ok(0), |it| it.answer(answer))
}

/// When each of the latest files went without a question.
#[derive(Default)]
pub(super) struct Unasked(VecDeque<Instant>);

impl Unasked {
    /// Says whether this many more may go.
    fn admit(&mut self, count: usize, now: Instant) -> bool {
        self.0.retain(|time| now.duration_since(*time) < WINDOW);
        let has_room = self.0.len() + count <= MAX_UNASKED;
        self.0.extend(std::iter::repeat_n(now, if has_room { count } else { 0 }));
        has_room
    }
}

impl Round<'_> {
    /// Gives those of the deleted files and empty folders that go for everyone now. While some are held,
    /// further ones join them, and an undoing takes back all.
    pub(super) fn screen(
        &mut self,
        files: Vec<Name>,
        folders: Vec<Name>,
    ) -> Result<Vec<Name>, FolderError> {
        let held = self.index.held()?;
        let is_confirmed = |name: &Name| held.get(name) == Some(&Some(Answer::Confirm));
        let (mut going, mut rest): (Vec<_>, Vec<_>) =
            files.into_iter().partition(|name| is_confirmed(name) && !self.is_undoing);
        let is_undoing = self.is_undoing || held.values().any(|it| *it == Some(Answer::Undo));
        if !held.is_empty() && (is_undoing || rest.is_empty()) {
            *self.unasked = Unasked::default();
        }
        let was_held = rest.iter().any(|name| held.contains_key(name));
        if !is_undoing && !was_held && self.unasked.admit(rest.len(), Instant::now()) {
            going.append(&mut rest);
        }
        self.outcome.committed.removed += going.len() as u64;
        let waiting = if is_undoing { 0 } else { rest.len() as u64 };
        self.outcome.held = HeldDeletions::new(self.repository, self.path, waiting);
        // Empty folders share the fate of the files.
        if is_undoing || waiting > 0 { &mut rest } else { &mut going }.extend(folders);
        self.keep_rules(&rest, is_undoing)?;
        if is_undoing {
            rest.iter().for_each(|name| self.index.set(name, None));
        } else {
            self.scan.held.extend(rest);
        }
        Ok(going)
    }

    /// An ignore file that went with the names that are `kept` waits in the index, and comes back with them.
    fn keep_rules(&mut self, kept: &[Name], are_back: bool) -> Result<(), FolderError> {
        let (mut texts, mut lost) = (self.rules.texts(), self.index.rules()?);
        lost.retain(|folder, _| !texts.contains_key(folder));
        for (key, text) in lost {
            let folder = key.parse::<Name>().ok();
            let is_closed = folder.as_ref().is_some_and(|it| self.scan.is_closed(it));
            let is_kept =
                kept.iter().any(|name| folder.as_ref().is_none_or(|it| name.is_at_or_within(it)));
            if is_kept
                && are_back
                && let Err(error) = self.write_rules(folder.as_ref(), &text)
            {
                self.outcome.failed.push((Path::new(&key).join(rules::FILE), error.to_string()));
            }
            texts.extend((is_kept || is_closed).then_some((key, text)));
        }
        self.index.set_rules(&texts)
    }

    fn write_rules(&mut self, name: Option<&Name>, text: &[u8]) -> io::Result<()> {
        self.rules.insert(name.map_or("", Name::as_str), text.into()).map_err(io::Error::other)?;
        let folder = self.tree.make(name)?;
        let mut file = folder.create(rules::FILE, None, false)?;
        file.write_all(text).and_then(|()| self.tree.flush(&file))?;
        self.tree.flush_folder(&folder)
    }
}

#[test]
fn deletions_add_up_until_they_are_an_hour_old() {
    let (mut unasked, start) = (Unasked::default(), Instant::now());
    assert!(!unasked.admit(51, start) && unasked.admit(30, start));
    assert!(unasked.admit(20, start + WINDOW / 2) && !unasked.admit(1, start + WINDOW / 2));
    assert!(!unasked.admit(31, start + WINDOW) && unasked.admit(30, start + WINDOW));
}
