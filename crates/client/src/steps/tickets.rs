//! Makes and takes tickets, which carry a repository to another member or device.

use lofleet_repo::{Access, BrokerHint, Ticket};

use super::settle::settle;
use crate::replica::repos::{self, Repo};
use crate::replica::{Db, Stored, Tx, brokers, epochs, peers};
use crate::{Broker, RepositoryError, Trust};

pub(crate) const MAX_NAME_BYTES: usize = 100;

pub(crate) fn issue(db: &Db, repo: &Repo, access: Vec<Access>) -> Stored<Ticket> {
    let hint = |Broker { key, url, trust }| BrokerHint { key, url, tls_key: trust.tls_key };
    let brokers = brokers::hosts(db, repo.row)?.into_iter().map(|host| hint(host.broker)).collect();
    let name = repo.name.rsplit('/').next().unwrap_or_default().into();
    let Repo { id, parent, overlay, genesis, .. } = *repo;
    let peers = peers::known(db, repo.row)?;
    Ok(Ticket { id, name, parent, overlay, genesis, access, brokers, peers })
}

/// The repository that a ticket leads to, if the replica has it.
pub(crate) fn known(db: &Db, ticket: &Ticket) -> Result<Option<Repo>, RepositoryError> {
    match repos::all(db)?.into_iter().find(|repo| repo.id == ticket.id) {
        Some(repo) if (repo.genesis, repo.overlay) != (ticket.genesis, ticket.overlay) => {
            Err(RepositoryError::BadLink("it claims the id of another of your repositories".into()))
        }
        known => Ok(known),
    }
}

/// Adds a repository, or adds to the keys and brokers of one that is here. A private branch is named
/// `REPOSITORY/name`.
pub(crate) fn take(tx: &mut Tx, ticket: &Ticket, name: &str) -> Result<Repo, RepositoryError> {
    let repo = match known(tx.db, ticket)? {
        Some(repo) => repo,
        None => {
            check_name(name)?;
            let all = repos::all(tx.db)?;
            let parent =
                all.iter().find(|it| Some(it.id) == ticket.parent && it.overlay == ticket.overlay);
            let name = parent.map_or(name.into(), |parent| format!("{}/{name}", parent.name));
            if all.iter().any(|other| other.name == name) {
                return Err(RepositoryError::NameTaken(name));
            }
            repos::insert(tx.db, &name, ticket)?
        }
    };
    Ok(unpack(tx, &repo, ticket).map(|()| repo)?)
}

/// Like [`take`], but a federated repository of another community comes through the user's own broker.
pub(crate) fn take_link(
    tx: &mut Tx,
    mut ticket: Ticket,
    name: &str,
) -> Result<Repo, RepositoryError> {
    let logins = brokers::logins(tx.db)?;
    let is_named = |login: &Broker| ticket.brokers.iter().any(|hint| hint.key == login.key);
    if ticket.peers.is_empty() || logins.is_empty() || logins.iter().any(is_named) {
        return take(tx, &ticket, name);
    }
    ticket.brokers.clear();
    let repo = take(tx, &ticket, name)?;
    brokers::adopt_repos(tx.db)?;
    Ok(peers::queue(tx.db, repo.row, true, &ticket.peers).map(|()| repo)?)
}

pub(crate) fn unpack(tx: &mut Tx, repo: &Repo, ticket: &Ticket) -> Stored<()> {
    for BrokerHint { key, url, tls_key } in ticket.brokers.iter().take(brokers::MAX_HOSTS).cloned()
    {
        brokers::record_hint(
            tx.db,
            &Broker { key, url, trust: Trust { tls_key, ..Trust::default() } },
        )?;
        brokers::add_host(tx.db, repo.row, &key)?;
    }
    ticket.access.iter().try_for_each(|access| epochs::learn(tx.db, repo, access))?;
    settle(tx, repo)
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
