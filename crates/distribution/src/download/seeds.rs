//! The [`Finder`], which turns the adverts on relays into seeds that may be dialled.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use lofleet_api::distribution::NostrKey;
use lofleet_swarm::public::Seed;
use lofleet_web::Reach;
use lofleet_wire::{PubKey, Sha256};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::{Miss, Wanted};
use crate::adverts::Advert;
use crate::content::Content;
use crate::events::{Query, kind};
use crate::relays::Relays;

/// The most seeds that are dialled for one blob, which are those with the newest adverts.
const MAX_SEEDS: usize = 8;
/// Where only its SHA-256 is known, seeds may disagree on the rest.
const MAX_OFFERS: usize = 2;
const MAX_ADDRESSES_OF_A_HOST: usize = 4;
const LOOKUP_DEADLINE: Duration = Duration::from_secs(1);
/// The last answer is kept, since its adverts often list the next blob too.
const KEPT_FOR: Duration = Duration::from_secs(60);

pub(super) struct Offer {
    pub(super) content: Content,
    pub(super) seeds: Vec<Seed>,
}

pub(super) struct Finder {
    relays: Relays,
    reach: Reach,
    own: Option<PubKey>,
    last: Mutex<Option<(Instant, Arc<[Advert]>)>>,
}

impl Finder {
    pub(super) fn new(relays: Relays, reach: Reach, own: Option<PubKey>) -> Self {
        Self { relays, reach, own, last: None.into() }
    }

    pub(super) async fn addresses(&self, blob: Sha256) -> Result<Vec<String>, Miss> {
        let adverts = self.ask(blob, Vec::new()).await?;
        Ok(adverts.iter().flat_map(|advert| advert.addresses.clone()).collect())
    }

    /// The most agreed first. There is at least one.
    pub(super) async fn offers(&self, wanted: &Wanted, afresh: bool) -> Result<Vec<Offer>, Miss> {
        let last = self.last.lock().clone().filter(|it| !afresh && it.0.elapsed() < KEPT_FOR);
        let adverts = match last.filter(|it| !self.matching(&it.1, wanted).is_empty()) {
            Some((_, adverts)) => adverts,
            None => self.ask(wanted.sha256, wanted.seeds.clone().unwrap_or_default()).await?,
        };
        let matching = self.matching(&adverts, wanted);
        let seeds = join_all(matching.iter().map(|(advert, _)| self.resolve(advert))).await;
        let mut offers = Vec::<Offer>::new();
        let usable = seeds.into_iter().zip(&matching).filter(|it| !it.0.addresses.is_empty());
        for (seed, &(_, content)) in usable.take(MAX_SEEDS) {
            match offers.iter_mut().find(|offer| offer.content == content) {
                Some(offer) => offer.seeds.push(seed),
                None => offers.push(Offer { content, seeds: vec![seed] }),
            }
        }
        offers.sort_by_key(|offer| std::cmp::Reverse(offer.seeds.len()));
        offers.truncate(MAX_OFFERS);
        match matching.first() {
            None => Err(Miss::Swarm("no seed advertises it".into())),
            Some((Advert { addresses, .. }, _)) if offers.is_empty() => Err(Miss::Swarm(format!(
                "its seeds, such as {addresses:.80?}, are not within --fetch-allow"
            ))),
            Some(_) => Ok(offers),
        }
    }

    async fn ask(&self, blob: Sha256, authors: Vec<NostrKey>) -> Result<Arc<[Advert]>, Miss> {
        let query =
            Query { kind: kind::APPLICATION_DATA, authors, tag: Some(("x", blob.to_string())) };
        let found = self.relays.query(&[query]).await;
        let adverts: Arc<[_]> = found.events.iter().filter_map(Advert::read).collect();
        if adverts.is_empty() && !found.problems.is_empty() {
            return Err(Miss::Swarm(found.problems.join("; ")));
        }
        *self.last.lock() = Some((Instant::now(), adverts.clone()));
        Ok(adverts)
    }

    fn matching<'a>(&self, adverts: &'a [Advert], wanted: &Wanted) -> Vec<(&'a Advert, Content)> {
        let mut matching = Vec::<(&Advert, _)>::new();
        for advert in adverts {
            let counts = Some(advert.node) != self.own
                && wanted.seeds.as_ref().is_none_or(|authors| authors.contains(&advert.author))
                && matching.iter().all(|it| it.0.node != advert.node);
            let content = advert.contents.iter().find(|content| counts && wanted.is(content));
            matching.extend(content.map(|&content| (advert, content)));
        }
        matching
    }

    async fn resolve(&self, advert: &Advert) -> Seed {
        let lookup = async |address: &String| {
            let found = timeout(LOOKUP_DEADLINE, tokio::net::lookup_host(address.clone())).await;
            let found = found.into_iter().flatten().flatten().filter(|it| self.reach.has(it.ip()));
            Vec::from_iter(found.take(MAX_ADDRESSES_OF_A_HOST))
        };
        let mut lookups = Vec::new();
        for address in advert.addresses.iter().filter(|_| self.reach.has_networks()) {
            lookups.push(lookup(address));
        }
        Seed { key: advert.node, addresses: join_all(lookups).await.concat() }
    }
}
