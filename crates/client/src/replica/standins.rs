//! Stand-ins: the changes that a replica showed before it was rebuilt.
//!
//! They are shown in place of their commits until all of those have come again, which for a repository that no
//! broker has is never.

use lofleet_repo::MAIN_BRANCH;
use lofleet_wire::Mark;
use rusqlite::params;

use super::{Db, Stored, blob};

/// What a rebuild can go by.
#[derive(Clone, Copy)]
pub(crate) struct Intact {
    pub(crate) views: bool,
    /// Whether every unsent commit is still there.
    pub(crate) queue: bool,
}

/// An unsent change has none, since it is queued again or else would stay on this device for ever.
const DETACH: &str = "UPDATE changes SET source = iif(source = 0, 6, 7), commit_row = NULL
    WHERE source IN (0, 2) AND commit_row NOT IN (SELECT row FROM commits WHERE unsent NOTNULL)
    AND (?2 OR NOT is_own OR commit_row IN (SELECT row FROM commits))
    AND (row IN (SELECT change FROM views)
        OR NOT ?1 AND commit_row IN (SELECT row FROM commits WHERE counts AND dropped ISNULL))";
const DELETE_OTHERS: &str = "DELETE FROM changes WHERE commit_row NOTNULL;
    DELETE FROM views WHERE change NOT IN (SELECT row FROM changes);";
const REFILL_VIEWS: &str = "DELETE FROM views;
    INSERT INTO views SELECT branches.row,
        row_number() OVER (PARTITION BY branches.row ORDER BY source != 7, changes.row), changes.row
        FROM changes JOIN branches ON branches.repo = changes.repo AND branches.id = changes.branch
        WHERE source != 5 AND dropped ISNULL;
    UPDATE branches SET start = 0, end = (SELECT count(*) FROM views WHERE branch = branches.row);";

/// Makes them of all that is shown, and deletes the other changes that commits hold.
pub(crate) fn make(db: &Db, intact: Intact) -> Stored<()> {
    db.run(DETACH, [intact.views, intact.queue])?;
    db.script(DELETE_OTHERS)?;
    if !intact.views {
        let sql = "INSERT OR IGNORE INTO branches (repo, id, name)
            SELECT DISTINCT repo, branch, 'main' FROM changes WHERE branch = ?";
        db.run(sql, [blob(&MAIN_BRANCH)])?;
        db.script(REFILL_VIEWS)?;
    }
    Ok(())
}

pub(crate) fn has(db: &Db, repo: i64, mark: &Mark) -> Stored<bool> {
    let sql = "SELECT 1 FROM changes WHERE repo = ? AND mark = ? AND source >= 6";
    Ok(db.value::<i64>(sql, params![repo, mark])?.is_some())
}

/// How many have not come again.
pub(crate) fn count_alone(db: &Db, repo: i64) -> Stored<i64> {
    let sql = "SELECT count(*) FROM changes WHERE repo = ?1 AND source >= 6
        AND row IN (SELECT change FROM views)
        AND mark NOT IN (SELECT mark FROM changes WHERE repo = ?1 AND source < 6)";
    Ok(db.value(sql, [repo])?.unwrap_or(0))
}

pub(crate) fn delete(db: &Db, repo: i64) -> Stored<()> {
    db.run("DELETE FROM changes WHERE repo = ? AND source >= 6", [repo]).map(drop)
}
