//! Carries out what decisions call for: deletions, compactions and inheritances.
//!
//! What is due is written in the transaction that makes it so, and each step is a transaction of its
//! own. The request that caused the work takes the first steps, and the collector takes the rest.

use crate::sql::query;
use crate::{Failure, Lease, Overlay, Store};

/// The most steps that a request waits for.
const MAX_STEPS_AT_ONCE: usize = 64;
const OVERLAYS_PER_STEP: i64 = 64;

impl Store {
    /// Takes the steps that are due in an overlay. The collector makes up for a failure.
    pub(crate) async fn keep_up(&self, overlay: Overlay) {
        if let Err(failure) = self.take_steps(overlay, MAX_STEPS_AT_ONCE).await {
            self.0.metrics.failed("carry out a decision", &failure);
        }
    }

    /// Says whether there may be more to do.
    async fn take_steps(&self, overlay: Overlay, most: usize) -> Result<bool, Failure> {
        let select = "SELECT (SELECT count(*) FROM overlays WHERE overlay = $1 AND state = 2), \
            (SELECT count(*) FROM compactions WHERE overlay = $1 AND due < 9223372036854775807), \
            (SELECT count(*) FROM successions WHERE successor = $1 AND state < 3)";
        let due = self.0.sql.first::<(i64, i64, i64)>(query!(select, overlay.id)).await?;
        let (deletions, compactions, inheritances) = due.unwrap_or_default();
        let mut after = 0;
        for _ in 0..most {
            let has_worked = (deletions > 0 && self.delete_some(overlay).await?)
                || (compactions > 0 && self.compact_some(overlay, &mut after).await?)
                || (inheritances > 0 && self.inherit_some(overlay).await?);
            if !has_worked {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The collector's step. One overlay that fails holds up no other.
pub(crate) async fn step(lease: &Lease) -> Result<bool, Failure> {
    let select = "SELECT overlay FROM overlays WHERE state = 2 \
        UNION SELECT overlay FROM compactions WHERE due < 9223372036854775807 AND due <= $1 \
        UNION SELECT successor FROM successions WHERE state IN (0, 2) LIMIT $2";
    let store = &lease.store;
    let due: Vec<i64> =
        store.0.sql.all(query!(select, store.0.clock.now(), OVERLAYS_PER_STEP)).await?;
    let (mut has_more, mut outcome) = (due.len() == OVERLAYS_PER_STEP as usize, Ok(()));
    for overlay in due.into_iter().map(Overlay::numbered) {
        let steps = store.take_steps(overlay, MAX_STEPS_AT_ONCE).await;
        outcome = outcome.and(steps.map(|is_unfinished| has_more |= is_unfinished));
    }
    outcome.map(|()| has_more)
}
