//! Writes the admin's records: the allowlist, and the instances.

use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::{Address, Did, MAX_PEERS};

use crate::atproto::AtError;
use crate::names::RecordKey;
use crate::records::{Entry, Instance, Record, now};
use crate::roster::MAX_ENTRIES;
use crate::view::RosterView;
use crate::{Archive, Failure};

/// An empty name is none, and leaves the earlier one.
fn given(name: Option<String>) -> Option<String> {
    name.filter(|name| !name.trim().is_empty())
}

impl Archive {
    pub(crate) async fn roster_view(&self) -> Result<RosterView, Failure> {
        let (roster, admin) = (self.roster().await?, self.settings.admin.clone());
        let allowed = roster.allowed.values().cloned().collect();
        Ok(RosterView { admin, allowed, instances: roster.instances.clone() })
    }

    /// `account` is a handle or a DID.
    pub(crate) async fn allow(
        self: &Arc<Self>,
        account: &str,
        name: Option<String>,
    ) -> Result<Entry, Failure> {
        let account = self.network.find(account, &self.settings.admin).await?;
        let roster = self.roster().await?;
        if roster.allowed.len() >= MAX_ENTRIES && roster.require(&account.did).is_err() {
            return Err(Failure::Invalid(format!("an allowlist may have {MAX_ENTRIES} accounts")));
        }
        let known = roster.allowed.get(&account.did).and_then(|it| it.name.clone());
        let entry = Entry {
            did: account.did,
            name: given(name).or(known).or(account.handle),
            created_at: Some(now()),
        };
        self.write_own(&RecordKey::of_account(&entry.did), &entry).await?;
        Ok(entry)
    }

    /// An account whose handle has gone can still be named as the allowlist names it.
    pub(crate) async fn deny(self: &Arc<Self>, account: &str) -> Result<Entry, Failure> {
        let (roster, name) = (self.roster().await?, account.trim().trim_start_matches('@'));
        let named =
            Vec::from_iter(roster.allowed.values().filter(|it| it.name.as_deref() == Some(name)));
        let found = match account.parse::<Did>() {
            Ok(did) => Ok(did),
            Err(_) => self.network.find(account, &self.settings.admin).await.map(|it| it.did),
        };
        let did = match (found, &named[..]) {
            (Ok(did), [other, ..]) if named.iter().all(|it| it.did != did) => {
                return Err(Failure::Invalid(format!(
                    "that is {did}, but also the allowlist's name for {}; give the DID",
                    other.did
                )));
            }
            (Err(AtError::UnknownHandle(_)), [entry]) => entry.did.clone(),
            (found, _) => found?,
        };
        let removed = self.remove_own(|entry: &Entry| entry.did == did).await?;
        removed.ok_or(Failure::Absent("that account is not on the allowlist"))
    }

    pub(crate) async fn bind(
        self: &Arc<Self>,
        gateway: Address,
        account: Option<&str>,
        name: Option<String>,
    ) -> Result<Instance, Failure> {
        let did = match account {
            Some(account) => Some(self.network.find(account, &self.settings.admin).await?.did),
            None => self.settings.mirror_account.clone().filter(|_| gateway == self.address()),
        };
        let roster = self.roster_within(Duration::ZERO).await?;
        let known = roster.instances.iter().find(|it| it.gateway == gateway);
        let did = did.or(known.and_then(|it| it.did.clone()));
        let name = given(name).or(known.and_then(|it| it.name.clone()));
        let others = Vec::from_iter(roster.instances.iter().filter(|it| it.gateway != gateway));
        if others.len() >= MAX_PEERS {
            return Err(Failure::Invalid(format!("an archive may have {MAX_PEERS} instances")));
        }
        if let Some(other) = others.iter().find(|it| did.is_some() && it.did == did) {
            let problem = format!("{} has that mirror account; give each its own", other.gateway);
            return Err(Failure::Invalid(problem));
        }
        let instance = Instance { gateway, did, name, created_at: Some(now()) };
        self.write_own(&RecordKey::of_gateway(gateway), &instance).await?;
        Ok(instance)
    }

    pub(crate) async fn unbind(self: &Arc<Self>, gateway: Address) -> Result<Instance, Failure> {
        let removed = self.remove_own(|instance: &Instance| instance.gateway == gateway).await?;
        removed.ok_or(Failure::Absent("that gateway is not an instance"))
    }

    async fn write_own<R: Record>(
        self: &Arc<Self>,
        key: &RecordKey,
        record: &R,
    ) -> Result<(), Failure> {
        record.check().map_err(Failure::Invalid)?;
        self.put_record(&self.settings.admin, key, record).await?;
        self.roster_within(Duration::ZERO).await.map(drop)
    }

    /// Any client may have written them, under any keys.
    async fn remove_own<R: Record>(
        self: &Arc<Self>,
        is_meant: impl Fn(&R) -> bool,
    ) -> Result<Option<R>, Failure> {
        let (admin, mut removed) = (&self.settings.admin, None);
        let listed =
            self.network.repository(admin).await?.list(MAX_ENTRIES, R::read).await.whole()?;
        for listed in listed {
            if is_meant(&listed.record) {
                self.delete_record::<R>(admin, &listed.key).await?;
                removed = Some(listed.record);
            }
        }
        self.roster_within(Duration::ZERO).await.map(|_| removed)
    }
}
