//! What the last round left undone, which the index keeps for `status`: the [`Problems`].

use std::collections::BTreeMap;
use std::path::Path;

use lofleet_client::Repository;
use rusqlite::Connection;

use super::{Description, Index};
use crate::folder::FolderError;

/// The name under which the failure of a whole round is kept. No file has it.
const ROUND: &str = ".";
const UNRECORDED: &str = "its last round failed, as when the home folder's disk is full; \
    run `lofleet folder` on it for the cause";

/// Names, and why.
pub(in crate::folder) type Reasons = BTreeMap<String, String>;

/// Of a repository's synced folders, each as a name and why.
#[derive(Default)]
pub struct Problems {
    /// Where changes may be that were not committed. A whole folder is named by its path.
    pub uncommitted: Vec<(String, String)>,
    /// What the repository has, and a folder did not get.
    pub unwritten: Vec<(String, String)>,
}

/// As of each folder's last round.
pub fn problems(repository: &Repository) -> Problems {
    let mut all = Problems::default();
    for Description { db, db_path, path, .. } in Description::all(repository) {
        // An index of format 1 has no such lists.
        let [mut uncommitted, unwritten] =
            ["uncommitted", "unwritten"].map(|table| read(&db, table).unwrap_or_default());
        let failure = uncommitted.remove(ROUND).or(has_failed(&db_path).then(|| UNRECORDED.into()));
        all.uncommitted.extend(failure.map(|why| (path.display().to_string(), why)));
        all.uncommitted.extend(uncommitted);
        all.unwritten.extend(unwritten);
    }
    all
}

fn has_failed(db_path: &Path) -> bool {
    db_path.with_extension("lock").metadata().is_ok_and(|it| it.len() > 0)
}

/// The length of the lock file says so, since setting it needs no room on the disk.
pub(super) fn set_failed(lock: &std::fs::File, has_failed: bool) {
    if lock.metadata().is_ok_and(|it| it.len() != u64::from(has_failed))
        && let Err(error) = lock.set_len(has_failed.into())
    {
        tracing::warn!("cannot note how the folder's round went: {error}");
    }
}

impl Index {
    pub(in crate::folder) fn set_uncommitted(&self, all: &Reasons) -> Result<(), FolderError> {
        write(&self.db, "uncommitted", all).map_err(self.failed())
    }

    pub(in crate::folder) fn set_unwritten(&self, all: &Reasons) -> Result<(), FolderError> {
        write(&self.db, "unwritten", all).map_err(self.failed())
    }

    /// Notes why a round failed, or that it did not.
    pub(in crate::folder) fn set_failure(&self, error: Option<&FolderError>) {
        set_failed(&self.lock, error.is_some());
        if let (Some(error), Ok(mut all)) = (error, read(&self.db, "uncommitted")) {
            all.insert(ROUND.into(), crate::describe(error));
            // Without its cause, the failure still shows.
            let _ = self.set_uncommitted(&all);
        }
    }
}

fn read(db: &Connection, table: &str) -> rusqlite::Result<Reasons> {
    let mut select = db.prepare(&format!("SELECT name, why FROM {table}"))?;
    select.query_map([], |row| row.try_into())?.collect()
}

fn write(db: &Connection, table: &str, all: &Reasons) -> rusqlite::Result<()> {
    if read(db, table)? == *all {
        return Ok(());
    }
    let tx = db.unchecked_transaction()?;
    tx.execute(&format!("DELETE FROM {table}"), [])?;
    for row in all {
        tx.prepare_cached(&format!("INSERT INTO {table} VALUES (?, ?)"))?.execute(row)?;
    }
    tx.commit()
}
