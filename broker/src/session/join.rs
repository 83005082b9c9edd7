//! Joining, leaving and federating overlays, and the upgrade of one that has no decisions.

use std::sync::Arc;

use lofleet_store::{Governance, Overlay, Sponsor, WriteError};
use lofleet_wire::limits::MAX_OVERLAYS_PER_CONNECTION;
use lofleet_wire::{BrokerOverlayResult, Digest, Federate, Keypair, PrivKey, ResultCode, SymKey};
use tokio_util::task::AbortOnDropHandle;

use super::Session;
use super::reply::Answer;
use crate::access::{Access, Standing};
use crate::login::Version;
use crate::refusal::{Outcome, Refusal, within};

pub(super) struct Joined {
    pub(super) access: Arc<Access>,
    /// What it takes to federate the overlay.
    seed: PrivKey,
    /// Tells the connection's subscriber of each change to the overlay's rules.
    _watcher: AbortOnDropHandle<()>,
}

impl Joined {
    fn overlay(&self) -> Overlay {
        self.access.governance.overlay()
    }
}

impl Session {
    /// Any secret is accepted, and leads to the storage of those who gave the same one.
    pub(super) async fn join(&mut self, name: Digest, secret: &SymKey) -> Outcome<Answer> {
        let (context, key) = (self.peer.context.clone(), Keypair::of_overlay(&name, secret));
        let overlay = context.store.overlay(name, &key.public());
        let governance = context.store.governance(overlay);
        if governance.current().await?.is_frozen {
            return Err(WriteError::Frozen.into());
        }
        if self.add_join(governance, &key, false)? {
            context.joins.record(&context.store, &self.login, overlay).await;
            if self.peer.version == Version::V1 {
                context.federation.handle_join(self.login.user, overlay, &key).await;
            }
        }
        Ok(self.peers_of(overlay))
    }

    pub(super) async fn freeze(&mut self, name: Digest, secret: &SymKey) -> Outcome<Answer> {
        let (context, key) = (self.peer.context.clone(), Keypair::of_overlay(&name, secret));
        let (store, overlay) = (&context.store, context.store.overlay(name, &key.public()));
        let governance = store.governance(overlay);
        if governance.current().await?.is_governed() {
            let why = "this repository needs no upgrade; join it";
            return Err(Refusal::new(ResultCode::WRONG_STATE, why));
        }
        if store.is_out_of_successors(overlay, self.login.user).await? {
            Standing::Removed.check()?;
        }
        // First, or an ordinary join on this connection would have it closed.
        let is_new = self.add_join(governance, &key, true)?;
        match store.freeze(overlay).await {
            Ok(true) if is_new => context.joins.record(store, &self.login, overlay).await,
            Ok(_) => {}
            Err(failure) => {
                self.drop_join(name);
                return Err(failure.into());
            }
        }
        Ok(self.peers_of(overlay))
    }

    /// Makes the overlay of `access` the successor of one that this connection has frozen.
    pub(super) async fn inherit(&self, access: &Access, old: Digest) -> Outcome<()> {
        access.standing().check_member()?;
        let (store, overlay) = (&self.peer.context.store, access.governance.overlay());
        let unfrozen =
            || Refusal::new(ResultCode::WRONG_STATE, "send `Freeze` for that overlay first");
        let old = self.joined.get(&old).filter(|it| it.access.is_upgrading).ok_or_else(unfrozen)?;
        if store.successor(&Keypair::new(&old.seed), overlay.name) != overlay {
            return Err(Refusal::bad_value(
                "this overlay's secret does not derive from that one's",
            ));
        }
        if old.access.governance.current().await?.is_frozen {
            let _turn = self.peer.allowance.walk().await;
            store.inherit(old.overlay(), overlay, Some(self.login.user)).await?;
        }
        Ok(())
    }

    /// Leaving twice is harmless.
    pub(super) async fn leave(&mut self, name: Digest) -> Outcome<()> {
        if let (context, Some(joined)) = (&self.peer.context, self.joined.get(&name)) {
            context.joins.leave(&context.store, &self.login, joined.overlay()).await?;
            self.drop_join(name);
        }
        Ok(())
    }

    /// Whoever has asked can always take that back, or they would go on paying.
    pub(super) async fn federate(&self, joined: &Joined, request: Federate) -> Outcome<Answer> {
        let (context, user, overlay) = (&self.peer.context, self.login.user, joined.overlay());
        let standing = joined.access.under(&*joined.access.governance.current().await?);
        let allowed = match standing {
            Standing::Open if joined.access.is_upgrading => Standing::Frozen.check(),
            // A newcomer's broker learns of their invitation from its peers.
            Standing::Unknown => Ok(()),
            _ => standing.check(),
        };
        if request.is_wanted {
            allowed.clone()?;
            context.federation.host_for(user, overlay.name, joined.seed, request.peers).await?;
        } else {
            context.store.unhost(overlay.name, Some(Sponsor::Member(user))).await?;
        }
        Ok(self.peers_of(overlay).filter(|_| allowed.is_ok()))
    }

    /// Says whether the connection had not joined in this way before.
    fn add_join(
        &mut self,
        governance: Governance,
        key: &Keypair,
        is_upgrading: bool,
    ) -> Outcome<bool> {
        let overlay = governance.overlay();
        match self.joined.get(&overlay.name) {
            Some(it) if it.overlay() == overlay && it.access.is_upgrading == is_upgrading => {
                return Ok(false);
            }
            Some(_) => self.drop_join(overlay.name),
            None => within(
                self.joined.len() + 1,
                MAX_OVERLAYS_PER_CONNECTION,
                "overlays on a connection",
            )?,
        }
        let (mut rules, access) = (governance.watch(), Access::new(governance, is_upgrading));
        let (subscriber, watched) = (self.subscriber.clone(), access.clone());
        subscriber.review(&access);
        let watcher = tokio::spawn(async move {
            while rules.changed().await.is_ok() {
                subscriber.review(&watched);
            }
        });
        let joined = Joined { access, seed: key.seed(), _watcher: AbortOnDropHandle::new(watcher) };
        self.joined.insert(overlay.name, joined);
        Ok(true)
    }

    fn drop_join(&mut self, name: Digest) {
        if let Some(joined) = self.joined.remove(&name) {
            self.stop_following_all(joined.overlay());
        }
    }

    fn peers_of(&self, overlay: Overlay) -> Answer {
        let peers = self.peer.context.federation.peers_of(overlay);
        peers.filter(|_| self.peer.version == Version::V1).map(BrokerOverlayResult::Peers)
    }
}
