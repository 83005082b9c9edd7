//! The keys that this device signs, opens and logs in with: the [`Keyring`].

use lofleet_repo::{Delegation, Signer, Vault};
use lofleet_wire::{CommitType, Keypair, PrivKey, PubKey, record, versioned};

use super::repos::Repo;
use super::{Db, Stored, W, blob};
use crate::StorageError;

record! {
    /// A key that all of a user's devices share, until one is removed.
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

    /// In the user repository, each device is a writer and the user's own key is the only owner.
    pub(crate) fn signer(&self, repo: &Repo, commit_type: CommitType) -> Signer {
        match &self.own {
            _ if !repo.is_users() => self.member(),
            Some(own) if commit_type != CommitType::Transaction => own.clone().into(),
            _ => self.device_key().into(),
        }
    }

    /// Who this device is in every other repository.
    pub(crate) fn member(&self) -> Signer {
        match self.device.as_ref().and_then(|device| device.working.last()) {
            Some(WorkingKey { seed, delegation }) => {
                Signer { key: Keypair::new(seed), delegation: Some(*delegation) }
            }
            None => self.device_key().into(),
        }
    }

    /// Who this device is when it decides on members and branches.
    pub(crate) fn governor(&self, repo: &Repo) -> Signer {
        self.signer(repo, CommitType::AddMembers)
    }

    /// The keys that envelopes may be sealed to.
    pub(crate) fn openers(&self) -> Vec<Keypair> {
        let seeds = self.device.iter().flat_map(|device| {
            device.working.iter().map(|working| &working.seed).chain([&device.seed])
        });
        seeds.map(Keypair::new).chain(self.own.clone()).collect()
    }
}
