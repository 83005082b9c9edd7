//! A client's [`State`]: a folder with the memory of each root that it has seen.

use std::path::PathBuf;

use lofleet_wire::PubKey;

use super::error::refused;
use super::{KeyList, MAX_MANIFEST_BYTES, Memory, ReleaseError};
use crate::disk::{self, failed};

#[derive(Clone)]
pub struct State(pub PathBuf);

impl State {
    /// Takes a list of keys that came by itself, such as one that revokes a key.
    pub fn learn(&self, root: PubKey, list: &KeyList) -> Result<(), ReleaseError> {
        let learned = self.change(root, |memory| memory.learn(root, list).map(drop))?;
        learned.map_err(|flaw| ReleaseError::Refused("the list of keys".into(), flaw))
    }

    /// What `change` does is saved whatever it gives. Other processes wait meanwhile.
    pub(super) fn change<T>(
        &self,
        root: PubKey,
        change: impl FnOnce(&mut Memory) -> T,
    ) -> Result<T, ReleaseError> {
        let lock = disk::make_private_folder(&self.0).and_then(|()| std::fs::File::open(&self.0));
        let _lock =
            lock.and_then(|lock| lock.lock().map(|()| lock)).map_err(failed("use", &self.0))?;
        let path = self.0.join(format!("{root}.json"));
        let saved = disk::read_if_there(&path, MAX_MANIFEST_BYTES)?;
        let memory = saved.as_deref().map(Memory::parse).transpose().map_err(refused(&path))?;
        let mut memory = memory.unwrap_or_default();
        let (before, output, after) = (memory.to_bytes(), change(&mut memory), memory.to_bytes());
        if after != before {
            disk::replace(&path, &after)?;
        }
        Ok(output)
    }
}
