//! What someone can do with every key in a home, all of a broker's data, and an account there.

use std::collections::HashSet;

use lofleet_client::Client;
use lofleet_client::simulation::{self, Bundle, Secrets};
use lofleet_repo::{Body, Commit, ContentKey, FileBuilder, Kind, open_run, seal_run};
use lofleet_tests::{Broker, Session, User, samples};
use lofleet_wire::*;

/// The events and the ids of the blocks in a broker's database.
fn stored(broker: &Broker) -> (Vec<Raw<Event>>, HashSet<Digest>) {
    let db = rusqlite::Connection::open(broker.data().join("metadata.sqlite")).unwrap();
    let column = |sql| -> Vec<Vec<u8>> {
        db.prepare(sql)
            .unwrap()
            .query_map([], |row| row.get(0))
            .unwrap()
            .map(Result::unwrap)
            .collect()
    };
    let events = column("SELECT body FROM events WHERE length(body) > 0")
        .into_iter()
        .map(|it| Raw::from_bytes(it).unwrap());
    let ids = column("SELECT id FROM blocks").into_iter().map(|it| Digest(it.try_into().unwrap()));
    (events.collect(), ids.collect())
}

pub(super) struct Thief<'a> {
    broker: &'a Broker,
    id: PubKey,
    /// Of `notes`, and of the user repository if there is one.
    secrets: Vec<Secrets>,
}

impl<'a> Thief<'a> {
    /// Feeds the home all that the broker has, until it learns no more.
    pub(super) async fn new(broker: &'a Broker, home: &User) -> Self {
        let client = Client::open(home.home()).await.unwrap();
        let (notes, mut secrets) = (client.repository("notes").await.unwrap(), Vec::new());
        let (id, users) = (notes.id(), simulation::user_repository(&client).await.unwrap());
        for repository in users.into_iter().chain([notes]) {
            let bundle = Bundle { events: stored(broker).0, blocks: Vec::new() };
            while simulation::import(&repository, bundle.clone()).await.unwrap() > 0 {}
            secrets.push(simulation::secrets(&repository).await.unwrap());
        }
        Self { broker, id, secrets }
    }

    fn keys(&self) -> impl Iterator<Item = &ContentKey> {
        self.secrets.iter().flat_map(|secrets| &secrets.keys)
    }

    /// Whether any event that any key opens holds these bytes.
    pub(super) fn reads(&self, text: &str) -> bool {
        let events = stored(self.broker).0;
        let members =
            HashSet::<_>::from_iter(events.iter().filter_map(|it| Some(it.as_decision()?.member)));
        let mut runs = events.iter().filter_map(|event| event.as_v2()).flat_map(|event| {
            let pairs = self.keys().flat_map(|key| members.iter().map(move |member| (key, member)));
            pairs.filter_map(|(key, member)| open_run(event, key, member, member)).flatten()
        });
        runs.any(|(_, commit)| {
            commit.to_bytes().windows(text.len()).any(|it| it == text.as_bytes())
        })
    }

    /// Whether any key confirms the guess that the broker has a file with this content.
    pub(super) fn confirms(&self, content: &str) -> bool {
        let ids = stored(self.broker).1;
        self.keys().any(|key| {
            let mut builder = FileBuilder::new(&key.for_files(self.id), content.len() as u64, None);
            builder.write(content.as_bytes()).unwrap();
            ids.contains(&builder.finish().unwrap().id)
        })
    }

    /// With a new account and a pass from each key in the home, it reads, deletes and publishes all that
    /// it can in `notes`.
    pub(super) async fn rampage(&self) -> Loot {
        let (secrets, account) = (self.secrets.last().unwrap(), samples::keypair());
        self.broker.admin(["add", "thief", &account.public().to_string()]).ok();
        let (blind, mut loot) = (secrets.secret.unwrap().blind(&secrets.user), Loot::default());
        for signer in secrets.openers.iter().map(|key| blind.apply(key)) {
            let (mut session, has_entered) = enter(self.broker, secrets, &account, &signer).await;
            loot.entries += usize::from(has_entered);
            for id in stored(self.broker).1 {
                loot.blocks += usize::from(session.get(id).await.is_ok());
                let _ = session.delete(id).await;
            }
            for event in forgeries(secrets, &signer) {
                let publish =
                    Publish { event: event.clone(), known_decisions: u64::MAX, lacks_files: false };
                let decide = Decide { decisions: vec![event.clone()] };
                for op in [
                    OverlayOp::Publish(publish),
                    OverlayOp::Decide(decide),
                    OverlayOp::Event(event),
                ] {
                    loot.events += usize::from(session.request(op).await.is_ok());
                }
            }
        }
        loot
    }

    /// Hands its forgeries straight to a member, as a dishonest broker would.
    pub(super) async fn slip_to(&self, user: &User) {
        let secrets = self.secrets.last().unwrap();
        let blind = secrets.secret.unwrap().blind(&secrets.user);
        let events =
            secrets.openers.iter().flat_map(|key| forgeries(secrets, &blind.apply(key))).collect();
        let repository =
            Client::open(user.home()).await.unwrap().repository("notes").await.unwrap();
        repository.sync().await.unwrap();
        simulation::import(&repository, Bundle { events, blocks: Vec::new() }).await.unwrap();
    }
}

/// What a broker let a thief do.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Loot {
    pub(super) entries: usize,
    pub(super) blocks: usize,
    pub(super) events: usize,
}

/// Also says whether the broker took the pass.
pub(super) async fn enter(
    broker: &Broker,
    secrets: &Secrets,
    account: &Keypair,
    signer: &BlindedKey,
) -> (Session, bool) {
    let (mut session, Secrets { overlay, pass, .. }) = (broker.login(account).await, secrets);
    let pass = |bearer| Pass::new(&overlay.id, pass.member, signer, pass.voucher.clone(), bearer);
    let broker_pass = pass(session.hello.as_ref().unwrap().broker);
    session.join(overlay.id, overlay.secret).await.unwrap();
    let enter = OverlayOp::Enter(Enter { pass: pass(account.public()), broker_pass });
    let has_entered = session.request(enter).await.is_ok();
    (session, has_entered)
}

pub(super) fn forged(parents: Vec<Digest>) -> Commit {
    let (kind, body) = (Kind::Change, Body::Inline("forged".into()));
    Commit {
        kind,
        branch: None,
        unix_millis: 0,
        nonce: 0,
        parents,
        origin: None,
        files: Vec::new(),
        body,
    }
}

/// A change after each commit that the thief knows, and a new owner after each decision.
fn forgeries(secrets: &Secrets, signer: &BlindedKey) -> Vec<Raw<Event>> {
    let (member, mut events) = (secrets.pass.member, Vec::new());
    for (key, &parent) in
        secrets.keys.iter().flat_map(|key| secrets.commits.iter().map(move |it| (key, it)))
    {
        events.push(seal_run(vec![forged(vec![parent])], Vec::new(), key, &member, signer));
    }
    let is_mine = |act: &Act| matches!(act, Act::Grant(it) if it.member == member);
    let basis =
        secrets.ledger.after(0).find(|it| is_mine(&it.1.act)).map_or(secrets.overlay.id, |it| it.0);
    for (parent, _) in secrets.ledger.after(0) {
        let accomplice =
            RoleGrant { member: samples::keypair().public(), role: Role::Owner, invitation: None };
        let decision = Decision {
            parents: vec![parent],
            member,
            signer: signer.public(),
            role: Role::Owner,
            basis,
            nonce: 0,
            act: Act::Grant(accomplice),
            names: Bytes::new(),
            note: None,
        };
        events.push(decision.sign(signer).into());
    }
    events
}

/// Requires that a member's replica has taken none of the forged transactions.
pub(super) async fn assert_unforged(user: &User) {
    let repository = Client::open(user.home()).await.unwrap().repository("notes").await.unwrap();
    repository.sync().await.unwrap();
    assert!(
        repository.main().history().await.unwrap().list.iter().all(|change| change.ops != "forged")
    );
}
