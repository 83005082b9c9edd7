//! Blocks, the unit of storage, and the objects that trees of them hold.

use bytes::Bytes;
use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};

use crate::{Commit, CommitBody, Digest, Ref, SymKey, Timestamp, choice, versioned};

versioned! {
    /// A node of an object's Merkle tree. All but `ciphertext` is readable by brokers.
    pub struct Block {
        pub children: Vec<Digest>,
        /// The commits that this one follows; empty except at a commit's root.
        pub deps: ObjectDeps,
        pub expiry: Option<Timestamp>,
        /// An encrypted [`BlockPlain`].
        pub ciphertext: Bytes,
    }

    /// The dependencies of an object that has too many for its root block.
    pub struct DepList {
        pub ids: Vec<Digest>,
    }

    pub struct File {
        pub content_type: Bytes,
        pub metadata: Bytes,
        pub content: Bytes,
    }
}

choice! {
    pub enum ObjectDeps {
        0 => Ids(Vec<Digest>),
        /// An object that holds a [`DepList`]. Its key is in the clear, so brokers can read it.
        1 => ListObject(Ref),
    }

    /// What a block's ciphertext decrypts to.
    pub enum BlockPlain {
        0 => ChildKeys(Vec<SymKey>),
        1 => Chunk(Bytes),
    }

    /// What an object's chunks decode to, once joined.
    pub enum ObjectContent {
        0 => Commit(Commit),
        1 => Body(CommitBody),
        2 => File(File),
        3 => DepList(DepList),
    }
}

impl Default for ObjectDeps {
    fn default() -> Self {
        Self::Ids(Vec::new())
    }
}

/// Encrypts or decrypts a block's content in place: ChaCha20 with a zero nonce, which is safe
/// because a block's key derives from its plaintext.
pub fn apply_block_cipher(key: &SymKey, content: &mut [u8]) {
    ChaCha20::new(&key.0.into(), &[0; 12].into()).apply_keystream(content);
}
