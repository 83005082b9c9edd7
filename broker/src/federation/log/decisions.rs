//! Stores the decisions that peers bring: outside every quota, and at a bounded rate.

use std::collections::BTreeMap;

use lofleet_membership::Invalid;
use lofleet_overlay::Refused;
use lofleet_store::{DecideError, Failure};
use lofleet_wire::{Event, Pass, PubKey, Raw};
use tokio::time::Instant;

use super::StoreLog;
use crate::rate::{self, Buckets, Rate};
use crate::refusal::Outcome;

/// For each admitted peer, and for all others together, whose keys cost nothing. It is well above
/// a member's rate, so a peer that passes on one member's flood still brings another's removal.
const DECISIONS_OF_PEER: Rate =
    Rate { bytes_per_second: 1024 * 1024, burst_bytes: 128 * 1024 * 1024 };

/// The linked peers, as carriers of decisions.
#[derive(Default)]
pub(in crate::federation) struct Carriers {
    pub(in crate::federation) passes: BTreeMap<PubKey, Vec<Pass>>,
    spent: Buckets<Option<PubKey>>,
}

impl StoreLog {
    pub(super) async fn store_decisions(
        &mut self,
        origin: PubKey,
        decisions: Vec<Raw<Event>>,
    ) -> Outcome<Result<(), Refused>> {
        let (governance, count) = (&self.host.governance, decisions.len());
        let passes = self.carriers.passes.get(&origin).cloned().unwrap_or_default();
        let payer =
            self.host.admits(&*governance.rules().await?, &origin, &passes).then_some(origin);
        let cost = rate::cost(&decisions);
        if self.carriers.spent.spend(&[(payer, DECISIONS_OF_PEER)], cost, Instant::now()).is_err() {
            return self.refuse(Refused::Full, count);
        }
        let refused = match governance.decide(passes, decisions).await {
            Ok(_) => {
                self.federation.metrics.stored.inc_by(count as u64);
                return Ok(Ok(()));
            }
            Err(DecideError::Invalid(Invalid::UnknownParent(_))) => Refused::Orphaned,
            Err(DecideError::Invalid(_)) => Refused::Forged,
            Err(
                DecideError::Removed | DecideError::NotMember | DecideError::Failed(Failure::Full),
            ) => Refused::Full,
            Err(DecideError::Failed(failure)) => return Err(failure.into()),
        };
        self.refuse(refused, count)
    }
}
