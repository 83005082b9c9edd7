//! A [`Network`] of routers with a virtual clock. Its links keep order, and lose what is on them
//! when they break.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::convert::Infallible;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use lofleet_wire::{Digest, Event, Guard, Keypair, PeerAddress, PubKey, Raw};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::log::MemoryLog;
use crate::{
    Access, DialFailure, LinkId, Log, Message, Output, Path, Remembered, Router, Settings,
};

pub(super) const OVERLAY: Digest = Digest([1; 32]);
const TICK: Duration = Duration::from_millis(100);
/// How long it takes to notice that a peer does not answer.
const SILENCE: Duration = Duration::from_secs(3);

pub(super) struct Node {
    key: Keypair,
    pub(super) wants_all: bool,
    pub(super) log: MemoryLog,
    router: Option<Router>,
    remembered: Vec<Remembered>,
    side: bool,
    next_tick: Duration,
}

#[allow(clippy::large_enum_variant)]
enum Input {
    Link(LinkId, PubKey, bool),
    Message(LinkId, Message),
    Lost(LinkId),
    FailedDial(PubKey),
}

pub(super) struct Network {
    pub(super) rng: StdRng,
    pub(super) nodes: Vec<Node>,
    /// How many events have been sent whole, and why links were closed.
    pub(super) copies: usize,
    pub(super) closures: BTreeSet<&'static str>,
    has_adverts: bool,
    by_key: HashMap<PubKey, usize>,
    /// Each link's ends and its delay.
    links: BTreeMap<LinkId, ([usize; 2], Duration)>,
    queue: BTreeMap<(Duration, u64), (usize, Input)>,
    serial: u64,
    now: Duration,
}

/// A log in memory never waits or fails.
fn now<T>(work: impl Future<Output = Result<T, Infallible>>) -> T {
    match std::pin::pin!(work).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Ok(output)) => output,
        Poll::Pending => unreachable!(),
    }
}

fn addresses() -> Vec<PeerAddress> {
    vec!["simulated".parse().unwrap()]
}

impl Network {
    pub(super) fn new(seed: u64, has_adverts: bool) -> Self {
        let (nodes, copies, closures, by_key, links, queue, serial) = Default::default();
        let (rng, now) = (StdRng::seed_from_u64(seed), Duration::from_secs(1_000_000));
        Self { rng, nodes, copies, closures, has_adverts, by_key, links, queue, serial, now }
    }

    pub(super) fn join(&mut self, wants_all: bool, contact: Option<usize>) {
        let contact = contact.map(|index| Remembered {
            key: self.nodes[index].key.public(),
            addresses: addresses(),
            advert: None,
        });
        let (key, remembered) = (Keypair::generate(&mut self.rng), Vec::from_iter(contact));
        self.by_key.insert(key.public(), self.nodes.len());
        let (log, router, side, next_tick) = Default::default();
        self.nodes.push(Node { key, wants_all, log, router, remembered, side, next_tick });
        self.start(self.nodes.len() - 1);
    }

    pub(super) fn start(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        let addresses = if self.has_adverts { addresses() } else { Vec::new() };
        let settings = Settings {
            key: Keypair::new(&node.key.seed()),
            overlay: OVERLAY,
            addresses,
            wants_all: node.wants_all,
            dials: true,
        };
        let router = node.router.insert(Router::new(settings, self.rng.random()));
        node.remembered
            .iter()
            .for_each(|peer| router.membership.remember(peer.clone(), &mut self.rng));
        self.changed(index);
    }

    pub(super) fn stop(&mut self, index: usize) {
        let node = &mut self.nodes[index];
        if let Some(remembered) =
            node.router.take().and_then(|mut it| it.membership.poll_remembered())
        {
            node.remembered = remembered;
        }
        self.queue.retain(|_, (to, _)| *to != index);
        self.break_links();
    }

    /// Cuts this share of the brokers off from the rest.
    pub(super) fn partition(&mut self, share: f64) {
        self.nodes.iter_mut().for_each(|node| node.side = self.rng.random_bool(share));
        self.break_links();
    }

    pub(super) fn running(&self) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&index| self.nodes[index].router.is_some()).collect()
    }

    pub(super) fn lengths(&self) -> Vec<usize> {
        self.nodes.iter().map(|node| node.log.len()).collect()
    }

    /// For each delivery, how many links the event had crossed.
    pub(super) fn hops(&self) -> Vec<usize> {
        let hops = |node: &Node, hash| {
            let before = |peer: &PubKey| self.nodes[self.by_key[peer]].log.origins[hash];
            std::iter::successors(node.log.origins[hash], before).count()
        };
        let all = self
            .nodes
            .iter()
            .flat_map(|node| node.log.origins.keys().map(move |hash| hops(node, hash)));
        all.filter(|&count| count > 0).collect()
    }

    pub(super) fn publish(&mut self, index: usize, event: Raw<Event>) {
        self.nodes[index].log.append(None, event);
        self.changed(index);
    }

    pub(super) fn guard(&mut self, index: usize, guard: Guard) {
        now(self.nodes[index].log.guard(vec![guard])).unwrap();
        self.changed(index);
    }

    pub(super) fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            let until = end.min(self.now + TICK);
            while let Some(entry) = self.queue.first_entry().filter(|it| it.key().0 <= until) {
                let ((at, _), (index, input)) = entry.remove_entry();
                self.now = at;
                self.deliver(index, input);
            }
            self.now = until;
            (0..self.nodes.len()).for_each(|index| self.tick(index));
        }
    }

    fn tick(&mut self, index: usize) {
        let Node { router: Some(router), log, next_tick, .. } = &mut self.nodes[index] else {
            return;
        };
        if router.is_waiting() || self.now >= *next_tick {
            *next_tick = self.now + 10 * TICK;
            now(router.handle_tick(log, self.now));
            self.drain(index);
        }
    }

    fn changed(&mut self, index: usize) {
        let Node { router: Some(router), log, .. } = &mut self.nodes[index] else { return };
        now(router.handle_change(log, None));
        self.drain(index);
    }

    fn deliver(&mut self, index: usize, input: Input) {
        let Node { router: Some(router), log, .. } = &mut self.nodes[index] else { return };
        match input {
            Input::Link(link, peer, is_dialled) => now(router.handle_link(
                log,
                (link, peer),
                Path::Direct,
                is_dialled,
                Access::Full,
                self.now,
            )),
            Input::Message(link, message) => {
                now(router.handle_message(log, link, message, self.now))
            }
            Input::Lost(link) => router.handle_lost_link(link, self.now),
            Input::FailedDial(peer) => {
                router.handle_failed_dial(&peer, false, DialFailure::Unreachable, self.now)
            }
        }
        self.drain(index);
    }

    fn drain(&mut self, from: usize) {
        while let Some(output) = self.nodes[from].router.as_mut().and_then(Router::poll_output) {
            let (link, input) = match output {
                Output::Dial { peer, .. } => {
                    self.dial(from, peer);
                    continue;
                }
                Output::Send(link, message) => {
                    self.copies += message.event_count();
                    (link, Input::Message(link, message))
                }
                Output::Close(link, why) => {
                    self.closures.insert(why);
                    (link, Input::Lost(link))
                }
            };
            let Some(&([a, b], delay)) = self.links.get(&link) else { continue };
            if matches!(input, Input::Lost(_)) {
                self.links.remove(&link);
            }
            self.schedule(delay, if a == from { b } else { a }, input);
        }
    }

    fn dial(&mut self, from: usize, peer: PubKey) {
        let to = self.by_key[&peer];
        if !self.reaches([from, to]) {
            return self.schedule(SILENCE, from, Input::FailedDial(peer));
        }
        let (link, delay) = (self.serial, Duration::from_millis(self.rng.random_range(5..60)));
        self.links.insert(link, ([from, to], delay));
        self.schedule(delay * 4, to, Input::Link(link, self.nodes[from].key.public(), false));
        self.schedule(delay * 4, from, Input::Link(link, peer, true));
    }

    fn reaches(&self, ends: [usize; 2]) -> bool {
        let [a, b] = ends.map(|index| &self.nodes[index]);
        a.router.is_some() && b.router.is_some() && a.side == b.side
    }

    fn break_links(&mut self) {
        let mut broken = self.links.clone();
        broken.retain(|_, (ends, _)| !self.reaches(*ends));
        self.queue.retain(
            |_, (_, it)| !matches!(it, Input::Message(link, _) if broken.contains_key(link)),
        );
        for (link, (ends, _)) in broken {
            self.links.remove(&link);
            ends.into_iter().for_each(|index| self.schedule(SILENCE, index, Input::Lost(link)));
        }
    }

    fn schedule(&mut self, delay: Duration, to: usize, input: Input) {
        self.serial += 1;
        self.queue.insert((self.now + delay, self.serial), (to, input));
    }
}
