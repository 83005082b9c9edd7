//! Repositories, and the [`Summary`] of what their root branches say.

use std::collections::BTreeMap;

use lofleet_repo::{OverlayKeys, Seat, Ticket};
use lofleet_wire::{Digest, PubKey, versioned};
use rusqlite::params;

use super::{Db, Stored, W, blob};

#[derive(Clone)]
pub(crate) struct Repo {
    pub(crate) row: i64,
    pub(crate) id: PubKey,
    pub(crate) name: String,
    pub(crate) parent: Option<PubKey>,
    pub(crate) overlay: OverlayKeys,
    pub(crate) genesis: Digest,
}

versioned! {
    #[derive(Default)]
    pub(crate) struct Summary {
        pub(crate) seats: BTreeMap<PubKey, Seat>,
        pub(crate) revoked: Vec<PubKey>,
        /// Whether somebody who should be out still has the current secret.
        pub(crate) awaits_owner: bool,
        /// The stewards that guard what the latest compaction kept.
        pub(crate) stewards: Vec<PubKey>,
        /// Those of every epoch that is followed.
        pub(crate) known_stewards: Vec<PubKey>,
    }
}

impl Repo {
    /// Whether this is the user repository.
    pub(crate) fn is_users(&self) -> bool {
        self.name.is_empty()
    }
}

/// In the order of their names.
pub(crate) fn all(db: &Db) -> Stored<Vec<Repo>> {
    let sql = "SELECT row, id, name, parent, overlay, genesis FROM repos ORDER BY name";
    let repo =
        |(row, W(id), name, parent, W(overlay), W(genesis)): (_, _, _, Option<W<_>>, _, _)| Repo {
            row,
            id,
            name,
            parent: parent.map(|parent| parent.0),
            overlay,
            genesis,
        };
    Ok(db.all(sql, [])?.into_iter().map(repo).collect())
}

pub(crate) fn users(db: &Db) -> Stored<Option<Repo>> {
    Ok(all(db)?.into_iter().find(Repo::is_users))
}

/// A repository and then its private branches, given any of them.
pub(crate) fn family(db: &Db, of: &Repo) -> Stored<Vec<Repo>> {
    let head = of.parent.unwrap_or(of.id);
    let mut family = all(db)?;
    family.retain(|it| it.overlay == of.overlay && it.parent.unwrap_or(it.id) == head);
    family.sort_by_key(|it| it.parent.is_some());
    Ok(family)
}

pub(crate) fn insert(db: &Db, name: &str, ticket: &Ticket) -> Stored<Repo> {
    let &Ticket { id, parent, overlay, genesis, .. } = ticket;
    let sql = "INSERT INTO repos (id, name, parent, overlay, genesis, peers, hints, summary)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6, ?7)";
    let (of, summary) = (parent.as_ref().map(blob), blob(&Summary::default()));
    let peers = blob(&super::peers::bounded(&ticket.peers));
    let values = params![blob(&id), name, of, blob(&overlay), blob(&genesis), peers, summary];
    let row = db.insert(sql, values)?;
    Ok(Repo { row, id, name: name.into(), parent, overlay, genesis })
}

pub(crate) fn summary(db: &Db, repo: i64) -> Stored<Summary> {
    let summary = db.value::<W<_>>("SELECT summary FROM repos WHERE row = ?", [repo])?;
    Ok(summary.map(|summary| summary.0).unwrap_or_default())
}

/// For a private branch, those who were revoked from its repository.
pub(crate) fn revoked_in_parent(db: &Db, repo: &Repo) -> Stored<Vec<PubKey>> {
    match family(db, repo)?.first() {
        Some(parent) if Some(parent.id) == repo.parent => Ok(summary(db, parent.row)?.revoked),
        _ => Ok(Vec::new()),
    }
}

pub(crate) fn set_summary(db: &Db, repo: &Repo, summary: &Summary) -> Stored<()> {
    db.run("UPDATE repos SET summary = ? WHERE row = ?", params![blob(summary), repo.row])?;
    let sql = "UPDATE repos SET is_due = 1 WHERE row = ? OR parent = ?";
    db.run(sql, params![repo.row, blob(&repo.id)]).map(drop)
}

/// Says whether that changed anything.
pub(crate) fn set_due(db: &Db, repo: i64, is_due: bool) -> Stored<bool> {
    let sql = "UPDATE repos SET is_due = ?1 WHERE row = ?2 AND is_due != ?1";
    Ok(db.run(sql, params![is_due, repo])? > 0)
}
