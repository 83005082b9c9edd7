//! The [`Cache`]: one file for each block, of which the least recently used go first.
//!
//! A file holds the block, then the hashes of its tree, then the block's length. Nothing is flushed,
//! since everything is checked when it is read.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bao_tree::io::outboard::PreOrderMemOutboard;
use bao_tree::io::sync::encode_ranges_validated;
use bao_tree::{BaoTree, ChunkRanges};
use iroh_blobs::store::IROH_BLOCK_SIZE;
use lofleet_wire::limits::MAX_BLOCK_BYTES;
use lofleet_wire::{Bytes, Digest, SymKey};
use parking_lot::Mutex;

/// A file takes at least this much of a disk.
const PAGE_BYTES: u64 = 4096;

pub(crate) struct Cache {
    folder: PathBuf,
    most_bytes: u64,
    key: SymKey,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    /// Each file's size and its last use.
    files: HashMap<Digest, (u64, u64)>,
    by_use: BTreeMap<u64, Digest>,
    bytes: u64,
    uses: u64,
}

impl Index {
    fn remove(&mut self, name: &Digest) -> Option<u64> {
        let (size, used) = self.files.remove(name)?;
        self.by_use.remove(&used);
        self.bytes -= size;
        Some(size)
    }

    fn insert(&mut self, name: Digest, size: u64) {
        self.remove(&name);
        let size = size.next_multiple_of(PAGE_BYTES);
        (self.uses, self.bytes) = (self.uses + 1, self.bytes + size);
        self.files.insert(name, (size, self.uses));
        self.by_use.insert(self.uses, name);
    }
}

impl Cache {
    pub(crate) fn open(folder: PathBuf, most_bytes: u64, key: SymKey) -> Self {
        let mut found = Vec::new();
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            match (entry.file_name().to_string_lossy().parse(), entry.metadata()) {
                (Ok(name), Ok(about)) => found.push((about.modified().ok(), name, about.len())),
                _ if entry.path().extension().is_some_and(|it| it == "part") => {
                    _ = fs::remove_file(entry.path())
                }
                _ => {}
            }
        }
        found.sort_unstable();
        let cache = Self { folder, most_bytes, key, index: Mutex::default() };
        found.into_iter().for_each(|(_, name, size)| cache.admit(name, size));
        cache
    }

    fn name(&self, scope: &Digest, id: &Digest) -> Digest {
        Digest(self.key.keyed_hash(&[scope.0, id.0].concat()))
    }

    fn path(&self, name: &Digest) -> PathBuf {
        self.folder.join(name.to_string())
    }

    pub(crate) fn has(&self, scope: &Digest, id: &Digest) -> bool {
        self.index.lock().files.contains_key(&self.name(scope, id))
    }

    pub(crate) fn put(&self, scope: &Digest, id: &Digest, block: &[u8]) -> io::Result<()> {
        if block.len() as u64 > self.most_bytes {
            return Ok(());
        }
        let (name, tree) =
            (self.name(scope, id), PreOrderMemOutboard::create(block, IROH_BLOCK_SIZE).data);
        let unfinished = self.folder.join(format!("{:x}.part", rand::random::<u64>()));
        let write = || {
            fs::create_dir_all(&self.folder)?;
            let mut file = File::create(&unfinished)?;
            file.write_all(block)?;
            file.write_all(&[&tree[..], &(block.len() as u64).to_le_bytes()].concat())?;
            fs::rename(&unfinished, self.path(&name))
        };
        write().inspect_err(|_| _ = fs::remove_file(&unfinished))?;
        self.admit(name, (block.len() + tree.len() + 8) as u64);
        Ok(())
    }

    fn admit(&self, name: Digest, size: u64) {
        let mut index = self.index.lock();
        index.insert(name, size);
        while index.bytes > self.most_bytes
            && let Some(&oldest) = index.by_use.values().next()
        {
            index.remove(&oldest);
            let _ = fs::remove_file(self.path(&oldest));
        }
    }

    pub(crate) fn get(&self, scope: &Digest, id: &Digest) -> Option<Bytes> {
        self.read(scope, id, |file, size| {
            let mut block = vec![0; size as usize];
            file.read_exact_at(&mut block, 0).ok()?;
            (Digest::of(&block) == *id).then(|| block.into())
        })
    }

    /// Some ranges of a block, as iroh-blobs sends them.
    pub(crate) fn encode(
        &self,
        scope: &Digest,
        id: &Digest,
        ranges: &ChunkRanges,
    ) -> Option<Vec<u8>> {
        self.read(scope, id, |file, size| {
            let tree = BaoTree::new(size, IROH_BLOCK_SIZE);
            let (mut data, mut encoded) =
                (vec![0; tree.outboard_size() as usize], size.to_le_bytes().to_vec());
            file.read_exact_at(&mut data, size).ok()?;
            let outboard = PreOrderMemOutboard { root: id.0.into(), tree, data };
            encode_ranges_validated(file, outboard, ranges, &mut encoded).ok().map(|()| encoded)
        })
    }

    /// Forgets a file that is gone or damaged.
    fn read<T>(
        &self,
        scope: &Digest,
        id: &Digest,
        work: impl FnOnce(&File, u64) -> Option<T>,
    ) -> Option<T> {
        let name = self.name(scope, id);
        let (taken, _) = *self.index.lock().files.get(&name)?;
        let read = || {
            let (file, mut size) = (File::open(self.path(&name)).ok()?, [0; 8]);
            file.read_exact_at(&mut size, file.metadata().ok()?.len().checked_sub(8)?).ok()?;
            work(
                &file,
                Some(u64::from_le_bytes(size)).filter(|&size| size <= MAX_BLOCK_BYTES as u64)?,
            )
        };
        let (output, mut index) = (read(), self.index.lock());
        match (index.remove(&name), &output) {
            (Some(_), Some(_)) => index.insert(name, taken),
            _ => _ = fs::remove_file(self.path(&name)),
        }
        output
    }
}
