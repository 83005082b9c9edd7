//! Repositories, their branches, and the keys that sign for them.

use lofleet_repo::{BranchKeys, RepoKeys};
use lofleet_wire::{Cursor, Keypair, PrivKey, PubKey, Ref};

use super::{Db, Stored, blob, decode};

#[derive(Clone)]
pub(crate) struct Repo {
    pub(crate) row: i64,
    pub(crate) name: String,
    pub(crate) keys: RepoKeys,
    pub(crate) root_commit: Ref,
}

#[derive(Clone, Copy)]
pub(crate) struct Branch {
    pub(crate) row: i64,
    pub(crate) keys: BranchKeys,
}

/// In the order of their names.
pub(crate) async fn all(db: &mut Db) -> Stored<Vec<Repo>> {
    let sql = "SELECT row, name, keys, root_commit FROM repos ORDER BY name";
    let repo = |(row, name, keys, root_commit)| {
        Ok(Repo { row, name, keys: decode(keys)?, root_commit: decode(root_commit)? })
    };
    sqlx::query_as(sql).fetch_all(db).await?.into_iter().map(repo).collect()
}

/// Adds a repository with its root branch.
pub(crate) async fn insert(
    db: &mut Db,
    name: &str,
    root: &BranchKeys,
    root_commit: Ref,
    broker: Option<PubKey>,
) -> Stored<Repo> {
    let sql = "INSERT INTO repos (id, name, keys, root_commit, broker) VALUES (?, ?, ?, ?, ?)";
    let insert = sqlx::query(sql).bind(blob(&root.repo.id)).bind(name).bind(blob(&root.repo));
    let insert = insert.bind(blob(&root_commit)).bind(broker.as_ref().map(blob));
    let row = insert.execute(&mut *db).await?.last_insert_rowid();
    insert_branch(db, row, root).await?;
    Ok(Repo { row, name: name.into(), keys: root.repo, root_commit })
}

pub(crate) async fn insert_branch(db: &mut Db, repo: i64, keys: &BranchKeys) -> Stored<()> {
    let sql = "INSERT INTO branches (repo, keys, cursor) VALUES (?, ?, ?)";
    sqlx::query(sql).bind(repo).bind(blob(keys)).bind(blob(&Cursor::START)).execute(db).await?;
    Ok(())
}

/// The root branch, and then the main one once the root branch has named it.
pub(crate) async fn branches(db: &mut Db, repo: i64) -> Stored<Vec<Branch>> {
    let sql = "SELECT row, keys FROM branches WHERE repo = ? ORDER BY row";
    let rows = sqlx::query_as(sql).bind(repo).fetch_all(db).await?;
    rows.into_iter().map(|(row, keys)| Ok(Branch { row, keys: decode(keys)? })).collect()
}

pub(crate) async fn main_branch(db: &mut Db, repo: i64) -> Stored<Option<Branch>> {
    Ok(branches(db, repo).await?.get(1).copied())
}

pub(crate) async fn cursor(db: &mut Db, branch: &Branch) -> Stored<Cursor> {
    let sql = "SELECT cursor FROM branches WHERE row = ?";
    decode(sqlx::query_scalar(sql).bind(branch.row).fetch_one(db).await?)
}

pub(crate) async fn set_cursor(db: &mut Db, branch: &Branch, cursor: &Cursor) -> Stored<()> {
    let sql = "UPDATE branches SET cursor = ? WHERE row = ?";
    sqlx::query(sql).bind(blob(cursor)).bind(branch.row).execute(db).await?;
    Ok(())
}

pub(crate) async fn add_signing_key(db: &mut Db, repo: i64, seed: &PrivKey) -> Stored<()> {
    let sql = "INSERT OR IGNORE INTO signing_keys (repo, public, seed) VALUES (?, ?, ?)";
    let public = Keypair::new(seed).public();
    sqlx::query(sql).bind(repo).bind(blob(&public)).bind(blob(seed)).execute(db).await?;
    Ok(())
}

pub(crate) async fn signing_key(db: &mut Db, repo: i64, of: &PubKey) -> Stored<Option<Keypair>> {
    let sql = "SELECT seed FROM signing_keys WHERE repo = ? AND public = ?";
    let seed = sqlx::query_scalar(sql).bind(repo).bind(blob(of)).fetch_optional(db).await?;
    Ok(seed.map(decode).transpose()?.as_ref().map(Keypair::new))
}
