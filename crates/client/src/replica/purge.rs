//! Deletes what has expired, what a compaction dropped a while ago, and what was never committed.
//!
//! What is deleted is overwritten, by way of the log. So blocks go a few at a time, and deleting needs
//! next to no room. By the device's clock alone, only what a broker can give again is deleted.

use std::collections::HashSet;
use std::time::{Duration, SystemTime};

use lofleet_repo::{Attachment, Commit, unix_millis};
use lofleet_wire::{Digest, Event, Timestamp};
use rusqlite::params;

use super::blocks::{self, Walk};
use super::{Db, Replica, Stored, Tx, W, blob, brokers, held, outbox};
use crate::{Hold, StorageError, platform};

/// The owner who compacted may turn out to have been removed, and the old history then counts again.
const KEEP_DROPPED_FOR: Duration = Duration::from_secs(30 * 24 * 60 * 60);
/// Until then, an interrupted write can take up the blocks that it left.
const KEEP_UNCOMMITTED_FOR: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const KEEP_WHILE_SHORT_OF_ROOM: Duration = Duration::from_secs(60);
/// So long, a file that expired unsent is still reported.
const REPORT_EXPIRED_FOR: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// One transaction deletes blocks up to this size, or one block.
const STEP_BYTES: i64 = 1024 * 1024;

/// A commit goes only once the compaction that took it in is on a broker.
const HAS_DROPPED: &str = "SELECT (EXISTS (SELECT 1 FROM commits INDEXED BY dropped_commits WHERE repo = ?1 AND dropped <= ?2)
        OR EXISTS (SELECT 1 FROM changes INDEXED BY loose_changes WHERE repo = ?1 AND commit_row ISNULL AND dropped <= ?2))
    AND NOT EXISTS (SELECT 1 FROM intents WHERE repo = ?1)
    AND NOT EXISTS (SELECT 1 FROM events INDEXED BY unshared_events WHERE repo = ?1 AND NOT is_shared AND state = 0)";
const HAS_EXPIRED: &str = "SELECT EXISTS (SELECT 1 FROM changes INDEXED BY expiring_changes WHERE repo = ?1 AND expiry <= ?2)
    OR EXISTS (SELECT 1 FROM held WHERE repo = ?1 AND reason = 2 AND expiry <= ?3)";

/// What is due in one repository.
struct Due {
    repo: i64,
    agreed: SystemTime,
    has_dropped: bool,
    has_expired: bool,
    expired_blocks: Vec<Digest>,
    /// What expires by then is among those.
    blocks_until: Timestamp,
}

/// Takes the write lock only if there is something to delete. A failure holds up nothing else.
pub(crate) async fn run(replica: &Replica) {
    if let Err(error) = purge(replica).await {
        tracing::warn!(error = &error as &dyn std::error::Error, "cannot delete expired data");
    }
}

async fn purge(replica: &Replica) -> Stored<()> {
    let now = replica.clock().now().min(platform::now());
    let (all, is_sweep_due) =
        replica.read(move |db| Ok((due(db, now)?, is_sweep_due(db)?))).await?;
    for mut due in all {
        let (repo, expired) = (due.repo, std::mem::take(&mut due.expired_blocks));
        let has_blocks = !expired.is_empty();
        delete(replica, repo, expired).await?;
        let unused = replica.write(move |tx| delete_rows(tx.db, &due, has_blocks)).await?;
        discard(replica, repo, unused).await?;
        replica.shrink().await?;
    }
    if is_sweep_due {
        for (repo, old) in replica.write(sweep).await? {
            discard(replica, repo, old).await?;
        }
    }
    Ok(())
}

fn due(db: &Db, now: SystemTime) -> Stored<Vec<Due>> {
    let mut all = Vec::new();
    for repo in db.column("SELECT row FROM repos", [])? {
        let agreed = brokers::agreed_time(db, repo)?;
        let is_all_sent = outbox::queued(db, repo)? == 0
            && held::all(db, repo)?.iter().all(|it| it.1 == Hold::Cancelled);
        let blocks_until = Timestamp::at(if is_all_sent { now } else { agreed });
        let sql = "SELECT id FROM blocks INDEXED BY expiring_blocks WHERE repo = ? AND expiry <= ?";
        let expired_blocks = db.decoded(sql, params![repo, blocks_until.0])?;
        let has_dropped =
            db.value(HAS_DROPPED, [repo, unix_millis(agreed - KEEP_DROPPED_FOR) as i64])?;
        let [passed, reported] =
            [agreed, agreed - REPORT_EXPIRED_FOR].map(|it| Timestamp::at(it).0);
        let has_expired = db.value(HAS_EXPIRED, params![repo, passed, reported])?;
        let (has_dropped, has_expired) = (has_dropped == Some(true), has_expired == Some(true));
        if has_dropped || has_expired || !expired_blocks.is_empty() {
            all.push(Due { repo, agreed, has_dropped, has_expired, expired_blocks, blocks_until });
        }
    }
    Ok(all)
}

/// Gives the blocks that may have lost their use.
fn delete_rows(db: &Db, due: &Due, has_deleted_blocks: bool) -> Stored<Vec<Digest>> {
    let (repo, agreed, mut unused) = (due.repo, Timestamp::at(due.agreed), HashSet::new());
    if has_deleted_blocks && due.blocks_until > agreed {
        // Should the clock be wrong, the next download brings them back.
        let mut rows = Vec::new();
        db.scan(
            "SELECT row, bytes FROM events WHERE repo = ? AND state > 0 AND is_whole",
            [repo],
            |(row, W(event)): (i64, W<Event>)| {
                let is_in_doubt = |expiry| agreed < expiry && expiry <= due.blocks_until;
                rows.extend(
                    event
                        .needs()
                        .iter()
                        .any(|it| it.expiry.is_some_and(is_in_doubt))
                        .then_some(row),
                );
                true
            },
        )?;
        for row in rows {
            db.run("UPDATE events SET is_whole = 0 WHERE row = ?", [row])?;
        }
    }
    if due.has_expired {
        db.run("DELETE FROM changes WHERE repo = ? AND expiry <= ?", params![repo, agreed.0])?;
        let reported = Timestamp::at(due.agreed - REPORT_EXPIRED_FOR).0;
        db.run(
            "DELETE FROM held WHERE repo = ? AND reason = 2 AND expiry <= ?",
            params![repo, reported],
        )?;
    }
    let before = unix_millis(due.agreed - KEEP_DROPPED_FOR) as i64;
    if due.has_dropped && db.value(HAS_DROPPED, [repo, before])? == Some(true) {
        needed_blocks(db, repo, |id| _ = unused.insert(id))?;
        db.run("DELETE FROM commits WHERE repo = ? AND dropped <= ?", [repo, before])?;
        db.run("DELETE FROM changes WHERE repo = ? AND dropped <= ?", [repo, before])?;
        let sql = "DELETE FROM events WHERE repo = ? AND state = 1
            AND NOT EXISTS (SELECT 1 FROM commits WHERE event = events.row)";
        db.run(sql, [repo])?;
        let roots = roots(db, repo)?;
        for (id, _) in held::all(db, repo)?.iter().filter(|it| !roots.contains(&it.0)) {
            held::remove(db, repo, id)?;
        }
    }
    Ok(unused.into_iter().collect())
}

/// Also if the last one seems to lie ahead, since the clock was wrong then or is now.
fn is_sweep_due(db: &Db) -> Stored<bool> {
    let sql = "SELECT EXISTS (SELECT 1 FROM blocks) AND NOT EXISTS (SELECT 1 FROM sweep WHERE abs(time - ?) < ?)";
    let is_short = db.room_bytes()? < 4 * blocks::RESERVE_BYTES;
    let interval = if is_short { KEEP_WHILE_SHORT_OF_ROOM } else { KEEP_UNCOMMITTED_FOR };
    let values = [unix_millis(platform::now()) as i64, interval.as_millis() as i64];
    Ok(db.value(sql, values)? == Some(true))
}

/// Gives the blocks that were here at the last sweep, so none of a write that is under way.
fn sweep(Tx { db, .. }: &mut Tx) -> Stored<Vec<(i64, Vec<Digest>)>> {
    let mut all = Vec::new();
    if !is_sweep_due(db)? {
        return Ok(all);
    }
    let last_block = db.value::<i64>("SELECT last_block FROM sweep", [])?.unwrap_or(0);
    for repo in db.column("SELECT row FROM repos WHERE ? > 0", [last_block])? {
        let sql = "SELECT id FROM blocks WHERE repo = ? AND rowid <= ?";
        all.push((repo, db.decoded(sql, [repo, last_block])?));
    }
    let sql = "INSERT OR REPLACE INTO sweep SELECT 1, ?, coalesce(max(rowid), 0) FROM blocks";
    db.run(sql, [unix_millis(platform::now()) as i64]).map(|_| all)
}

/// Deletes those of `blocks` that nothing needs, and gives their room back to the disk.
pub(crate) async fn discard(replica: &Replica, repo: i64, mut blocks: Vec<Digest>) -> Stored<()> {
    let (mut checked, mut has_deleted) = (None, false);
    while !blocks.is_empty() {
        replica.checkpoint().await?;
        // Whatever comes to need a block between two steps adds an event or a change.
        let step = replica.write(move |tx| {
            let sql = "SELECT sum(seq) FROM sqlite_sequence WHERE name IN ('events', 'changes')";
            let state = Some(tx.db.value::<i64>(sql, [])?);
            if state != checked {
                blocks = unneeded(tx.db, repo, blocks.into_iter().collect())?;
            }
            let is_any = !blocks.is_empty();
            delete_some(tx.db, repo, &mut blocks)?;
            Ok::<_, StorageError>((blocks, state, has_deleted || is_any))
        });
        (blocks, checked, has_deleted) = step.await?;
    }
    if has_deleted { replica.shrink().await } else { Ok(()) }
}

async fn delete(replica: &Replica, repo: i64, mut blocks: Vec<Digest>) -> Stored<()> {
    while !blocks.is_empty() {
        replica.checkpoint().await?;
        blocks =
            replica.write(move |tx| delete_some(tx.db, repo, &mut blocks).map(|()| blocks)).await?;
    }
    Ok(())
}

fn delete_some(db: &Db, repo: i64, blocks: &mut Vec<Digest>) -> Stored<()> {
    let (mut bytes, sql) = (0, "SELECT length(bytes) FROM blocks WHERE repo = ? AND id = ?");
    let page = db.value::<i64>("PRAGMA page_size", [])?.unwrap_or(0);
    while bytes < STEP_BYTES
        && let Some(id) = blocks.pop()
    {
        bytes += db.value::<i64>(sql, params![repo, blob(&id)])?.map_or(0, |size| size + page);
        blocks::delete(db, repo, &id)?;
    }
    Ok(())
}

pub(crate) fn unneeded(db: &Db, repo: i64, mut blocks: HashSet<Digest>) -> Stored<Vec<Digest>> {
    // An upgrade reads blocks that nothing here refers to.
    if db.value("SELECT upgrade ISNULL FROM repos WHERE row = ?", [repo])? != Some(true) {
        return Ok(Vec::new());
    }
    needed_blocks(db, repo, |id| _ = blocks.remove(&id))?;
    let mut blocks = Vec::from_iter(blocks);
    blocks.sort_unstable();
    Ok(blocks)
}

fn needed_blocks(db: &Db, repo: i64, mut take: impl FnMut(Digest)) -> Stored<()> {
    let mut roots = roots(db, repo)?;
    for (id, _) in held::all(db, repo)?.iter().filter(|it| it.1 == Hold::Cancelled) {
        roots.remove(id);
    }
    for root in roots {
        Walk::new([root]).run(db, repo)?.present.into_iter().for_each(&mut take);
    }
    Ok(())
}

/// The objects that anything refers to.
fn roots(db: &Db, repo: i64) -> Stored<HashSet<Digest>> {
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
    Ok(roots)
}
