//! Asks a repository's brokers to share it with the brokers of other communities.

use lofleet_wire::{BrokerOverlayResult, OverlayOp, OverlayToken, Peer};

use super::session::{Session, accepted};
use crate::replica::peers;
use crate::{Repository, StorageError, SyncError};

impl Repository {
    /// Has the repository's brokers link to `peers`, as far as their admins allow, and to any broker
    /// that knows the overlay's secret. What they receive counts against this user's quota.
    ///
    /// The next sync sends the request, and fails once if it is refused. Links that are made after
    /// that work in other communities. Only the first eight peers count.
    pub async fn federate(&self, peers: &[Peer]) -> Result<(), StorageError> {
        let peers = peers.to_vec();
        self.write(move |tx, repo| peers::queue(tx.db, repo.row, true, &peers)).await
    }

    /// Takes back this user's request at the next sync. Those of other members and admins stand.
    pub async fn stop_federating(&self) -> Result<(), StorageError> {
        self.write(move |tx, repo| peers::queue(tx.db, repo.row, false, &[])).await
    }

    /// Where other communities' brokers can join the overlay, as of the last sync.
    pub async fn peers(&self) -> Result<Vec<Peer>, StorageError> {
        let repo = self.stored.row;
        self.replica().read(move |db| peers::known(db, repo)).await
    }

    /// What an admin needs to have a broker host the repository. Whoever has it can store and fetch
    /// the encrypted data, and read none of it.
    pub fn overlay_token(&self) -> String {
        OverlayToken { id: self.stored.overlay.id, secret: self.stored.overlay.secret }.to_text()
    }
}

impl Session<'_> {
    /// Sends a queued request, and notes the peers that the broker tells of.
    pub(super) async fn federate(
        &mut self,
        mut answer: Option<BrokerOverlayResult>,
    ) -> Result<(), SyncError> {
        let (replica, repo, host) =
            (self.repository.replica(), self.repository.stored.row, self.host);
        let state = move |db: &_| Ok((peers::queued(db, host)?, peers::known(db, repo)?));
        let (queued, known) = replica.read(state).await?;
        if let Some(request) = queued.clone() {
            let outcome = accepted(self.request(OverlayOp::Federate(request.clone())).await?);
            if !outcome.as_ref().is_err_and(SyncError::is_temporary) {
                replica.write(move |tx| peers::mark_answered(tx.db, host, &request)).await?;
            }
            answer = outcome?;
        }
        let told = match answer {
            Some(BrokerOverlayResult::Peers(told)) => peers::bounded(&told),
            _ if queued.is_some() => Vec::new(),
            _ => return Ok(()),
        };
        if told != known {
            replica.write(move |tx| peers::set_known(tx.db, repo, &told)).await?;
        }
        Ok(())
    }
}
