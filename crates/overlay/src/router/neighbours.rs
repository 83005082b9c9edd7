//! Which links a router takes, keeps and asks for, and the adverts by which peers are found.
//!
//! A radio link carries no adverts. A link through a gateway lasts only while there is no direct one.

use std::time::Duration;

use lofleet_wire::{Bloom, Digest, PubKey};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{Access, LinkId, Neighbour, Output, Router, Settings};
use crate::membership::Linked;
use crate::message::{TOPIC_FILTER_BYTES, Walk};
use crate::{Advert, DialFailure, Log, Message, Path};

/// Beyond this many, a broker takes only the neighbours that an admin named.
const MAX_NEIGHBOURS: usize = 32;
/// Beyond this many, it drops one of those that it dialled unasked.
const COMFORTABLE_NEIGHBOURS: usize = 6;
const WALK_HOPS: u8 = 4;
const ADVERTS_FOR_NEWCOMER: usize = 4;
/// How often, on average, a broker sends its advert on a walk and tries one more peer.
const ROUND: Duration = Duration::from_secs(60);
/// A link that has lasted this long was no part of a run of failures.
const STEADY_AFTER: Duration = Duration::from_secs(10);
const RADIO_STEADY_AFTER: Duration = Duration::from_secs(60);
/// A direct link that is still there this long after its peer turned to the mesh is not a dead one.
const DIRECT_PROVED_AFTER: Duration = Duration::from_secs(20);
/// How long a peer has to give way, when both sides have dialled through their gateways.
const GIVING_WAY: Duration = Duration::from_secs(300);

impl Neighbour {
    /// Why this link is not needed beside another to the same peer.
    fn yields_to(
        &self,
        other: &Self,
        is_older: bool,
        gives_way: bool,
        now: Duration,
    ) -> Option<&'static str> {
        if !self.path.is_mesh() {
            return None;
        }
        if !other.path.is_mesh() {
            let is_sound = is_older || self.is_dialled || now >= self.since + DIRECT_PROVED_AFTER;
            return is_sound.then_some("a direct link has taken its place");
        }
        // An idle radio link may be dead unnoticed, so a peer that dials again is believed.
        let yields = match (self.is_dialled == other.is_dialled, gives_way) {
            (true, _) => is_older,
            (false, true) => self.is_dialled,
            (false, false) => is_older && now >= other.since + GIVING_WAY,
        };
        yields.then_some("another link through the mesh has taken its place")
    }
}

impl Router {
    /// A peer has proved that it knows the overlay's secret.
    pub async fn handle_link<L: Log>(
        &mut self,
        log: &mut L,
        (link, peer): (LinkId, PubKey),
        path: Path,
        is_dialled: bool,
        access: Access,
        now: Duration,
    ) -> Result<(), L::Error> {
        self.now = now;
        // The caller bounds those that it has not admitted.
        let is_welcome = access != Access::Full || self.welcome(link, &peer, path);
        let has_many = self.neighbours.values().filter(|it| it.peer == peer).count() >= 4;
        if !is_welcome || has_many {
            self.handle_failed_dial(&peer, path.is_mesh(), DialFailure::Declined, now);
            self.outputs.push_back(Output::Close(link, "this broker has enough neighbours"));
            return Ok(());
        }
        self.membership.handle_linked(&peer, path, &mut self.rng);
        let (edges, retirements, unguarded, guard_at) = Default::default();
        self.neighbours.insert(
            link,
            Neighbour {
                peer,
                path,
                since: now,
                is_dialled,
                access,
                edges,
                retirements,
                unguarded,
                guard_at,
                walks_left: 256,
            },
        );
        self.close_spare_mesh_links();
        self.advertise(link);
        self.stale.extend(self.topics.keys());
        self.settle(log).await
    }

    /// Says whether there is room for an admitted peer. Even one that is turned away learns of others.
    pub(super) fn welcome(&mut self, link: LinkId, peer: &PubKey, path: Path) -> bool {
        let count = if path.is_radio() { 0 } else { ADVERTS_FOR_NEWCOMER };
        for advert in self.membership.sample(count, &mut self.rng) {
            self.send(link, Message::Peer(Walk { advert, hops_left: 0 }));
        }
        self.membership.is_named(peer) || self.admitted() < MAX_NEIGHBOURS
    }

    fn admitted(&self) -> usize {
        self.neighbours.values().filter(|it| it.access == Access::Full).count()
    }

    pub fn handle_failed_dial(
        &mut self,
        peer: &PubKey,
        is_mesh: bool,
        failure: DialFailure,
        now: Duration,
    ) {
        self.membership.handle_failed_dial(peer, is_mesh, failure, now, &mut self.rng);
    }

    /// What follows from it happens at the next tick.
    pub fn handle_lost_link(&mut self, link: LinkId, now: Duration) {
        let Some(neighbour) = self.neighbours.remove(&link) else { return };
        let Neighbour { peer, path, since, is_dialled, .. } = neighbour;
        let had_lasted =
            now >= since + if path.is_radio() { RADIO_STEADY_AFTER } else { STEADY_AFTER };
        match path.is_mesh() {
            true => {
                self.membership.handle_lost_mesh(&peer, had_lasted, is_dialled, now, &mut self.rng)
            }
            false => self.membership.handle_lost(&peer, had_lasted, now, &mut self.rng),
        }
        self.waiting.retain(|(of, _)| *of != link);
        self.stale.extend(neighbour.edges.keys());
        // Some of these may have been asked of that link.
        self.asked.clear();
    }

    /// When both sides dial, the one with the greater key gives way.
    fn close_spare_mesh_links(&mut self) {
        let mesh = self.neighbours.iter().filter(|(_, it)| it.path.is_mesh());
        for link in Vec::from_iter(mesh.map(|(&link, _)| link)) {
            let Some(this) = self.neighbours.get(&link) else { continue };
            let gives_way = self.settings.key.public() > this.peer;
            let mut others =
                self.neighbours.iter().filter(|(id, it)| **id != link && it.peer == this.peer);
            let why =
                others.find_map(|(&id, it)| this.yields_to(it, link < id, gives_way, self.now));
            if let Some(why) = why {
                self.close(link, why);
            }
        }
    }

    pub(super) fn keep_neighbours(&mut self) {
        self.close_spare_mesh_links();
        let is_round = self.now >= self.next_round;
        if is_round {
            self.next_round = self.now + ROUND.mul_f64(self.rng.random_range(0.5..1.5));
            self.neighbours.values_mut().for_each(|neighbour| neighbour.walks_left = 256);
            let fast = self.neighbours.iter().filter(|(_, it)| it.carries_adverts());
            if let Some(&link) = Vec::from_iter(fast.map(|(&link, _)| link)).choose(&mut self.rng) {
                self.advertise(link);
            }
        }
        let peers = |is_mesh| {
            let alike = self.neighbours.values().filter(|it| it.path.is_mesh() == is_mesh);
            alike.map(|it| it.peer).collect()
        };
        let (topics, linked) =
            (self.carried(), Linked { directly: peers(false), by_mesh: peers(true) });
        if self.settings.dials {
            let dials =
                self.membership.poll_dials(&linked, &topics, is_round, self.now, &mut self.rng);
            let dial = |(peer, addresses, is_named)| Output::Dial { peer, addresses, is_named };
            self.outputs.extend(dials.into_iter().map(dial));
        }
        if is_round && self.admitted() > COMFORTABLE_NEIGHBOURS {
            let chosen = self
                .neighbours
                .iter()
                .filter(|(_, it)| it.is_dialled && !self.membership.is_kept(&it.peer));
            let mut chosen = Vec::from_iter(chosen.map(|(&link, it)| (link, it.peer)));
            chosen.shuffle(&mut self.rng);
            if let Some(&(link, _)) =
                chosen.iter().min_by_key(|it| self.membership.shared_topics(&it.1, &topics))
            {
                self.close(link, "another neighbour has taken its place");
            }
        }
    }

    pub(super) fn advertise(&mut self, link: LinkId) {
        if self.neighbours.get(&link).is_none_or(|it| !it.carries_adverts()) {
            return;
        }
        let Settings { key, overlay, addresses, .. } = &self.settings;
        let ids = Vec::from_iter(self.carried().into_iter().map(|topic| Digest(topic.0)));
        // The design's filter: 1,024 bits and seven hashes.
        let topics = Bloom::new(&ids, 106, 0.01);
        debug_assert!(topics.bits.len() <= TOPIC_FILTER_BYTES);
        if self.advert.as_ref().is_none_or(|known| known.topics != topics) && !addresses.is_empty()
        {
            let version =
                self.advert.as_ref().map_or(0, |known| known.version + 1).max(self.now.as_secs());
            self.advert = Some(Advert::new(key, overlay, version, addresses, topics));
        }
        if let Some(advert) = self.advert.clone() {
            self.send(link, Message::Peer(Walk { advert, hops_left: WALK_HOPS }));
        }
    }

    pub(super) fn handle_walk(&mut self, link: LinkId, Walk { advert, hops_left }: Walk) {
        let Some(from) = self
            .neighbours
            .get_mut(&link)
            .filter(|it| it.walks_left > 0 && it.access == Access::Full)
        else {
            return;
        };
        from.walks_left -= 1;
        if !self.membership.handle_advert(&advert, &mut self.rng) {
            return self.close(link, "it sent a forged advert");
        }
        let onward = self
            .neighbours
            .iter()
            .filter(|(to, it)| **to != link && it.peer != advert.key && it.carries_adverts());
        let next = Vec::from_iter(onward.map(|(&to, _)| to)).choose(&mut self.rng).copied();
        if let (Some(next), Some(hops_left)) = (next, hops_left.min(WALK_HOPS).checked_sub(1)) {
            self.send(next, Message::Peer(Walk { advert, hops_left }));
        }
    }
}
