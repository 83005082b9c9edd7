//! Makes repositories, and the tickets that carry them to another member or device.

use lofleet_repo::{BrokerHint, FirstMember, OverlayKeys, RepoSecret, Ticket, v1};
use lofleet_wire::{Peer, PubKey, Role, SymKey};

use super::{Work, Written};
use crate::replica::repos::{self, Column, Repo, Summary, Upgrade};
use crate::replica::{Db, Stored, Tx, brokers, keyring, peers};
use crate::{Broker, RepositoryError, Trust, WriteError};

pub(crate) const MAX_NAME_BYTES: usize = 100;

const UPGRADED_APART: &str = "your copy and the inviter's were upgraded from different histories; \
    sync and try again, or else `lofleet repo copy` it, leave it, and join anew";

/// Where a ticket comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bearer {
    Link,
    OwnDevice,
}

impl Work<'_, '_> {
    pub(crate) fn ticket(&self) -> Written<Ticket> {
        let Repo { row, id, parent, overlay, secret, ref name } = self.repo;
        Ok(Ticket {
            id,
            name: name.rsplit('/').next().unwrap_or_default().into(),
            parent,
            overlay,
            secret: secret.ok_or(WriteError::NotArrived)?,
            keys: self.state.group.latest_key().into_iter().collect(),
            brokers: self.hints()?,
            peers: peers::known(self.db, row)?,
        })
    }

    pub(crate) fn hints(&self) -> Stored<Vec<BrokerHint>> {
        Ok(brokers::in_use(self.db, self.repo.row)?
            .into_iter()
            .map(|host| host.broker.into())
            .collect())
    }
}

/// Makes a repository that this user owns, or a private branch of `parent`.
pub(crate) fn create(
    tx: &mut Tx,
    name: &str,
    parent: Option<&Repo>,
) -> Result<Repo, RepositoryError> {
    let secret = RepoSecret { secret: SymKey::generate(tx.rng) };
    let founder =
        FirstMember { user: tx.keys.user(), role: Role::Owner, devices: keyring::devices(tx.db)? };
    let founding = secret.found(vec![founder], true);
    let overlay = OverlayKeys { id: founding.id(), secret: secret.overlay_secret() };
    let repo = insert(
        tx.db,
        (PubKey(overlay.id.0), parent.map(|it| it.id)),
        name,
        overlay,
        Some(secret),
        &[],
    )?;
    if let Some(parent) = parent {
        for host in brokers::in_use(tx.db, parent.row)? {
            brokers::add_host(tx.db, repo.row, &host.broker.key)?;
        }
        let peers = peers::known(tx.db, parent.row)?;
        peers.first().map(|_| peers::queue(tx.db, repo.row, true, &peers)).transpose()?;
    }
    brokers::adopt_repos(tx.db)?;
    tx.on(repo.row, |work| {
        work.add_decision(&founding, None)??;
        work.settle()?;
        work.provide_key()
    })?;
    Ok(repo)
}

/// A private branch is named `REPOSITORY/name`.
pub(crate) fn full_name(
    db: &Db,
    parent: Option<PubKey>,
    name: &str,
) -> Result<String, RepositoryError> {
    check_name(name)?;
    let parent = parent.map(|id| repos::find(db, &id)).transpose()?.flatten();
    let name = parent.map_or(name.into(), |parent| format!("{}/{name}", parent.name));
    match repos::all(db)?.iter().any(|other| other.name == name) {
        true => Err(RepositoryError::NameTaken(name)),
        false => Ok(name),
    }
}

pub(crate) fn rename(db: &Db, repo: &Repo, name: &str) -> Result<(), RepositoryError> {
    if repo.name.rsplit('/').next() == Some(name) {
        return Ok(());
    }
    let name = full_name(db, repo.parent, name)?;
    for child in repos::children(db, repo)?.iter().filter(|_| repo.parent.is_none()) {
        repos::set_name(
            db,
            child.row,
            &format!("{name}/{}", child.name.rsplit('/').next().unwrap_or_default()),
        )?;
    }
    Ok(repos::set_name(db, repo.row, &name)?)
}

fn insert(
    db: &Db,
    (id, parent): (PubKey, Option<PubKey>),
    name: &str,
    overlay: OverlayKeys,
    secret: Option<RepoSecret>,
    peers: &[Peer],
) -> Result<Repo, RepositoryError> {
    let name = full_name(db, parent, name)?;
    Ok(repos::insert(db, Repo { row: 0, id, name, parent, overlay, secret }, peers)?)
}

fn claims_other() -> RepositoryError {
    RepositoryError::BadLink("it claims the id of another of your repositories".into())
}

/// Adds a repository, or adds to the keys and brokers of one that is here.
pub(crate) fn take(
    tx: &mut Tx,
    ticket: &Ticket,
    name: &str,
    bearer: Bearer,
) -> Result<Repo, RepositoryError> {
    let &Ticket { id, parent, overlay, secret, .. } = ticket;
    let repo = match repos::find(tx.db, &id)? {
        Some(repo) => repo,
        None => insert(tx.db, (id, parent), name, overlay, Some(secret), &ticket.peers)?,
    };
    if let Some(upgrade) = repos::upgrade(tx.db, repo.row)? {
        (repo.overlay.successor(overlay.id) == overlay).then_some(()).ok_or_else(claims_other)?;
        let (successor, is_vouched_for) = (Some(ticket.clone()), bearer == Bearer::OwnDevice);
        Column::Upgrade.set(
            tx.db,
            repo.row,
            Some(&Upgrade { successor, is_vouched_for, ..upgrade }),
        )?;
    } else if (repo.overlay, repo.secret) != (overlay, Some(secret)) {
        let old = repos::base(tx.db, repo.row)?.predecessor.map(|it| it.ticket.overlay);
        return Err(match old.is_some_and(|old| old.successor(overlay.id) == overlay) {
            true => RepositoryError::BadLink(UPGRADED_APART.into()),
            false => claims_other(),
        });
    }
    add_brokers(tx, &repo, (&ticket.brokers, &ticket.peers), bearer)?;
    if bearer == Bearer::Link {
        Column::Refusal.set::<repos::Refusal>(tx.db, repo.row, None)?;
    }
    tx.on(repo.row, |work| {
        ticket.keys.iter().for_each(|&key| work.state.group.learn_key(key));
        work.settle()
    })?;
    Ok(repo)
}

/// The same for a repository of version 1, which is upgraded at its first sync.
pub(crate) fn take_v1(
    tx: &mut Tx,
    ticket: &v1::Ticket,
    name: &str,
    bearer: Bearer,
) -> Result<Repo, RepositoryError> {
    let (repo, upgrade) = match repos::find(tx.db, &ticket.id)? {
        None => (
            insert(tx.db, (ticket.id, ticket.parent), name, ticket.overlay, None, &ticket.peers)?,
            None,
        ),
        Some(repo) if repo.secret.is_some() => return Ok(repo),
        Some(repo) => (repo.clone(), repos::upgrade(tx.db, repo.row)?),
    };
    let mut upgrade = upgrade.unwrap_or_else(|| unread(ticket.clone(), Summary::default()));
    if (upgrade.ticket.genesis, upgrade.ticket.overlay) != (ticket.genesis, ticket.overlay) {
        return Err(claims_other());
    }
    let known = upgrade.ticket.access.clone();
    upgrade.ticket.access.extend(ticket.access.iter().filter(|it| !known.contains(it)).cloned());
    Column::Upgrade.set(tx.db, repo.row, Some(&upgrade))?;
    add_brokers(tx, &repo, (&ticket.brokers, &ticket.peers), bearer)?;
    Ok(repo)
}

pub(super) fn unread(ticket: v1::Ticket, known: Summary) -> Upgrade {
    Upgrade { ticket, known, successor: None, is_vouched_for: false }
}

/// Repositories whose members use this broker take it up. Gives those that had no broker until now.
pub(crate) fn take_login(tx: &mut Tx, broker: &Broker) -> Stored<Vec<Repo>> {
    brokers::record_login(tx.db, broker)?;
    for repo in repos::all(tx.db)?.iter().filter(|repo| !repo.is_users()) {
        if !repos::summary(tx.db, repo.row)?.elsewhere.is_empty() {
            tx.on(repo.row, |work| work.settle())?;
        }
    }
    brokers::adopt_repos(tx.db)
}

/// A link to a federated repository of another community leads through the user's own broker.
fn add_brokers(
    tx: &Tx,
    repo: &Repo,
    (hints, peers): (&[BrokerHint], &[Peer]),
    bearer: Bearer,
) -> Stored<()> {
    let logins = brokers::logins(tx.db)?;
    let is_named = |login: &Broker| hints.iter().any(|hint| hint.key == login.key);
    if bearer == Bearer::Link
        && !peers.is_empty()
        && !logins.is_empty()
        && !logins.iter().any(is_named)
    {
        brokers::adopt_repos(tx.db)?;
        return peers::queue(tx.db, repo.row, true, peers);
    }
    for BrokerHint { key, url, tls_key } in hints.iter().take(brokers::MAX_HOSTS).cloned() {
        brokers::record_hint(
            tx.db,
            &Broker { key, url, trust: Trust { tls_key, ..Trust::default() } },
        )?;
        brokers::add_host(tx.db, repo.row, &key)?;
    }
    Ok(())
}

pub(crate) fn check_name(name: &str) -> Result<(), RepositoryError> {
    let is_plain = name == name.trim()
        && ![".", ".."].contains(&name)
        && !name.contains(|c: char| c == '/' || c.is_control());
    let holds = is_plain && (1..=MAX_NAME_BYTES).contains(&name.len());
    holds
        .then_some(())
        .ok_or_else(|| RepositoryError::BadName(name.chars().take(MAX_NAME_BYTES).collect()))
}
