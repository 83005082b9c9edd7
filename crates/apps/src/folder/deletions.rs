//! Holds back a deletion of many files until this device's user gives an [`Answer`].
//!
//! A held file keeps its record in the index, so each round finds it deleted again, and none writes it.

use std::collections::VecDeque;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use lofleet_client::Repository;

use super::index::Description;
use super::{FolderError, Round};
use crate::files::Name;

/// The most files that go for everyone without a question...
const MAX_UNASKED: usize = 50;
/// ...in the rounds that one command runs within this time.
const WINDOW: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Delete the files for everyone.
    Confirm = 1,
    /// Write them into the folder again.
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
    /// Gives those of the deleted files that go for everyone now. While some are held, further ones
    /// join them.
    pub(super) fn screen(&mut self, deleted: Vec<Name>) -> Result<Vec<Name>, FolderError> {
        let (held, mut going, mut unanswered) = (self.index.held()?, Vec::new(), Vec::new());
        for name in deleted {
            match held.get(&name).copied().flatten() {
                Some(Answer::Confirm) => going.push(name),
                Some(Answer::Undo) => {
                    self.index.set(&name, None);
                    self.has_undone = true;
                }
                None => unanswered.push(name),
            }
        }
        let was_held = unanswered.iter().any(|name| held.contains_key(name));
        if unanswered.is_empty() && !held.is_empty() {
            *self.unasked = Unasked::default();
        }
        if !was_held && self.unasked.admit(unanswered.len(), Instant::now()) {
            going.append(&mut unanswered);
        }
        self.outcome.held = HeldDeletions::new(self.repository, self.path, unanswered.len() as u64);
        self.scan.held.extend(unanswered);
        Ok(going)
    }
}

#[test]
fn deletions_add_up_until_they_are_an_hour_old() {
    let (mut unasked, start) = (Unasked::default(), Instant::now());
    assert!(!unasked.admit(51, start) && unasked.admit(30, start));
    assert!(unasked.admit(20, start + WINDOW / 2) && !unasked.admit(1, start + WINDOW / 2));
    assert!(!unasked.admit(31, start + WINDOW) && unasked.admit(30, start + WINDOW));
}
