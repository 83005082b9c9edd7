//! Deletes what has expired, what a compaction dropped a while ago, and what was never committed.

use std::collections::HashSet;
use std::time::Duration;

use lofleet_repo::unix_millis;
use lofleet_wire::{Digest, Event, Timestamp};

use super::blocks::{self, Walk};
use super::{Db, Replica, Stored, Tx, W};

/// An owner who was offline may revoke whoever compacted, and the old history then counts again.
const KEEP_DROPPED_FOR: Duration = Duration::from_secs(30 * 24 * 60 * 60);
/// Until then, an interrupted write can take up the blocks that it left.
const KEEP_UNCOMMITTED_FOR: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// Takes the write lock only if there is something to delete.
pub(crate) async fn run(replica: &Replica) -> Stored<()> {
    let now = std::time::SystemTime::now();
    let sql = "SELECT EXISTS (SELECT 1 FROM blocks WHERE expiry <= ?1)
                   OR EXISTS (SELECT 1 FROM changes WHERE expiry <= ?1)
                   OR EXISTS (SELECT 1 FROM segments WHERE dropped <= ?2)
                   OR EXISTS (SELECT 1 FROM blocks) AND NOT EXISTS (SELECT 1 FROM sweep WHERE time > ?3)";
    let ago = |span| unix_millis(now - span) as i64;
    let values = (Timestamp::at(now).0, ago(KEEP_DROPPED_FOR), ago(KEEP_UNCOMMITTED_FOR));
    if replica.read(move |db| db.value(sql, values)).await? == Some(true) {
        replica.write(purge).await?;
        replica.shrink().await?;
    }
    Ok(())
}

fn purge(tx: &mut Tx) -> Stored<()> {
    let (db, now) = (tx.db, Timestamp::at(tx.now).0);
    db.run("DELETE FROM blocks WHERE expiry <= ?", [now])?;
    db.run("DELETE FROM changes WHERE expiry <= ?", [now])?;
    // A view that still ends with a dropped segment is waiting for its replacement.
    let sql = "SELECT repo, row FROM segments WHERE dropped <= ? AND NOT EXISTS (
                   SELECT 1 FROM branches WHERE repo = segments.repo AND name NOTNULL AND is_stale)";
    let before = unix_millis(tx.now - KEEP_DROPPED_FOR) as i64;
    let due: Vec<(i64, i64)> = db.all(&format!("{sql} ORDER BY repo"), [before])?;
    for group in due.chunk_by(|a, b| a.0 == b.0) {
        let (repo, mut unused) = (group[0].0, HashSet::new());
        for &(_, segment) in group {
            needed_blocks(db, repo, segment, |id| _ = unused.insert(id))?;
            delete_commits(db, segment)?;
        }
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
    for repo in db.column("SELECT row FROM repos WHERE ? > 0", [last_block])? {
        let old =
            db.decoded("SELECT id FROM blocks WHERE repo = ? AND rowid <= ?", [repo, last_block])?;
        delete_unless_needed(db, repo, old.into_iter().collect())?;
    }
    let sql = "INSERT OR REPLACE INTO sweep SELECT 1, ?, coalesce(max(rowid), 0) FROM blocks";
    db.run(sql, [unix_millis(*now) as i64]).map(drop)
}

fn delete_unless_needed(db: &Db, repo: i64, mut unused: HashSet<Digest>) -> Stored<()> {
    for segment in db.column("SELECT row FROM segments WHERE repo = ?", [repo])? {
        needed_blocks(db, repo, segment, |id| _ = unused.remove(&id))?;
    }
    unused.iter().try_for_each(|id| blocks::delete(db, repo, id))
}

fn needed_blocks(db: &Db, repo: i64, segment: i64, mut take: impl FnMut(Digest)) -> Stored<()> {
    let mut needs = Vec::new();
    db.scan(
        "SELECT event FROM commits WHERE segment = ?1 UNION ALL SELECT event FROM waiting WHERE segment = ?1",
        [segment],
        |(W(event),): (W<Event>,)| {
            needs.extend((!event.needs().is_empty()).then(|| event.needs().to_vec()));
            true
        },
    )?;
    for needs in needs {
        let walk = Walk::new(needs.iter().map(|need| need.id)).run(db, repo)?;
        walk.present.into_iter().for_each(&mut take);
    }
    Ok(())
}

fn delete_commits(db: &Db, segment: i64) -> Stored<()> {
    let sql = "DELETE FROM outbox WHERE commit_row IN (SELECT row FROM commits WHERE segment = ?)";
    db.run(sql, [segment])?;
    for table in ["commits", "heads", "waiting", "changes", "covers"] {
        db.run(&format!("DELETE FROM {table} WHERE segment = ?"), [segment])?;
    }
    db.run("UPDATE logs SET cursor = NULL WHERE segment = ?", [segment])?;
    db.run("UPDATE segments SET dropped = NULL WHERE row = ?", [segment]).map(drop)
}
