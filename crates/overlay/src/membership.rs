//! Which brokers of an overlay are known, and which to dial: the [`Membership`].
//!
//! A peer that has a tunnel is dialled through it only once it cannot be reached directly, and its
//! direct addresses are tried for as long as that lasts.

mod detour;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lofleet_wire::{Digest, Peer, PeerAddress, PubKey, record};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt};

use self::detour::Detour;
use crate::message::TOPIC_FILTER_BYTES;
use crate::{Advert, Path};

/// Beyond those that an admin named.
const MAX_KNOWN: usize = 64;
/// A broker dials until it has this many neighbours.
const WANTED_NEIGHBOURS: usize = 4;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE_FOR_NAMED: Duration = Duration::from_secs(15);
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// A dial that has not ended by then is taken to have failed.
const DIAL_DEADLINE: Duration = Duration::from_secs(30);

record! {
    /// A peer that is kept across restarts.
    pub struct Remembered {
        pub key: PubKey,
        pub addresses: Vec<PeerAddress>,
        pub advert: Option<Advert>,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DialFailure {
    Unreachable,
    /// The peer answered, and would not have this overlay.
    Declined,
    /// Nothing left this site.
    Local,
}

/// The peers that there are links to.
#[derive(Default)]
pub(crate) struct Linked {
    pub(crate) directly: BTreeSet<PubKey>,
    pub(crate) by_mesh: BTreeSet<PubKey>,
}

struct Entry {
    peer: Remembered,
    /// The addresses that an admin gave. Such a peer is always dialled, and never forgotten.
    named: Vec<PeerAddress>,
    /// Those that members gave. They are tried beside an advert's, and never forgotten either.
    hinted: Vec<PeerAddress>,
    failures: u32,
    not_before: Duration,
    is_dialling: bool,
    /// Whether the last direct dial did not reach it.
    is_out_of_reach: bool,
    /// Whether it has been linked and has a tunnel, which keeps it known with no address.
    is_behind_tunnel: bool,
    detour: Detour,
}

pub struct Membership {
    me: PubKey,
    overlay: Digest,
    known: BTreeMap<PubKey, Entry>,
    /// The tunnels that lead to brokers, whichever overlays they have.
    tunnels: Vec<Peer>,
    has_changed: bool,
}

impl Entry {
    fn new(key: PubKey) -> Self {
        let peer = Remembered { key, addresses: Vec::new(), advert: None };
        Self {
            peer,
            named: Vec::new(),
            hinted: Vec::new(),
            failures: 0,
            not_before: Duration::ZERO,
            is_dialling: false,
            is_out_of_reach: false,
            is_behind_tunnel: false,
            detour: Detour::default(),
        }
    }

    fn is_given(&self) -> bool {
        !self.named.is_empty() || !self.hinted.is_empty()
    }

    fn is_remembered(&self) -> bool {
        !self.peer.addresses.is_empty() || self.is_behind_tunnel
    }

    fn is_named_directly(&self) -> bool {
        self.named.iter().any(|address| !address.is_mesh())
    }

    fn direct_addresses(&self) -> impl Iterator<Item = &PeerAddress> {
        let advertised = self.peer.addresses.iter().filter(|it| !self.hinted.contains(it));
        let is_named = self.is_named_directly();
        let others = self.hinted.iter().chain(advertised).filter(move |_| !is_named);
        self.named.iter().chain(others).filter(|address| !address.is_mesh())
    }

    fn tunnels<'a>(&'a self, all: &'a [Peer]) -> impl Iterator<Item = &'a PeerAddress> {
        let shared = all.iter().filter(|it| it.key == self.peer.key).map(|it| &it.address);
        let named = self.named.iter().filter(|address| address.is_mesh());
        named.chain(shared.filter(|address| !self.named.contains(address)))
    }

    /// Whether it is dialled however many neighbours there are.
    fn is_kept(&self, tunnels: &[Peer]) -> bool {
        !self.named.is_empty() || self.tunnels(tunnels).next().is_some()
    }

    fn shared_topics(&self, topics: &[PubKey]) -> usize {
        let carries = |topic: &&PubKey| {
            self.peer.advert.iter().any(|it| it.topics.contains(&Digest(topic.0)))
        };
        topics.iter().filter(carries).count()
    }
}

impl Membership {
    pub(crate) fn new(me: PubKey, overlay: Digest) -> Self {
        Self { me, overlay, known: BTreeMap::new(), tunnels: Vec::new(), has_changed: false }
    }

    /// Says how these brokers can be reached, should the overlay have them as peers. It comes first.
    pub fn set_tunnels(&mut self, tunnels: &[Peer]) {
        self.tunnels = tunnels.to_vec();
    }

    /// Replaces the peers that an admin named.
    pub fn set_named(&mut self, peers: &[Peer]) {
        self.set_given(peers, |entry| &mut entry.named);
    }

    /// Replaces the peers that members named.
    pub fn set_hinted(&mut self, peers: &[Peer]) {
        self.set_given(peers, |entry| &mut entry.hinted);
    }

    fn set_given(&mut self, peers: &[Peer], list: fn(&mut Entry) -> &mut Vec<PeerAddress>) {
        let before: BTreeMap<_, _> =
            self.known.iter_mut().map(|(key, it)| (*key, std::mem::take(list(it)))).collect();
        for Peer { key, address } in peers.iter().filter(|peer| peer.key != self.me) {
            list(self.known.entry(*key).or_insert_with(|| Entry::new(*key))).push(address.clone());
        }
        for (key, entry) in self.known.iter_mut().filter(|(_, entry)| !entry.is_dialling) {
            if before.get(key) != Some(list(entry)) {
                (entry.failures, entry.not_before) = (0, Duration::ZERO);
                entry.detour.forgive();
            }
        }
        self.known.retain(|_, entry| entry.is_given() || entry.is_remembered());
    }

    /// Takes a peer from storage or from the global overlay. A signed advert wins.
    pub fn remember(&mut self, peer: Remembered, rng: &mut impl Rng) {
        if peer.addresses.is_empty() {
            return self.keep_behind_tunnel(peer.key, rng);
        }
        if let Some(entry) =
            self.entry(peer.key, rng).filter(|it| it.peer.advert.is_none() && it.peer != peer)
        {
            entry.peer = peer;
            self.has_changed = true;
        }
    }

    /// What to store, if it has changed since the last call.
    pub fn poll_remembered(&mut self) -> Option<Vec<Remembered>> {
        let peers =
            self.known.values().filter(|entry| entry.is_remembered()).map(|entry| &entry.peer);
        std::mem::take(&mut self.has_changed).then(|| peers.cloned().collect())
    }

    pub(crate) fn is_named(&self, peer: &PubKey) -> bool {
        self.known.get(peer).is_some_and(|entry| !entry.named.is_empty())
    }

    pub(crate) fn is_kept(&self, peer: &PubKey) -> bool {
        self.known.get(peer).is_some_and(|entry| entry.is_kept(&self.tunnels))
    }

    pub(crate) fn shared_topics(&self, peer: &PubKey, topics: &[PubKey]) -> usize {
        self.known.get(peer).map_or(0, |entry| entry.shared_topics(topics))
    }

    /// Says whether the advert is sound.
    pub(crate) fn handle_advert(&mut self, advert: &Advert, rng: &mut impl Rng) -> bool {
        let known = self.known.get(&advert.key).and_then(|entry| entry.peer.advert.as_ref());
        if known == Some(advert) {
            return true;
        }
        let is_newer = known.is_none_or(|known| known.version < advert.version);
        if !advert.is_sound(&self.overlay, TOPIC_FILTER_BYTES) {
            return false;
        }
        if is_newer
            && !advert.addresses.is_empty()
            && let Some(entry) = self.entry(advert.key, rng)
        {
            (entry.peer.addresses, entry.peer.advert) =
                (advert.addresses.clone(), Some(advert.clone()));
            self.has_changed = true;
        }
        true
    }

    /// A few adverts to give to a new neighbour.
    pub(crate) fn sample(&self, count: usize, rng: &mut impl Rng) -> Vec<Advert> {
        let live = self.known.values().filter(|entry| entry.failures == 0);
        let adverts = Vec::from_iter(live.filter_map(|entry| entry.peer.advert.as_ref()));
        adverts.sample(rng, count).map(|&advert| advert.clone()).collect()
    }

    /// When full, it forgets any one peer. Forgetting those that fail would seal a partition.
    fn entry(&mut self, key: PubKey, rng: &mut impl Rng) -> Option<&mut Entry> {
        if key == self.me {
            return None;
        }
        let learned =
            Vec::from_iter(self.known.iter().filter(|it| !it.1.is_given()).map(|it| *it.0));
        if !self.known.contains_key(&key) && learned.len() >= MAX_KNOWN {
            self.known.remove(learned.choose(rng)?);
        }
        Some(self.known.entry(key).or_insert_with(|| Entry::new(key)))
    }

    /// An idle radio link can die unnoticed by the side that dialled, so the other must know to dial.
    fn keep_behind_tunnel(&mut self, key: PubKey, rng: &mut impl Rng) {
        if self.tunnels.iter().any(|tunnel| tunnel.key == key)
            && let Some(entry) = self.entry(key, rng).filter(|it| !it.is_behind_tunnel)
        {
            entry.is_behind_tunnel = true;
            self.has_changed = true;
        }
    }

    pub(crate) fn handle_linked(&mut self, peer: &PubKey, path: Path, rng: &mut impl Rng) {
        self.keep_behind_tunnel(*peer, rng);
        let Some(entry) = self.known.get_mut(peer) else { return };
        if path.is_mesh() {
            entry.detour.handle_linked();
        } else {
            (entry.is_dialling, entry.is_out_of_reach) = (false, false);
            entry.detour.forgive();
        }
    }

    pub(crate) fn handle_failed_dial(
        &mut self,
        peer: &PubKey,
        is_mesh: bool,
        failure: DialFailure,
        now: Duration,
        rng: &mut impl Rng,
    ) {
        let Some(entry) = self.known.get_mut(peer) else { return };
        if is_mesh {
            return entry.detour.handle_failure(failure, now, rng);
        }
        entry.is_out_of_reach = failure != DialFailure::Declined;
        self.handle_lost(peer, false, now, rng);
    }

    pub(crate) fn handle_lost_mesh(
        &mut self,
        peer: &PubKey,
        had_lasted: bool,
        was_dialled: bool,
        now: Duration,
        rng: &mut impl Rng,
    ) {
        if let Some(entry) = self.known.get_mut(peer) {
            entry.detour.handle_lost(had_lasted, was_dialled, now, rng);
        }
    }

    /// A direct dial failed, or its link ended. After one that had lasted, the pauses start short again.
    pub(crate) fn handle_lost(
        &mut self,
        peer: &PubKey,
        had_lasted: bool,
        now: Duration,
        rng: &mut impl Rng,
    ) {
        let Some(entry) = self.known.get_mut(peer) else { return };
        let most = if entry.is_kept(&self.tunnels) { MAX_PAUSE_FOR_NAMED } else { MAX_PAUSE };
        entry.failures = if had_lasted { 0 } else { entry.failures.saturating_add(1) };
        let pause = (FIRST_PAUSE * (1 << entry.failures.min(16))).min(most);
        (entry.not_before, entry.is_dialling) =
            (now + pause.mul_f64(rng.random_range(0.25..0.5)), false);
    }

    /// The peers to dial now, each with its addresses and whether an admin gave them. With `explores`
    /// it adds one at random, which is how the two sides of a partition find each other again.
    pub(crate) fn poll_dials(
        &mut self,
        linked: &Linked,
        topics: &[PubKey],
        explores: bool,
        now: Duration,
        rng: &mut impl Rng,
    ) -> Vec<(PubKey, Vec<PeerAddress>, bool)> {
        let dialling =
            self.known.values().filter(|it| it.is_dialling && it.not_before > now).count();
        let free = self.known.iter_mut().filter(|(key, it)| {
            !linked.directly.contains(key)
                && it.not_before <= now
                && it.direct_addresses().next().is_some()
        });
        let (mut chosen, mut learned): (Vec<_>, Vec<_>) =
            free.partition(|(key, it)| it.is_kept(&self.tunnels) || linked.by_mesh.contains(key));
        learned.shuffle(rng);
        chosen.extend(learned.pop_if(|_| explores));
        let room = WANTED_NEIGHBOURS.saturating_sub(linked.directly.len() + dialling);
        if room > 0 {
            learned.sort_by_cached_key(|(_, it)| (it.failures, Reverse(it.shared_topics(topics))));
            chosen.extend(learned.into_iter().take(room));
        }
        let dial = |(key, entry): (&PubKey, &mut Entry)| {
            (entry.not_before, entry.is_dialling) = (now + DIAL_DEADLINE, true);
            (*key, entry.direct_addresses().cloned().collect(), entry.is_named_directly())
        };
        let mut dials = Vec::from_iter(chosen.into_iter().map(dial));
        for (key, entry) in &mut self.known {
            let is_linked = linked.directly.contains(key) || linked.by_mesh.contains(key);
            let is_cut_off = entry.is_out_of_reach || entry.direct_addresses().next().is_none();
            let tunnels = Vec::from_iter(entry.tunnels(&self.tunnels).cloned());
            if !is_linked && is_cut_off && !tunnels.is_empty() && entry.detour.poll_dial(now) {
                dials.push((*key, tunnels, true));
            }
        }
        dials
    }
}

#[cfg(test)]
mod tests;
