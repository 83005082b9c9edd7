//! Peers that are not in the configuration, and that a service vouches for.

use lofleet_api::gateway::{Address, MAX_PEERS, TrustedPeer};

use super::Hub;
use crate::stack::Command;

impl Hub {
    pub(super) fn vouch_for(&mut self, gateways: &[Address]) {
        let listed = self.parts.config.peers.len();
        for number in (listed..self.peers.len()).rev() {
            if !gateways.contains(&self.peers[number].trusted.address) {
                self.forget(number);
            }
        }
        for &address in gateways {
            let is_known = self.peers.iter().any(|peer| peer.trusted.address == address);
            if is_known || address == self.address || self.peers.len() >= listed + MAX_PEERS {
                continue;
            }
            // No tunnel can name it, since no name in a configuration has this sign.
            match self.parts.peer(TrustedPeer { name: format!("@{address}"), address }) {
                Ok(peer) => self.peers.push(peer),
                Err(error) => tracing::warn!(%error, "the log of signals cannot be used"),
            }
            self.announcer.hasten(self.now);
        }
    }

    fn forget(&mut self, number: usize) {
        self.close_links(|link| link.peer == number, "it is no longer trusted");
        if let Some((link, _)) = self.peers.remove(number).dialling {
            self.parts.stack.tell(Command::Close { link });
        }
        self.links.values_mut().filter(|link| link.peer > number).for_each(|link| link.peer -= 1);
    }
}
