//! The gateway's status, and the metrics that follow from it.

use lofleet_api::gateway::{BackboneStatus, PeerState, Status};

use super::{Hub, Peer};
use crate::stack::peer_interface;

impl Hub {
    pub(super) fn report(&self) -> Status {
        let backbone = self.parts.config.backbone.peers.iter().enumerate();
        let backbone =
            backbone.filter(|it| !self.farther.contains(&it.0)).map(|(number, address)| {
                let connected = self.backbone.0.contains(&peer_interface(number));
                BackboneStatus { address: address.clone(), connected }
            });
        let radio = self.parts.radio.as_ref().map(|(radio, ..)| radio);
        let peers = self.peers.iter().filter(|peer| !peer.is_strange());
        let status = Status {
            address: self.address,
            stack_problem: self.stack_problem.clone(),
            radio: radio.map(|radio| radio.status()),
            backbone: backbone.collect(),
            peers: peers.map(|peer| self.peer_state(peer)).collect(),
            archive: self.archive.clone(),
            radicle: self.radicle.clone(),
        };
        self.parts.metrics.measure(&status, radio.map_or(0, |radio| radio.queued_packets()));
        status
    }

    fn peer_state(&self, peer: &Peer) -> PeerState {
        let link = peer.link.and_then(|id| self.links.get(&id));
        let speed = link.and_then(|link| link.speed);
        PeerState {
            name: peer.trusted.name.clone(),
            address: peer.trusted.address,
            linked: speed.is_some(),
            slow: speed.is_some_and(|speed| speed.radio.is_some()),
            hops: peer.hops,
            heard_seconds_ago: peer.heard.map(|heard| (self.now - heard).as_secs()),
            streams: link.map_or(0, |link| link.session.streams.len()),
            problem: peer.problem.clone(),
        }
    }
}
