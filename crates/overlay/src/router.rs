//! The [`Router`] of one overlay: its neighbours, and the upkeep of its links.
//!
//! Times are spans since the Unix epoch, from a clock that does not jump.

mod access;
mod feed;
mod intake;
mod neighbours;
mod topics;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use lofleet_wire::{Digest, Guard, Keypair, PeerAddress, PubKey};
use rand::SeedableRng;
use rand::rngs::StdRng;

pub use self::access::Access;
use self::feed::Feed;
use self::intake::{Asked, Intake};
use self::topics::Topic;
use crate::message::Ack;
use crate::{Advert, Log, Membership, Message, Path, Place};

const SAVE_INTERVAL: Duration = Duration::from_secs(5);

/// A later link has a greater one.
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
    /// The caller answers with [`Router::handle_link`] or [`Router::handle_failed_dial`]. Either all
    /// of the addresses are tunnels, or none is.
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
    /// How far it is known to have each of our logs.
    pub acknowledged: BTreeMap<PubKey, u64>,
    /// Whether the last of what it sent found no room.
    pub is_refused: bool,
}

struct Neighbour {
    peer: PubKey,
    path: Path,
    since: Duration,
    is_dialled: bool,
    access: Access,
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
    unsent_ack: Option<Ack>,
    /// After a refusal, when to subscribe again.
    not_before: Option<Duration>,
    /// Whether the next subscription starts from the start, whatever place is saved.
    has_lost_place: bool,
}

pub struct Router {
    settings: Settings,
    pub membership: Membership,
    neighbours: BTreeMap<LinkId, Neighbour>,
    topics: BTreeMap<PubKey, Topic>,
    /// Topics whose adverts, subscriptions or feeds may need attention.
    stale: BTreeSet<PubKey>,
    asked: BTreeMap<Digest, Asked>,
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
                // A radio link takes long to tell how much there is.
                let is_unknown = |it: &Intake| neighbour.path.is_radio() && !it.is_caught_up();
                let theirs =
                    edge.intake.as_ref().map_or(0, |it| it.backlog().max(is_unknown(it).into()));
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
                acknowledged: neighbour
                    .edges
                    .iter()
                    .filter_map(|(key, edge)| Some((*key, edge.feed.as_ref()?.confirmed()?)))
                    .collect(),
                is_refused: !neighbour.unguarded.is_empty()
                    || neighbour.edges.values().any(|edge| edge.not_before.is_some()),
            }
        };
        self.neighbours.iter().map(route).collect()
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
            Message::Next(next) => self.handle_next(log, link, next).await?,
            Message::Want(want) => self.handle_want(link, want),
            Message::Supply(supply) => self.handle_supply(log, link, supply).await?,
            Message::Ack(ack) => self.handle_ack(link, ack),
            Message::Frozen(_) => {}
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
        self.asked.retain(|_, asked| asked.until > now);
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

    fn is_radio(&self, link: LinkId) -> bool {
        self.neighbours.get(&link).is_some_and(|neighbour| neighbour.path.is_radio())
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
