//! The [`Router`] of one overlay: its neighbours, and the upkeep of its links.
//!
//! Times are spans since the Unix epoch, from a clock that does not jump.

mod feed;
mod intake;
mod topics;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use lofleet_wire::{Bloom, Digest, Guard, Keypair, PeerAddress, PubKey};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use self::feed::Feed;
use self::intake::Intake;
use self::topics::Topic;
use crate::message::{TOPIC_FILTER_BYTES, Walk};
use crate::{Advert, Log, Membership, Message, Place};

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
const SAVE_INTERVAL: Duration = Duration::from_secs(5);

pub type LinkId = u64;

pub struct Settings {
    pub key: Keypair,
    pub overlay: Digest,
    /// Where others can dial this broker.
    pub addresses: Vec<PeerAddress>,
    /// Whether it carries every topic, or only those that members or neighbours subscribe to.
    pub wants_all: bool,
    /// Of a fleet's replicas, one dials.
    pub dials: bool,
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant)]
pub enum Output {
    Send(LinkId, Message),
    /// The caller answers with [`Router::handle_link`] or [`Router::handle_failed_dial`].
    Dial {
        peer: PubKey,
        addresses: Vec<PeerAddress>,
        is_named: bool,
    },
    /// The router has forgotten this link.
    Close(LinkId, &'static str),
}

/// A neighbour, as searches and status need it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub link: LinkId,
    pub peer: PubKey,
    pub topics: BTreeSet<PubKey>,
    /// Events that have yet to cross, in either direction.
    pub backlog: u64,
    /// Whether the last of what it sent found no room.
    pub is_refused: bool,
}

struct Neighbour {
    peer: PubKey,
    since: Duration,
    is_dialled: bool,
    edges: BTreeMap<PubKey, Edge>,
    /// Retirements that wait until this link has caught up.
    retirements: BTreeMap<(PubKey, PubKey), Guard>,
    /// Guards that found no room, by topic, and when to try them again.
    unguarded: BTreeMap<PubKey, BTreeSet<PubKey>>,
    guard_at: Duration,
    /// How many adverts it may still send in this round.
    walks_left: u32,
}

/// One topic on one link.
#[derive(Default)]
struct Edge {
    /// Whether each side has told the other of the topic.
    has_heard: bool,
    has_told: bool,
    /// The guards that the neighbour has, and whether each is retired.
    guards: BTreeMap<PubKey, bool>,
    is_lazy: bool,
    /// Hashes of recent events that the neighbour has, which need not go back to it.
    theirs: BTreeSet<Digest>,
    feed: Option<Feed>,
    intake: Option<Intake>,
    /// After a refusal, when to subscribe again.
    not_before: Option<Duration>,
}

pub struct Router {
    settings: Settings,
    pub membership: Membership,
    neighbours: BTreeMap<LinkId, Neighbour>,
    topics: BTreeMap<PubKey, Topic>,
    /// Topics whose adverts, subscriptions or feeds may need attention.
    stale: BTreeSet<PubKey>,
    /// Events that have been asked for, and when another neighbour may be asked.
    asked: BTreeMap<Digest, Duration>,
    /// Intakes that wait for events which their page only named.
    waiting: BTreeSet<(LinkId, PubKey)>,
    unsaved: BTreeMap<(PubKey, PubKey), Place>,
    outputs: VecDeque<Output>,
    advert: Option<Advert>,
    serial: u32,
    now: Duration,
    next_round: Duration,
    next_save: Duration,
    rng: StdRng,
}

impl Router {
    /// [`Self::handle_change`] for all topics must come before any link.
    pub fn new(settings: Settings, seed: u64) -> Self {
        let membership = Membership::new(settings.key.public(), settings.overlay);
        let (neighbours, topics, stale, asked, waiting, unsaved, outputs) = Default::default();
        let (advert, serial, now, next_round, next_save) = Default::default();
        let rng = StdRng::seed_from_u64(seed);
        Self {
            settings,
            membership,
            neighbours,
            topics,
            stale,
            asked,
            waiting,
            unsaved,
            outputs,
            advert,
            serial,
            now,
            next_round,
            next_save,
            rng,
        }
    }

    pub fn set_dials(&mut self, dials: bool) {
        self.settings.dials = dials;
    }

    pub fn set_wants_all(&mut self, wants_all: bool) {
        if std::mem::replace(&mut self.settings.wants_all, wants_all) != wants_all {
            self.stale.extend(self.topics.keys());
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Whether [`Self::handle_tick`] should come within a tenth of a second, not just each second.
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn routes(&self) -> Vec<Route> {
        let route = |(&link, neighbour): (_, &Neighbour)| {
            let backlog = |(key, edge): (_, &Edge)| {
                let end = self.topics.get(key).map_or(0, |topic| topic.end.position);
                let theirs = edge.intake.as_ref().map_or(0, Intake::backlog);
                theirs.saturating_add(edge.feed.as_ref().map_or(0, |it| it.backlog(end)))
            };
            Route {
                link,
                peer: neighbour.peer,
                topics: neighbour
                    .edges
                    .iter()
                    .filter(|it| it.1.has_heard)
                    .map(|it| *it.0)
                    .collect(),
                backlog: neighbour.edges.iter().map(backlog).fold(0, u64::saturating_add),
                is_refused: !neighbour.unguarded.is_empty()
                    || neighbour.edges.values().any(|edge| edge.not_before.is_some()),
            }
        };
        self.neighbours.iter().map(route).collect()
    }

    /// A peer has proved that it knows the overlay's secret.
    pub async fn handle_link<L: Log>(
        &mut self,
        log: &mut L,
        (link, peer): (LinkId, PubKey),
        is_dialled: bool,
        now: Duration,
    ) -> Result<(), L::Error> {
        self.now = now;
        let is_welcome = self.membership.is_named(&peer) || self.neighbours.len() < MAX_NEIGHBOURS;
        let has_many = self.neighbours.values().filter(|it| it.peer == peer).count() >= 4;
        // Even a peer that is turned away learns of others.
        let others = self.membership.sample(ADVERTS_FOR_NEWCOMER, &mut self.rng);
        others
            .into_iter()
            .for_each(|advert| self.send(link, Message::Peer(Walk { advert, hops_left: 0 })));
        if !is_welcome || has_many {
            self.membership.handle_lost(&peer, false, now, &mut self.rng);
            self.outputs.push_back(Output::Close(link, "this broker has enough neighbours"));
            return Ok(());
        }
        self.membership.handle_linked(&peer);
        let (edges, retirements, unguarded, guard_at) = Default::default();
        self.neighbours.insert(
            link,
            Neighbour {
                peer,
                since: now,
                is_dialled,
                edges,
                retirements,
                unguarded,
                guard_at,
                walks_left: 256,
            },
        );
        self.advertise(link);
        self.stale.extend(self.topics.keys());
        self.settle(log).await
    }

    pub fn handle_failed_dial(&mut self, peer: &PubKey, now: Duration) {
        self.membership.handle_lost(peer, false, now, &mut self.rng);
    }

    /// What follows from it happens at the next tick.
    pub fn handle_lost_link(&mut self, link: LinkId, now: Duration) {
        let Some(neighbour) = self.neighbours.remove(&link) else { return };
        let had_lasted = now >= neighbour.since + STEADY_AFTER;
        self.membership.handle_lost(&neighbour.peer, had_lasted, now, &mut self.rng);
        self.waiting.retain(|(of, _)| *of != link);
        self.stale.extend(neighbour.edges.keys());
        // Some of these may have been asked of that link.
        self.asked.clear();
    }

    pub async fn handle_message<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        message: Message,
        now: Duration,
    ) -> Result<(), L::Error> {
        self.now = now;
        match message {
            Message::Peer(walk) => self.handle_walk(link, walk),
            _ if !self.neighbours.contains_key(&link) => {}
            Message::Topics(topics) => self.handle_topics(log, link, topics).await?,
            Message::Subscribe(subscribe) => self.handle_subscribe(log, link, subscribe).await?,
            Message::Unsubscribe(stream) => self.handle_unsubscribe(link, stream),
            Message::Mismatch(stream) => self.handle_mismatch(log, link, stream).await?,
            Message::Page(page) => self.handle_page(log, link, page).await?,
            Message::Want(want) => self.handle_want(link, want),
            Message::Supply(supply) => self.handle_supply(log, link, supply).await?,
            Message::Ack(ack) => self.handle_ack(link, ack),
        }
        self.settle(log).await
    }

    pub async fn handle_tick<L: Log>(
        &mut self,
        log: &mut L,
        now: Duration,
    ) -> Result<(), L::Error> {
        self.now = now;
        self.keep_neighbours();
        self.asked.retain(|_, until| *until > now);
        for (link, topic) in self.waiting.clone() {
            self.pursue(log, link, topic).await?;
        }
        let edges = self.neighbours.values().flat_map(|neighbour| &neighbour.edges);
        self.stale.extend(
            edges.filter(|(_, it)| it.not_before.is_some_and(|at| at <= now)).map(|it| it.0),
        );
        self.retry_guards(log).await?;
        self.apply_retirements(log).await?;
        self.settle(log).await?;
        if now >= self.next_save && !self.unsaved.is_empty() {
            self.next_save = now + SAVE_INTERVAL;
            let places = std::mem::take(&mut self.unsaved).into_iter();
            log.save_places(places.map(|((peer, topic), place)| (peer, topic, place)).collect())
                .await?;
        }
        Ok(())
    }

    fn keep_neighbours(&mut self) {
        let is_round = self.now >= self.next_round;
        if is_round {
            self.next_round = self.now + ROUND.mul_f64(self.rng.random_range(0.5..1.5));
            self.neighbours.values_mut().for_each(|neighbour| neighbour.walks_left = 256);
            if let Some(&link) =
                Vec::from_iter(self.neighbours.keys().copied()).choose(&mut self.rng)
            {
                self.advertise(link);
            }
        }
        let (topics, linked) =
            (self.carried(), self.neighbours.values().map(|it| it.peer).collect());
        if self.settings.dials {
            let dials =
                self.membership.poll_dials(&linked, &topics, is_round, self.now, &mut self.rng);
            let dial = |(peer, addresses, is_named)| Output::Dial { peer, addresses, is_named };
            self.outputs.extend(dials.into_iter().map(dial));
        }
        if is_round && self.neighbours.len() > COMFORTABLE_NEIGHBOURS {
            let chosen = self
                .neighbours
                .iter()
                .filter(|(_, it)| it.is_dialled && !self.membership.is_named(&it.peer));
            let mut chosen = Vec::from_iter(chosen.map(|(&link, it)| (link, it.peer)));
            chosen.shuffle(&mut self.rng);
            if let Some(&(link, _)) =
                chosen.iter().min_by_key(|it| self.membership.shared_topics(&it.1, &topics))
            {
                self.close(link, "another neighbour has taken its place");
            }
        }
    }

    fn advertise(&mut self, link: LinkId) {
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

    fn handle_walk(&mut self, link: LinkId, Walk { advert, hops_left }: Walk) {
        let Some(from) = self.neighbours.get_mut(&link).filter(|it| it.walks_left > 0) else {
            return;
        };
        from.walks_left -= 1;
        if !self.membership.handle_advert(&advert, &mut self.rng) {
            return self.close(link, "it sent a forged advert");
        }
        let onward =
            self.neighbours.iter().filter(|(to, it)| **to != link && it.peer != advert.key);
        let next = Vec::from_iter(onward.map(|(&to, _)| to)).choose(&mut self.rng).copied();
        if let (Some(next), Some(hops_left)) = (next, hops_left.min(WALK_HOPS).checked_sub(1)) {
            self.send(next, Message::Peer(Walk { advert, hops_left }));
        }
    }

    fn send(&mut self, link: LinkId, message: Message) {
        self.outputs.push_back(Output::Send(link, message));
    }

    fn close(&mut self, link: LinkId, why: &'static str) {
        self.handle_lost_link(link, self.now);
        self.outputs.push_back(Output::Close(link, why));
    }

    fn edge(&mut self, link: LinkId, topic: &PubKey) -> Option<&mut Edge> {
        self.neighbours.get_mut(&link)?.edges.get_mut(topic)
    }
}
