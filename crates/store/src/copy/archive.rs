//! The [`Archive`]: a folder or bucket of backups, which share their packs.
//!
//! A backup is numbered parts of the database, and a manifest that is written last. Both are sealed
//! under a key of their own and bound to their place, so none can stand in for another.

use std::collections::BTreeSet;

use lofleet_wire::{SymKey, Wire, versioned};
use prometheus::IntCounterVec;

use super::{PackEntry, Shelf, key_on};
use crate::identity::{self, MAX_MARKER_BYTES};
use crate::objects::Objects;
use crate::seal::Seal;
use crate::{CopyError, Failure, Place};

const MARKER: &str = "lofleet-backups";
const MARKER_START: &str = "lofleet backups 1 ";
const MANIFESTS: &str = "manifests";
const PARTS: &str = "metadata";
const PACKS: &str = "data/";
/// A manifest of four million packs fits.
const MAX_FILE_BYTES: u64 = 256 * 1024 * 1024;

versioned! {
    pub(super) struct Manifest {
        /// The format of the database that the parts came from.
        pub(super) format: i64,
        pub(super) parts: u64,
        pub(super) packs: Vec<PackEntry>,
    }
}

pub(super) struct Archive {
    objects: Objects,
    key: SymKey,
}

pub(super) fn manifest_key(backup: &str) -> String {
    format!("{MANIFESTS}/{backup}")
}

pub(super) fn part_key(backup: &str, number: u64) -> String {
    format!("{PARTS}/{backup}.{number}")
}

impl Archive {
    /// Refuses another community's archive.
    pub(super) async fn open(
        place: &Place,
        key: SymKey,
        requests: IntCounterVec,
    ) -> Result<Self, CopyError> {
        let archive = Self { objects: Objects::open(place, requests).await?, key };
        match archive.objects.get(MARKER, 0..MAX_MARKER_BYTES).await? {
            Some(found) if !found.starts_with(MARKER_START.as_bytes()) => {
                Err(CopyError::NewerFormat)
            }
            Some(found) if found != archive.marker() => {
                Err(CopyError::OtherSecret(place.to_string()))
            }
            _ => Ok(archive),
        }
    }

    /// Marks the place as this community's archive, unless it is in use for something else.
    pub(super) async fn claim(&self) -> Result<(), CopyError> {
        if self.objects.get(MARKER, 0..MAX_MARKER_BYTES).await?.is_some() {
            return Ok(());
        }
        // Pruning deletes below these folders, so they must not hold anyone else's files.
        for folder in [crate::pack::FOLDER, MANIFESTS, PARTS, PACKS.trim_end_matches('/')] {
            if self.objects.has_any(folder).await? {
                return Err(CopyError::Occupied(self.objects.place.to_string()));
            }
        }
        Ok(self.objects.put(MARKER, self.marker().into()).await?)
    }

    fn marker(&self) -> String {
        format!("{MARKER_START}{}\n", hex::encode(identity::secret_check(&self.key)))
    }

    pub(super) fn shelf(&self) -> Shelf<'_> {
        (&self.objects, PACKS)
    }

    /// The names of the finished backups, oldest first. They start with a digit, unlike the files
    /// that a desktop leaves in folders.
    pub(super) async fn backups(&self) -> Result<Vec<String>, Failure> {
        let keys = self.objects.list(MANIFESTS).await?.into_keys();
        let names = keys.map(|key| key[MANIFESTS.len() + 1..].to_owned());
        Ok(names.filter(|name| name.starts_with(|c: char| c.is_ascii_digit())).collect())
    }

    pub(super) async fn write(&self, key: &str, value: &impl Wire) -> Result<(), Failure> {
        self.objects.put(key, self.seal().close(key.as_bytes(), value).into()).await
    }

    pub(super) async fn read<T: Wire>(&self, key: &str) -> Result<T, CopyError> {
        let file = self.objects.get(key, 0..MAX_FILE_BYTES).await?.unwrap_or_default();
        let plain = self.seal().open(key.as_bytes(), file.into());
        let plain = plain.ok_or_else(|| CopyError::Damaged(key.into()))?;
        T::from_bytes(plain).map_err(|_| CopyError::NewerFormat)
    }

    fn seal(&self) -> Seal<'_> {
        Seal { context: "Lofleet backup v1", key: &self.key }
    }

    /// Deletes the backups of `newest`'s store, but for it and the `others` before it.
    ///
    /// Only what they alone need goes. So it harms no backup that is being written, and none of
    /// another store with the same secret, such as the one that this store was restored from.
    pub(super) async fn prune(&self, newest: &str, others: usize) -> Result<(), CopyError> {
        let store_of = |name: &str| name.rsplit('-').next().map(str::to_owned);
        let is_older = |name: &str| name < newest && store_of(name) == store_of(newest);
        let (mut older, mut kept): (Vec<_>, Vec<_>) =
            self.backups().await?.into_iter().partition(|name| is_older(name));
        kept.extend(older.split_off(older.len().saturating_sub(others)));
        // A listing that lags must not cost the new backup its packs.
        kept.push(newest.into());
        let mut unneeded = BTreeSet::new();
        for backup in &older {
            unneeded.extend(self.packs_of(backup).await?);
        }
        for backup in &kept {
            for pack in self.packs_of(backup).await? {
                unneeded.remove(&pack);
            }
        }
        let mut keys: Vec<_> = older.iter().map(|backup| manifest_key(backup)).collect();
        keys.extend(self.objects.list(PARTS).await?.into_keys().filter(|key| {
            let backup = key[PARTS.len() + 1..].rsplit_once('.').unwrap_or_default().0;
            is_older(backup) && !kept.iter().any(|name| name == backup)
        }));
        for key in
            keys.into_iter().chain(unneeded.into_iter().map(|pack| key_on(self.shelf(), pack)))
        {
            self.objects.delete(&key).await?;
        }
        Ok(())
    }

    async fn packs_of(&self, backup: &str) -> Result<Vec<[u8; 16]>, CopyError> {
        let Manifest { packs, .. } = self.read(&manifest_key(backup)).await?;
        Ok(packs.iter().map(|pack| pack.name).collect())
    }
}
