//! Peers that are not in the configuration: those that the archive vouches for, and guests.
//!
//! A guest is any gateway that offers Radicle, while this one does. It may call that service, and
//! once the service hosts it, the two exchange that service's signals. It gets nothing else.

use lofleet_api::gateway::radicle::MAX_BRIDGES;
use lofleet_api::gateway::{Address, MAX_PEERS, TrustedPeer};
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::Hub;
use super::peer::Standing;
use crate::Visit;
use crate::session::wire::Presence;
use crate::stack::Command;

/// Guests that are not hosted. A further one takes the place of the one that came first.
const MAX_STRANGE_GUESTS: usize = 16;

impl Hub {
    pub(super) fn vouch_for(&mut self, gateways: &[Address]) {
        let listed = self.parts.config.peers.len();
        for number in (listed..self.peers.len()).rev() {
            let peer = &mut self.peers[number];
            if peer.standing == Standing::Vouched && !gateways.contains(&peer.trusted.address) {
                peer.standing = Standing::Guest;
                if !peer.is_hosted {
                    self.forget(number);
                }
            }
        }
        for &address in gateways.iter().take(MAX_PEERS) {
            if let Some(number) = self.find(address).or_else(|| self.add(address))
                && self.peers[number].standing == Standing::Guest
            {
                self.promote(number);
            }
        }
    }

    /// The next link's greeting asks again for what was dropped while it was a guest.
    fn promote(&mut self, number: usize) {
        self.close_links(|link| link.peer == number, "it is trusted now");
        let peer = &mut self.peers[number];
        peer.standing = Standing::Vouched;
        if let Some(earlier) = peer.before_dropping.take() {
            peer.latest = Some(std::mem::replace(&mut peer.follows, earlier));
        }
        self.announcer.hasten(self.now);
    }

    pub(super) fn offer_radicle(&mut self, visits: mpsc::Sender<Visit>) {
        self.visits = Some(visits);
        self.presence.offers |= Presence::RADICLE;
        self.announcer.seek_neighbours();
    }

    /// Says whether the service has been told.
    pub(super) fn visit(&self, visit: Visit) -> bool {
        self.visits.as_ref().is_some_and(|visits| visits.try_send(visit).is_ok())
    }

    pub(super) fn host(&mut self, address: Address, is_hosted: bool) {
        let has_room = self.peers.iter().filter(|peer| peer.is_hosted).count() < MAX_BRIDGES;
        let Some(number) = self.find_or_admit(address) else { return };
        let peer = &mut self.peers[number];
        if is_hosted && has_room && !std::mem::replace(&mut peer.is_hosted, true) {
            if peer.standing == Standing::Guest {
                // The service compares everything when it meets a guest, so no old signal is owed.
                peer.delivered = self.presence.latest.number;
                let link = peer.link.and_then(|id| self.links.get_mut(&id));
                link.into_iter().for_each(|link| link.signalled = peer.delivered);
            }
        } else if !is_hosted {
            peer.is_hosted = false;
            if peer.standing == Standing::Guest {
                self.forget(number);
                if let Err(error) = block_in_place(|| self.parts.log.forget(address)) {
                    tracing::warn!(%error, "the log of signals cannot be used");
                }
            }
        }
    }

    pub(super) fn find(&self, address: Address) -> Option<usize> {
        self.peers.iter().position(|peer| peer.trusted.address == address)
    }

    /// Takes an unknown gateway for a guest, if this one has any.
    pub(super) fn find_or_admit(&mut self, address: Address) -> Option<usize> {
        if let found @ Some(_) = self.find(address) {
            return found;
        }
        self.visits.as_ref()?;
        let strangers =
            Vec::from_iter((0..self.peers.len()).filter(|&it| self.peers[it].is_strange()));
        if strangers.len() >= MAX_STRANGE_GUESTS {
            self.forget(strangers[0]);
        }
        self.add(address)
    }

    fn add(&mut self, address: Address) -> Option<usize> {
        if address == self.address {
            return None;
        }
        // No tunnel can name it, since no name in a configuration has this sign.
        let peer = self.parts.peer(TrustedPeer { name: format!("@{address}"), address });
        let peer =
            peer.inspect_err(|error| tracing::warn!(%error, "the log of signals cannot be used"));
        self.peers.push(peer.ok()?.into_guest());
        Some(self.peers.len() - 1)
    }

    fn forget(&mut self, number: usize) {
        self.close_links(|link| link.peer == number, "it is no longer trusted");
        if let Some((link, _)) = self.peers.remove(number).dialling {
            self.parts.stack.tell(Command::Close { link });
        }
        self.tunnels.handle_forgotten_peer(number);
        self.links.values_mut().filter(|link| link.peer > number).for_each(|link| link.peer -= 1);
    }
}
