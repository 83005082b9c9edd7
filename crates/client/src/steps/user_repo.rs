//! The user repository, through which a user's devices tell one another of keys and brokers.

use lofleet_repo::{CommitDraft, MAIN_BRANCH, Ticket};
use lofleet_wire::{
    BrokerUrl, CommitBody, Keypair, PubKey, SymKey, Transaction, Wire, choice, record,
};

use super::append::{Written, append, writable};
use super::fork::Seeds;
use super::settle::settle;
use super::tickets;
use crate::replica::keyring::{DeviceState, WorkingKey};
use crate::replica::repos::{self, Repo};
use crate::replica::{Db, Stored, Tx, brokers, epochs, views};
use crate::{Broker, Change, Position, RepositoryError, Trust};

/// How many names are tried for a repository whose own is taken on this device.
const MAX_RENAMES: u32 = 100;

choice! {
    /// The `ops` of one transaction. Taking one twice changes nothing.
    pub(crate) enum Entry {
        0 => Device(Named),
        1 => WorkingKey(WorkingKey),
        2 => Login(Login),
        /// Its brokers replace those that the repository had.
        3 => Repository(Ticket),
    }
}

record! {
    pub(crate) struct Named {
        pub(crate) key: PubKey,
        pub(crate) name: String,
    }

    pub(crate) struct Login {
        key: PubKey,
        url: BrokerUrl,
        trust: Trust,
    }
}

impl From<Broker> for Login {
    fn from(Broker { key, url, trust }: Broker) -> Self {
        Self { key, url, trust }
    }
}

impl From<Login> for Broker {
    fn from(Login { key, url, trust }: Login) -> Self {
        Self { key, url, trust }
    }
}

/// Its keys derive from the user's, so a recovery phrase is enough to find it.
pub(crate) fn seeds(user: &Keypair) -> Seeds {
    Seeds::derive(&SymKey::derive("Lofleet user repository v1", &[&user.seed().0]).0)
}

/// Whether a removed device has the latest working key, as after two removals at once.
pub(crate) fn is_working_key_known(db: &Db) -> Stored<bool> {
    let (Some(repo), Some(device)) = (repos::users(db)?, DeviceState::load(db)?) else {
        return Ok(false);
    };
    let generation = device.working.last().map_or(0, |working| working.delegation.generation);
    Ok((generation as usize) < repos::summary(db, repo.row)?.revoked.len())
}

/// Does nothing for a user who has not set up devices.
pub(crate) fn record(tx: &mut Tx, entry: &Entry) -> Written<()> {
    let Some(repo) = repos::users(tx.db)? else { return Ok(()) };
    let body = CommitBody::Transaction(Transaction { ops: entry.to_bytes() });
    let segment = writable(tx, &repo, &MAIN_BRANCH)?;
    append(tx, &repo, &segment, CommitDraft::new(body, tx.now))?;
    Ok(absorb(tx, &repo)?)
}

/// Tells the other devices of a repository's keys and brokers.
pub(crate) fn record_repo(tx: &mut Tx, repo: &Repo) -> Written<()> {
    if repo.is_users() || tx.keys.device.is_none() {
        return Ok(());
    }
    let mut access = epochs::all(tx.db, repo.row)?;
    if let Some(last) = access.last_mut() {
        last.stewards = epochs::stewards(tx.db, repo.row)?;
    }
    record(tx, &Entry::Repository(tickets::issue(tx.db, repo, access)?))
}

/// The entries after a position, and the position after them.
pub(crate) fn entries(
    db: &Db,
    repo: &Repo,
    mut after: Position,
) -> Stored<(Vec<(Change, Entry)>, Position)> {
    let (view, mut entries) = (views::find(db, repo.row, &MAIN_BRANCH)?, Vec::new());
    while let Some(view) = view.as_ref().filter(|view| after.0 != view.end as u64) {
        let page = view.page(db, after, std::time::UNIX_EPOCH)?;
        let decoded = |change: Change| Some((change.clone(), Entry::from_bytes(change.ops).ok()?));
        entries.extend(page.list.into_iter().filter_map(decoded));
        after = page.next;
    }
    Ok((entries, after))
}

/// Acts on the entries that this device has not read yet.
pub(super) fn absorb(tx: &mut Tx, repo: &Repo) -> Stored<()> {
    let Some(mut device) = tx.keys.device.clone() else { return Ok(()) };
    let (entries, position) = entries(tx.db, repo, Position(device.position))?;
    if position.0 == device.position {
        return Ok(());
    }
    let known_keys = device.working.len();
    for (_, entry) in &entries {
        if let Entry::WorkingKey(new @ WorkingKey { seed, delegation }) = entry
            && (delegation.user, delegation.key) == (device.user, Keypair::new(seed).public())
            && delegation.is_signed()
            && !device.working.contains(new)
        {
            device.working.push(new.clone());
        }
    }
    device.working.sort_by_key(|working| working.delegation.recency());
    device.position = position.0;
    device.save(tx.db)?;
    let has_new_keys = device.working.len() > known_keys;
    tx.keys.device = Some(device);
    for (_, entry) in entries {
        match entry {
            Entry::Login(login) => {
                brokers::record_login(tx.db, &login.into())?;
                brokers::adopt_repos(tx.db)?;
            }
            Entry::Repository(ticket) => take_repo(tx, &ticket)?,
            Entry::Device(_) | Entry::WorkingKey(_) => {}
        }
    }
    let mut others = repos::all(tx.db)?.into_iter().filter(|it| has_new_keys && !it.is_users());
    others.try_for_each(|other| settle(tx, &other))
}

fn take_repo(tx: &mut Tx, ticket: &Ticket) -> Stored<()> {
    let stem: String = ticket.name.chars().take(20).collect();
    let others = (2..MAX_RENAMES).map(|number| format!("{stem}-{number}"));
    for name in [ticket.name.clone()].into_iter().chain(others) {
        let repo = match tickets::take(tx, ticket, &name) {
            Ok(repo) => repo,
            Err(RepositoryError::Storage(error)) => return Err(error),
            Err(_) => continue,
        };
        for host in brokers::hosts(tx.db, repo.row)? {
            let key = host.broker.key;
            if !ticket.brokers.is_empty() && ticket.brokers.iter().all(|hint| hint.key != key) {
                brokers::remove_host(tx.db, repo.row, &key)?;
            }
        }
        return Ok(());
    }
    tracing::warn!("cannot take over the repository {:?} from another device", ticket.name);
    Ok(())
}
