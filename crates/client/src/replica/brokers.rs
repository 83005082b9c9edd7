//! The brokers that this user knows, and the key that is pinned for each address.

use lofleet_wire::{BrokerUrl, PubKey};

use super::{Db, Stored, blob, decode};
use crate::{Broker, Trust};

pub(crate) async fn record_login(db: &mut Db, broker: &Broker) -> Stored<()> {
    let sql = "INSERT OR REPLACE INTO brokers (key, url, trust, login)
               VALUES (?, ?, ?, (SELECT coalesce(max(login), 0) + 1 FROM brokers))";
    sqlx::query(sql)
        .bind(blob(&broker.key))
        .bind(blob(&broker.url))
        .bind(blob(&broker.trust))
        .execute(db)
        .await?;
    Ok(())
}

/// Notes an address that someone else gave. It never displaces a login.
pub(crate) async fn record_hint(db: &mut Db, broker: &Broker) -> Stored<()> {
    let sql = "INSERT OR IGNORE INTO brokers (key, url, trust) VALUES (?, ?, ?)";
    sqlx::query(sql)
        .bind(blob(&broker.key))
        .bind(blob(&broker.url))
        .bind(blob(&broker.trust))
        .execute(db)
        .await?;
    Ok(())
}

pub(crate) async fn pinned_key(db: &mut Db, url: &BrokerUrl) -> Stored<Option<PubKey>> {
    let sql = "SELECT key FROM brokers WHERE url = ? AND login NOTNULL ORDER BY login DESC";
    let key = sqlx::query_scalar(sql).bind(blob(url)).fetch_optional(db).await?;
    key.map(decode).transpose()
}

pub(crate) async fn trust(db: &mut Db, url: &BrokerUrl) -> Stored<Option<Trust>> {
    let sql = "SELECT trust FROM brokers WHERE url = ? ORDER BY login DESC NULLS LAST";
    let trust = sqlx::query_scalar(sql).bind(blob(url)).fetch_optional(db).await?;
    trust.map(decode).transpose()
}

pub(crate) async fn latest_login(db: &mut Db) -> Stored<Option<Broker>> {
    let sql = "SELECT key, url, trust FROM brokers WHERE login NOTNULL ORDER BY login DESC";
    sqlx::query_as(sql).fetch_optional(db).await?.map(broker).transpose()
}

/// A repository's broker, at the address last used for it.
pub(crate) async fn of_repo(db: &mut Db, repo: i64) -> Stored<Option<Broker>> {
    let sql = "SELECT key, url, trust FROM brokers JOIN repos ON broker = key WHERE repos.row = ?
               ORDER BY login DESC NULLS LAST, brokers.rowid DESC";
    sqlx::query_as(sql).bind(repo).fetch_optional(db).await?.map(broker).transpose()
}

/// Gives the broker of the latest login to the repositories that have none.
pub(crate) async fn adopt_repos(db: &mut Db) -> Stored<()> {
    let sql = "UPDATE repos SET broker =
                   (SELECT key FROM brokers WHERE login NOTNULL ORDER BY login DESC LIMIT 1)
               WHERE broker ISNULL";
    sqlx::query(sql).execute(db).await?;
    Ok(())
}

fn broker((key, url, trust): (Vec<u8>, Vec<u8>, Vec<u8>)) -> Stored<Broker> {
    Ok(Broker { key: decode(key)?, url: decode(url)?, trust: decode(trust)? })
}
