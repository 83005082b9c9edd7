//! What it takes to link brokers: their flags, their admins' commands, and an [`Overlay`] to share.

use lofleet_api::{Hosted, PeerStatus};
use lofleet_wire::{Digest, Keypair, OverlayToken, PubKey};

use crate::{Broker, BrokerSetup, Session, free_port, samples};

impl BrokerSetup {
    /// Other brokers can dial it on loopback.
    pub fn listening(self) -> Self {
        self.args(["--peer-listen", &format!("127.0.0.1:{}", free_port())])
    }

    /// It also dials the addresses on loopback that it learns.
    pub fn peering(self) -> Self {
        self.listening().args(["--peer-allow", "127.0.0.1/32"])
    }
}

impl Broker {
    /// `KEY@HOST:PORT`.
    pub fn peer_address(&self) -> String {
        self.admin(["overlay", "address"]).ok()
    }

    /// Has the admin add an overlay, with these flags.
    #[track_caller]
    pub fn host(&self, token: &OverlayToken, flags: &[&str]) {
        self.admin(["overlay", "add", &token.to_text()].iter().chain(flags)).ok();
    }

    pub fn hosted(&self) -> Vec<Hosted> {
        serde_json::from_str(&self.admin(["overlay", "list", "--json"]).ok()).unwrap()
    }

    /// What it says of a peer, in the first overlay that knows it.
    pub fn peer_status(&self, key: PubKey) -> Option<PeerStatus> {
        self.hosted().into_iter().flat_map(|hosted| hosted.peers).find(|peer| peer.key == key)
    }

    pub fn is_linked_to(&self, other: &Self) -> bool {
        self.peer_status(other.key()).is_some_and(|peer| peer.linked)
    }

    /// What an overlay is charged for.
    pub fn overlay_bytes(&self, id: Digest) -> u64 {
        let usage: serde_json::Value =
            serde_json::from_str(&self.admin(["usage", "--json"]).ok()).unwrap();
        let mut overlays = usage["overlays"].as_array().unwrap().iter();
        overlays.find(|it| it["id"] == id.to_string()).map_or(0, |it| it["bytes"].as_u64().unwrap())
    }

    /// Whether it has more than `bytes` of an overlay, and all that its events list.
    pub fn has_fetched(&self, id: Digest, bytes: usize) -> bool {
        self.overlay_bytes(id) > bytes as u64
            && self.hosted().iter().any(|hosted| hosted.id == id && hosted.wanted_objects == 0)
    }
}

/// An overlay with one topic, and a user who is a member of each of its brokers.
pub struct Overlay {
    pub token: OverlayToken,
    pub topic: Keypair,
    member: Keypair,
}

impl Overlay {
    #[allow(clippy::new_without_default)]
    pub fn new() -> Self {
        let token = OverlayToken { id: samples::digest(), secret: samples::secret(), pass: None };
        Self { token, topic: samples::keypair(), member: samples::keypair() }
    }

    /// Another overlay of the same user.
    pub fn sibling(&self) -> Self {
        Self { member: self.member.clone(), ..Self::new() }
    }

    /// Settings that enrol the user.
    pub fn setup(&self) -> BrokerSetup {
        Broker::setup().member(self.member.public())
    }

    pub async fn session(&self, broker: &Broker) -> Session {
        let mut session = broker.login(&self.member).await;
        session.join(self.token.id, self.token.secret).await.unwrap();
        session
    }
}
