//! The numbers that rows are keyed by.
//!
//! Each is 63 bits of a hash under the store's key. Every replica computes the same one with no
//! query, and nobody without the key can search for two that collide.

use lofleet_wire::{COMMITS, DECISIONS, Digest, Mark, PubKey, SymKey};

/// The low bits of an event's lookup number, which tell apart events with the same first block.
pub(crate) const EVENT_BITS: i64 = (1 << 23) - 1;

/// One overlay as seen by those who joined it with one secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Overlay {
    /// Negative, so that overlays sort, and are locked, before accounts.
    pub(crate) id: i64,
    pub name: Digest,
}

impl Overlay {
    /// For work that has only a row to go by, and needs no name.
    pub(crate) fn numbered(id: i64) -> Self {
        Self { id, name: Digest([0; 32]) }
    }
}

/// What other replicas call a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TopicId(pub(crate) i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Topic {
    pub(crate) id: i64,
    pub overlay: Overlay,
    pub key: PubKey,
}

impl Topic {
    pub fn id(&self) -> TopicId {
        TopicId(self.id)
    }

    /// Whether it is one of a repository's two logs.
    pub fn is_reserved(&self) -> bool {
        [DECISIONS, COMMITS].contains(&self.key)
    }
}

/// An account at work in an overlay.
#[derive(Clone, Copy, Debug)]
pub struct Author {
    pub(crate) account: i64,
    pub(crate) user: PubKey,
    pub overlay: Overlay,
    /// The peer that sent it, if no client did.
    pub(crate) origin: Option<PubKey>,
}

pub(crate) struct Ids(SymKey);

impl Ids {
    pub(crate) fn new(storage_key: &SymKey) -> Self {
        Self(SymKey::derive("Lofleet row ids v1", &[&storage_key.0]))
    }

    pub(crate) fn overlay(&self, name: Digest, overlay_key: &PubKey) -> Overlay {
        Overlay { id: !self.number(b'o', &name.0, &overlay_key.0), name }
    }

    pub(crate) fn account(&self, user: &PubKey) -> i64 {
        self.number(b'a', &[], &user.0)
    }

    pub(crate) fn topic(&self, overlay: Overlay, key: PubKey) -> Topic {
        Topic { id: self.number(b't', &overlay.id.to_le_bytes(), &key.0), overlay, key }
    }

    /// The least lookup number of the events whose first block is `block`.
    pub(crate) fn block_lookup(&self, overlay: Overlay, block: &Digest) -> i64 {
        self.number(b'b', &overlay.id.to_le_bytes(), &block.0) & !EVENT_BITS
    }

    fn event_lookup(&self, overlay: Overlay, block: &Digest, event: &Digest) -> i64 {
        self.block_lookup(overlay, block) | self.number(b'e', &[], &event.0) & EVENT_BITS
    }

    /// The lookup number of an event in one of a repository's two logs.
    pub(crate) fn mark_lookup(&self, overlay: Overlay, mark: &Mark) -> i64 {
        let mut name = [0; 32];
        name[..mark.len()].copy_from_slice(mark);
        self.number(b'm', &overlay.id.to_le_bytes(), &name)
    }

    /// The lookup number of any event of `topic`, given its first block or else its hash.
    pub(crate) fn lookup(&self, topic: Topic, block: &Digest, event: &Digest) -> i64 {
        match topic.is_reserved() {
            true => self.mark_lookup(topic.overlay, &event.mark()),
            false => self.event_lookup(topic.overlay, block, event),
        }
    }

    fn number(&self, kind: u8, scope: &[u8], name: &[u8; 32]) -> i64 {
        let mut input = [kind; 65];
        input[1..33].copy_from_slice(name);
        input[33..33 + scope.len()].copy_from_slice(scope);
        let [a, b, c, d, e, f, g, h, ..] = self.0.keyed_hash(&input[..33 + scope.len()]);
        i64::from_le_bytes([a, b, c, d, e, f, g, h]) & i64::MAX
    }
}
