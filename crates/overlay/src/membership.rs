//! Which brokers of an overlay are known, and which to dial: the [`Membership`].

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lofleet_wire::{Digest, Peer, PeerAddress, PubKey, record};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt};

use crate::Advert;
use crate::message::TOPIC_FILTER_BYTES;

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

struct Entry {
    peer: Remembered,
    /// The addresses that an admin gave. Such a peer is always dialled, and never forgotten.
    named: Vec<PeerAddress>,
    /// Those that members gave. They are tried beside an advert's, and never forgotten either.
    hinted: Vec<PeerAddress>,
    failures: u32,
    not_before: Duration,
    is_dialling: bool,
}

pub struct Membership {
    me: PubKey,
    overlay: Digest,
    known: BTreeMap<PubKey, Entry>,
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
        }
    }

    fn is_given(&self) -> bool {
        !self.named.is_empty() || !self.hinted.is_empty()
    }

    fn addresses(&self) -> Vec<PeerAddress> {
        let advertised = self.peer.addresses.iter().filter(|it| !self.hinted.contains(it));
        match self.named.is_empty() {
            true => self.hinted.iter().chain(advertised).cloned().collect(),
            false => self.named.clone(),
        }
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
        Self { me, overlay, known: BTreeMap::new(), has_changed: false }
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
            }
        }
        self.known.retain(|_, entry| entry.is_given() || !entry.peer.addresses.is_empty());
    }

    /// Takes a peer from storage or from the global overlay. A signed advert wins.
    pub fn remember(&mut self, peer: Remembered, rng: &mut impl Rng) {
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
            self.known.values().map(|entry| &entry.peer).filter(|it| !it.addresses.is_empty());
        std::mem::take(&mut self.has_changed).then(|| peers.cloned().collect())
    }

    pub(crate) fn is_named(&self, peer: &PubKey) -> bool {
        self.known.get(peer).is_some_and(|entry| !entry.named.is_empty())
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

    pub(crate) fn handle_linked(&mut self, peer: &PubKey) {
        self.known.entry(*peer).and_modify(|entry| entry.is_dialling = false);
    }

    /// A dial failed, or a link ended. After one that had lasted, the pauses start short again.
    pub(crate) fn handle_lost(
        &mut self,
        peer: &PubKey,
        had_lasted: bool,
        now: Duration,
        rng: &mut impl Rng,
    ) {
        let Some(entry) = self.known.get_mut(peer) else { return };
        let most = if entry.named.is_empty() { MAX_PAUSE } else { MAX_PAUSE_FOR_NAMED };
        entry.failures = if had_lasted { 0 } else { entry.failures.saturating_add(1) };
        let pause = (FIRST_PAUSE * (1 << entry.failures.min(16))).min(most);
        (entry.not_before, entry.is_dialling) =
            (now + pause.mul_f64(rng.random_range(0.25..0.5)), false);
    }

    /// The peers to dial now, each with its addresses and whether an admin gave them. With `explores`
    /// it adds one at random, which is how the two sides of a partition find each other again.
    pub(crate) fn poll_dials(
        &mut self,
        linked: &BTreeSet<PubKey>,
        topics: &[PubKey],
        explores: bool,
        now: Duration,
        rng: &mut impl Rng,
    ) -> Vec<(PubKey, Vec<PeerAddress>, bool)> {
        let dialling =
            self.known.values().filter(|it| it.is_dialling && it.not_before > now).count();
        let free =
            self.known.iter_mut().filter(|(key, it)| !linked.contains(key) && it.not_before <= now);
        let (mut chosen, mut learned): (Vec<_>, Vec<_>) =
            free.partition(|(_, it)| !it.named.is_empty());
        learned.shuffle(rng);
        chosen.extend(learned.pop_if(|_| explores));
        let room = WANTED_NEIGHBOURS.saturating_sub(linked.len() + dialling);
        if room > 0 {
            learned.sort_by_cached_key(|(_, it)| (it.failures, Reverse(it.shared_topics(topics))));
            chosen.extend(learned.into_iter().take(room));
        }
        let dial = |(key, entry): (&PubKey, &mut Entry)| {
            (entry.not_before, entry.is_dialling) = (now + DIAL_DEADLINE, true);
            (*key, entry.addresses(), !entry.named.is_empty())
        };
        chosen.into_iter().map(dial).collect()
    }
}

#[cfg(test)]
mod tests {
    use lofleet_wire::{Bloom, Keypair};

    use super::*;

    #[test]
    fn a_members_new_address_is_tried_before_that_of_an_old_advert() {
        let (rng, overlay) = (&mut rand::rng(), Digest([1; 32]));
        let (key, mut membership) =
            (Keypair::generate(rng), Membership::new(PubKey([0; 32]), overlay));
        let [old, new]: [PeerAddress; 2] = ["old", "new"].map(|host| host.parse().unwrap());
        let advert = Advert::new(&key, &overlay, 1, std::slice::from_ref(&old), Bloom::default());
        assert!(membership.handle_advert(&advert, rng));
        membership.set_hinted(&[Peer { key: key.public(), address: new.clone() }]);
        let dials = membership.poll_dials(&BTreeSet::new(), &[], false, Duration::ZERO, rng);
        assert_eq!(dials, [(key.public(), vec![new, old], false)]);
    }

    #[test]
    fn peers_with_the_same_topics_are_dialled_first_and_an_advert_holds_in_one_overlay() {
        let (rng, overlay, topic) = (&mut rand::rng(), Digest([1; 32]), PubKey([2; 32]));
        let (mut membership, mut alike) =
            (Membership::new(PubKey([0; 32]), overlay), BTreeSet::new());
        for number in 0..20 {
            let (key, addresses) = (Keypair::generate(rng), ["localhost".parse().unwrap()]);
            let carried = if number % 5 == 0 { topic.0 } else { [3; 32] };
            let advert = |scope| {
                Advert::new(&key, scope, 1, &addresses, Bloom::new(&[Digest(carried)], 100, 0.01))
            };
            assert!(!membership.handle_advert(&advert(&Digest([9; 32])), rng));
            assert!(membership.handle_advert(&advert(&overlay), rng));
            alike.extend((carried == topic.0).then(|| key.public()));
        }
        let dials = membership.poll_dials(&BTreeSet::new(), &[topic], false, Duration::ZERO, rng);
        assert_eq!(BTreeSet::from_iter(dials.into_iter().map(|dial| dial.0)), alike);
    }
}
