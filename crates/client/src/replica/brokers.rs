//! The brokers that this user knows, the key that is pinned for each address, and which repository
//! is on which.

use std::time::{Duration, SystemTime};

use lofleet_repo::{BrokerHint, unix_millis};
use lofleet_wire::{BrokerUrl, PubKey, Timestamp};
use rusqlite::params;

use super::repos::{self, Repo};
use super::{Db, Stored, W, blob};
use crate::{Broker, Skew, Trust, platform};

/// The most brokers of one repository.
pub(crate) const MAX_HOSTS: usize = 8;

/// How long a broker that is no longer in use is left alone after it could not be reached.
const RETIRED_PAUSE: Duration = Duration::from_secs(60 * 60);

/// The values of `hosts.usage`. Statements name the same numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Usage {
    InUse,
    /// By an owner, for everyone.
    Retired,
    /// By this user, for themselves.
    Shunned,
}

/// One broker of one repository. One that is not in use gets no commits. It is still told of removals,
/// since members who have not heard of the move may be there.
#[derive(Clone, PartialEq)]
pub(crate) struct Host {
    pub(crate) row: i64,
    pub(crate) broker: Broker,
    pub(crate) usage: Usage,
}

impl Host {
    pub(crate) fn is_in_use(&self) -> bool {
        self.usage == Usage::InUse
    }
}

impl From<Broker> for BrokerHint {
    fn from(Broker { key, url, trust }: Broker) -> Self {
        Self { key, url, tls_key: trust.tls_key }
    }
}

pub(crate) fn record_login(db: &Db, broker: &Broker) -> Stored<()> {
    let sql = "INSERT OR REPLACE INTO brokers (key, url, trust, login)
               VALUES (?, ?, ?, (SELECT coalesce(max(login), 0) + 1 FROM brokers))";
    db.run(sql, [blob(&broker.key), blob(&broker.url), blob(&broker.trust)])?;
    repos::set_all_due(db)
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

/// Those in use come first.
pub(crate) fn hosts(db: &Db, repo: i64) -> Stored<Vec<Host>> {
    let known = all(db)?;
    let host = |(row, W(key), usage): (i64, W<PubKey>, u8)| {
        let (broker, _) = known.iter().find(|(broker, _)| broker.key == key)?;
        let usage = *[Usage::InUse, Usage::Retired, Usage::Shunned].get(usize::from(usage))?;
        Some(Host { row, broker: broker.clone(), usage })
    };
    let sql = "SELECT row, broker, usage FROM hosts WHERE repo = ? ORDER BY usage, row";
    Ok(db.all(sql, [repo])?.into_iter().filter_map(host).collect())
}

pub(crate) fn in_use(db: &Db, repo: i64) -> Stored<Vec<Host>> {
    Ok(hosts(db, repo)?.into_iter().filter(Host::is_in_use).collect())
}

/// Those in use, and those that have something to hear.
pub(crate) fn to_sync(db: &Db, repo: i64, now: SystemTime) -> Stored<Vec<Host>> {
    let sql = "SELECT row FROM hosts WHERE repo = ?
        AND (usage = 0 OR (due <= ? AND broker IN (SELECT key FROM brokers WHERE login NOTNULL)))";
    let due = db.column::<i64>(sql, [repo, unix_millis(now) as i64])?;
    Ok(hosts(db, repo)?.into_iter().filter(|host| due.contains(&host.row)).collect())
}

/// Queues all that the replica has for a new broker. Says whether the repository has it now, in use
/// or not.
pub(crate) fn add_host(db: &Db, repo: i64, broker: &PubKey) -> Stored<bool> {
    let known = hosts(db, repo)?;
    let is_known = known.iter().any(|host| host.broker.key == *broker);
    if is_known || known.iter().filter(|host| host.is_in_use()).count() >= MAX_HOSTS {
        return Ok(is_known);
    }
    let host =
        db.insert("INSERT INTO hosts (repo, broker) VALUES (?, ?)", params![repo, blob(broker)])?;
    db.run("INSERT INTO outbox SELECT ?, row FROM events WHERE repo = ?", [host, repo])?;
    repos::set_due(db, repo, true).map(|_| true)
}

pub(crate) fn set_usage(db: &Db, host: i64, usage: Usage) -> Stored<()> {
    db.run(
        "UPDATE hosts SET usage = ?1, due = 0 WHERE row = ?2 AND usage != ?1",
        [usage as i64, host],
    )?;
    Ok(())
}

/// Has the brokers that are not in use told of a decision too.
pub(crate) fn alert(db: &Db, repo: i64) -> Stored<()> {
    db.run("UPDATE hosts SET due = 0 WHERE repo = ? AND usage > 0", [repo]).map(drop)
}

/// After an exchange with a broker that is not in use, which may have failed at this time.
pub(crate) fn note_told(db: &Db, host: i64, failed_at: Option<SystemTime>) -> Stored<()> {
    let due = failed_at.map(|time| unix_millis(time + RETIRED_PAUSE) as i64);
    db.run("UPDATE hosts SET due = ? WHERE row = ?", params![due, host]).map(drop)
}

pub(crate) fn problem(db: &Db, host: i64) -> Stored<Option<String>> {
    db.value("SELECT problem FROM hosts WHERE row = ?", [host])
}

pub(crate) fn set_problem(db: &Db, host: i64, problem: Option<String>) -> Stored<()> {
    db.run("UPDATE hosts SET problem = ? WHERE row = ?", params![problem, host]).map(drop)
}

pub(crate) fn set_time(db: &Db, host: i64, time: Timestamp, skew: Skew) -> Stored<()> {
    let skew =
        Some(self::skew(db, host)?).filter(|it| it.is_near(skew) && skew.0 != 0).unwrap_or(skew);
    let sql =
        "UPDATE hosts SET time = ?1, skew = ?2 WHERE row = ?3 AND (time IS NOT ?1 OR skew != ?2)";
    db.run(sql, params![time.0, skew.0, host]).map(drop)
}

/// As it was at the last exchange.
pub(crate) fn skew(db: &Db, host: i64) -> Stored<Skew> {
    Ok(Skew(db.value("SELECT skew FROM hosts WHERE row = ?", [host])?.unwrap_or(0)))
}

/// A time that has passed both by this device's own clock and by that of a broker of the repository. One
/// wrong clock cannot move it ahead.
pub(crate) fn agreed_time(db: &Db, repo: i64) -> Stored<SystemTime> {
    let heard = db.value("SELECT max(time) FROM hosts WHERE repo = ?", [repo])?;
    Ok(Timestamp(heard.unwrap_or(0)).to_time().min(platform::now()))
}

/// Says whether that is news.
pub(crate) fn set_departed(db: &Db, host: i64, members: &Vec<PubKey>) -> Stored<bool> {
    let sql = "UPDATE hosts SET departed = ?1 WHERE row = ?2 AND departed IS NOT ?1";
    Ok(db.run(sql, params![(!members.is_empty()).then(|| blob(members)), host])? > 0)
}

pub(crate) fn departed(db: &Db, repo: i64) -> Stored<Vec<PubKey>> {
    let sql = "SELECT departed FROM hosts WHERE repo = ? AND usage = 0 AND departed NOTNULL";
    Ok(db.decoded::<Vec<PubKey>>(sql, [repo])?.concat())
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
