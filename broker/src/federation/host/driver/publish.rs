//! What a driver shows of its peers to searches, the swarm and admins.

use std::collections::BTreeMap;
use std::sync::Arc;

use lofleet_api::{PeerStatus, RadioLink};
use lofleet_overlay::{Access, Route};
use lofleet_wire::{Pace, Peer};

use super::Driver;
use crate::federation::host::Neighbour;

impl Driver {
    pub(super) fn publish(&self) {
        let (mut status, mut neighbours) = (BTreeMap::new(), Vec::new());
        let unlinked = |key, address| PeerStatus {
            key,
            address,
            linked: false,
            backlog: 0,
            problem: None,
            mesh: false,
            radio: None,
        };
        for Peer { key, address } in &self.named {
            status.entry(*key).or_insert(unlinked(*key, Some(address.to_string())));
        }
        status.remove(&self.federation.key.public());
        for (&(key, is_mesh), (problem, address, _)) in &self.problems {
            let row = status.entry(key).or_insert(unlinked(key, address.clone()));
            row.problem = Some(match row.problem.take().filter(|_| is_mesh) {
                Some(direct) => format!("{direct}; through the mesh, {problem}"),
                None => problem.to_string(),
            });
        }
        for &key in &self.mesh_dials {
            status.entry(key).or_insert(unlinked(key, None)).mesh = true;
        }
        let mut confirmed = self.host.confirmed.lock();
        for Route { link, peer, topics, backlog, acknowledged, is_refused } in self.router.routes()
        {
            if let Some(why) = self.admissions.exclusion(link) {
                let row = status.entry(peer).or_insert(unlinked(peer, None));
                if !row.linked {
                    row.problem = Some(why.into());
                }
                continue;
            }
            let known = confirmed.entry(peer).or_default();
            known.extend(acknowledged);
            known.retain(|topic, _| topics.is_empty() || topics.contains(topic));
            let Some(channel) = self.channels.get(&link).cloned() else { continue };
            let row = status.entry(peer).or_insert(unlinked(peer, None));
            row.address.get_or_insert_with(|| channel.link.remote.to_string());
            let path = channel.link.path;
            if !row.linked || !path.is_mesh() {
                let radio = |Pace { bytes_per_second, bytes_per_hour }| RadioLink {
                    bytes_per_second,
                    bytes_per_hour,
                };
                (row.mesh, row.radio) = (path.is_mesh(), path.pace().map(radio));
            }
            (row.linked, row.backlog) = (true, backlog);
            let refusal =
                is_refused.then_some("a quota or the disk here has no room for its events");
            row.problem = refusal.or(self.admissions.own_problem()).map(Into::into);
            if self.admissions.access(link) == Access::Full {
                neighbours.insert(0, Neighbour { channel, topics });
            }
        }
        confirmed.retain(|peer, _| status.contains_key(peer));
        drop(confirmed);
        if let Some(swarm) = &self.federation.swarm {
            let nodes = neighbours.iter().filter_map(|Neighbour { channel, .. }| {
                let (key, address) = channel.link.swarm()?;
                let is_named = self.named.iter().any(|named| named.key == channel.link.peer);
                let may_dial = is_named || self.federation.allows(address.ip());
                Some(lofleet_swarm::Peer { key, address: may_dial.then_some(address) })
            });
            swarm.set_peers(self.host.scope, nodes.collect());
        }
        *self.host.status.lock() = status.into_values().collect();
        *self.host.neighbours.lock() = Arc::new(neighbours);
    }
}
