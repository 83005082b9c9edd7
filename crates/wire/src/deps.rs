//! Reads the object that lists a commit's dependencies, whose key is in the clear.

use crate::limits::{MAX_HISTORY_COMMITS, MAX_IDS_PER_REQUEST};
use crate::{Block, BlockPlain, Digest, ObjectContent, Ref, Wire, apply_block_cipher};

const MAX_LIST_BYTES: usize = 33 * MAX_HISTORY_COMMITS + 16;

/// The caller loads the block that [`Self::poll_block`] names and passes it to
/// [`Self::handle_block`], until none is named.
#[derive(Debug)]
pub struct DepListReader {
    /// The blocks to come, last first.
    ahead: Vec<Ref>,
    blocks: usize,
    /// `None` once the object has proved malformed or too large.
    content: Option<Vec<u8>>,
}

impl DepListReader {
    pub fn new(root: Ref) -> Self {
        Self { ahead: vec![root], blocks: 1, content: Some(Vec::new()) }
    }

    pub fn poll_block(&self) -> Option<Digest> {
        self.content.as_ref().and(self.ahead.last()).map(|next| next.id)
    }

    pub fn handle_block(&mut self, block: &Block) {
        let (Some(Ref { key, .. }), Some(content)) = (self.ahead.pop(), &mut self.content) else {
            return;
        };
        let mut plain = block.ciphertext.to_vec();
        apply_block_cipher(&key, &mut plain);
        self.blocks += block.children.len();
        match BlockPlain::from_bytes(plain) {
            Ok(BlockPlain::Chunk(chunk)) if content.len() + chunk.len() <= MAX_LIST_BYTES => {
                content.extend_from_slice(&chunk);
            }
            Ok(BlockPlain::ChildKeys(keys))
                if keys.len() == block.children.len() && self.blocks <= MAX_IDS_PER_REQUEST =>
            {
                let children = block.children.iter().zip(keys).rev();
                self.ahead.extend(children.map(|(&id, key)| Ref { id, key }));
            }
            _ => self.content = None,
        }
    }

    /// The list, if the blocks held one.
    pub fn finish(self) -> Option<Vec<Digest>> {
        match ObjectContent::from_bytes(self.content?) {
            Ok(ObjectContent::DepList(list)) => Some(list.ids),
            _ => None,
        }
    }
}
