//! The [`Content`] of a blob: both its hashes and its size.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use lofleet_swarm::public::piece_value;
use lofleet_wire::limits::{MAX_BLOB_BYTES, PIECE_BYTES};
use lofleet_wire::{Bytes, Digest, Sha256};
use serde::{Deserialize, Serialize};
use sha2::Digest as _;

/// The web names a blob by its SHA-256, and the swarm by its BLAKE3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    pub sha256: Sha256,
    pub blake3: Digest,
    pub size: u64,
}

impl Content {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self { sha256: sha256(bytes), blake3: Digest::of(bytes), size: bytes.len() as u64 }
    }

    /// As a Nostr tag holds it.
    pub(crate) fn to_tag(self, name: &str) -> Vec<String> {
        vec![name.into(), self.sha256.to_string(), self.blake3.to_string(), self.size.to_string()]
    }

    pub(crate) fn from_values(values: &[String]) -> Option<Self> {
        let [sha256, blake3, size, ..] = values else { return None };
        let size = size.parse().ok().filter(|&size| size <= MAX_BLOB_BYTES)?;
        Some(Self { sha256: sha256.parse().ok()?, blake3: blake3.parse().ok()?, size })
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> Sha256 {
    Sha256(sha2::Sha256::digest(bytes).into())
}

/// An open file, and what it held when it was read.
#[derive(Clone)]
pub(crate) struct Measured {
    pub(crate) file: Arc<File>,
    pub(crate) content: Content,
    /// What a seed needs to prove any range of it.
    pub(crate) outline: Bytes,
}

impl Measured {
    pub(crate) fn read(file: Arc<File>) -> io::Result<Self> {
        let size = file.metadata()?.len();
        if size > MAX_BLOB_BYTES {
            return Err(io::Error::other(format!("it has more than {} GiB", MAX_BLOB_BYTES >> 30)));
        }
        let (mut sha256, mut blake3) = (sha2::Sha256::new(), blake3::Hasher::new());
        let mut outline = Vec::new();
        for index in 0..size.div_ceil(PIECE_BYTES) {
            let piece = read_piece(&file, size, index)?;
            sha256.update(&piece);
            blake3.update(&piece);
            outline.extend(piece_value(index, &piece));
        }
        let (sha256, blake3) = (Sha256(sha256.finalize().into()), Digest(blake3.finalize().into()));
        Ok(Self { file, content: Content { sha256, blake3, size }, outline: outline.into() })
    }
}

pub(crate) fn read_piece(file: &File, size: u64, index: u64) -> io::Result<Bytes> {
    let start = index * PIECE_BYTES;
    read_range(file, start..size.min(start + PIECE_BYTES))
}

pub(crate) fn read_range(file: &File, range: std::ops::Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map(|()| bytes.into())
}
