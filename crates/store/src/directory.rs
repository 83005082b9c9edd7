//! The [`Directory`] of accounts, quotas and hosted overlays, which every replica keeps in memory.
//!
//! Each change raises a counter in the same transaction. That row is also the lock that orders
//! changes, and a replica loads the directory again when the counter differs from its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use lofleet_wire::{Digest, PubKey, SymKey};
use tokio::sync::watch;

use crate::sql::{Connection, query};
use crate::{Failure, Hosting, Listing, Overlay, Payer, Store, hosting, notices, succession};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Member = 1,
    Admin = 2,
}

impl Role {
    pub(crate) fn from_column(role: i64) -> Option<Self> {
        [Self::Member, Self::Admin].into_iter().find(|known| *known as i64 == role)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub name: String,
    pub role: Role,
    /// The role that the declared list gives, if the account is on it.
    pub listed: Option<Role>,
    pub listed_quota: Option<u64>,
    /// The role that a flag, an invitation or an admin gave.
    pub direct: Option<Role>,
    /// Differs after the account has been removed and added again.
    pub generation: i64,
    pub devices: BTreeMap<PubKey, Device>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device {
    /// Differs after the device has been removed and added again.
    pub stamp: i64,
    /// Whether it has agreed to be this account's. Otherwise the account may have named anyone's key.
    pub has_consent: bool,
}

#[derive(Debug, Default)]
pub struct Directory {
    /// `None` until it has been loaded.
    version: Option<i64>,
    pub accounts: BTreeMap<PubKey, Account>,
    pub(crate) quotas: BTreeMap<Payer, u64>,
    pub(crate) hostings: BTreeMap<i64, Hosting>,
    /// For each successor, the name of the overlay that it took over from.
    pub(crate) predecessors: BTreeMap<i64, Digest>,
}

impl Directory {
    pub fn hostings(&self) -> impl Iterator<Item = &Hosting> {
        self.hostings.values()
    }

    /// What the declared list says of the overlay with this id.
    pub fn listing(&self, name: Digest) -> Option<&Listing> {
        self.hostings().filter(|it| it.overlay.name == name).find_map(Hosting::listing)
    }

    pub fn hosting(&self, overlay: Overlay) -> Option<&Hosting> {
        self.hostings.get(&overlay.id)
    }
}

impl Store {
    /// The directory as last loaded.
    pub fn directory(&self) -> Arc<Directory> {
        self.0.directory.borrow().clone()
    }

    pub fn watch_directory(&self) -> watch::Receiver<Arc<Directory>> {
        self.0.directory.subscribe()
    }

    /// The directory with every change that was committed before this call.
    pub async fn fresh_directory(&self) -> Result<Arc<Directory>, Failure> {
        let version = || async {
            let select = query!("SELECT value FROM counters WHERE name = 'directory'");
            Ok::<_, Failure>(Some(self.0.sql.first(select).await?.unwrap_or(0)))
        };
        if version().await? != self.directory().version {
            let _one_at_a_time = self.0.directory_load.lock().await;
            // Read first, so that a change during the load causes another.
            let version = version().await?;
            if version != self.directory().version {
                let directory = load(&mut self.0.sql.read().await?, version, &self.0.key).await?;
                self.0.directory.send_replace(Arc::new(directory));
            }
        }
        Ok(self.directory())
    }

    /// Starts a transaction that changes the directory.
    pub(crate) async fn begin_change(&self) -> Result<Connection, Failure> {
        let mut transaction = self.0.sql.begin().await?;
        // A random step keeps a database that was rolled back from repeating an old count.
        let raise = "INSERT INTO counters VALUES ('directory', $1) \
                     ON CONFLICT (name) DO UPDATE SET value = counters.value + $1";
        transaction.run(query!(raise, rand::random_range(1..1_i64 << 24))).await?;
        Ok(transaction)
    }

    pub(crate) async fn commit_change(&self, mut transaction: Connection) -> Result<(), Failure> {
        notices::directory_changed(&mut transaction).await?;
        transaction.commit().await?;
        self.fresh_directory().await.map(drop)
    }
}

async fn load(
    connection: &mut Connection,
    version: Option<i64>,
    key: &SymKey,
) -> Result<Directory, Failure> {
    let select = query!(
        "SELECT key, name, direct_role, listed_role, generation, listed_quota FROM accounts"
    );
    let account = |(key, name, direct, listed, generation, quota): (_, _, _, _, _, i64)| {
        let listed_quota = u64::try_from(quota).ok();
        let (direct, listed) = (Role::from_column(direct), Role::from_column(listed));
        let (role, devices) = (direct.max(listed)?, BTreeMap::new());
        Some((key, Account { name, role, listed, listed_quota, direct, generation, devices }))
    };
    let mut accounts: BTreeMap<PubKey, Account> =
        connection.all(select).await?.into_iter().filter_map(account).collect();
    let select = query!("SELECT account, device, stamp, has_consent FROM devices");
    for (key, device, stamp, consent) in connection.all::<(_, _, _, i64)>(select).await? {
        if let Some(account) = accounts.get_mut(&key) {
            account.devices.insert(device, Device { stamp, has_consent: consent != 0 });
        }
    }
    let quotas = connection.all(query!("SELECT kind, name, bytes FROM quotas")).await?.into_iter();
    let mut quotas: BTreeMap<_, _> =
        quotas.map(|(kind, name, bytes)| (Payer::from_columns(kind, name), bytes)).collect();
    let mut hostings = hosting::load(connection, key, &accounts).await?;
    let predecessors = succession::load(connection, &mut hostings).await?;
    quotas.extend(
        accounts.iter().filter_map(|(&key, it)| Some((Payer::Member(key), it.listed_quota?))),
    );
    quotas.extend(
        hostings
            .values()
            .filter(|it| !it.has_inherited_listing)
            .filter_map(|it| Some((Payer::Overlay(it.overlay.name), it.listing()?.quota?))),
    );
    Ok(Directory { version, accounts, quotas, hostings, predecessors })
}
