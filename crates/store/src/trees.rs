//! Trees of blocks as the index knows them, and the holds that keep them.

use std::collections::HashSet;

use lofleet_wire::Digest;
use lofleet_wire::limits::{MAX_IDS_PER_REQUEST, MAX_TREE_BLOCKS, MAX_TREE_DEPTH};

use crate::Failure;
use crate::sql::{Connection, query};

pub(crate) mod hold {
    use super::*;
    use crate::Author;

    pub(crate) const PUT: i64 = 0;
    pub(crate) const PIN: i64 = 1;
    pub(crate) const TOPIC: i64 = 2;
    /// Held by one event of a repository's commits, since a compaction drops those singly.
    pub(crate) const EVENT: i64 = 3;
    pub(crate) const INSERT: &str = "INSERT INTO holds {rows} ON CONFLICT DO NOTHING";
    /// No block may be in its rows twice.
    pub(crate) const RENEW: &str = "INSERT INTO holds {rows} \
        ON CONFLICT (overlay, block, kind, holder) DO UPDATE SET since = excluded.since";
    pub(crate) const DELETE_ALL: &str = "DELETE FROM holds WHERE overlay = $1 AND block IN {list}";

    /// Drops one account's holds of one kind.
    pub(crate) async fn release(
        transaction: &mut Connection,
        author: &Author,
        kind: i64,
        blocks: &[Digest],
    ) -> Result<(), Failure> {
        let delete = "DELETE FROM holds \
                      WHERE overlay = $1 AND block IN {list} AND kind = $2 AND holder = $3";
        let delete = query!(delete, author.overlay.id, kind, author.account);
        transaction.run(delete.list(blocks.iter().copied())).await
    }
}

/// Selects `id` and the count of children for the listed blocks that can be read at time `$2`.
pub(crate) const READABLE: &str = "SELECT id, children FROM blocks \
    WHERE overlay = $1 AND id IN {list} AND expiry > $2 AND damaged = 0";

#[derive(Default)]
pub(crate) struct Tree {
    /// Every id that was reached, once, level by level from the roots.
    pub(crate) blocks: Vec<Digest>,
    /// The first of them that is absent, expired or damaged.
    pub(crate) missing: Option<Digest>,
    /// Whether the walk stopped at the limit of size or depth.
    pub(crate) cut_short: bool,
}

const INDEXED: &str = "SELECT id, children FROM blocks WHERE overlay = $1 AND id IN {list}";

/// Walks the blocks that can be read at time `now`, or without it all that the index lists.
pub(crate) async fn walk(
    connection: &mut Connection,
    overlay: i64,
    roots: &[Digest],
    now: Option<i64>,
) -> Result<Tree, Failure> {
    let mut tree = Tree::default();
    let mut seen = HashSet::new();
    let mut level: Vec<_> = roots.iter().copied().filter(|&id| seen.insert(id)).collect();
    for depth in 0.. {
        if level.is_empty() || depth == MAX_TREE_DEPTH {
            tree.cut_short |= !level.is_empty();
            break;
        }
        let select = now.map_or(query!(INDEXED, overlay), |now| query!(READABLE, overlay, now));
        let select = select.list(level.iter().copied());
        let found: Vec<(Digest, u64)> = connection.all(select).await?;
        if found.len() < level.len() && tree.missing.is_none() {
            let found: HashSet<_> = found.iter().map(|(id, _)| id).collect();
            tree.missing = level.iter().copied().find(|id| !found.contains(id));
        }
        tree.blocks.append(&mut level);
        for parents in in_groups(&found) {
            if tree.cut_short {
                break;
            }
            let children = children(connection, overlay, parents).await?;
            level.extend(children.into_iter().filter(|&id| seen.insert(id)));
            tree.cut_short = seen.len() > MAX_TREE_BLOCKS;
        }
    }
    Ok(tree)
}

/// The blocks that have children, in groups whose links fit in memory together.
pub(crate) fn in_groups(blocks: &[(Digest, u64)]) -> Vec<Vec<Digest>> {
    let mut groups = Vec::<Vec<_>>::new();
    let mut links = 0;
    for &(id, children) in blocks.iter().filter(|(_, children)| *children > 0) {
        match groups.last_mut() {
            Some(group) if links < MAX_IDS_PER_REQUEST as u64 => group.push(id),
            _ => {
                groups.push(vec![id]);
                links = 0;
            }
        }
        links += children;
    }
    groups
}

pub(crate) async fn children(
    connection: &mut Connection,
    overlay: i64,
    parents: Vec<Digest>,
) -> Result<Vec<Digest>, Failure> {
    let select = "SELECT child FROM links WHERE overlay = $1 AND parent IN {list}";
    connection.all(query!(select, overlay).list(parents)).await
}
