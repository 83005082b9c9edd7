//! The brokers that this user knows, the key that is pinned for each address, and which repository
//! is on which.

use lofleet_wire::{BrokerUrl, PubKey};
use rusqlite::params;

use super::repos::{self, Repo};
use super::{Db, Stored, W, blob};
use crate::{Broker, Trust};

/// The most brokers of one repository.
pub(crate) const MAX_HOSTS: usize = 8;

/// One broker of one repository.
#[derive(Clone, PartialEq)]
pub(crate) struct Host {
    pub(crate) row: i64,
    pub(crate) broker: Broker,
}

pub(crate) fn record_login(db: &Db, broker: &Broker) -> Stored<()> {
    let sql = "INSERT OR REPLACE INTO brokers (key, url, trust, login)
               VALUES (?, ?, ?, (SELECT coalesce(max(login), 0) + 1 FROM brokers))";
    db.run(sql, [blob(&broker.key), blob(&broker.url), blob(&broker.trust)]).map(drop)
}

/// Notes an address that someone else gave. It never displaces a login.
pub(crate) fn record_hint(db: &Db, broker: &Broker) -> Stored<()> {
    let sql = "INSERT OR IGNORE INTO brokers (key, url, trust) VALUES (?, ?, ?)";
    db.run(sql, [blob(&broker.key), blob(&broker.url), blob(&broker.trust)]).map(drop)
}

pub(crate) fn pinned_key(db: &Db, url: &BrokerUrl) -> Stored<Option<PubKey>> {
    let sql = "SELECT key FROM brokers WHERE url = ? AND login NOTNULL ORDER BY login DESC";
    Ok(db.value::<W<_>>(sql, [blob(url)])?.map(|key| key.0))
}

pub(crate) fn trust(db: &Db, url: &BrokerUrl) -> Stored<Option<Trust>> {
    let sql = "SELECT trust FROM brokers WHERE url = ? ORDER BY login DESC NULLS LAST";
    Ok(db.value::<W<_>>(sql, [blob(url)])?.map(|trust| trust.0))
}

/// Each broker at the address last used for it, and whether the user has logged in there. The
/// latest login comes first.
pub(crate) fn all(db: &Db) -> Stored<Vec<(Broker, bool)>> {
    let sql = "SELECT key, url, trust, login NOTNULL FROM brokers
               ORDER BY login DESC NULLS LAST, rowid DESC";
    let mut all = Vec::<(Broker, _)>::new();
    for (W(key), W(url), W(trust), is_login) in db.all(sql, [])? {
        if all.iter().all(|(known, _)| known.key != key) {
            all.push((Broker { key, url, trust }, is_login));
        }
    }
    Ok(all)
}

/// The latest first.
pub(crate) fn logins(db: &Db) -> Stored<Vec<Broker>> {
    Ok(all(db)?.into_iter().filter_map(|(broker, is_login)| is_login.then_some(broker)).collect())
}

pub(crate) fn hosts(db: &Db, repo: i64) -> Stored<Vec<Host>> {
    let known = all(db)?;
    let host = |(row, W(key)): (i64, W<PubKey>)| {
        let (broker, _) = known.iter().find(|(broker, _)| broker.key == key)?;
        Some(Host { row, broker: broker.clone() })
    };
    let rows = db.all("SELECT row, broker FROM hosts WHERE repo = ? ORDER BY row", [repo])?;
    Ok(rows.into_iter().filter_map(host).collect())
}

/// Queues all that the replica has for a new broker. Says whether the repository is now on it.
pub(crate) fn add_host(db: &Db, repo: i64, broker: &PubKey) -> Stored<bool> {
    let known: Vec<PubKey> = db.decoded("SELECT broker FROM hosts WHERE repo = ?", [repo])?;
    if known.contains(broker) || known.len() >= MAX_HOSTS {
        return Ok(known.contains(broker));
    }
    let host =
        db.insert("INSERT INTO hosts (repo, broker) VALUES (?, ?)", params![repo, blob(broker)])?;
    let sql = "INSERT INTO outbox SELECT ?, commits.row FROM segments
               JOIN commits ON segment = segments.row WHERE repo = ?";
    db.run(sql, [host, repo]).map(|_| true)
}

pub(crate) fn remove_host(db: &Db, repo: i64, broker: &PubKey) -> Stored<()> {
    db.run("DELETE FROM hosts WHERE repo = ? AND broker = ?", params![repo, blob(broker)]).map(drop)
}

/// Gives the broker of the latest login to the repositories that have none, and all of them to the
/// user repository. Gives the repositories that had none.
pub(crate) fn adopt_repos(db: &Db) -> Stored<Vec<Repo>> {
    let (logins, mut adopted) = (logins(db)?, Vec::new());
    for repo in repos::all(db)? {
        let is_new = hosts(db, repo.row)?.is_empty();
        let count = if repo.is_users() { MAX_HOSTS } else { is_new.into() };
        for broker in logins.iter().take(count) {
            add_host(db, repo.row, &broker.key)?;
        }
        adopted.extend((is_new && !logins.is_empty()).then_some(repo));
    }
    Ok(adopted)
}
