//! What a write checks of its overlay's state, under the overlay's lock: a [`Fence`].

use std::collections::HashMap;

use lofleet_wire::Event;

use crate::commit::Publish;
use crate::sql::{Connection, query};
use crate::{Failure, Overlay, WriteError};

/// The values of `overlays.state`.
pub(crate) mod state {
    pub(crate) const IN_USE: i64 = 0;
    pub(crate) const FROZEN: i64 = 1;
    pub(crate) const DELETING: i64 = 2;
    pub(crate) const DELETED: i64 = 3;
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Fence {
    state: i64,
    /// 0 if there are no decisions.
    members_changed_at: u64,
}

pub(crate) struct Fences(HashMap<i64, Fence>);

impl Fences {
    /// The overlays must be locked.
    pub(crate) async fn read(
        transaction: &mut Connection,
        overlays: impl IntoIterator<Item = i64>,
    ) -> Result<Self, Failure> {
        let select =
            "SELECT overlay, state, members_changed_at FROM overlays WHERE overlay IN {list}";
        let rows = transaction.all(query!(select).list(overlays)).await?.into_iter();
        let fence =
            |(overlay, state, members_changed_at)| (overlay, Fence { state, members_changed_at });
        Ok(Self(rows.map(fence).collect()))
    }

    pub(crate) fn of(&self, overlay: Overlay) -> Fence {
        self.0.get(&overlay.id).copied().unwrap_or_default()
    }
}

impl Fence {
    pub(crate) fn is_deleted(self) -> bool {
        self.state >= state::DELETING
    }

    /// Whether a new event may be appended.
    pub(crate) fn check(self, publish: &Publish) -> Result<(), WriteError> {
        let is_governed = self.members_changed_at > 0;
        match *publish.event {
            Event::V2(_) if !is_governed => Err(WriteError::NotGoverned),
            Event::V2(_) if self.is_deleted() => Err(WriteError::Deleted),
            Event::V2(_) if publish.sender.known_decisions < self.members_changed_at => {
                Err(WriteError::Stale)
            }
            Event::V2(_) => Ok(()),
            _ if is_governed || publish.topic.is_reserved() => Err(WriteError::Governed),
            // Peers go on exchanging what was written before.
            _ if self.state == state::FROZEN && publish.author.origin.is_none() => {
                Err(WriteError::Frozen)
            }
            _ => Ok(()),
        }
    }
}
