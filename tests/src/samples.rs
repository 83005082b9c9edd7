//! Random keys, blocks and events. To a broker they look like real ones.

use bytes::Bytes;
use lofleet_wire::{
    Block, Change, Digest, Event, EventBody, EventV0, EventV1, Keypair, Need, ObjectDeps, Raw,
    SymKey,
};
use rand::Rng;

pub fn keypair() -> Keypair {
    Keypair::generate(&mut rand::rng())
}

pub fn secret() -> SymKey {
    SymKey::generate(&mut rand::rng())
}

pub fn digest() -> Digest {
    Digest(secret().0)
}

pub fn bytes(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    blake3::Hasher::new()
        .update(&rand::rng().next_u64().to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes.into()
}

/// A block with `length` bytes of content and an empty header.
pub fn block(length: usize) -> Block {
    Block { children: vec![], deps: ObjectDeps::default(), expiry: None, ciphertext: bytes(length) }
}

pub fn leaf(length: usize) -> Raw<Block> {
    block(length).into()
}

pub fn parent(children: &[&Raw<Block>]) -> Raw<Block> {
    Block { children: children.iter().map(|child| child.id()).collect(), ..block(40) }.into()
}

/// The root block of a commit that follows `deps`.
pub fn commit(deps: &[Digest]) -> Raw<Block> {
    Block { deps: ObjectDeps::Ids(deps.to_vec()), ..block(200) }.into()
}

pub fn event_with(topic: &Keypair, first: Raw<Block>, needs: &[&Raw<Block>]) -> Raw<Event> {
    let need = |block: &&Raw<Block>| Need { id: block.id(), expiry: block.expiry, is_body: false };
    let needs = needs.iter().map(need).collect();
    let content =
        EventV1 { topic: topic.public(), blocks: vec![first], needs, sealed_key: [7; 72] };
    content.sign(topic).into()
}

pub fn event(topic: &Keypair) -> Raw<Event> {
    event_with(topic, commit(&[]), &[])
}

/// Leaves of `length` bytes, and then their parent.
pub fn tree(leaves: usize, length: usize) -> Vec<Raw<Block>> {
    let mut blocks: Vec<_> = (0..leaves).map(|_| leaf(length)).collect();
    blocks.push(parent(&blocks.iter().collect::<Vec<_>>()));
    blocks
}

pub fn event_v0(topic: &Keypair, block: Raw<Block>) -> Raw<Event> {
    let body = EventBody::Change(Change { block, key: Some([7; 32]) });
    EventV0 { topic: topic.public(), publisher: [7; 32], seq: 1, body }.sign(topic).into()
}
