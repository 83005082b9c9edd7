//! What may cross each link of an overlay that decisions govern: its [`Access`].
//!
//! The caller judges each peer. What a link may not carry waits where it was, and goes on if the peer
//! is admitted later. Commits wait for the decisions before them, so no broker holds a commit that
//! was made after a removal and does not know of the removal.

use lofleet_wire::{COMMITS, Cursor, DECISIONS, Digest, PubKey};

use super::{LinkId, Neighbour, Router};
use crate::Page;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Full,
    /// The peer may bring decisions, and is sent this many of ours. Nothing else crosses.
    Decisions(u64),
}

impl Access {
    pub(super) fn takes(self, topic: PubKey) -> bool {
        self == Self::Full || topic == DECISIONS
    }

    /// How many of a topic's events the peer may be sent.
    pub(super) fn limit(self, topic: PubKey) -> u64 {
        match self {
            Self::Full => u64::MAX,
            Self::Decisions(count) if topic == DECISIONS => count,
            Self::Decisions(_) => 0,
        }
    }
}

impl Neighbour {
    /// Whether adverts cross this link.
    pub(super) fn carries_adverts(&self) -> bool {
        self.access == Access::Full && !self.path.is_radio()
    }
}

impl Router {
    /// What follows from it happens at the next [`Self::handle_change`], which it makes look at
    /// every topic.
    pub fn set_access(&mut self, link: LinkId, access: Access) {
        self.stale.extend(self.topics.keys());
        let Some(neighbour) = self.neighbours.get(&link).filter(|it| it.access != access) else {
            return;
        };
        let (peer, path) = (neighbour.peer, neighbour.path);
        if access == Access::Full && !self.welcome(link, &peer, path) {
            return self.close(link, "this broker has enough neighbours");
        }
        self.neighbours.entry(link).and_modify(|neighbour| neighbour.access = access);
        self.advertise(link);
    }

    /// Has every neighbour offer all of its commits again.
    pub fn refill(&mut self) {
        self.start_over(COMMITS);
        let edges = self.neighbours.values_mut().filter_map(|it| it.edges.get_mut(&COMMITS));
        edges.for_each(|edge| edge.has_lost_place = true);
        self.stale.insert(COMMITS);
    }

    /// Whether the neighbour has acknowledged every decision that is here.
    pub(super) fn has_decisions(&self, neighbour: &Neighbour) -> bool {
        let end = self.topics.get(&DECISIONS).map_or(0, |topic| topic.end.position);
        let feed = neighbour.edges.get(&DECISIONS).and_then(|edge| edge.feed.as_ref());
        end == 0 || feed.and_then(|feed| feed.confirmed()) >= Some(end)
    }
}

/// The part of a page after `before` that ends by `limit`. A log of decisions has no gaps.
pub(super) fn cut(mut page: Page, before: Cursor, limit: u64) -> Page {
    if page.after.position > limit {
        page.events.truncate(limit.saturating_sub(before.position) as usize);
        page.after = page.events.iter().fold(before, |cursor, it| cursor.after(&Digest::of(it)));
    }
    page
}
