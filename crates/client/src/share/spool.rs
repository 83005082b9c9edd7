//! A file in which the blocks of a fetch wait, in the order of their arrival: the [`Spool`].
//!
//! After its header, each block follows its length in four bytes. A torn end is cut off.

use std::collections::HashMap;
use std::fs::File;
use std::io;

use lofleet_wire::limits::MAX_BLOCK_BYTES;
use lofleet_wire::{Block, Digest, Raw, Wire};

use crate::system::FileExt;

/// The last byte is the format's version.
const HEADER: &[u8; 8] = b"LOFSPOL\x01";
const LENGTH_BYTES: u64 = 4;

pub(super) struct Spool {
    file: File,
    places: HashMap<Digest, u64>,
    pub(super) blocks: u32,
    pub(super) bytes: u64,
}

impl Spool {
    pub(super) fn open(file: File) -> io::Result<Self> {
        let mut header = [0; HEADER.len()];
        if file.read_exact_at(&mut header, 0).is_err() || header != *HEADER {
            file.set_len(0)?;
            file.write_all_at(HEADER, 0)?;
        }
        let mut spool =
            Self { file, places: HashMap::new(), blocks: 0, bytes: HEADER.len() as u64 };
        while let Some(block) = spool.read_at(spool.bytes)? {
            spool.note(&block);
        }
        spool.file.set_len(spool.bytes).map(|()| spool)
    }

    pub(super) fn push(&mut self, block: &Raw<Block>) -> io::Result<()> {
        self.file.write_all_at(&(block.bytes().len() as u32).to_le_bytes(), self.bytes)?;
        self.file.write_all_at(block.bytes(), self.bytes + LENGTH_BYTES)?;
        self.note(block);
        Ok(())
    }

    pub(super) fn has(&self, id: &Digest) -> bool {
        self.places.contains_key(id)
    }

    pub(super) fn get(&self, id: &Digest) -> io::Result<Option<Raw<Block>>> {
        self.places.get(id).map_or(Ok(None), |&place| self.read_at(place))
    }

    fn note(&mut self, block: &Raw<Block>) {
        self.places.insert(block.id(), self.bytes);
        self.blocks = self.blocks.saturating_add(1);
        self.bytes += LENGTH_BYTES + block.bytes().len() as u64;
    }

    fn read_at(&self, place: u64) -> io::Result<Option<Raw<Block>>> {
        let read = || {
            let mut length = [0; LENGTH_BYTES as usize];
            self.file.read_exact_at(&mut length, place)?;
            let mut bytes = vec![0; (u32::from_le_bytes(length) as usize).min(MAX_BLOCK_BYTES)];
            self.file.read_exact_at(&mut bytes, place + LENGTH_BYTES).map(|()| bytes)
        };
        match read() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            bytes => Ok(Raw::from_bytes(bytes?).ok()),
        }
    }
}
