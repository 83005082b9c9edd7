//! What someone can do with every key in a home, all of a broker's data, and an account there.

use std::collections::HashSet;
use std::time::SystemTime;

use lofleet_client::Client;
use lofleet_client::simulation::{self, Bundle, Secrets};
use lofleet_repo::{Admission, BranchKeys, CommitDraft, FileBuilder, Role, Seat};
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
    let events =
        column("SELECT body FROM events").into_iter().map(|it| Raw::from_bytes(it).unwrap());
    let ids = column("SELECT id FROM blocks").into_iter().map(|it| Digest(it.try_into().unwrap()));
    (events.collect(), ids.collect())
}

pub(super) struct Thief<'a> {
    broker: &'a Broker,
    /// Of `notes`, and of the user repository if there is one.
    secrets: Vec<Secrets>,
    sessions: Vec<Session>,
}

impl<'a> Thief<'a> {
    /// Feeds the home all that the broker has, until it learns no more.
    pub(super) async fn new(broker: &'a Broker, home: &User) -> Self {
        let (client, account) = (Client::open(home.home()).await.unwrap(), samples::keypair());
        broker.admin(["add", "thief", &account.public().to_string()]).ok();
        let users = simulation::user_repository(&client).await.unwrap();
        let (mut secrets, mut sessions, (events, ids)) = (Vec::new(), Vec::new(), stored(broker));
        for repository in users.into_iter().chain([client.repository("notes").await.unwrap()]) {
            let (overlay, mut blocks) =
                (simulation::secrets(&repository).await.unwrap().overlay, Vec::new());
            let mut session = broker.login(&account).await;
            session.join(overlay.id, overlay.secret).await.unwrap();
            for &id in &ids {
                blocks.extend(session.get(id).await);
            }
            let bundle = Bundle { events: events.clone(), blocks };
            while simulation::import(&repository, bundle.clone()).await.unwrap() > 0 {}
            secrets.push(simulation::secrets(&repository).await.unwrap());
            sessions.push(session);
        }
        Self { broker, secrets, sessions }
    }

    fn keys(&self) -> impl Iterator<Item = BranchKeys> {
        self.secrets.iter().flat_map(|secrets| &secrets.topics).map(|topic| topic.keys)
    }

    /// Whether any event that any key opens holds these bytes in its body.
    pub(super) fn reads(&self, text: &str) -> bool {
        stored(self.broker).0.iter().any(|event| {
            self.keys().any(|keys| {
                let Ok(opened) = BranchKeys { topic: *event.topic(), ..keys }.reopen_event(event)
                else {
                    return false;
                };
                let mut body =
                    opened.body_block.map(|it| it.ciphertext.to_vec()).unwrap_or_default();
                apply_block_cipher(&opened.commit.content.body.key, &mut body);
                body.windows(text.len()).any(|window| window == text.as_bytes())
            })
        })
    }

    /// Whether any key confirms the guess that the broker has a file with this content.
    pub(super) fn confirms(&self, content: &str) -> bool {
        let ids = stored(self.broker).1;
        self.keys().any(|keys| {
            let mut builder = FileBuilder::new(&keys.repo, content.len() as u64, None);
            builder.write(content.as_bytes()).unwrap();
            ids.contains(&builder.finish().unwrap().id)
        })
    }

    /// Writes to every topic, deletes every block, and retires every topic with every key. Gives how
    /// many of its events the broker took.
    pub(super) async fn rampage(&mut self) -> usize {
        let ((events, ids), mut taken) = (stored(self.broker), 0);
        let topics =
            Vec::from_iter(HashSet::<_>::from_iter(events.iter().map(|event| *event.topic())));
        for (secrets, session) in self.secrets.iter().zip(&mut self.sessions) {
            for event in forgeries(secrets) {
                taken += usize::from(session.publish(&event).await.is_ok());
            }
            for &id in &ids {
                let _ = session.delete(id).await;
            }
            let signers = secrets.topics.iter().filter_map(|topic| topic.signer.as_ref());
            for key in secrets.stewards.iter().chain(&secrets.openers).chain(signers) {
                let guards =
                    topics.iter().map(|&topic| Guard::retired(&secrets.overlay.id, topic, key));
                let guards = Guards { guards: guards.collect() };
                session.request(OverlayOp::Guard(guards.clone())).await.unwrap();
                session.request(OverlayOp::Retire(guards)).await.unwrap();
            }
        }
        taken
    }
}

/// A transaction and a new owner after each commit that the thief knows.
fn forgeries(secrets: &Secrets) -> Vec<Raw<Event>> {
    let seat = Seat { role: Role::Owner, rank: 0, floor: 0 };
    let members = vec![Admission::to_root(samples::keypair().public(), &seat, true, Vec::new())];
    let bodies = [
        CommitBody::Transaction(Transaction { ops: "forged".into() }),
        CommitBody::AddMembers(AddMembers { members, quorum: None, ack_delay: None }),
    ];
    let mut events = Vec::new();
    for topic in &secrets.topics {
        let key = topic.signer.as_ref().unwrap_or(&secrets.signer.key);
        for (&parent, body) in
            topic.commits.iter().flat_map(|it| bodies.iter().map(move |body| (it, body)))
        {
            let draft = CommitDraft {
                deps: vec![parent],
                ..CommitDraft::new(body.clone(), SystemTime::now())
            };
            events.push(
                draft.seal(&topic.keys, &secrets.signer, key, &mut rand::rng()).unwrap().event,
            );
        }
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
