//! An [`Advert`]: a seed's signed word that it has some blobs. No I/O.
//!
//! A Nostr key cannot be dialled, so an advert names an iroh key, which signs the advert's author and
//! its addresses. Nobody can then send downloaders to another's seed, or pass it off as their own.

use std::net::SocketAddr;
use std::time::Duration;

use lofleet_api::distribution::{NostrKey, SeedAddress};
use lofleet_wire::{Keypair, PubKey, Sig};

use crate::content::Content;
use crate::events::{Event, Fields, Identity, kind, tag};

/// About 40 KB, which is within what relays commonly take.
const BLOBS_PER_PAGE: usize = 256;
pub(crate) const MAX_ADVERTISED: usize = 256 * BLOBS_PER_PAGE;
const MAX_ADDRESSES: usize = 4;
const LIFETIME: Duration = Duration::from_secs(60 * 60);
const RENEW_AFTER: Duration = Duration::from_secs(20 * 60);

pub(crate) struct Advert {
    pub(crate) author: NostrKey,
    pub(crate) node: PubKey,
    /// Each is `HOST:PORT`.
    pub(crate) addresses: Vec<String>,
    pub(crate) contents: Vec<Content>,
}

fn claim(author: NostrKey, addresses: &[String]) -> Vec<u8> {
    format!("Lofleet seed v1\n{author}\n{}", addresses.join("\n")).into_bytes()
}

impl Advert {
    /// The event's own signature and expiry must have been checked.
    pub(crate) fn read(event: &Event) -> Option<Self> {
        let [node, proof, addresses @ ..] = event.rows("seed").next()? else { return None };
        let (author, node) = (event.author(), node.parse::<PubKey>().ok()?);
        let proof = Sig(hex::decode(proof).ok()?.try_into().ok()?);
        let is_good = event.expiry().is_some()
            && addresses.len() <= MAX_ADDRESSES
            && node.verifies(&claim(author, addresses), &proof);
        let contents = event.rows("x").filter_map(Content::from_values);
        is_good.then(|| Self {
            author,
            node,
            addresses: addresses.into(),
            contents: contents.collect(),
        })
    }
}

/// Those that were given, or else the one that the seed listens on, if others could dial that.
pub(crate) fn addresses(listen: SocketAddr, given: &[SeedAddress]) -> Option<Vec<SeedAddress>> {
    if !given.is_empty() {
        return Some(given.into());
    }
    let own: SeedAddress = listen.to_string().parse().ok()?;
    (!listen.ip().is_unspecified()).then(|| vec![SeedAddress { port: None, ..own }])
}

/// The adverts of one seed. A page is signed again only when it changes or grows old.
pub(crate) struct Pages {
    identity: Identity,
    seed: Vec<String>,
    signed: Vec<(Vec<Content>, Event)>,
}

impl Pages {
    pub(crate) fn new(
        identity: Identity,
        node: &Keypair,
        addresses: &[SeedAddress],
        port: u16,
    ) -> Self {
        let whole = |it: &SeedAddress| format!("{}:{}", it.host, it.port.unwrap_or(port));
        let addresses = Vec::from_iter(addresses.iter().take(MAX_ADDRESSES).map(whole));
        let proof = hex::encode(node.sign(&claim(identity.key(), &addresses)).0);
        let seed = [vec!["seed".into(), node.public().to_string(), proof], addresses].concat();
        Self { identity, seed, signed: Vec::new() }
    }

    /// With the oldest blobs first, a new one changes the last page alone.
    pub(crate) fn update(&mut self, contents: &[Content], now: u64) -> Vec<Event> {
        let mut pages = contents.chunks(BLOBS_PER_PAGE);
        for number in 0..pages.len().max(self.signed.len()).max(1) {
            let (page, old) = (pages.next().unwrap_or_default(), self.signed.get(number));
            if old.is_some_and(|it| it.0 == page && now < it.1.time() + RENEW_AFTER.as_secs()) {
                continue;
            }
            let at = old.map_or(0, |it| it.1.time() + 1).max(now);
            let name = tag("d", format!("lofleet/holds/{}/{number}", self.seed[1]));
            let mut tags =
                vec![name, tag("expiration", at + LIFETIME.as_secs()), self.seed.clone()];
            tags.extend(page.iter().map(|content| content.to_tag("x")));
            let signed = (page.into(), self.identity.sign(kind::APPLICATION_DATA, at, tags, ""));
            match self.signed.get_mut(number) {
                Some(old) => *old = signed,
                None => self.signed.push(signed),
            }
        }
        self.signed.iter().map(|it| it.1.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages() -> Pages {
        let node = Keypair::generate(&mut rand::rng());
        Pages::new(Identity::generate(), &node, &["example.org".parse().unwrap()], 3016)
    }

    fn contents(count: u32) -> Vec<Content> {
        (0..count).map(|number| Content::of(&number.to_le_bytes())).collect()
    }

    #[test]
    fn a_page_is_signed_again_when_it_changes_empties_or_grows_old() {
        let mut pages = pages();
        let first = pages.update(&contents(300), 1000);
        let second = pages.update(&contents(301), 1000);
        assert!(second[0] == first[0] && second[1].time() > first[1].time());
        assert!(second[0].to_json().len() < 48 * 1024);
        let third = pages.update(&contents(256), 1010);
        assert!(third[0] == first[0] && Advert::read(&third[1]).unwrap().contents.is_empty());
        assert_eq!(pages.update(&contents(256), 2200)[0].expiry(), Some(5800));
    }

    #[test]
    fn another_seeds_proof_and_a_changed_address_are_refused() {
        let mut pages = pages();
        let advert = Advert::read(&pages.update(&contents(2), 1000)[0]).unwrap();
        assert_eq!(
            (advert.contents, advert.addresses),
            (contents(2), vec!["example.org:3016".into()])
        );
        let mut thief = Pages { seed: pages.seed.clone(), ..self::pages() };
        assert!(Advert::read(&thief.update(&contents(2), 1000)[0]).is_none());
        pages.seed[3] = "example.com:3016".into();
        assert!(Advert::read(&pages.update(&contents(1), 1000)[0]).is_none());
    }
}
