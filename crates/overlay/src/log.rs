//! What a router needs of its broker's storage: the [`Log`].

use lofleet_wire::{Bytes, Cursor, Digest, Event, Guard, PubKey, Raw, record};

use crate::Known;

record! {
    /// What it takes to look an event up.
    #[derive(Copy, PartialOrd, Ord, Hash)]
    pub struct EventId {
        /// The id of its first block.
        pub commit: Digest,
        pub hash: Digest,
    }

    /// How far a peer's log has been taken in.
    #[derive(Copy, Default)]
    pub struct Place {
        pub theirs: Cursor,
        /// The end of our own log by then. If that is lost, so is the place.
        pub ours: Cursor,
    }
}

impl EventId {
    pub fn of(event: &Raw<Event>) -> Self {
        let hash = event.id();
        Self { commit: event.first_block().map_or(hash, |block| block.id()), hash }
    }
}

#[derive(Clone, Debug)]
pub struct TopicState {
    pub key: PubKey,
    pub end: Cursor,
    pub guards: Vec<Guard>,
    /// Whether a member has a standing subscription to it.
    pub is_wanted: bool,
}

pub struct Page {
    pub events: Vec<Bytes>,
    pub after: Cursor,
}

/// Why what a peer sent was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// No honest peer sends it.
    Forged,
    /// There is no room for it now.
    Full,
    /// The decisions here were not yet, or no longer, those that it takes. That passes soon.
    Untimely,
    /// It follows a decision that is not here.
    Orphaned,
}

/// One overlay's part of a store. After an error the router must be given its links anew.
#[allow(async_fn_in_trait, reason = "each caller knows its log's type, and so whether it is Send")]
pub trait Log {
    type Error;

    /// The state of these topics, or of all that have events, guards or subscribers.
    async fn topics(&mut self, only: Option<&[PubKey]>) -> Result<Vec<TopicState>, Self::Error>;

    async fn has_place(&mut self, topic: PubKey, cursor: Cursor) -> Result<bool, Self::Error>;

    /// At most `most_bytes` of events, or else one. `None` if the cursor is no place in the log.
    async fn read(
        &mut self,
        topic: PubKey,
        after: Cursor,
        most_bytes: usize,
    ) -> Result<Option<Page>, Self::Error>;

    /// Whether each link's [`crate::Access`] still holds for a page that has just been read, and that
    /// ends at `after`. If not, the caller of the router sets them anew.
    async fn may_send(&mut self, _topic: PubKey, _after: Cursor) -> Result<bool, Self::Error> {
        Ok(true)
    }

    /// Those of `ids` that the log does not have.
    async fn lacking(
        &mut self,
        topic: PubKey,
        ids: &[EventId],
    ) -> Result<Vec<EventId>, Self::Error>;

    /// Checks the events, and stores them durably. What they need is then fetched from `origin`.
    async fn store(
        &mut self,
        origin: PubKey,
        events: Vec<Raw<Event>>,
    ) -> Result<Result<(), Refused>, Self::Error>;

    /// Checks and merges guards, and drops the topics that have no standing one left.
    async fn guard(&mut self, guards: Vec<Guard>) -> Result<Result<(), Refused>, Self::Error>;

    /// Whether objects that events need are still on their way.
    async fn is_fetching(&mut self) -> Result<bool, Self::Error>;

    /// A topic's heads and a filter of its events, unless it is too large for that.
    async fn summarize(&mut self, topic: PubKey) -> Result<Option<Known>, Self::Error>;

    /// The commits that `heads` do not reach, unless there are too many to work that out.
    async fn beyond(
        &mut self,
        topic: PubKey,
        heads: &[Digest],
    ) -> Result<Option<Vec<Digest>>, Self::Error>;

    async fn place(&mut self, peer: PubKey, topic: PubKey) -> Result<Option<Place>, Self::Error>;

    async fn save_places(
        &mut self,
        places: Vec<(PubKey, PubKey, Place)>,
    ) -> Result<(), Self::Error>;
}
