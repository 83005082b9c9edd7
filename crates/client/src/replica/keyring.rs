//! The keys that this device signs, opens and logs in with: the [`Keyring`].

use std::collections::BTreeSet;

use lofleet_repo::v1::Delegation;
use lofleet_repo::{SignedDevices, Vault};
use lofleet_wire::{DeviceList, Keypair, PrivKey, PubKey, record, versioned};

use super::repos;
use super::{Db, Stored, W, blob};
use crate::StorageError;

record! {
    /// A key that all of a user's devices shared in version 1. In an upgraded repository it stands for
    /// all of them, until the user's own key has vouched for each.
    pub(crate) struct WorkingKey {
        pub(crate) seed: PrivKey,
        pub(crate) delegation: Delegation,
    }
}

versioned! {
    /// What a device keeps in place of its user's own key.
    pub(crate) struct DeviceState {
        pub(crate) user: PubKey,
        pub(crate) seed: PrivKey,
        pub(crate) vault: Vault,
        /// The latest is last.
        pub(crate) working: Vec<WorkingKey>,
        /// How far the user repository has been read.
        pub(crate) position: u64,
    }
}

pub(crate) struct Keyring {
    /// Always present without `device`.
    pub(crate) own: Option<Keypair>,
    pub(crate) device: Option<DeviceState>,
}

impl DeviceState {
    pub(crate) fn load(db: &Db) -> Stored<Option<Self>> {
        Ok(db.value::<W<_>>("SELECT state FROM device", [])?.map(|state| state.0))
    }

    pub(crate) fn save(&self, db: &Db) -> Stored<()> {
        db.run("INSERT OR REPLACE INTO device VALUES (1, ?)", [blob(self)]).map(drop)
    }
}

impl Keyring {
    pub(super) fn load(db: &Db, own: Option<Keypair>) -> Stored<Self> {
        match DeviceState::load(db)? {
            Some(device) => Ok(Self {
                own: own.filter(|own| own.public() == device.user),
                device: Some(device),
            }),
            None if own.is_some() => Ok(Self { own, device: None }),
            None => Err(StorageError::Damaged("it has lost this device's keys".into())),
        }
    }

    pub(crate) fn user(&self) -> PubKey {
        self.device.as_ref().map_or_else(|| self.device_key().public(), |device| device.user)
    }

    /// Until devices are set up, this is the user's own key.
    pub(crate) fn device_key(&self) -> Keypair {
        let device = self.device.as_ref().map(|device| Keypair::new(&device.seed));
        device.or_else(|| self.own.clone()).expect("a keyring has one key or the other")
    }

    /// The latest is last.
    pub(crate) fn working_keys(&self) -> Vec<Keypair> {
        let all = self.device.iter().flat_map(|device| &device.working);
        all.map(|working| Keypair::new(&working.seed)).collect()
    }

    /// The keys that envelopes may be sealed to.
    pub(crate) fn openers(&self) -> Vec<Keypair> {
        let seeds = self.device.iter().flat_map(|device| {
            device.working.iter().map(|working| &working.seed).chain([&device.seed])
        });
        seeds.map(Keypair::new).chain(self.own.clone()).collect()
    }
}

/// The latest is last.
pub(crate) fn device_lists(db: &Db) -> Stored<Vec<SignedDevices>> {
    db.decoded("SELECT bytes FROM device_lists ORDER BY row", [])
}

/// The caller has checked that the user signed it.
pub(crate) fn add_device_list(db: &Db, list: &SignedDevices) -> Stored<()> {
    let is_new = db.run("INSERT OR IGNORE INTO device_lists (bytes) VALUES (?)", [blob(list)])? > 0;
    if is_new { repos::set_all_due(db) } else { Ok(()) }
}

/// All that is known of the user's devices.
pub(crate) fn devices(db: &Db) -> Stored<DeviceList> {
    let (mut kept, mut removed) = (BTreeSet::new(), BTreeSet::new());
    if let Some(repo) = repos::users(db)? {
        kept.extend(repos::summary(db, repo.row)?.devices);
        removed.extend(repos::base(db, repo.row)?.revoked);
    }
    // Version 1 replaced the working key at each removal.
    let working = DeviceState::load(db)?.map(|device| device.working).unwrap_or_default();
    removed.extend(working.iter().rev().skip(1).map(|key| key.delegation.key));
    for SignedDevices { list, .. } in device_lists(db)? {
        kept.extend(list.kept);
        removed.extend(list.removed);
    }
    let kept = kept.difference(&removed).copied().collect();
    Ok(DeviceList { kept, removed: removed.into_iter().collect() })
}
