//! The [`Peers`] of each scope, the connections to them, and which have lately let us down.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use iroh::endpoint::Connection;
use iroh::{Endpoint, EndpointAddr, EndpointId};
use lofleet_wire::{Digest, PubKey};
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::time::Instant;

use crate::Peer;

/// The most peers that are asked for one block.
const MAX_ASKED: usize = 12;
/// A peer that failed is left alone for this long, doubled with each failure in a row up to 32 times.
const FIRST_REST: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(crate) struct Contact {
    connection: tokio::sync::Mutex<Option<Connection>>,
    /// Failures in a row, and the end of the rest that they earned.
    rest: Mutex<(u32, Option<Instant>)>,
}

#[derive(Default)]
pub(crate) struct Peers(Mutex<State>);

#[derive(Default)]
struct State {
    scopes: HashMap<Digest, Vec<Peer>>,
    contacts: HashMap<PubKey, Arc<Contact>>,
}

impl Peers {
    pub(crate) fn set(&self, scope: Digest, peers: Vec<Peer>) {
        let State { scopes, contacts } = &mut *self.0.lock();
        let before =
            if peers.is_empty() { scopes.remove(&scope) } else { scopes.insert(scope, peers) };
        for Peer { key, .. } in before.into_iter().flatten() {
            if scopes.values().flatten().all(|peer| peer.key != key) {
                contacts.remove(&key);
            }
        }
    }

    pub(crate) fn scopes_of(&self, key: &PubKey) -> Vec<Digest> {
        let state = self.0.lock();
        state
            .scopes
            .iter()
            .filter(|it| it.1.iter().any(|peer| peer.key == *key))
            .map(|it| *it.0)
            .collect()
    }

    /// Those that can be dialled and are not resting.
    pub(crate) fn to_ask(&self, scope: &Digest) -> Vec<(Peer, Arc<Contact>)> {
        let State { scopes, contacts } = &mut *self.0.lock();
        let dialable =
            scopes.get(scope).into_iter().flatten().filter(|peer| peer.address.is_some());
        let mut all = Vec::from_iter(
            dialable.map(|peer| (*peer, contacts.entry(peer.key).or_default().clone())),
        );
        all.retain(|(_, contact)| !contact.is_resting());
        all.shuffle(&mut rand::rng());
        all.truncate(MAX_ASKED);
        all
    }
}

impl Contact {
    pub(crate) async fn connect(&self, endpoint: &Endpoint, peer: &Peer) -> Option<Connection> {
        let mut known = self.connection.lock().await;
        if known.as_ref().is_none_or(|connection| connection.close_reason().is_some()) {
            let address = EndpointAddr::new(EndpointId::from_bytes(&peer.key.0).ok()?)
                .with_ip_addr(peer.address?);
            *known = endpoint.connect(address, iroh_blobs::ALPN).await.ok();
        }
        known.clone()
    }

    pub(crate) fn is_resting(&self) -> bool {
        self.rest.lock().1.is_some_and(|until| Instant::now() < until)
    }

    /// Requests that fail together count once.
    pub(crate) fn handle_failure(&self) {
        if !self.is_resting() {
            let mut rest = self.rest.lock();
            *rest = (rest.0 + 1, Some(Instant::now() + FIRST_REST * (1 << rest.0.min(5))));
        }
    }

    pub(crate) fn handle_success(&self) {
        self.rest.lock().0 = 0;
    }
}
