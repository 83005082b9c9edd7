//! Asks a repository's brokers to share it with the brokers of other communities.

use lofleet_wire::{
    BrokerOverlayResult, Keypair, OverlayOp, OverlayToken, Peer, PrivKey, SymKey, TokenPass,
};

use super::session::{Session, accepted};
use crate::replica::{peers, repos};
use crate::{Repository, StorageError, SyncError};

impl Repository {
    /// Has the repository's brokers link to `peers`, as far as their admins allow, and to any broker
    /// that knows the overlay's secret. What they receive counts against this user's quota.
    ///
    /// The next sync sends the request, and fails once if it is refused. Links that are made after
    /// that work in other communities. Only the first eight peers count.
    pub async fn federate(&self, peers: &[Peer]) -> Result<(), StorageError> {
        let peers = peers.to_vec();
        self.ask_to_federate(true, peers).await
    }

    /// Takes back this user's request at the next sync. Those of other members and admins stand.
    pub async fn stop_federating(&self) -> Result<(), StorageError> {
        self.ask_to_federate(false, Vec::new()).await
    }

    /// Its private branches go with it.
    async fn ask_to_federate(&self, is_wanted: bool, peers: Vec<Peer>) -> Result<(), StorageError> {
        self.transact(move |tx, repo| {
            repos::family(tx.db, repo)?
                .iter()
                .try_for_each(|it| peers::queue(tx.db, it.row, is_wanted, &peers))
        })
        .await
    }

    /// Where other communities' brokers can join the overlay, as of the last sync.
    pub async fn peers(&self) -> Result<Vec<Peer>, StorageError> {
        let repo = self.stored.row;
        self.replica().read(move |db| peers::known(db, repo)).await
    }

    /// What an admin needs to have a broker host the repository. Whoever has it can store and fetch the
    /// encrypted data, and read none of it, for as long as this user and this device are members.
    ///
    /// It reads the replica, so it may block briefly.
    pub fn overlay_token(&self) -> String {
        let row = self.stored.row;
        let token = self.replica().write_blocking(|tx| {
            tx.on(row, |work| {
                let overlay = work.repo.overlay;
                let parts: [&[u8]; 2] = [&work.tx.keys.device_key().seed().0, &overlay.id.0];
                let bearer = PrivKey(SymKey::derive("Lofleet token key v2", &parts).0);
                let pass = work
                    .repo
                    .secret
                    .map(|_| work.pass(Keypair::new(&bearer).public()))
                    .transpose()?;
                let pass = pass.map(|pass| TokenPass { pass, bearer });
                Ok::<_, StorageError>(OverlayToken { id: overlay.id, secret: overlay.secret, pass })
            })
        });
        let token = token.unwrap_or_else(|error| {
            tracing::warn!(
                error = &error as &dyn std::error::Error,
                "the token lacks this member's pass"
            );
            OverlayToken {
                id: self.stored.overlay.id,
                secret: self.stored.overlay.secret,
                pass: None,
            }
        });
        token.to_text()
    }
}

impl Session<'_> {
    /// Sends a queued request, and notes the peers that the broker tells of.
    pub(super) async fn federate(
        &mut self,
        mut answer: Option<BrokerOverlayResult>,
    ) -> Result<(), SyncError> {
        let (replica, repo, host) =
            (self.repository.replica(), self.repository.stored.row, self.host.row);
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
