//! The [`Memory`] of one root: its newest list of keys, and how far each channel has come. No I/O.
//!
//! Sequences are kept for each key, and a revoked key's do not count. So a thief who signs the highest
//! possible sequence blocks nothing once the key is revoked.

use lofleet_api::distribution::{Channel, Label, NostrKey};
use lofleet_wire::{Digest, PubKey};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::json::{self, FORMAT};
use super::{Candidate, Flaw, KeyList, Manifest, ReleaseError};

#[derive(Default)]
pub(crate) struct Memory {
    keys: Option<KeyList>,
    floors: Vec<Floor>,
    /// Who last put a good manifest on a relay. Asking for their events gets past a flood of others'.
    pub(crate) announcer: Option<NostrKey>,
}

#[derive(Serialize, Deserialize)]
struct Floor {
    product: Label,
    channel: Label,
    key: PubKey,
    sequence: u64,
    id: Digest,
}

impl Memory {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        let saved = json::parse(bytes)?;
        let keys = (!saved["keys"].is_null()).then(|| KeyList::read(&saved["keys"])).transpose()?;
        Ok(Self {
            keys,
            floors: json::read(&saved["floors"])?,
            announcer: json::read(&saved["announcer"])?,
        })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let keys = self.keys.as_ref().map(|keys| &keys.signed);
        let saved = json!({"format": FORMAT, "keys": keys, "floors": self.floors, "announcer": self.announcer});
        json::canonical(&saved)
    }

    pub(crate) fn has_dropped_key_of(&self, manifest: &Manifest) -> bool {
        self.keys.as_ref().is_some_and(|list| !list.keys.contains(&manifest.key))
    }

    /// Gives the newest list.
    pub(super) fn learn(&mut self, root: PubKey, list: &KeyList) -> Result<&KeyList, Flaw> {
        if list.root != root {
            return Err(Flaw::OtherRoot(list.root));
        }
        self.keys.take_if(|known| known.sequence < list.sequence);
        let newest = self.keys.get_or_insert_with(|| list.clone());
        self.floors.retain(|floor| newest.keys.contains(&floor.key));
        Ok(newest)
    }

    /// Even a manifest that is refused may teach a newer list of keys.
    pub(super) fn accept(
        &mut self,
        manifest: &Manifest,
        wanted: &Channel,
        now: u64,
    ) -> Result<(), Flaw> {
        let (Manifest { release, .. }, key, id) = (manifest, manifest.key, manifest.id);
        self.learn(wanted.root, &manifest.keys)?.allows(key, now)?;
        if release.product != wanted.product {
            return Err(Flaw::OtherProduct(release.product.clone()));
        } else if release.channel != wanted.channel {
            return Err(Flaw::OtherChannel(release.channel.clone()));
        } else if release.expires <= now {
            return Err(Flaw::Expired(release.expires));
        }
        let (Channel { product, channel, .. }, sequence) = (wanted.clone(), release.sequence);
        let is_here = |floor: &Floor| floor.product == product && floor.channel == channel;
        match self.floors.iter().filter(|it| is_here(it)).max_by_key(|floor| floor.sequence) {
            Some(floor) if sequence < floor.sequence => {
                return Err(Flaw::Older(sequence, floor.sequence));
            }
            Some(floor) if sequence == floor.sequence && id != floor.id => {
                return Err(Flaw::Reused(sequence));
            }
            _ => {}
        }
        self.floors.retain(|floor| !is_here(floor) || floor.key != key);
        self.floors.push(Floor { product, channel, key, sequence, id });
        Ok(())
    }

    /// The newest that is good, judged by the newest list that any of them has.
    pub(crate) fn choose(
        &mut self,
        all: &[Candidate],
        wanted: &Channel,
        now: u64,
    ) -> Result<Manifest, ReleaseError> {
        for manifest in all.iter().flat_map(|candidate| &candidate.manifest) {
            let _ = self.learn(wanted.root, &manifest.keys);
        }
        let mut order = Vec::from_iter(all);
        // Anyone can put rubbish on a relay, so its flaws are the last to be told.
        order.sort_by_key(|it| {
            let ours = it.manifest.as_ref().ok().filter(|it| it.keys.root == wanted.root);
            std::cmp::Reverse(ours.map(|manifest| manifest.release.sequence))
        });
        let mut first = None;
        for Candidate { manifest, source, announcer, .. } in order {
            match manifest.clone().and_then(|it| self.accept(&it, wanted, now).map(|()| it)) {
                Ok(manifest) => {
                    self.announcer = announcer.or(self.announcer);
                    return Ok(manifest);
                }
                Err(flaw) => _ = first.get_or_insert(ReleaseError::Refused(source.clone(), flaw)),
            }
        }
        Err(first.unwrap_or_else(|| ReleaseError::NotFound("no source is named".into())))
    }
}

#[cfg(test)]
mod tests {
    use lofleet_wire::{Keypair, PrivKey};

    use super::super::Release;
    use super::*;

    fn key(number: u8) -> Keypair {
        Keypair::new(&PrivKey([number; 32]))
    }

    /// Key 0 is the root. List 1 has keys 1 and 2, and list 2 revokes key 1.
    fn manifest(list: u64, signer: u8, sequence: u64, version: &str) -> Manifest {
        let (mut keys, root) = (vec![key(1).public(), key(2).public()], key(0).public());
        let revoked = keys.drain(..list as usize - 1).collect();
        let list =
            KeyList { root, sequence: list, expires: 200, keys, revoked, signed: json!(null) };
        let release = json!({
            "product": "app", "channel": "stable", "version": version, "sequence": sequence, "expires": 300, "files": [],
        });
        let release: Release = json::read(&release).unwrap();
        Manifest::sign(&release, &key(signer), &list.signed_by(&key(0))).unwrap()
    }

    fn accept(memory: &mut Memory, manifest: Manifest, now: u64) -> Result<(), Flaw> {
        let outcome = memory.accept(&manifest, &manifest.channel(), now);
        *memory = Memory::parse(&memory.to_bytes()).unwrap();
        outcome
    }

    #[test]
    fn revoking_a_key_undoes_its_sequence_and_no_others() {
        let memory = &mut Memory::default();
        assert_eq!(accept(memory, manifest(1, 2, 10, "good"), 100), Ok(()));
        assert_eq!(accept(memory, manifest(1, 1, json::MAX_INTEGER, "stolen"), 100), Ok(()));
        assert_eq!(accept(memory, manifest(2, 2, 9, "old"), 100), Err(Flaw::Older(9, 10)));
        assert_eq!(
            accept(memory, manifest(1, 1, 12, "stolen"), 100),
            Err(Flaw::Revoked(key(1).public()))
        );
        assert_eq!(accept(memory, manifest(2, 2, 10, "other"), 100), Err(Flaw::Reused(10)));
        assert_eq!(
            accept(memory, manifest(2, 3, 11, "new"), 100),
            Err(Flaw::UnknownKey(key(3).public()))
        );
        assert_eq!(accept(memory, manifest(2, 2, 11, "new"), 100), Ok(()));
        assert_eq!(accept(memory, manifest(2, 2, 11, "new"), 200), Err(Flaw::KeysExpired(200)));
    }

    #[test]
    fn a_revocation_at_one_source_counts_against_the_others() {
        let all =
            [manifest(1, 1, 99, "stolen"), manifest(2, 2, 5, "old"), manifest(2, 2, 6, "new")];
        let wanted = all[0].channel();
        let all = all.map(|manifest| Candidate::new(String::new(), &manifest.to_bytes()));
        assert_eq!(Memory::default().choose(&all, &wanted, 100).unwrap().release.version, "new");
    }
}
