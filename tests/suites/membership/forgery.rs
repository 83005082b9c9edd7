//! All that knows a format: what a dishonest member forges, and what a removed one can decrypt.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use lofleet_client::platform::{self, Transport, World as _};
use lofleet_client::simulation::{self, Bundle, Secrets};
use lofleet_client::{Change, Client, Role};
use lofleet_repo::{Body, Commit, ContentKey, Kind, OverlayKeys, open_run, seal_run};
use lofleet_wire::*;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

use super::history::FOUNDER;
use super::network::{BROKER_NAMES, BROKERS, url};
use super::world::World;

const FORGED: &str = "forged";
const UNAUTHORIZED: &str = "a reader's";

/// A reader's own change is a forgery only as long as they have never been a writer.
pub(super) fn is_forged(change: &Change, has_been_writer: bool) -> bool {
    change.ops == FORGED || (change.ops == UNAUTHORIZED && !has_been_writer)
}

/// All that the brokers have stored at any time.
#[derive(Default)]
pub(super) struct Hoard {
    databases: [Option<rusqlite::Connection>; BROKERS],
    overlays: Vec<OverlayKeys>,
    /// The events that each broker was last seen to have.
    logs: [BTreeSet<Vec<u8>>; BROKERS],
    events: BTreeSet<Vec<u8>>,
    in_order: Vec<Raw<Event>>,
    /// `None` if it is in no overlay that is known.
    blocks: BTreeMap<Digest, Option<Raw<Block>>>,
    /// Grows whenever a broker takes something new.
    pub(super) arrivals: usize,
}

impl Hoard {
    pub(super) fn close(&mut self, broker: usize) {
        self.databases[broker] = None;
    }
}

fn column(database: &rusqlite::Connection, sql: &str) -> Vec<Vec<u8>> {
    let mut statement = database.prepare_cached(sql).unwrap();
    statement.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

#[derive(Clone, Copy, Debug)]
enum Forgery {
    /// Changes in the names of a stranger and of another member, and with no right to write.
    Impersonation,
    /// A promotion and a removal, by someone who is no owner.
    Coup,
    /// Valid commits whose ancestors do not exist, events that nobody can open, and a key that nobody gets.
    Junk,
    /// A valid acknowledgement whose body expires.
    Expiring,
    /// Requests to delete every block, every event and the repository.
    Vandalism,
}

impl World<'_> {
    /// Adds to the hoard what the brokers hold now.
    pub(super) async fn gather(&mut self) {
        for broker in 0..BROKERS {
            let (file, store) = (self.data(broker).join("metadata.sqlite"), self.store(broker));
            let hoard = &mut self.hoard;
            let database = hoard.databases[broker]
                .get_or_insert_with(|| rusqlite::Connection::open(file).unwrap());
            let sql = "SELECT chain FROM events WHERE length(body) > 0 ORDER BY position, topic";
            let (chains, ids) = (column(database, sql), column(database, "SELECT id FROM blocks"));
            if chains.iter().any(|it| !hoard.logs[broker].contains(it)) {
                hoard.arrivals += 1;
                for body in column(database, &sql.replace("chain", "body")) {
                    if hoard.events.insert(body.clone()) {
                        hoard.in_order.push(Raw::from_bytes(body).unwrap());
                    }
                }
            }
            hoard.logs[broker] = chains.into_iter().collect();
            for id in ids.into_iter().map(|id| Digest(id.try_into().unwrap())) {
                if hoard.blocks.contains_key(&id) {
                    continue;
                }
                let mut block = None;
                for OverlayKeys { id: name, secret } in &hoard.overlays {
                    let overlay = store.overlay(*name, &Keypair::of_overlay(name, secret).public());
                    block = block.or(store.get(overlay, id).await.unwrap());
                }
                hoard.blocks.insert(id, block.map(|it| Raw::from_bytes(it).unwrap()));
            }
        }
    }

    /// Lets the hoard read the blocks of a client's repositories.
    pub(super) async fn note_overlays(&mut self, client: &Client) {
        let users = simulation::user_repository(client).await.unwrap();
        for repository in users.into_iter().chain(client.repositories().await.unwrap()) {
            let overlay = simulation::secrets(&repository).await.unwrap().overlay;
            if self.hoard.overlays.iter().all(|it| it.id != overlay.id) {
                self.hoard.overlays.push(overlay);
            }
        }
    }

    /// Feeds the hoard to a copy of a home, and gives every commit that its keys then open.
    pub(super) async fn loot(&mut self, home: usize) -> Vec<u8> {
        let client = Client::open(self.copy_home(home).folder).await.unwrap();
        let blocks = self.hoard.blocks.values().flatten().cloned().collect();
        let mut events = self.hoard.in_order.clone();
        events.sort_by_key(|event| event.as_decision().is_none());
        let bundle = Bundle { events, blocks };
        let feed = async |repository| {
            while simulation::import(&repository, bundle.clone()).await.unwrap() > 0 {}
            simulation::secrets(&repository).await.unwrap()
        };
        if let Some(users) = simulation::user_repository(&client).await.unwrap() {
            feed(users).await;
        }
        let Some(repository) = self.repository_in(&client).await else { return Vec::new() };
        let (Secrets { keys, secret, .. }, mut loot) = (feed(repository).await, Vec::new());
        let members = Vec::from_iter(self.users.iter().map(|it| secret.unwrap().member(&it.key)));
        for event in bundle.events.iter().filter_map(|event| event.as_v2()) {
            for key in keys.iter().filter(|key| key.id() == event.key) {
                let run = members.iter().find_map(|member| open_run(event, key, member, member));
                loot.extend(run.into_iter().flatten().flat_map(|(_, commit)| commit.to_bytes()));
            }
        }
        loot
    }

    /// Sends a broker what no honest client would, made with the keys in a home.
    pub(super) async fn forge(&mut self, home: usize, broker: usize) -> Option<()> {
        use Forgery::*;
        let secrets = simulation::secrets(&self.find(home).await?).await.unwrap();
        let user = self.homes[home].user;
        let role = self.history.highest_role(user);
        let kinds = [Impersonation, Junk, Expiring, Coup, Vandalism];
        // An owner has the right to do the last two.
        let kind = *kinds[..if role == Some(Role::Owner) { 3 } else { 5 }].choose(&mut self.rng)?;
        let forger = Forger::new(&secrets, &mut self.rng)?;
        let victim = secrets.secret?.member(&self.users[FOUNDER].key);
        let requests = match kind {
            Impersonation => forger.impersonation(victim, role < Some(Role::Writer), &mut self.rng),
            Coup => forger.coup(victim),
            Junk => forger.junk(&mut self.rng),
            Expiring => forger.expiring(&mut self.rng),
            Vandalism => forger.vandalism(&self.hoard),
        };
        let account = Keypair::generate(&mut self.rng);
        let member = lofleet_store::Role::Member;
        self.store(broker).enrol(account.public(), "accomplice", member).await.unwrap();
        let socket = self.network.dial(&url(broker)).ok()?;
        self.history.forgers.insert(user);
        let taken = send(socket, broker, &account, &forger, requests).await.unwrap_or(0);
        self.say(home, format!("tries {kind:?} on {}, which takes {taken}", BROKER_NAMES[broker]));
        self.report.count(format!("fault: Forge, {kind:?}"));
        Some(())
    }
}

/// What it makes follows any one commit or decision that it knows, and so is backdated.
struct Forger<'a> {
    secrets: &'a Secrets,
    member: PubKey,
    signer: BlindedKey,
    key: ContentKey,
    commit: Option<Digest>,
    decision: Digest,
}

impl<'a> Forger<'a> {
    fn new(secrets: &'a Secrets, rng: &mut StdRng) -> Option<Self> {
        let blind = secrets.secret?.blind(&secrets.user);
        let mut signers = secrets.openers.iter().map(|key| blind.apply(key));
        let decisions = Vec::from_iter(secrets.ledger.after(0).map(|it| it.0));
        Some(Self {
            secrets,
            member: secrets.pass.member,
            signer: signers.find(|it| it.public() == secrets.pass.signer)?,
            key: *secrets.keys.choose(rng)?,
            commit: secrets.commits.choose(rng).copied(),
            decision: *decisions.choose(rng)?,
        })
    }

    fn change(&self) -> Commit {
        Commit {
            kind: Kind::Change,
            branch: None,
            unix_millis: 0,
            nonce: 0,
            parents: self.commit.into_iter().collect(),
            origin: None,
            files: Vec::new(),
            body: Body::Inline(FORGED.into()),
        }
    }

    fn publish(&self, commit: Commit, replaces: Vec<Mark>) -> OverlayOp {
        publish(seal_run(vec![commit], replaces, &self.key, &self.member, &self.signer))
    }

    fn decide(&self, role: Role, act: Act) -> OverlayOp {
        let is_mine = |act: &Act| matches!(act, Act::Grant(it) if it.member == self.member);
        let grant = self.secrets.ledger.after(0).find(|it| is_mine(&it.1.act));
        let decision = Decision {
            parents: vec![self.decision],
            member: self.member,
            signer: self.signer.public(),
            role,
            basis: grant.map_or(self.secrets.overlay.id, |it| it.0),
            nonce: 0,
            act,
            names: Bytes::new(),
            note: None,
        };
        OverlayOp::Decide(Decide { decisions: vec![decision.sign(&self.signer).into()] })
    }

    fn impersonation(&self, victim: PubKey, only_reads: bool, rng: &mut StdRng) -> Vec<OverlayOp> {
        let stranger = Keypair::generate(rng);
        let stranger = self.secrets.secret.unwrap().blind(&stranger.public()).apply(&stranger);
        let names = [(stranger.public(), &stranger), (victim, &self.signer)].into_iter();
        let own = Commit { body: Body::Inline(UNAUTHORIZED.into()), ..self.change() };
        let own = only_reads.then(|| self.publish(own, Vec::new()));
        let seal = |(member, by)| seal_run(vec![self.change()], Vec::new(), &self.key, &member, by);
        names.map(seal).map(publish).chain(own).collect()
    }

    fn coup(&self, victim: PubKey) -> Vec<OverlayOp> {
        let acts = [
            Act::Grant(RoleGrant { member: self.member, role: Role::Owner, invitation: None }),
            Act::Restrict(Restriction { member: victim, role: None }),
        ];
        let in_any_role =
            |act: Act| [Role::Reader, Role::Owner].map(|it| self.decide(it, act.clone()));
        acts.into_iter().flat_map(in_any_role).collect()
    }

    fn junk(&self, rng: &mut StdRng) -> Vec<OverlayOp> {
        let unknown = ContentKey::generate(rng);
        let envelope = |&to: &PubKey| KeyEnvelope { to, sealed: FORGED.into() };
        let envelopes = self.secrets.roster.members.keys().map(envelope).collect();
        vec![
            self.decide(
                Role::Reader,
                Act::Key(KeyShare { id: unknown.id(), envelopes, wraps: Vec::new() }),
            ),
            publish(seal_run(
                vec![self.change()],
                Vec::new(),
                &unknown,
                &self.member,
                &self.signer,
            )),
            self.publish(
                Commit { parents: vec![Digest(rng.random())], ..self.change() },
                Vec::new(),
            ),
        ]
    }

    fn expiring(&self, rng: &mut StdRng) -> Vec<OverlayOp> {
        let expiry = Timestamp::at(platform::now() + Duration::from_secs(120));
        let (body, blocks) =
            Body::new(Bytes::new(), Some(expiry), lofleet_wire::SymKey::generate(rng));
        let puts = blocks.into_iter().map(|block| OverlayOp::BlockPut(BlockPut { block }));
        puts.chain([self.publish(Commit { kind: Kind::Ack, body, ..self.change() }, Vec::new())])
            .collect()
    }

    fn vandalism(&self, hoard: &Hoard) -> Vec<OverlayOp> {
        let deletions = hoard.blocks.keys().map(|&id| OverlayOp::ObjectDel(IdOnly { id }));
        let part = Commit { kind: Kind::Part, parents: Vec::new(), ..self.change() };
        let replaces = hoard.in_order.iter().map(|event| event.id().mark()).collect();
        let part = seal_run(vec![part], replaces, &self.key, &self.member, &self.signer);
        let acts = [Act::Compact(vec![part.id()]), Act::Delete];
        deletions
            .chain([publish(part)])
            .chain(acts.map(|act| self.decide(Role::Owner, act)))
            .collect()
    }

    fn pass(&self, bearer: PubKey) -> Pass {
        let Secrets { overlay, pass, .. } = self.secrets;
        Pass::new(&overlay.id, self.member, &self.signer, pass.voucher.clone(), bearer)
    }
}

fn publish(event: Raw<Event>) -> OverlayOp {
    OverlayOp::Publish(Publish { event, known_decisions: u64::MAX, lacks_files: false })
}

struct Socket(WebSocketStream<Box<dyn Transport>>);

impl Socket {
    async fn ask<T: Wire>(&mut self, message: &impl Wire) -> Option<T> {
        self.0.send(Message::Binary(message.to_bytes())).await.ok()?;
        T::from_bytes(self.0.next().await?.ok()?.into_data()).ok()
    }
}

/// Gives how many requests the broker granted, unless the connection broke.
async fn send(
    stream: Box<dyn Transport>,
    broker: usize,
    account: &Keypair,
    forger: &Forger<'_>,
    requests: Vec<OverlayOp>,
) -> Option<usize> {
    let (url, user, overlay) = (url(broker), account.public(), forger.secrets.overlay);
    let mut socket = Socket(tokio_tungstenite::client_async(url.as_str(), stream).await.ok()?.0);
    let hello = StartProtocol::ClientHello(ClientHello::V1([0; 32]));
    let ServerHello::V1(hello) = socket.ask(&hello).await? else { return None };
    let claim = LoginClaim { user, client: user, host: url.host(), invitation: None };
    socket.ask::<AuthResult>(&claim.sign(account, &hello)).await?;
    let join = OverlayJoin { secret: overlay.secret, repo: None, peers: Vec::new() };
    let enter = Enter { pass: forger.pass(user), broker_pass: forger.pass(hello.broker) };
    let mut taken = 0;
    for (id, op) in (0..)
        .zip([OverlayOp::OverlayJoin(join), OverlayOp::Enter(enter)].into_iter().chain(requests))
    {
        let answer: BrokerMessage =
            socket.ask(&BrokerMessage::overlay_request(overlay.id, id + 1, op)).await?;
        let BrokerPayload::Overlay(BrokerOverlayMessage { content, .. }) = answer.content else {
            return None;
        };
        let is_taken =
            matches!(content, BrokerOverlayPayload::Response(it) if it.result == ResultCode::OK);
        taken += usize::from(is_taken && id > 1);
    }
    Some(taken)
}
