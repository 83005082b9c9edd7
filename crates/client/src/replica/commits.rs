//! The commits that have been applied, as a graph: heads, ancestors and acknowledgements.

use std::collections::{BTreeSet, HashSet};
use std::time::SystemTime;

use lofleet_repo::{Body, Commit, Kind, MAIN_BRANCH, unix_millis};
use lofleet_wire::limits::MAX_PARENTS;
use lofleet_wire::{Digest, PubKey, SymKey, Timestamp};
use rand::{CryptoRng, RngExt};
use rusqlite::{Params, params};

use super::changes::Source;
use super::{Db, Stored, W, blob, blocks};
use crate::Change;

/// Beyond this, a decision leaves out heads of those who have the most.
const MAX_LISTED_HEADS: i64 = 4096;

/// A commit, less its content.
pub(crate) struct Header {
    pub(crate) row: i64,
    pub(crate) id: Digest,
    pub(crate) branch: Digest,
    pub(crate) kind: Kind,
    pub(crate) author: PubKey,
    /// `None` for one of this device's that is not sealed yet.
    pub(crate) signer: Option<PubKey>,
    pub(crate) counts: bool,
    pub(crate) is_dropped: bool,
    pub(crate) is_unsent: bool,
    pub(crate) parents: Vec<Digest>,
}

/// Where a commit came from.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    Own,
    Event { row: i64, signer: PubKey },
}

fn select(db: &Db, filter: &str, values: impl Params) -> Stored<Vec<Header>> {
    type Row<A, B, C, D> = (i64, W<A>, W<A>, W<B>, W<C>, Option<W<C>>, bool, bool, bool, W<D>);
    let sql = format!(
        "SELECT row, id, branch, kind, author, signer, counts, dropped NOTNULL, unsent NOTNULL, parents
        FROM commits WHERE {filter}"
    );
    let header = |columns: Row<_, _, _, _>| {
        let (
            row,
            W(id),
            W(branch),
            W(kind),
            W(author),
            signer,
            counts,
            is_dropped,
            is_unsent,
            W(parents),
        ) = columns;
        let signer = signer.map(|it| it.0);
        Header { row, id, branch, kind, author, signer, counts, is_dropped, is_unsent, parents }
    };
    Ok(db.all(&sql, values)?.into_iter().map(header).collect())
}

/// Each after its parents.
pub(crate) fn all(db: &Db, repo: i64) -> Stored<Vec<Header>> {
    select(db, "repo = ? ORDER BY row", [repo])
}

pub(crate) fn find(db: &Db, repo: i64, id: &Digest) -> Stored<Option<Header>> {
    Ok(select(db, "id = ? AND repo = ?", params![blob(id), repo])?.pop())
}

/// It does not count yet.
pub(crate) fn insert(
    db: &Db,
    repo: i64,
    (id, author): (Digest, PubKey),
    commit: &Commit,
    origin: Origin,
    now: SystemTime,
) -> Stored<Header> {
    let (event, signer, unsent) = match origin {
        Origin::Own => (None, None, Some(blob(commit))),
        Origin::Event { row, signer } => (Some(row), Some(signer), None),
    };
    let (branch, kind, parents) = (commit.branch(), commit.kind, commit.parents.clone());
    let values = params![
        repo,
        blob(&id),
        blob(&branch),
        blob(&kind),
        blob(&author),
        signer.as_ref().map(blob),
        event,
        event.is_none(),
        unix_millis(now) as i64,
        blob(&parents),
        unsent,
    ];
    let row = db.insert(
        "INSERT INTO commits VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, 0, ?, NULL, ?, ?, NULL)",
        values,
    )?;
    let (counts, is_dropped, is_unsent) = (false, false, event.is_none());
    Ok(Header { row, id, branch, kind, author, signer, counts, is_dropped, is_unsent, parents })
}

/// Notes the event that carries a commit.
pub(crate) fn set_event(db: &Db, row: i64, event: i64, signer: &PubKey) -> Stored<()> {
    let sql = "UPDATE commits SET event = ?1, signer = ?2,
        unsent = iif((SELECT is_shared FROM events WHERE row = ?1), NULL, unsent) WHERE row = ?3";
    db.run(sql, params![event, blob(signer), row]).map(drop)
}

/// Makes a commit count, and take the place of its parents among the heads.
pub(crate) fn count(db: &Db, repo: i64, commit: &Header) -> Stored<()> {
    db.run("UPDATE commits SET counts = 1 WHERE row = ?", [commit.row])?;
    for parent in &commit.parents {
        let sql = "DELETE FROM heads WHERE repo = ? AND branch = ? AND id = ?";
        db.run(sql, params![repo, blob(&commit.branch), blob(parent)])?;
    }
    add_head(db, repo, &commit.branch, &commit.id)
}

pub(crate) fn add_head(db: &Db, repo: i64, branch: &Digest, id: &Digest) -> Stored<()> {
    db.run("INSERT OR IGNORE INTO heads VALUES (?, ?, ?)", params![repo, blob(branch), blob(id)])?;
    Ok(())
}

/// As many heads as one commit may follow; later commits take in the rest. This device's go first.
pub(crate) fn heads(db: &Db, repo: i64, branch: &Digest) -> Stored<Vec<Digest>> {
    let sql = "SELECT heads.id FROM heads LEFT JOIN commits ON commits.id = heads.id AND commits.repo = ?1
        WHERE heads.repo = ?1 AND heads.branch = ?2 ORDER BY is_own DESC, row DESC LIMIT ?3";
    db.decoded(sql, params![repo, blob(branch), MAX_PARENTS as i64])
}

/// The heads of all branches, with what this device has not sent giving way to its parents, and the
/// latest commit of each of `signers` in each branch, should those heads be slow to arrive.
pub(crate) fn to_list(db: &Db, repo: i64, signers: &[PubKey]) -> Stored<Vec<Digest>> {
    let sql =
        "SELECT heads.id FROM heads JOIN commits ON commits.id = heads.id AND commits.repo = ?1
        WHERE heads.repo = ?1 ORDER BY count(*) OVER (PARTITION BY author), row LIMIT ?2";
    let mut heads = BTreeSet::from_iter(db.decoded::<Digest>(sql, [repo, MAX_LISTED_HEADS])?);
    for commit in select(db, "repo = ? AND unsent NOTNULL AND counts ORDER BY row DESC", [repo])? {
        heads.remove(&commit.id);
        heads.extend(commit.parents);
    }
    for signer in signers {
        let sql = "SELECT id, max(row) FROM commits
            WHERE repo = ? AND signer = ? AND counts AND unsent ISNULL AND dropped ISNULL GROUP BY branch";
        heads.extend(
            db.all::<(W<Digest>, i64)>(sql, params![repo, blob(signer)])?
                .into_iter()
                .map(|it| it.0.0),
        );
    }
    Ok(heads.into_iter().collect())
}

/// Queues a commit for the change at `row`, which has none. The change keeps its id and time.
pub(crate) fn repeat(
    db: &Db,
    repo: i64,
    (row, author): (i64, PubKey),
    change: Change,
    now: SystemTime,
    rng: &mut impl CryptoRng,
) -> Stored<()> {
    let key = SymKey::generate(rng);
    let (body, body_blocks) = Body::new(change.ops, change.expires.map(Timestamp::at), key);
    blocks::insert(db, repo, &body_blocks)?;
    let commit = Commit {
        kind: Kind::Change,
        branch: Some(change.branch).filter(|it| *it != MAIN_BRANCH),
        unix_millis: unix_millis(change.time),
        nonce: rng.random(),
        parents: heads(db, repo, &change.branch)?,
        origin: Some(change.id),
        files: change.attachments,
        body,
    };
    let header = insert(db, repo, (commit.id(&author), author), &commit, Origin::Own, now)?;
    keep_body_key(db, repo, &header.id, &key)?;
    let sql = "UPDATE changes SET source = ?, commit_row = ?, dropped = NULL WHERE row = ?";
    db.run(sql, params![Source::Commit, header.row, row])?;
    count(db, repo, &header)
}

pub(crate) fn keep_body_key(db: &Db, repo: i64, id: &Digest, key: &SymKey) -> Stored<()> {
    let sql = "UPDATE commits SET body_key = ? WHERE id = ? AND repo = ?";
    db.run(sql, params![blob(key), blob(id), repo]).map(drop)
}

/// Makes the blocks of an unsent change's body again. Later commits cannot be read without it.
pub(crate) fn rebuild_body(db: &Db, repo: i64, event: i64) -> Stored<()> {
    let sql = "SELECT body_key, expiry, ops FROM commits JOIN changes ON commit_row = commits.row
        WHERE event = ? AND body_key NOTNULL AND source < 2";
    let Some((W(key), expiry, ops)) = db.first::<(_, Option<u32>, Vec<u8>)>(sql, [event])? else {
        return Ok(());
    };
    blocks::insert(db, repo, &Body::new(ops.into(), expiry.map(Timestamp), key).1).map(drop)
}

/// The other members who have made a commit that follows the one at `row`, up to `enough` of them.
pub(crate) fn acknowledgers(db: &Db, repo: i64, row: i64, enough: usize) -> Stored<Vec<PubKey>> {
    let Some(first) = select(db, "row = ?", [row])?.pop() else { return Ok(Vec::new()) };
    let (mut followers, mut users) = (HashSet::from([first.id]), BTreeSet::new());
    let sql = "SELECT id, author, parents FROM commits WHERE repo = ? AND row > ? AND counts ORDER BY row";
    db.scan(sql, [repo, row], |(W(id), W(user), W(parents)): (_, W<PubKey>, W<Vec<_>>)| {
        if parents.iter().any(|parent| followers.contains(parent)) {
            followers.insert(id);
            users.extend(Some(user).filter(|user| *user != first.author));
        }
        users.len() < enough
    })?;
    Ok(users.into_iter().collect())
}
