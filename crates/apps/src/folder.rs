//! Keeps a folder in step with a repository, both ways: the [`SyncedFolder`].
//!
//! An index says which version each file had when the two last agreed. A round scans the folder,
//! commits what differs from the index as a replacement of that version alone, has edits follow
//! renames, gives each side of a conflict a name, and then writes what the repository has and the index
//! lacks.
//!
//! The index is written after what it describes is on disk. So a round that is cut short leaves only
//! files that the next one knows by their content, and a lost index deletes nothing.

pub(crate) mod apart;
mod conflicts;
mod deletions;
mod follow;
mod index;
mod marker;
mod moved;
mod pull;
mod push;
pub(crate) mod rules;
mod scan;
mod stamp;
mod watch;

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use lofleet_client::{Repository, Role, StorageError, SyncError, WriteError};
use lofleet_wire::Digest;

pub(crate) use self::conflicts::conflict_name;
use self::deletions::Unasked;
pub use self::deletions::{Answer, HeldDeletions, answer, held_deletions};
use self::index::Index;
pub(crate) use self::index::holder_of;
pub use self::index::{Problems, problems, synced_paths};
use self::marker::Marker;
use self::rules::Rules;
pub use self::rules::RulesError;
use self::scan::Scan;
pub use self::watch::Event;
use crate::disk::{Folder, Tree};
use crate::files::bounds::{self, Bounds};
use crate::files::{Listing, Name};

/// Holds the marker, and files that are being written.
pub(crate) const STATE_FOLDER: &str = ".lofleet";

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error(
        "{0} is gone or has lost its {STATE_FOLDER} folder, so nothing was changed; mount its disk, \
         name the place that it was moved to, or pass --start-over to fill it again"
    )]
    Vanished(PathBuf),
    #[error(
        "{0} is kept in step with another repository; pass --start-over to merge it with this one"
    )]
    OtherRepository(PathBuf),
    #[error("another command is keeping {0} in step")]
    Busy(PathBuf),
    #[error("{0} lies in the home folder, which holds your key; choose another")]
    InHome(PathBuf),
    #[error("{0} is the home folder of a member, which holds their key; choose another")]
    OtherHome(PathBuf),
    #[error("the format of {0} needs a newer version of Lofleet")]
    NewerFormat(PathBuf),
    #[error(transparent)]
    Rules(#[from] RulesError),
    #[error("cannot use {path}")]
    Disk { path: PathBuf, source: io::Error },
    #[error("cannot use the folder's index, {path}")]
    Index { path: PathBuf, source: rusqlite::Error },
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error(transparent)]
    Sync(#[from] SyncError),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Counts {
    pub files: u64,
    pub bytes: u64,
    pub removed: u64,
    pub renamed: u64,
}

/// What rounds did. Paths are relative to the folder.
#[derive(Debug, Default)]
pub struct Outcome {
    pub committed: Counts,
    pub written: Counts,
    /// Names, and where their other version now is.
    pub conflicts: Vec<(Name, Name)>,
    /// The names that the file system could not hold, and what their last parts are there.
    pub adapted: Vec<(Name, String)>,
    /// What is never synced, such as links, and why.
    pub skipped: Vec<(PathBuf, String)>,
    /// What should have been, and why it was not.
    pub failed: Vec<(PathBuf, String)>,
    /// Files whose content no broker can give now.
    pub waiting: u64,
    /// Deletions that wait for an answer.
    pub held: Option<HeldDeletions>,
    /// Files that changed under the round. Another one settles them.
    pub unsettled: Vec<Name>,
    /// The folder or the replica is not the one that the index describes, so it was merged as at the first time.
    pub has_started_over: bool,
}

impl Outcome {
    /// Adds what a later round did. What is left to do is the later one's to say.
    pub fn add(&mut self, later: Self) {
        let earlier = std::mem::replace(self, later);
        for (sum, more) in
            [(&mut self.committed, earlier.committed), (&mut self.written, earlier.written)]
        {
            sum.files += more.files;
            sum.bytes += more.bytes;
            sum.removed += more.removed;
            sum.renamed += more.renamed;
        }
        self.conflicts.extend(earlier.conflicts);
        self.adapted.extend(earlier.adapted);
        self.has_started_over |= earlier.has_started_over;
    }
}

/// It holds nothing open in the folder between rounds, so the disk can be unmounted.
pub struct SyncedFolder {
    repository: Repository,
    path: PathBuf,
    index: Index,
    listing: Listing,
    unasked: Unasked,
    is_undoing: bool,
}

/// One pass over the folder.
struct Round<'a> {
    repository: &'a Repository,
    path: &'a Path,
    index: &'a mut Index,
    marker: Marker,
    tree: Tree,
    rules: Rules,
    scan: Scan,
    may_write: bool,
    quiet: Option<Duration>,
    unasked: &'a mut Unasked,
    /// Whether it takes back every deletion that it finds.
    is_undoing: bool,
    /// The commits that it has made of the folder's changes.
    committed: HashSet<Digest>,
    outcome: Outcome,
}

impl SyncedFolder {
    /// The first use makes the folder. With `starts_over`, this is a first use.
    pub fn open(
        repository: &Repository,
        path: &Path,
        starts_over: bool,
    ) -> Result<Self, FolderError> {
        let (path, home) = (resolve(path)?, resolve(repository.client().home())?);
        if path.starts_with(&home) {
            return Err(FolderError::InHome(path));
        }
        let mut index = Index::open(&home, repository.id(), &path)?;
        // Once it has been synced, only a round can tell a home from files that members have put.
        let bounds = Bounds::new(&home, &Listing::default()).map_err(unusable(&home))?;
        let is_home = |top| Ok(!bounds::is_synced(&top)? && bounds.is_home(&top)?);
        if index.mark().is_none() && Folder::open(&path).and_then(is_home).unwrap_or(false) {
            return Err(FolderError::OtherHome(path));
        }
        let is_new = index.mark().is_none()
            && match Marker::open(&path, repository.id()) {
                Ok((top, mut marker)) if !starts_over => !moved::take_over_index(
                    repository,
                    &mut index,
                    &mut marker,
                    &mut Tree::new(top),
                )?,
                _ => true,
            };
        if starts_over || is_new {
            let top = Folder::open_or_make(&path).map_err(unusable(&path))?;
            index.start_over(Marker::make(&top, &path, repository.id(), starts_over)?.mark)?;
        }
        let (listing, unasked, is_undoing) = Default::default();
        Ok(Self { repository: repository.clone(), path, index, listing, unasked, is_undoing })
    }

    /// From now on its rounds delete nothing for the others, and write again whatever was deleted here.
    pub fn undo_deletions(&mut self) {
        self.is_undoing = true;
    }

    /// Whether the replica has changes that the last round did not see.
    pub async fn is_behind(&self) -> Result<bool, StorageError> {
        Ok(self.repository.main().position().await? != self.listing.position())
    }

    /// One round between the folder and the replica. It downloads content, and sends nothing. It
    /// blocks while it reads and writes files.
    pub async fn reconcile(&mut self) -> Result<Outcome, FolderError> {
        self.round(None).await
    }

    /// It leaves unsettled an edit that is younger than `quiet`.
    async fn round(&mut self, quiet: Option<Duration>) -> Result<Outcome, FolderError> {
        let outcome = self.try_round(quiet).await;
        // A folder that is not there holds no changes.
        self.index.set_failure(outcome.as_ref().err().filter(|_| self.path.exists()));
        outcome
    }

    async fn try_round(&mut self, quiet: Option<Duration>) -> Result<Outcome, FolderError> {
        let Self { repository, path, index, listing, unasked, is_undoing } = self;
        let status = repository.status().await?;
        let absent = if status.is_revoked { WriteError::Revoked } else { WriteError::NotArrived };
        let may_write = status.role.ok_or(absent)? >= Role::Writer;
        let (top, mut marker) = Marker::open(path, repository.id())?;
        let (mut tree, mut outcome) = (Tree::new(top), Outcome::default());
        let is_known = index.mark().is_some_and(|known| marker.mark.follows(&known))
            || moved::take_over_index(repository, index, &mut marker, &mut tree)?;
        if is_known && !index.follow_rebuild(repository).await? {
            let why = "the home was rebuilt after damage, so this waits for a sync with a broker";
            outcome.failed.push((".".into(), why.into()));
            return listing.refresh(repository).await.map(|_| outcome).map_err(Into::into);
        }
        if !is_known || !index.fits(repository).await? {
            index.start_over(marker.mark)?;
            outcome.has_started_over = true;
        }
        listing.refresh(repository).await?;
        let (rules, scan, committed) = Default::default();
        let mut round = Round {
            repository,
            path,
            index,
            marker,
            tree,
            rules,
            scan,
            may_write,
            quiet,
            unasked,
            is_undoing: *is_undoing,
            committed,
            outcome,
        };
        round.scan(listing)?;
        round.marker.check(&round.tree.top)?;
        round.push(listing).await?;
        let uncommitted = round.outcome.failed.len();
        listing.refresh(repository).await?;
        if may_write {
            round.follow_renames(listing).await?;
            listing.refresh(repository).await?;
            round.resolve_conflicts(listing).await?;
            listing.refresh(repository).await?;
        }
        round.index.set_anchor(listing.latest())?;
        round.pull(listing).await?;
        round.index.set_unwritten(&reasons(&round.outcome.failed[uncommitted..]))?;
        Ok(Outcome { adapted: round.tree.adapted, ..round.outcome })
    }
}

impl Round<'_> {
    /// Says whether a commit of another member's content was made.
    fn note_commit<T>(
        &mut self,
        name: &Name,
        made: Result<T, WriteError>,
    ) -> Result<bool, FolderError> {
        match made {
            Ok(_) => return Ok(true),
            Err(WriteError::MissingBlock(_)) if self.scan.without_room.contains(name) => {}
            Err(WriteError::MissingBlock(_)) => self.outcome.waiting += 1,
            Err(error @ WriteError::TooLarge(_)) => self.fail(name, crate::describe(&error)),
            Err(error) => return Err(error.into()),
        }
        Ok(false)
    }

    fn fail(&mut self, name: &Name, why: impl ToString) {
        self.outcome.failed.push((name.as_str().into(), why.to_string()));
    }

    fn save_index(&mut self) -> Result<(), FolderError> {
        if self.index.has_changes() {
            self.marker.advance()?;
            self.index.save(self.marker.mark)?;
        }
        Ok(())
    }
}

fn reasons(failed: &[(PathBuf, String)]) -> index::Reasons {
    failed.iter().map(|(path, why)| (path.display().to_string(), why.clone())).collect()
}

/// One path for a folder, however it was named and whether or not it is there.
pub fn resolve(path: &Path) -> Result<PathBuf, FolderError> {
    let absolute = std::path::absolute(path).map_err(unusable(path))?;
    let resolved = absolute.ancestors().find_map(|above| {
        let rest = absolute.strip_prefix(above).ok()?.components();
        Some(rest.fold(above.canonicalize().ok()?, |path, part| path.join(part)))
    });
    Ok(resolved.unwrap_or(absolute))
}

fn unusable(path: &Path) -> impl Fn(io::Error) -> FolderError {
    move |source| FolderError::Disk { path: path.into(), source }
}
