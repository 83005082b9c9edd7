//! Changes to who has an account.
//!
//! An account has a role from the declared list, a role given directly, or both. Each source takes
//! away only what it gave. Removing an account never removes its data.

use std::collections::BTreeMap;

use lofleet_wire::PubKey;
use lofleet_wire::limits::MAX_DEVICES;

use crate::sql::{Connection, query, values};
use crate::{Failure, Role, Store, WriteError, hosting};

/// An entry of the declared list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: String,
    pub role: Role,
    pub quota: Option<u64>,
}

impl Store {
    /// Gives a key at least this role. A name that the account has already is kept.
    pub async fn enrol(&self, key: PubKey, name: &str, role: Role) -> Result<(), Failure> {
        let directory = self.fresh_directory().await?;
        if directory.accounts.get(&key).is_some_and(|account| account.direct >= Some(role)) {
            return Ok(());
        }
        let mut transaction = self.begin_change().await?;
        enrol(&mut transaction, key, name, role).await?;
        self.commit_change(transaction).await
    }

    /// Gives a key exactly this name and direct role.
    pub async fn set_account(&self, key: PubKey, name: &str, role: Role) -> Result<(), Failure> {
        let mut transaction = self.begin_change().await?;
        let upsert = "INSERT INTO accounts VALUES ($1, $2, $3, 0, 0, -1) \
                      ON CONFLICT (key) DO UPDATE SET name = $2, direct_role = $3";
        transaction.run(query!(upsert, key, name, role as i64)).await?;
        self.commit_change(transaction).await
    }

    /// Takes away the role that was given directly.
    pub async fn remove_account(&self, key: PubKey) -> Result<(), Failure> {
        let mut transaction = self.begin_change().await?;
        transaction.run(query!("UPDATE accounts SET direct_role = 0 WHERE key = $1", key)).await?;
        close_if_roleless(&mut transaction, vec![key]).await?;
        self.commit_change(transaction).await
    }

    /// Consent that a device has once given stays.
    pub async fn add_device(
        &self,
        user: PubKey,
        device: PubKey,
        has_consent: bool,
    ) -> Result<(), WriteError> {
        let mut transaction = self.begin_change().await?;
        let insert = "INSERT INTO devices SELECT key, $2, $3, $4 FROM accounts \
                      WHERE key = $1 AND direct_role + listed_role > 0 \
                      ON CONFLICT (account, device) DO UPDATE SET has_consent = 1 WHERE $4 = 1";
        let stamp = rand::random_range(1..i64::MAX);
        transaction.run(query!(insert, user, device, stamp, i64::from(has_consent))).await?;
        let count = query!("SELECT count(*) FROM devices WHERE account = $1", user);
        if transaction.first(count).await? > Some(MAX_DEVICES as u64) {
            transaction.roll_back().await?;
            return Err(WriteError::TooMany(MAX_DEVICES, "devices"));
        }
        Ok(self.commit_change(transaction).await?)
    }

    pub async fn remove_device(&self, user: PubKey, device: PubKey) -> Result<(), Failure> {
        let mut transaction = self.begin_change().await?;
        let delete = "DELETE FROM devices WHERE account = $1 AND device = $2";
        transaction.run(query!(delete, user, device)).await?;
        self.commit_change(transaction).await
    }

    /// Makes this the whole declared list. An unchanged list writes nothing.
    pub async fn set_listed(&self, list: &BTreeMap<PubKey, Listed>) -> Result<(), Failure> {
        let directory = self.fresh_directory().await?;
        let current = directory.accounts.iter().filter_map(|(&key, account)| {
            Some((
                key,
                Listed {
                    name: account.name.clone(),
                    role: account.listed?,
                    quota: account.listed_quota,
                },
            ))
        });
        if current.collect::<BTreeMap<_, _>>() == *list {
            return Ok(());
        }
        let mut transaction = self.begin_change().await?;
        let before = query!("SELECT key FROM accounts WHERE listed_role > 0");
        let mut gone: Vec<PubKey> = transaction.all(before).await?;
        gone.retain(|key| !list.contains_key(key));
        let unlist =
            query!("UPDATE accounts SET listed_role = 0, listed_quota = -1 WHERE key IN {list}");
        transaction.run(unlist.list(gone.iter().copied())).await?;
        close_if_roleless(&mut transaction, gone).await?;
        let rows = list.iter().map(|(&key, Listed { name, role, quota })| {
            let quota = quota.map_or(-1, |bytes| i64::try_from(bytes).unwrap_or(i64::MAX));
            values![key, name.as_str(), 0_i64, *role as i64, 0_i64, quota]
        });
        let upsert = "INSERT INTO accounts {rows} ON CONFLICT (key) DO UPDATE SET \
            name = excluded.name, listed_role = excluded.listed_role, \
            listed_quota = excluded.listed_quota";
        transaction.run(query!(upsert).rows(rows)).await?;
        self.commit_change(transaction).await
    }
}

pub(crate) async fn enrol(
    transaction: &mut Connection,
    key: PubKey,
    name: &str,
    role: Role,
) -> Result<(), Failure> {
    let upsert = "INSERT INTO accounts VALUES ($1, $2, $3, 0, 0, -1) ON CONFLICT (key) DO UPDATE SET \
        direct_role = CASE WHEN accounts.direct_role > $3 THEN accounts.direct_role ELSE $3 END, \
        name = CASE WHEN accounts.name = '' OR accounts.direct_role + accounts.listed_role = 0 \
                    THEN $2 ELSE accounts.name END";
    transaction.run(query!(upsert, key, name, role as i64)).await
}

async fn close_if_roleless(transaction: &mut Connection, keys: Vec<PubKey>) -> Result<(), Failure> {
    let close = "UPDATE accounts SET generation = generation + 1 \
                 WHERE key IN {list} AND direct_role + listed_role = 0 RETURNING key";
    let closed: Vec<PubKey> = transaction.all(query!(close).list(keys)).await?;
    hosting::withdraw(transaction, &closed).await?;
    transaction.run(query!("DELETE FROM devices WHERE account IN {list}").list(closed)).await
}
