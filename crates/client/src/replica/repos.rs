//! Repositories, and the [`Summary`] of what their decisions say.

use lofleet_repo::{OverlayKeys, Policies, RepoSecret, Ticket, v1};
use lofleet_wire::{BrokerUrl, Digest, Mark, PubKey, Role, Wire, record, versioned};
use rusqlite::{Params, params};

use super::{Db, Stored, W, blob};
use crate::StorageError;

#[derive(Clone)]
pub(crate) struct Repo {
    pub(crate) row: i64,
    pub(crate) id: PubKey,
    pub(crate) name: String,
    pub(crate) parent: Option<PubKey>,
    pub(crate) overlay: OverlayKeys,
    /// `None` for a repository of version 1, until it is upgraded.
    pub(crate) secret: Option<RepoSecret>,
}

record! {
    #[derive(Copy)]
    pub(crate) struct Seat {
        pub(crate) user: PubKey,
        pub(crate) role: Role,
    }

    /// What it takes to move the blocks of a version 1 overlay over, and then to free it.
    pub(crate) struct Predecessor {
        pub(crate) ticket: v1::Ticket,
        pub(crate) topics: Vec<PubKey>,
    }
}

versioned! {
    /// It counts this device's intents as done.
    #[derive(Default)]
    pub(crate) struct Summary {
        /// Owners first, the longest-serving of them first.
        pub(crate) members: Vec<Seat>,
        pub(crate) former: Vec<PubKey>,
        /// This user's.
        pub(crate) devices: Vec<PubKey>,
        pub(crate) allows_sharing: bool,
        /// Whether this user or this device is out.
        pub(crate) is_revoked: bool,
        pub(crate) is_deleted: bool,
        /// Whether someone gets no more keys whom only an owner can remove.
        pub(crate) awaits_owner: bool,
        pub(crate) needs_password: bool,
        /// The brokers in use that this user has not logged in to.
        pub(crate) elsewhere: Vec<BrokerUrl>,
        /// Members whose accounts a broker has removed.
        pub(crate) departed: Vec<PubKey>,
    }

    /// What an upgraded or copied repository starts with, beside the changes that have no commit.
    #[derive(Default)]
    pub(crate) struct Base {
        pub(crate) policies: Policies,
        pub(crate) revoked: Vec<PubKey>,
        /// The changes that its compactions had taken in.
        pub(crate) covered: Vec<Mark>,
        pub(crate) predecessor: Option<Predecessor>,
    }

    /// A repository of version 1 whose logs have yet to be read to their ends.
    pub(crate) struct Upgrade {
        pub(crate) ticket: v1::Ticket,
        /// What this device knew of it.
        pub(crate) known: Summary,
        /// Where a link says that it goes on, or else another of the user's devices.
        pub(crate) successor: Option<Ticket>,
        pub(crate) is_vouched_for: bool,
    }

    /// A broker's word, which holds until it lets this device in or the user is invited again.
    pub(crate) struct Refusal {
        pub(crate) broker: PubKey,
        pub(crate) invitation: Option<Digest>,
        pub(crate) is_deleted: bool,
    }
}

/// The columns of `repos` that hold one value, or none.
#[derive(Clone, Copy)]
pub(crate) enum Column {
    Summary,
    Base,
    Upgrade,
    Refusal,
    Counted,
    Served,
}

impl Column {
    fn name(self) -> &'static str {
        ["summary", "base", "upgrade", "refusal", "counted", "served"][self as usize]
    }

    pub(crate) fn get<T: Wire>(self, db: &Db, repo: i64) -> Stored<Option<T>> {
        let sql = format!("SELECT {} FROM repos WHERE row = ?", self.name());
        Ok(db.value::<W<T>>(&sql, [repo])?.map(|value| value.0))
    }

    /// Says whether that changed anything.
    pub(crate) fn set<T: Wire>(self, db: &Db, repo: i64, value: Option<&T>) -> Stored<bool> {
        let sql =
            format!("UPDATE repos SET {0} = ?1 WHERE row = ?2 AND {0} IS NOT ?1", self.name());
        Ok(db.run(&sql, params![value.map(blob), repo])? > 0)
    }
}

impl Repo {
    /// Whether this is the user repository.
    pub(crate) fn is_users(&self) -> bool {
        self.name.is_empty()
    }
}

impl Summary {
    pub(crate) fn role(&self, user: &PubKey) -> Option<Role> {
        self.members.iter().find(|seat| seat.user == *user).map(|seat| seat.role)
    }
}

fn select(db: &Db, filter: &str, values: impl Params) -> Stored<Vec<Repo>> {
    type Row<A, B, C, D> = (i64, W<A>, String, Option<W<B>>, W<C>, Option<W<D>>);
    let sql = format!("SELECT row, id, name, parent, overlay, secret FROM repos WHERE {filter}");
    let repo = |(row, W(id), name, parent, W(overlay), secret): Row<_, _, _, _>| Repo {
        row,
        id,
        name,
        parent: parent.map(|it| it.0),
        overlay,
        secret: secret.map(|it| it.0),
    };
    Ok(db.all(&sql, values)?.into_iter().map(repo).collect())
}

/// In the order of their names.
pub(crate) fn all(db: &Db) -> Stored<Vec<Repo>> {
    select(db, "1 ORDER BY name", [])
}

pub(crate) fn at(db: &Db, row: i64) -> Stored<Repo> {
    select(db, "row = ?", [row])?.pop().ok_or(StorageError::Forgotten)
}

pub(crate) fn find(db: &Db, id: &PubKey) -> Stored<Option<Repo>> {
    Ok(select(db, "id = ?", [blob(id)])?.pop())
}

pub(crate) fn users(db: &Db) -> Stored<Option<Repo>> {
    Ok(select(db, "name = ''", [])?.pop())
}

pub(crate) fn children(db: &Db, of: &Repo) -> Stored<Vec<Repo>> {
    select(db, "parent = ?1 AND id != ?1 ORDER BY name", [blob(&of.id)])
}

/// A repository and then its private branches, given any of them.
pub(crate) fn family(db: &Db, of: &Repo) -> Stored<Vec<Repo>> {
    let head = blob(&of.parent.unwrap_or(of.id));
    select(db, "coalesce(parent, id) = ? ORDER BY parent NOTNULL, name", [head])
}

/// Its `row` is given back.
pub(crate) fn insert(db: &Db, repo: Repo, peers: &[lofleet_wire::Peer]) -> Stored<Repo> {
    let sql = "INSERT INTO repos (row, id, name, parent, overlay, secret, peers, hints, summary)
        SELECT coalesce(max(row), 0) + 1, ?1, ?2, ?3, ?4, ?5, ?6, ?6, ?7
        FROM (SELECT row FROM repos UNION ALL SELECT row FROM forgotten)";
    let (parent, secret) = (repo.parent.as_ref().map(blob), repo.secret.as_ref().map(blob));
    let (peers, summary) = (blob(&super::peers::bounded(peers)), blob(&Summary::default()));
    let values =
        params![blob(&repo.id), repo.name, parent, blob(&repo.overlay), secret, peers, summary];
    Ok(Repo { row: db.insert(sql, values)?, ..repo })
}

pub(crate) fn set_overlay(
    db: &Db,
    repo: i64,
    overlay: &OverlayKeys,
    secret: &RepoSecret,
) -> Stored<()> {
    let sql = "UPDATE repos SET overlay = ?, secret = ?, is_due = 1 WHERE row = ?";
    db.run(sql, params![blob(overlay), blob(secret), repo]).map(drop)
}

pub(crate) fn set_name(db: &Db, repo: i64, name: &str) -> Stored<()> {
    db.run("UPDATE repos SET name = ? WHERE row = ?", params![name, repo]).map(drop)
}

/// Deletes all that the replica has of it.
pub(crate) fn forget(db: &Db, repo: i64) -> Stored<()> {
    db.run("DELETE FROM views WHERE branch IN (SELECT row FROM branches WHERE repo = ?)", [repo])?;
    let tables = "hosts branches changes commits heads events learned intents abandoned root_events blocks held";
    for table in tables.split(' ') {
        db.run(&format!("DELETE FROM {table} WHERE repo = ?"), [repo])?;
    }
    db.run("INSERT INTO forgotten VALUES (?)", [repo])?;
    db.run("DELETE FROM repos WHERE row = ?", [repo]).map(drop)
}

pub(crate) fn summary(db: &Db, repo: i64) -> Stored<Summary> {
    Ok(Column::Summary.get(db, repo)?.unwrap_or_default())
}

pub(crate) fn base(db: &Db, repo: i64) -> Stored<Base> {
    Ok(Column::Base.get(db, repo)?.unwrap_or_default())
}

pub(crate) fn upgrade(db: &Db, repo: i64) -> Stored<Option<Upgrade>> {
    Column::Upgrade.get(db, repo)
}

/// Says whether that changed anything.
pub(crate) fn set_due(db: &Db, repo: i64, is_due: bool) -> Stored<bool> {
    let sql = "UPDATE repos SET is_due = ?1 WHERE row = ?2 AND is_due != ?1";
    Ok(db.run(sql, params![is_due, repo])? > 0)
}

/// After a change to the user's devices or logins.
pub(crate) fn set_all_due(db: &Db) -> Stored<()> {
    db.run("UPDATE repos SET is_due = 1 WHERE NOT is_due", []).map(drop)
}
