//! Looks on a broker for a [rival](crate::steps::rival) overlay that this device should move to.

use lofleet_repo::OverlayKeys;
use lofleet_wire::{
    BrokerOverlayResult, DECISIONS, Empty, Enter, Event, OverlayOp, Raw, ResultCode,
};

use super::session::{Session, accepted, unasked};
use crate::steps::rival;
use crate::{BrokerError, SyncError};

impl Session<'_> {
    /// After a move it fails, and the next attempt enters the new overlay.
    pub(super) async fn look_for_rivals(&mut self, old: OverlayKeys) -> Result<(), SyncError> {
        let answer = accepted(self.request(OverlayOp::Siblings(Empty {})).await?)?;
        let Some(BrokerOverlayResult::Ids(siblings)) = answer else { return Err(unasked()) };
        if !siblings.is_empty() {
            // The seniors may have signed here meanwhile.
            self.read_decisions_once().await?;
        }
        let (own, host) = (self.overlay, self.host.row);
        for id in siblings {
            let sibling = old.successor(id);
            self.overlay = sibling;
            let decisions = self.read_sibling().await;
            self.overlay = own;
            let decisions = decisions?;
            let has_moved = self.repository.transact(move |tx, repo| {
                let yields = tx.on(repo.row, |work| {
                    Ok::<_, SyncError>(work.repo.overlay == own && work.yields_to(id, &decisions))
                })?;
                if yields {
                    rival::move_to(tx, repo.row, sibling, &decisions, host)?;
                }
                Ok::<_, SyncError>(yields)
            });
            if has_moved.await? {
                return Err(moved());
            }
        }
        Ok(())
    }

    /// It gives nothing where this user is not admitted, as in that of a private branch.
    async fn read_sibling(&mut self) -> Result<Vec<Raw<Event>>, SyncError> {
        let (id, broker) = (self.overlay.id, self.host.broker.key);
        let enter = self.repository.write(move |work| {
            let pass = work.pass_for_rival(&id, work.tx.keys.device_key().public())?;
            Ok::<_, SyncError>(OverlayOp::Enter(Enter {
                pass,
                broker_pass: work.pass_for_rival(&id, broker)?,
            }))
        });
        let enter = enter.await?;
        let is_admitted = self.request(OverlayOp::OverlayJoin(self.join())).await?.result
            == ResultCode::OK
            && self.request(enter).await?.result == ResultCode::OK;
        if is_admitted { self.read_whole_log(DECISIONS).await } else { Ok(Vec::new()) }
    }
}

/// Ends a session in an overlay that the repository has left.
pub(super) fn moved() -> SyncError {
    BrokerError::Disconnected("the repository goes on in another overlay".into()).into()
}
