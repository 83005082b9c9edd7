//! Deletes what has expired, what a compaction dropped a while ago, and what was never committed.

use std::collections::HashSet;
use std::time::Duration;

use lofleet_repo::{Attachment, Commit, unix_millis};
use lofleet_wire::{Digest, Event, Timestamp};

use super::blocks::{self, Walk};
use super::{Db, Replica, Stored, Tx, W};
use crate::platform;

/// The owner who compacted may turn out to have been removed, and the old history then counts again.
const KEEP_DROPPED_FOR: Duration = Duration::from_secs(30 * 24 * 60 * 60);
/// Until then, an interrupted write can take up the blocks that it left.
const KEEP_UNCOMMITTED_FOR: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// A commit goes only once the compaction that took it in is on a broker.
const DROPPED: &str = "SELECT repo FROM (SELECT repo FROM commits WHERE dropped <= ?1
        UNION SELECT repo FROM changes INDEXED BY loose_changes WHERE commit_row ISNULL AND dropped <= ?1) AS due
    WHERE NOT EXISTS (SELECT 1 FROM intents WHERE repo = due.repo)
    AND NOT EXISTS (SELECT 1 FROM events WHERE repo = due.repo AND NOT is_shared AND state = 0)";

/// Takes the write lock only if there is something to delete.
pub(crate) async fn run(replica: &Replica) -> Stored<()> {
    let now = platform::now();
    let sql = format!(
        "SELECT EXISTS ({DROPPED}) OR EXISTS (SELECT 1 FROM blocks WHERE expiry <= ?2)
        OR EXISTS (SELECT 1 FROM changes WHERE expiry <= ?2)
        OR EXISTS (SELECT 1 FROM blocks) AND NOT EXISTS (SELECT 1 FROM sweep WHERE time > ?3)"
    );
    let ago = |span| unix_millis(now - span) as i64;
    let values = (ago(KEEP_DROPPED_FOR), Timestamp::at(now).0, ago(KEEP_UNCOMMITTED_FOR));
    if replica.read(move |db| db.value(&sql, values)).await? == Some(true) {
        replica.write(purge).await?;
        replica.shrink().await?;
    }
    Ok(())
}

fn purge(tx: &mut Tx) -> Stored<()> {
    let (db, now) = (tx.db, Timestamp::at(tx.now).0);
    db.run("DELETE FROM blocks WHERE expiry <= ?", [now])?;
    db.run("DELETE FROM changes WHERE expiry <= ?", [now])?;
    let before = unix_millis(tx.now - KEEP_DROPPED_FOR) as i64;
    for repo in db.column::<i64>(DROPPED, [before])? {
        let mut unused = HashSet::new();
        needed_blocks(db, repo, |id| _ = unused.insert(id))?;
        db.run("DELETE FROM commits WHERE repo = ? AND dropped <= ?", [repo, before])?;
        db.run("DELETE FROM changes WHERE repo = ? AND dropped <= ?", [repo, before])?;
        let sql = "DELETE FROM events WHERE repo = ? AND state = 1
            AND NOT EXISTS (SELECT 1 FROM commits WHERE event = events.row)";
        db.run(sql, [repo])?;
        delete_unless_needed(db, repo, unused)?;
    }
    sweep(tx)
}

/// Looks only at the blocks that were here at the last sweep, so none of a write that is under way.
fn sweep(Tx { db, now, .. }: &Tx) -> Stored<()> {
    let (time, last_block) =
        db.first::<(i64, i64)>("SELECT time, last_block FROM sweep", [])?.unwrap_or_default();
    if time > unix_millis(*now - KEEP_UNCOMMITTED_FOR) as i64 {
        return Ok(());
    }
    // An upgrade reads blocks that nothing here refers to.
    for repo in db.column("SELECT row FROM repos WHERE ? > 0 AND upgrade ISNULL", [last_block])? {
        let old =
            db.decoded("SELECT id FROM blocks WHERE repo = ? AND rowid <= ?", [repo, last_block])?;
        delete_unless_needed(db, repo, old.into_iter().collect())?;
    }
    let sql = "INSERT OR REPLACE INTO sweep SELECT 1, ?, coalesce(max(rowid), 0) FROM blocks";
    db.run(sql, [unix_millis(*now) as i64]).map(drop)
}

fn delete_unless_needed(db: &Db, repo: i64, mut unused: HashSet<Digest>) -> Stored<()> {
    needed_blocks(db, repo, |id| _ = unused.remove(&id))?;
    unused.iter().try_for_each(|id| blocks::delete(db, repo, id))
}

fn needed_blocks(db: &Db, repo: i64, mut take: impl FnMut(Digest)) -> Stored<()> {
    let mut roots = HashSet::new();
    db.scan(
        "SELECT bytes FROM events WHERE repo = ? AND state > 0",
        [repo],
        |(W(event),): (W<Event>,)| {
            roots.extend(event.needs().iter().map(|need| need.id));
            true
        },
    )?;
    let sql = "SELECT unsent FROM commits WHERE repo = ?1 AND unsent NOTNULL
        UNION ALL SELECT unsent FROM parked WHERE repo = ?1";
    for commit in db.decoded::<Commit>(sql, [repo])? {
        roots.extend(commit.needs().map(|need| need.id));
    }
    for files in
        db.decoded::<Vec<Attachment>>("SELECT attachments FROM changes WHERE repo = ?", [repo])?
    {
        roots.extend(files.iter().map(|file| file.root.id));
    }
    for root in roots {
        Walk::new([root]).run(db, repo)?.present.into_iter().for_each(&mut take);
    }
    Ok(())
}
