//! The overlays that are shared with other brokers, and who asked for each.
//!
//! Each [`Sponsor`] has its own [`Request`], and takes away only that. A member's counts while they
//! have an account. Requests are sealed, since they hold what proves knowledge of the secret.

use std::collections::BTreeMap;

use lofleet_wire::codec::Reader;
use lofleet_wire::{
    Bytes, Credential, DecodeError, Digest, Keypair, Peer, PrivKey, PubKey, SymKey, Wire, choice,
    record,
};

use crate::seal::Seal;
use crate::sql::{Connection, query, values};
use crate::{Account, Author, Failure, Overlay, Store, WriteError};

const MAX_REQUESTS_PER_SPONSOR: usize = 4096;

/// Pays for what peers send to an overlay that no member asked for. Nobody can log in as it.
pub const PEERS: PubKey = PubKey([0; 32]);

choice! {
    #[derive(Copy, PartialOrd, Ord)]
    pub enum Sponsor {
        0 => Admin,
        /// The declared list.
        1 => List,
        2 => Member(PubKey),
    }
}

record! {
    /// What only the declared list can ask for.
    pub struct Listing {
        pub quota: Option<u64>,
        pub retention_seconds: Option<u64>,
        pub revision: Digest,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub name: Digest,
    /// Of [`Keypair::of_overlay`].
    pub seed: PrivKey,
    pub peers: Vec<Peer>,
    /// Whether to carry every topic, or only those that someone subscribes to.
    pub wants_all: bool,
    /// Whether the global overlay may tell of it.
    pub is_findable: bool,
    pub listing: Option<Listing>,
    /// What a token or an edge has given this broker to show to its peers.
    pub credentials: Vec<Credential>,
}

/// Version 0 has no credentials, and version 1 ends with them.
impl Wire for Request {
    fn encode(&self, out: &mut Vec<u8>) {
        let has_credentials = !self.credentials.is_empty();
        has_credentials.encode(out);
        self.name.encode(out);
        self.seed.encode(out);
        self.peers.encode(out);
        self.wants_all.encode(out);
        self.is_findable.encode(out);
        self.listing.encode(out);
        if has_credentials {
            self.credentials.encode(out);
        }
    }

    fn decode(input: &mut Reader) -> Result<Self, DecodeError> {
        let has_credentials = bool::decode(input)?;
        Ok(Self {
            name: Wire::decode(input)?,
            seed: Wire::decode(input)?,
            peers: Wire::decode(input)?,
            wants_all: Wire::decode(input)?,
            is_findable: Wire::decode(input)?,
            listing: Wire::decode(input)?,
            credentials: if has_credentials { Wire::decode(input)? } else { Vec::new() },
        })
    }
}

impl Request {
    /// For all of an overlay, with nothing else asked.
    pub fn new(name: Digest, seed: PrivKey, peers: Vec<Peer>) -> Self {
        let (listing, credentials) = Default::default();
        Self { name, seed, peers, wants_all: true, is_findable: false, listing, credentials }
    }

    /// The same request, for the overlay that takes over from this one.
    pub(crate) fn for_successor(&self, name: Digest) -> Self {
        let seed =
            Keypair::of_overlay(&name, &Keypair::new(&self.seed).successor_secret(&name)).seed();
        Self { name, seed, credentials: Vec::new(), ..self.clone() }
    }
}

/// One overlay that somebody has asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hosting {
    pub overlay: Overlay,
    pub seed: PrivKey,
    pub requests: BTreeMap<Sponsor, Request>,
    /// The overlays that have taken over from it.
    pub successors: Vec<Overlay>,
    /// The peers that its predecessor had when it took over.
    pub inherited_peers: Vec<PubKey>,
    /// Whether the declared list names only its predecessor.
    pub(crate) has_inherited_listing: bool,
}

impl Hosting {
    pub(crate) fn new(overlay: Overlay, seed: PrivKey) -> Self {
        let (requests, successors, inherited_peers, has_inherited_listing) = Default::default();
        Self { overlay, seed, requests, successors, inherited_peers, has_inherited_listing }
    }

    /// The member who pays for what peers send, unless an admin asked too.
    pub fn payer(&self) -> Option<PubKey> {
        match self.requests.keys().next()? {
            Sponsor::Member(key) => Some(*key),
            Sponsor::Admin | Sponsor::List => None,
        }
    }

    pub fn listing(&self) -> Option<&Listing> {
        self.requests.get(&Sponsor::List)?.listing.as_ref()
    }

    /// The peers that admins named, or else those that members did.
    pub fn peers(&self, by_admins: bool) -> Vec<Peer> {
        let is_chosen = |sponsor: &Sponsor| matches!(sponsor, Sponsor::Member(_)) != by_admins;
        let chosen = self.requests.iter().filter(|(sponsor, _)| is_chosen(sponsor));
        chosen.flat_map(|(_, request)| request.peers.clone()).collect()
    }
}

impl Store {
    /// Replaces the sponsor's request for an overlay. An unchanged one writes nothing.
    pub async fn host(&self, sponsor: Sponsor, request: Request) -> Result<(), WriteError> {
        let overlay = self.overlay(request.name, &Keypair::new(&request.seed).public());
        let directory = self.fresh_directory().await?;
        if directory.hosting(overlay).and_then(|it| it.requests.get(&sponsor)) == Some(&request) {
            return Ok(());
        }
        let mut transaction = self.begin_change().await?;
        let select = "SELECT successor, successor_name FROM successions \
                      WHERE overlay = $1 AND is_in_force = 1";
        for (id, name) in transaction.all(query!(select, overlay.id)).await? {
            self.pass_on(&mut transaction, sponsor, &request, Overlay { id, name }).await?;
        }
        let sponsor = sponsor.to_bytes();
        let sealed = Bytes::from(seal(&self.0.key).close(&place(overlay.id, &sponsor), &request));
        let upsert = "INSERT INTO hostings VALUES ($1, $2, $3) \
                      ON CONFLICT (overlay, sponsor) DO UPDATE SET request = $3";
        transaction.run(query!(upsert, overlay.id, &sponsor, &sealed)).await?;
        let count = query!("SELECT count(*) FROM hostings WHERE sponsor = $1", &sponsor);
        if transaction.first(count).await? > Some(MAX_REQUESTS_PER_SPONSOR as u64) {
            transaction.roll_back().await?;
            return Err(WriteError::TooMany(MAX_REQUESTS_PER_SPONSOR, "federated overlays"));
        }
        Ok(self.commit_change(transaction).await?)
    }

    /// Makes a request for a frozen overlay count for its successor too, unless that has its own.
    pub(crate) async fn pass_on(
        &self,
        transaction: &mut Connection,
        sponsor: Sponsor,
        request: &Request,
        successor: Overlay,
    ) -> Result<(), Failure> {
        let (sponsor, request) = (sponsor.to_bytes(), request.for_successor(successor.name));
        let sealed = Bytes::from(seal(&self.0.key).close(&place(successor.id, &sponsor), &request));
        let insert = "INSERT INTO hostings VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
        transaction.run(query!(insert, successor.id, &sponsor, &sealed)).await
    }

    /// Makes this the whole declared list. An unchanged list writes nothing.
    pub async fn set_listed_overlays(&self, list: Vec<Request>) -> Result<(), WriteError> {
        if list.len() > MAX_REQUESTS_PER_SPONSOR {
            return Err(WriteError::TooMany(MAX_REQUESTS_PER_SPONSOR, "federated overlays"));
        }
        let id = |it: &Request| self.overlay(it.name, &Keypair::new(&it.seed).public()).id;
        let list = BTreeMap::from_iter(list.iter().map(|request| (id(request), request)));
        let directory = self.fresh_directory().await?;
        let listed = directory
            .hostings()
            .filter(|it| !it.has_inherited_listing)
            .filter_map(|it| Some((it.overlay.id, it.requests.get(&Sponsor::List)?)));
        if list == listed.collect() {
            return Ok(());
        }
        let (mut transaction, sponsor) = (self.begin_change().await?, Sponsor::List.to_bytes());
        transaction.run(query!("DELETE FROM hostings WHERE sponsor = $1", &sponsor)).await?;
        let rows = list.into_iter().map(|(id, request)| {
            let sealed = Bytes::from(seal(&self.0.key).close(&place(id, &sponsor), request));
            values![id, &sponsor, &sealed]
        });
        transaction.run(query!("INSERT INTO hostings {rows}").rows(rows)).await?;
        forget_neighbours(&mut transaction).await?;
        Ok(self.commit_change(transaction).await?)
    }

    /// Takes back one sponsor's request, or everyone's, and says whether there was any. What is
    /// stored stays.
    pub async fn unhost(&self, name: Digest, only: Option<Sponsor>) -> Result<bool, Failure> {
        let (directory, mut rows) = (self.fresh_directory().await?, Vec::new());
        for Hosting { overlay, requests, .. } in directory.hostings() {
            let is_meant = |it: &&Sponsor| overlay.name == name && only.is_none_or(|by| by == **it);
            rows.extend(requests.keys().filter(is_meant).map(|it| (overlay.id, it.to_bytes())));
        }
        if rows.is_empty() {
            return Ok(false);
        }
        let mut transaction = self.begin_change().await?;
        for (overlay, sponsor) in rows {
            let delete = "DELETE FROM hostings WHERE overlay = $1 AND sponsor = $2";
            transaction.run(query!(delete, overlay, &sponsor)).await?;
        }
        forget_neighbours(&mut transaction).await?;
        self.commit_change(transaction).await.map(|()| true)
    }

    /// The author of what `origin` sends. Its events are stored ahead of the objects that they need.
    pub fn relay(&self, hosting: &Hosting, origin: PubKey) -> Author {
        let payer = self.author(hosting.payer().unwrap_or(PEERS), hosting.overlay);
        Author { origin: Some(origin), ..payer }
    }
}

/// Drops the requests of members whose accounts have been closed.
pub(crate) async fn withdraw(
    transaction: &mut Connection,
    members: &[PubKey],
) -> Result<(), Failure> {
    let sponsors = Vec::from_iter(members.iter().map(|&key| Sponsor::Member(key).to_bytes()));
    transaction.run(query!("DELETE FROM hostings WHERE sponsor IN {list}").list(&sponsors)).await?;
    forget_neighbours(transaction).await
}

async fn forget_neighbours(transaction: &mut Connection) -> Result<(), Failure> {
    let delete = "DELETE FROM neighbours WHERE overlay NOT IN (SELECT overlay FROM hostings) \
        AND overlay NOT IN \
        (SELECT successor FROM successions WHERE overlay IN (SELECT overlay FROM hostings))";
    transaction.run(query!(delete)).await
}

pub(crate) async fn load(
    connection: &mut Connection,
    key: &SymKey,
    accounts: &BTreeMap<PubKey, Account>,
) -> Result<BTreeMap<i64, Hosting>, Failure> {
    let mut hostings = BTreeMap::new();
    let select = query!("SELECT overlay, sponsor, request FROM hostings");
    for (id, sponsor, sealed) in connection.all::<(i64, Bytes, Bytes)>(select).await? {
        let request = seal(key).open(&place(id, &sponsor), sealed.into());
        let request = request.and_then(|bytes| Request::from_bytes(bytes).ok());
        let (Ok(sponsor), Some(request)) = (Sponsor::from_bytes(sponsor), request) else {
            tracing::error!("a request to federate an overlay is damaged; add the overlay again");
            continue;
        };
        if !matches!(sponsor, Sponsor::Member(key) if !accounts.contains_key(&key)) {
            let new = Hosting::new(Overlay { id, name: request.name }, request.seed);
            hostings.entry(id).or_insert(new).requests.insert(sponsor, request);
        }
    }
    Ok(hostings)
}

fn seal(key: &SymKey) -> Seal<'_> {
    Seal { context: "Lofleet hosting v1", key }
}

fn place(overlay: i64, sponsor: &[u8]) -> Vec<u8> {
    [&overlay.to_le_bytes(), sponsor].concat()
}
