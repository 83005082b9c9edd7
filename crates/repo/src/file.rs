//! Files: `File` objects whose leaves are content-defined chunks.
//!
//! The object's header holds the length, so it has a leaf to itself and every other leaf depends on
//! its own bytes alone. Any version 0 reader can read the result.

use lofleet_wire::codec::put_varint;
use lofleet_wire::{Block, Bytes, Digest, ObjectDeps, Raw, Ref, Timestamp};

use crate::chunker::{Chunker, MAX_CHUNK_BYTES, MIN_CHUNK_BYTES};
use crate::object::{Grouping, Tree};
use crate::{ObjectError, ObjectReader, RepoKeys};

/// Keeps a file, with the rest of its commit, within the blocks that one event may name.
const MAX_FILE_CHUNKS: usize = 100_000;

/// The largest file. Chunks average 512 KiB or more, so it has fewer than that many.
pub const MAX_FILE_BYTES: u64 = 50 << 30;

/// Why a file cannot be built or read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    #[error("the content is not the expected {0} bytes long")]
    WrongLength(u64),
    #[error("a file holds at most 50 GiB, in {MAX_FILE_CHUNKS} chunks; split it")]
    TooLarge,
    #[error(transparent)]
    Object(#[from] ObjectError),
}

/// An encoded `ObjectContent::File` with no type or metadata, up to where its content starts.
fn header(length: u64) -> Vec<u8> {
    let mut header = vec![2, 0, 0, 0];
    put_varint(&mut header, length);
    header
}

/// Turns the bytes of a file of known length into blocks, children first.
pub struct FileBuilder {
    tree: Tree,
    /// `None` for a file so small that it is one block.
    chunker: Option<Box<Chunker>>,
    uncut: Vec<u8>,
    length: u64,
    written: u64,
    chunks: usize,
}

impl FileBuilder {
    pub fn new(repo: &RepoKeys, length: u64, expiry: Option<Timestamp>) -> Self {
        let mut tree = Tree::new(repo.convergence_key(), expiry, Grouping::ByContent);
        let (chunker, uncut) = if length > MIN_CHUNK_BYTES as u64 {
            tree.push_leaf(header(length).into());
            (Some(Box::new(Chunker::new(&repo.chunker_key()))), Vec::new())
        } else {
            (None, header(length))
        };
        Self { tree, chunker, uncut, length, written: 0, chunks: 0 }
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), FileError> {
        self.written += bytes.len() as u64;
        if self.written > self.length {
            return Err(FileError::WrongLength(self.length));
        }
        self.uncut.extend_from_slice(bytes);
        self.cut_while(MAX_CHUNK_BYTES)
    }

    /// Makes the last blocks, which are then to be polled, and gives the root.
    pub fn finish(&mut self) -> Result<Ref, FileError> {
        if self.written != self.length {
            return Err(FileError::WrongLength(self.length));
        }
        if self.chunker.is_none() {
            let all = std::mem::take(&mut self.uncut);
            return Ok(self.tree.finish_alone(all.into(), ObjectDeps::default()));
        }
        self.cut_while(1)?;
        Ok(self.tree.finish(ObjectDeps::default()))
    }

    /// The next finished block. Poll after each write to keep memory bounded.
    pub fn poll_block(&mut self) -> Option<Raw<Block>> {
        self.tree.poll_block()
    }

    fn cut_while(&mut self, least_bytes: usize) -> Result<(), FileError> {
        let Some(chunker) = &self.chunker else { return Ok(()) };
        let mut rest = &self.uncut[..];
        while rest.len() >= least_bytes {
            self.chunks += 1;
            if self.chunks > MAX_FILE_CHUNKS {
                return Err(FileError::TooLarge);
            }
            let (chunk, after) = rest.split_at(chunker.cut(rest));
            self.tree.push_leaf(Bytes::copy_from_slice(chunk));
            rest = after;
        }
        let cut = self.uncut.len() - rest.len();
        self.uncut.drain(..cut);
        Ok(())
    }
}

/// Reads a file back, and never gives more or fewer bytes than expected without an error.
pub struct FileReader {
    object: ObjectReader,
    unseen_header: Bytes,
    length: u64,
    left: u64,
}

impl FileReader {
    pub fn new(root: Ref, length: u64) -> Self {
        let object = ObjectReader::under_any_key(root);
        Self { object, unseen_header: header(length).into(), length, left: length }
    }

    /// The block to hand over next, or `None` at the end of the file.
    pub fn wanted(&self) -> Option<Digest> {
        self.object.wanted()
    }

    /// Takes the wanted block and gives the next bytes of the file, which may be none.
    pub fn handle_block(&mut self, block: &Raw<Block>) -> Result<Bytes, FileError> {
        let wrong_length = FileError::WrongLength(self.length);
        let mut chunk = self.object.handle_block(block)?;
        let shared = chunk.len().min(self.unseen_header.len());
        if chunk.split_to(shared) != self.unseen_header.split_to(shared) {
            return Err(wrong_length);
        }
        self.left = self.left.checked_sub(chunk.len() as u64).ok_or(wrong_length.clone())?;
        let is_short = self.left > 0 || !self.unseen_header.is_empty();
        if is_short && self.wanted().is_none() {
            return Err(wrong_length);
        }
        Ok(chunk)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use lofleet_wire::{File, ObjectContent, PubKey, SymKey, Wire};
    use rand::{Rng, SeedableRng};

    use super::*;

    type Blocks = HashMap<Digest, Raw<Block>>;

    fn repo(secret: u8) -> RepoKeys {
        RepoKeys { id: PubKey([1; 32]), secret: SymKey([secret; 32]) }
    }

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        rand::rngs::StdRng::seed_from_u64(1).fill_bytes(&mut bytes);
        bytes
    }

    fn build(repo: &RepoKeys, content: &[u8], step: usize) -> (Ref, Blocks) {
        let mut builder = FileBuilder::new(repo, content.len() as u64, None);
        content.chunks(step).for_each(|part| builder.write(part).unwrap());
        let root = builder.finish().unwrap();
        let blocks = std::iter::from_fn(|| builder.poll_block());
        (root, blocks.map(|block| (block.id(), block)).collect())
    }

    fn read(root: Ref, blocks: &Blocks, length: usize) -> Result<Vec<u8>, FileError> {
        let mut reader = FileReader::new(root, length as u64);
        let mut content = Vec::new();
        while let Some(id) = reader.wanted() {
            content.extend_from_slice(&reader.handle_block(&blocks[&id])?);
        }
        Ok(content)
    }

    #[test]
    fn files_around_each_size_boundary_read_back_however_they_were_written() {
        for length in [0, 1, MIN_CHUNK_BYTES, MIN_CHUNK_BYTES + 1, MAX_CHUNK_BYTES, 5_000_001] {
            let content = noise(length);
            let (root, blocks) = build(&repo(1), &content, 70_001);
            assert_eq!(root, build(&repo(1), &content, usize::MAX).0);
            assert!(read(root, &blocks, length).unwrap() == content, "length {length}");
            let claimed = length + 1;
            assert_eq!(read(root, &blocks, claimed), Err(FileError::WrongLength(claimed as u64)));
        }
    }

    #[test]
    fn the_header_is_that_of_a_version_0_file() {
        let (content_type, metadata) = (Bytes::new(), Bytes::new());
        let file = File { content_type, metadata, content: vec![7; 300].into() };
        assert_eq!(ObjectContent::File(file).to_bytes(), [header(300), vec![7; 300]].concat());
    }

    #[test]
    fn inserting_a_byte_changes_few_blocks() {
        let mut content = noise(12_000_000);
        let (_, before) = build(&repo(1), &content, usize::MAX);
        content.insert(100, 0);
        let (_, after) = build(&repo(1), &content, usize::MAX);
        let changed = after.keys().filter(|id| !before.contains_key(id)).count();
        assert!(before.len() > 15 && changed <= 4, "{changed} of {}", before.len());
    }

    #[test]
    fn another_repository_cuts_the_same_file_elsewhere() {
        let sizes = |repo| {
            let (_, blocks) = build(&repo, &noise(4_000_000), usize::MAX);
            let sizes = blocks.into_values().map(|block| block.bytes().len());
            sizes.filter(|&size| size > MIN_CHUNK_BYTES).collect::<std::collections::HashSet<_>>()
        };
        assert!(sizes(repo(1)).is_disjoint(&sizes(repo(2))));
    }

    #[test]
    fn a_file_that_grows_or_shrinks_while_it_is_read_is_refused() {
        assert_eq!(
            FileBuilder::new(&repo(1), 2, None).write(b"abc"),
            Err(FileError::WrongLength(2))
        );
        assert_eq!(FileBuilder::new(&repo(1), 2, None).finish(), Err(FileError::WrongLength(2)));
    }
}
