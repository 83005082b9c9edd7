//! Spreads an overlay's upgrade: peers freeze it too, and each inherits from its own copy.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_overlay::{LinkId, Message};
use lofleet_store::{Rules, WriteError};
use lofleet_wire::{Digest, Keypair};

use super::Driver;

/// In one message, and of those that peers have named and this broker has yet to take up.
const MAX_NAMED_SUCCESSORS: usize = 256;

#[derive(Default)]
pub(super) struct Succession {
    /// The successors that each channel has last been told of.
    told: BTreeMap<LinkId, Vec<Digest>>,
    /// What peers have said, until it has been done here.
    heard: Option<BTreeSet<Digest>>,
}

impl Succession {
    pub(super) fn forget(&mut self, link: LinkId) {
        self.told.remove(&link);
    }
}

impl Driver {
    pub(super) fn tell_of_upgrade(&mut self, rules: &Rules) {
        let names = self.successors();
        for (&id, channel) in self.channels.iter().filter(|_| rules.is_frozen) {
            if self.succession.told.insert(id, names.clone()).as_ref() != Some(&names) {
                channel.send(Message::Frozen(names.clone()));
            }
        }
    }

    pub(super) async fn handle_frozen(&mut self, successors: Vec<Digest>) {
        let (known, heard) = (self.successors(), self.succession.heard.get_or_insert_default());
        let room = MAX_NAMED_SUCCESSORS.saturating_sub(heard.len());
        heard.extend(successors.into_iter().filter(|name| !known.contains(name)).take(room));
        self.follow_upgrade().await;
    }

    /// An overlay that has no topics yet is frozen once it has some.
    pub(super) async fn follow_upgrade(&mut self) {
        let Some(heard) = self.succession.heard.take() else { return };
        match self.upgrade(&heard).await {
            Ok(true) => return,
            Ok(false) => {}
            Err(error) => {
                tracing::warn!(overlay = %self.host.overlay.name, "cannot follow a peer's upgrade: {error}")
            }
        }
        self.succession.heard = Some(heard);
    }

    /// Says whether there is nothing more to do.
    async fn upgrade(&self, successors: &BTreeSet<Digest>) -> Result<bool, WriteError> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        if !store.freeze(overlay).await? {
            return Ok(self.host.governance.rules().await?.is_governed());
        }
        let key = Keypair::new(&self.host.hosting().seed);
        for &name in successors {
            match store.inherit(overlay, store.successor(&key, name), None).await {
                Err(WriteError::TooMany(..)) => break,
                outcome => outcome?,
            }
        }
        Ok(true)
    }

    fn successors(&self) -> Vec<Digest> {
        self.host.hosting().successors.iter().take(MAX_NAMED_SUCCESSORS).map(|it| it.name).collect()
    }
}
