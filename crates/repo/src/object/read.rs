//! Reads objects back. The reader says which block it wants, and the caller finds it.

use lofleet_wire::limits::{MAX_TREE_BLOCKS, MAX_TREE_DEPTH};
use lofleet_wire::{
    Block, BlockPlain, Bytes, DecodeError, Digest, ObjectContent, Raw, Ref, SymKey, Wire,
    apply_block_cipher,
};

/// Bounds the work for one object, since a small tree can name one block any number of times.
const MAX_BLOCKS_READ: usize = 8 * MAX_TREE_BLOCKS;

/// Why blocks are not a readable object.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ObjectError {
    #[error("a block does not match its id")]
    WrongBlock,
    #[error("a block does not match its key")]
    WrongKey,
    #[error("a block's keys do not match its children")]
    WrongShape,
    #[error("the tree has more than {MAX_TREE_DEPTH} levels or {MAX_BLOCKS_READ} blocks")]
    TreeTooLarge,
    #[error("the object is larger than {0} bytes")]
    TooLong(usize),
    #[error("the object's content cannot be decoded")]
    Undecodable(#[from] DecodeError),
}

/// Walks a tree from left to right, and checks each block against its id and its key.
pub struct ObjectReader {
    convergence_key: Option<SymKey>,
    /// Blocks still to read and their depths, the next one last.
    pending: Vec<(Ref, usize)>,
    blocks_named: usize,
}

impl ObjectReader {
    pub fn new(convergence_key: SymKey, root: Ref) -> Self {
        Self { convergence_key: Some(convergence_key), ..Self::under_any_key(root) }
    }

    /// Checks ids alone. With the root's key they fix the content, whichever key made it.
    pub(crate) fn under_any_key(root: Ref) -> Self {
        Self { convergence_key: None, pending: vec![(root, 1)], blocks_named: 1 }
    }

    /// The block to hand over next, or `None` at the end of the object.
    pub fn wanted(&self) -> Option<Digest> {
        self.pending.last().map(|(block, _)| block.id)
    }

    /// Takes the wanted block and gives the next bytes of the object; a parent gives none.
    pub fn handle_block(&mut self, block: &Raw<Block>) -> Result<Bytes, ObjectError> {
        let wanted = self.pending.pop_if(|(wanted, _)| wanted.id == block.id());
        let (Ref { key, .. }, depth) = wanted.ok_or(ObjectError::WrongBlock)?;
        let mut plain = block.ciphertext.to_vec();
        apply_block_cipher(&key, &mut plain);
        if self.convergence_key.is_some_and(|it| !it.authenticates(&plain, &key.0)) {
            return Err(ObjectError::WrongKey);
        }
        match BlockPlain::from_bytes(plain)? {
            BlockPlain::Chunk(chunk) if block.children.is_empty() => Ok(chunk),
            BlockPlain::ChildKeys(keys) if keys.len() == block.children.len() => {
                self.blocks_named += keys.len();
                if depth == MAX_TREE_DEPTH || self.blocks_named > MAX_BLOCKS_READ {
                    return Err(ObjectError::TreeTooLarge);
                }
                let children = block.children.iter().zip(keys).rev();
                self.pending.extend(children.map(|(&id, key)| (Ref { id, key }, depth + 1)));
                Ok(Bytes::new())
            }
            _ => Err(ObjectError::WrongShape),
        }
    }
}

/// Reads an object of bounded size into memory.
pub struct WholeObject {
    reader: ObjectReader,
    content: Vec<u8>,
    max_bytes: usize,
}

impl WholeObject {
    pub fn new(convergence_key: SymKey, root: Ref, max_bytes: usize) -> Self {
        Self { reader: ObjectReader::new(convergence_key, root), content: Vec::new(), max_bytes }
    }

    /// Checks ids alone, as [`ObjectReader`] does for files.
    pub fn under_any_key(root: Ref, max_bytes: usize) -> Self {
        Self { reader: ObjectReader::under_any_key(root), content: Vec::new(), max_bytes }
    }

    pub fn into_bytes(self) -> Bytes {
        self.content.into()
    }

    /// The block to hand over next, or `None` when it is time to finish.
    pub fn wanted(&self) -> Option<Digest> {
        self.reader.wanted()
    }

    pub fn handle_block(&mut self, block: &Raw<Block>) -> Result<(), ObjectError> {
        let chunk = self.reader.handle_block(block)?;
        if self.content.len() + chunk.len() > self.max_bytes {
            return Err(ObjectError::TooLong(self.max_bytes));
        }
        self.content.extend_from_slice(&chunk);
        Ok(())
    }

    pub fn finish(self) -> Result<ObjectContent, ObjectError> {
        Ok(ObjectContent::from_bytes(self.content)?)
    }
}
