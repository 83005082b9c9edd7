//! The [`Global`] overlay, in which brokers find one another by the ids of overlays that opt in.
//!
//! Each broker signs a record with a filter of those overlays. The filter is salted with its key and
//! filled to one density, so without an id it shows neither which overlays they are, how many, nor
//! whether two brokers share one. Brokers swap samples of the records that they know. A record is
//! trusted half as much as whoever passed it on, starting from the peers that an admin named, so
//! strangers cannot crowd those out. Records that match one of our overlays are kept first, and asked
//! more often, which draws the brokers of one overlay together.

use std::collections::BTreeMap;
use std::time::Duration;

use lofleet_wire::{Bloom, Digest, Keypair, Peer, PeerAddress, PubKey, SymKey, Wire};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::Advert;

const SCOPE: Digest = Digest([0; 32]);
/// A filter always holds this many ids, of which the rest are made up.
const FILTER_IDS: usize = 64;
const FILTER_ERROR_RATE: f64 = 1e-4;
const MAX_FILTER_BYTES: usize = 256;
/// An honest filter has half of its bits set.
const MAX_DENSITY_PERCENT: usize = 58;
const MAX_RECORDS: usize = 256;
/// The most records that are kept on one peer's word.
const MAX_RECORDS_PER_SOURCE: usize = 64;
const SAMPLE: usize = 24;
/// A record is signed anew this often, and forgotten after three times as long.
const RENEW_AFTER: Duration = Duration::from_secs(3600);
const STRANGER: f64 = 1.0 / 1024.0;

/// A broker's addresses, with its filter of overlays in place of topics.
pub type Record = Advert;

struct Entry {
    record: Record,
    trust: f64,
    source: PubKey,
    is_alike: bool,
}

pub struct Global {
    key: Keypair,
    addresses: Vec<PeerAddress>,
    named: Vec<Peer>,
    overlays: Vec<Digest>,
    own: Option<Record>,
    view: BTreeMap<PubKey, Entry>,
    rng: StdRng,
}

fn salted(key: &PubKey, overlay: &Digest) -> Digest {
    Digest(SymKey::derive("Lofleet global filter v1", &[&key.0, &overlay.0]).0)
}

fn lists(record: &Record, overlay: &Digest) -> bool {
    record.topics.contains(&salted(&record.key, overlay))
}

/// A filter with other measures or more bits set would match overlays that it was not made for.
fn is_fair(filter: &Bloom) -> bool {
    let model = Bloom::new(&[], FILTER_IDS, FILTER_ERROR_RATE);
    let set: usize = filter.bits.iter().map(|byte| byte.count_ones() as usize).sum();
    (filter.k, filter.bits.len()) == (model.k, model.bits.len())
        && set * 100 <= filter.bits.len() * 8 * MAX_DENSITY_PERCENT
}

impl Global {
    pub fn new(key: Keypair, addresses: Vec<PeerAddress>, named: Vec<Peer>, seed: u64) -> Self {
        let (overlays, own, view) = Default::default();
        Self { key, addresses, named, overlays, own, view, rng: StdRng::seed_from_u64(seed) }
    }

    /// The overlays that opt in. Only the first 64 can be found.
    pub fn set_overlays(&mut self, mut overlays: Vec<Digest>) {
        overlays.truncate(FILTER_IDS);
        if overlays != self.overlays {
            self.overlays = overlays;
            self.own = self.own.take().map(|own| Record { topics: Bloom::default(), ..own });
            for entry in self.view.values_mut() {
                entry.is_alike = self.overlays.iter().any(|it| lists(&entry.record, it));
            }
        }
    }

    /// The brokers that seem to have an overlay, the most trusted first.
    pub fn find(&self, overlay: &Digest) -> Vec<&Record> {
        let mut found =
            Vec::from_iter(self.view.values().filter(|entry| lists(&entry.record, overlay)));
        found.sort_by(|a, b| b.trust.total_cmp(&a.trust));
        found.into_iter().map(|entry| &entry.record).collect()
    }

    /// Whom to swap samples with next, at which addresses, and whether an admin gave those.
    pub fn choose(&mut self) -> Option<(PubKey, Vec<PeerAddress>, bool)> {
        let entries =
            Vec::from_iter(self.view.values().filter(|it| !it.record.addresses.is_empty()));
        let weight = |entry: &&Entry| entry.trust.sqrt() * if entry.is_alike { 4.0 } else { 1.0 };
        let asks_named = !self.named.is_empty() && self.rng.random_bool(0.25);
        match entries.choose_weighted(&mut self.rng, weight) {
            Ok(entry) if !asks_named => {
                Some((entry.record.key, entry.record.addresses.clone(), false))
            }
            _ => {
                self.named.choose(&mut self.rng).map(|it| (it.key, vec![it.address.clone()], true))
            }
        }
    }

    /// This broker's own record, and some of the others.
    pub fn sample(&mut self, now: Duration) -> Vec<Record> {
        let is_fresh = |own: &Record| {
            !own.topics.bits.is_empty() && now.as_secs() < own.version + RENEW_AFTER.as_secs()
        };
        if !self.own.as_ref().is_some_and(is_fresh) {
            let (me, seed) = (self.key.public(), self.key.seed());
            // The same ones each time, or comparing two filters would show which ids are real.
            let made_up = (0..).map(|n: u32| {
                Digest(SymKey::derive("Lofleet global filler v1", &[&seed.0, &n.to_bytes()]).0)
            });
            let ids = Vec::from_iter(
                self.overlays.iter().map(|it| salted(&me, it)).chain(made_up).take(FILTER_IDS),
            );
            let version = self.own.as_ref().map_or(0, |own| own.version + 1).max(now.as_secs());
            let filter = Bloom::new(&ids, FILTER_IDS, FILTER_ERROR_RATE);
            self.own = Some(Record::new(&self.key, &SCOPE, version, &self.addresses, filter));
        }
        let entries = Vec::from_iter(self.view.values());
        let others = entries.sample(&mut self.rng, SAMPLE).map(|entry| entry.record.clone());
        self.own.clone().into_iter().chain(others).collect()
    }

    pub fn handle_sample(&mut self, from: PubKey, records: Vec<Record>, now: Duration) {
        let is_named = |key: &PubKey| self.named.iter().any(|peer| peer.key == *key);
        let teller = if is_named(&from) {
            1.0
        } else {
            self.view.get(&from).map_or(STRANGER, |it| it.trust)
        };
        let is_current =
            |it: &Record| it.version.abs_diff(now.as_secs()) < 3 * RENEW_AFTER.as_secs();
        let mut room = MAX_RECORDS_PER_SOURCE
            .saturating_sub(self.view.values().filter(|it| it.source == from).count());
        for record in records.into_iter().take(SAMPLE + 1).filter(is_current) {
            let known =
                self.view.get(&record.key).map(|it| (it.record.version, it.trust, it.source));
            let trust = if record.key == from { teller } else { teller / 2.0 };
            let (version, known_trust, source) = known.unwrap_or((0, 0.0, from));
            let is_alike = self.overlays.iter().any(|it| lists(&record, it));
            let fits = known.is_some() || room > 0 || (is_alike && trust >= STRANGER);
            let is_news =
                record.version > version || (record.version == version && trust > known_trust);
            if fits
                && is_news
                && record.key != self.key.public()
                && is_fair(&record.topics)
                && record.is_sound(&SCOPE, MAX_FILTER_BYTES)
            {
                room = room.saturating_sub(known.is_none().into());
                self.view.insert(
                    record.key,
                    Entry { trust: trust.max(known_trust), source, is_alike, record },
                );
            }
        }
        self.view.retain(|_, entry| is_current(&entry.record));
        while self.view.len() > MAX_RECORDS {
            // Of a few taken at random, the least valued goes, so the view keeps changing.
            let entries = Vec::from_iter(self.view.values());
            let value = |entry: &Entry| entry.trust * if entry.is_alike { 64.0 } else { 1.0 };
            let least =
                entries.sample(&mut self.rng, 4).min_by(|a, b| value(a).total_cmp(&value(b)));
            let Some(key) = least.map(|entry| entry.record.key) else { return };
            self.view.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::from_secs(1_000_000);

    fn broker(number: u64, named: Option<&Global>) -> Global {
        let key = Keypair::new(&lofleet_wire::PrivKey(Digest::of(&number.to_bytes()).0));
        let address: PeerAddress = "localhost".parse().unwrap();
        let named = named.map(|it| Peer { key: it.key.public(), address: address.clone() });
        Global::new(key, vec![address], Vec::from_iter(named), number)
    }

    #[test]
    fn the_brokers_of_an_overlay_find_one_another_and_their_filters_look_like_any_other() {
        let (overlay, mut all) = (Digest([7; 32]), vec![broker(0, None)]);
        for number in 1..60 {
            all.push(broker(number, all.get(number as usize / 3)));
        }
        [17, 38, 59].into_iter().for_each(|index| all[index].set_overlays(vec![overlay]));
        for index in (0..60).cycle().take(60 * 12) {
            let Some((key, ..)) = all[index].choose() else { continue };
            let other = all.iter().position(|it| it.key.public() == key).unwrap();
            for (from, to) in [(index, other), (other, index)] {
                let (key, sample) = (all[from].key.public(), all[from].sample(NOW));
                all[to].handle_sample(key, sample, NOW);
            }
        }
        assert_eq!([17, 38, 59].map(|index| all[index].find(&overlay).len()), [2; 3]);
        let false_hits: usize =
            (100..200).map(|byte| all[17].find(&Digest([byte; 32])).len()).sum();
        assert!(false_hits < all[17].view.len(), "more than 1 % of filters match an unknown id");
        let bits = |it: &mut Global| {
            it.sample(NOW)[0].topics.bits.iter().map(|it| it.count_ones()).sum::<u32>()
        };
        assert!(bits(&mut all[17]).abs_diff(bits(&mut all[18])) < 60);
    }

    #[test]
    fn a_filter_that_matches_everything_is_ignored() {
        let (mut me, mut liar) = (broker(0, None), broker(1, None));
        let mut filter = liar.sample(NOW).remove(0).topics;
        filter.bits = vec![0xff; filter.bits.len()].into();
        let record = Record::new(&liar.key, &SCOPE, NOW.as_secs(), &liar.addresses, filter);
        me.handle_sample(liar.key.public(), vec![record], NOW);
        assert!(me.find(&Digest([7; 32])).is_empty());
    }

    #[test]
    fn strangers_cannot_crowd_out_what_a_named_peer_has_told() {
        let mut friend = broker(1, None);
        friend.set_overlays(vec![Digest([7; 32])]);
        let mut me = broker(0, Some(&friend));
        me.handle_sample(friend.key.public(), friend.sample(NOW), NOW);
        for mut stranger in (2..600).map(|number| broker(number, None)) {
            me.handle_sample(stranger.key.public(), stranger.sample(NOW), NOW);
        }
        assert_eq!((me.view.len(), me.find(&Digest([7; 32])).len()), (MAX_RECORDS, 1));
    }
}
