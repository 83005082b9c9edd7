//! Files that stay on this device while their commits go: why, as a [`Hold`], and giving them up.

use std::collections::{HashMap, HashSet};
use std::fmt;

use lofleet_repo::Attachment;
use lofleet_wire::Digest;

use crate::replica::blocks::Walk;
use crate::replica::{Db, Stored, W, held, purge};
use crate::{Repository, StorageError};

/// Why a file of this device is on no broker, though its commit is. Its `Display` says what to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Hold {
    /// Each sync looks for room again.
    NoRoom,
    /// It is sent once the same content has been added again.
    Damaged,
    Expired,
    /// See [`Repository::shelve_files`].
    Shelved,
    /// See [`Repository::cancel_files`].
    Cancelled,
}

impl Hold {
    /// Whether the file is still to be sent.
    pub fn is_owed(self) -> bool {
        self < Self::Expired
    }
}

impl Repository {
    /// By [`crate::FileRef::id`]. None of them holds up a commit or another file.
    pub async fn held_files(&self) -> Result<HashMap<Digest, Hold>, StorageError> {
        let repo = self.stored.row;
        Ok(self.replica().read(move |db| held::all(db, repo)).await?.into_iter().collect())
    }

    /// The ids of those, less the cancelled ones, and of the files of commits that are queued.
    pub async fn unsent_files(&self) -> Result<HashSet<Digest>, StorageError> {
        let repo = self.stored.row;
        self.replica().read(move |db| unsent(db, repo)).await
    }

    /// The ids of anyone's files that one of the brokers lacked at the last sync. A member who has one
    /// sends it when they sync.
    pub async fn absent_files(&self) -> Result<HashSet<Digest>, StorageError> {
        let repo = self.stored.row;
        self.replica().read(move |db| held::absent(db, repo)).await
    }

    /// Stops trying to send these held or queued files, until a later commit refers to them. They stay
    /// readable here, and their commits still go.
    pub async fn shelve_files(&self, files: Vec<Digest>) -> Result<(), StorageError> {
        let repo = self.stored.row;
        self.replica().write(move |tx| give_up(tx.db, repo, files, Hold::Shelved).map(drop)).await
    }

    /// The same, and deletes their content from this device and what brokers have had of it. A file
    /// that a broker has taken is left alone.
    pub async fn cancel_files(&self, files: Vec<Digest>) -> Result<(), StorageError> {
        let repo = self.stored.row;
        let blocks = self.replica().write(move |tx| {
            let mut blocks = HashSet::new();
            for root in give_up(tx.db, repo, files, Hold::Cancelled)? {
                blocks.extend(Walk::new([root]).run(tx.db, repo)?.present);
            }
            let blocks = purge::unneeded(tx.db, repo, blocks)?;
            blocks.iter().try_for_each(|id| held::add_stray(tx.db, repo, id))?;
            Ok::<_, StorageError>(blocks)
        });
        purge::discard(self.replica(), repo, blocks.await?).await
    }
}

fn unsent(db: &Db, repo: i64) -> Stored<HashSet<Digest>> {
    let sql = "SELECT attachments, unsent NOTNULL AND commits.dropped ISNULL FROM changes
        LEFT JOIN commits ON commits.row = commit_row WHERE changes.repo = ? AND attachments != x'00'";
    let (mut queued, mut sent) = (HashSet::new(), HashSet::new());
    db.scan(sql, [repo], |(W(files), is_queued): (W<Vec<Attachment>>, bool)| {
        if is_queued { &mut queued } else { &mut sent }.extend(files.iter().map(|it| it.root.id));
        true
    })?;
    let mut unsent = &queued - &sent;
    for (id, hold) in held::all(db, repo)? {
        _ = if hold == Hold::Cancelled { unsent.remove(&id) } else { unsent.insert(id) };
    }
    Ok(unsent)
}

/// Gives those of `files` that are on no broker.
fn give_up(db: &Db, repo: i64, mut files: Vec<Digest>, hold: Hold) -> Stored<Vec<Digest>> {
    let unsent = unsent(db, repo)?;
    files.retain(|id| unsent.contains(id));
    files.iter().try_for_each(|id| held::set(db, repo, id, hold, None))?;
    // The next exchange finds out whether room is still short.
    db.run("UPDATE hosts SET problem = NULL WHERE repo = ?", [repo])?;
    Ok(files)
}

impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoRoom => {
                "it does not fit in your quota or on the broker's disk, and waits until an admin gives \
                 more room or an owner's `lofleet repo compact` frees some"
            }
            Self::Damaged => "its content is damaged on this device; put it again",
            Self::Expired => "it expired before it reached a broker; put it again",
            Self::Shelved => "it was replaced or removed before it reached a broker",
            Self::Cancelled => "it was cancelled",
        })
    }
}
