//! Which peers a repository's decisions admit, and what becomes of the others.

use lofleet_overlay::{Frame, Message, Search, frames};
use lofleet_tests::{Broker, Governed, samples};
use lofleet_wire::*;

use super::governed::{Pair, await_commits, await_entry, community, federate};
use super::probe::{CHANNEL, Probe};
use super::{LEAF_BYTES, eventually, problem, throughout};

/// The tags of [`Message`]s, whose payloads are private.
const TOPICS: u8 = 1;
const SUBSCRIBE: u8 = 2;
const PAGE: u8 = 5;

/// Opens the overlay as the broker with this key, which shows these passes.
async fn open(repository: &Governed, broker: &Broker, key: &Keypair, passes: &[Pass]) -> Probe {
    let mut probe = Probe::dial(broker, Carrier::Tls, key).await;
    probe.open(probe.tag(&repository.token(None), false)).await.unwrap();
    let credentials =
        passes.iter().map(|it| Credential { pass: it.clone(), endorsement: None }).collect();
    probe.send(Frame::Show(frames::Credentials { channel: CHANNEL, credentials })).await;
    probe
}

/// Whether the broker gives it this block.
async fn fetches(probe: &mut Probe, request: u32, block: &Raw<Block>) -> bool {
    let search = Search { id: rand::random(), block: block.id(), topic: None, hops_left: 2 };
    probe.send(Frame::Get(frames::Get { channel: CHANNEL, request, search })).await;
    let answer = |frame: &Frame| match frame {
        Frame::Absent(number) if *number == request => Some(false),
        Frame::Piece(piece) if piece.request == request => Some(true),
        _ => None,
    };
    probe.hear(answer).await
}

/// Subscribes from the start, as a broker on a radio does, which is sent events whole.
async fn subscribe(probe: &mut Probe, topic: PubKey) {
    probe
        .hear_message(|it| {
            matches!(it, Message::Topics(it) if it.topics.contains(&topic)).then_some(())
        })
        .await;
    let stream = [topic.to_bytes(), u32::from(topic.0[0]).to_bytes()].concat().into();
    let known = Some(lofleet_overlay::Known::default());
    probe
        .route(SUBSCRIBE, &[stream, 0u8.to_bytes(), Cursor::START.to_bytes(), known.to_bytes()])
        .await;
}

/// Offers one decision, on the broker's next subscription.
async fn offer(probe: &mut Probe, decision: &Raw<Event>) {
    let subscription =
        |it: &Message| if let Message::Subscribe(it) = it { Some(it.stream) } else { None };
    let stream = probe.hear_message(subscription).await.to_bytes();
    probe.heard.clear();
    // No backlog, and one item, which is whole.
    let (after, item) = (Cursor::START.after(&decision.id()), [1u8, 0].to_bytes());
    probe
        .route(PAGE, &[stream, after.to_bytes(), 0u64.to_bytes(), item, decision.to_bytes()])
        .await;
}

async fn announce_decisions(probe: &mut Probe) {
    probe.route(TOPICS, &[Vec::<Guard>::new().to_bytes(), vec![DECISIONS].to_bytes()]).await;
}

async fn await_close(probe: &mut Probe) {
    while probe.next().await.is_some_and(|frame| frame != Frame::Close(CHANNEL)) {}
}

#[tokio::test]
async fn a_removed_members_broker_learns_of_that_and_of_nothing_more_while_the_others_go_on() {
    let Pair { mut repository, a, b, mut ada, bo } = Pair::new().await;
    let eve = repository.invite(&samples::keypair(), Role::Writer);
    let (e, before) = (community(&[&eve.user]).start(), repository.event(&[]));
    ada.decide(&repository.decisions).await.unwrap();
    repository.publish(&mut ada, &before).await.unwrap();
    federate(&mut repository.session(&e, &eve).await, &[&a, &b]).await;
    await_commits(&repository, &e, &eve, &[&before]).await;

    let (tree, removal) = (samples::tree(2, LEAF_BYTES), repository.remove(&eve));
    let (known, after) = (repository.decisions.len(), repository.event(&[&tree[2]]));
    ada.decide(&[removal, repository.decide(Act::Note)]).await.unwrap();
    ada.put_all(&tree).await.unwrap();
    repository.publish(&mut ada, &after).await.unwrap();
    let mut at_e = await_entry(&repository, &e, &eve, ResultCode::REMOVED).await;
    await_commits(&repository, &b, &bo, &[&before, &after]).await;
    eventually("B has the file", || b.has_fetched(repository.id, 2 * LEAF_BYTES));
    for broker in [&a, &b] {
        assert!(problem(broker, e.key()).contains("removed"));
    }
    let stored = e.overlay_bytes(repository.id);
    assert_eq!(stored, before.bytes().len() as u64 + 256);
    throughout("E gets nothing", || e.overlay_bytes(repository.id) == stored);
    assert_eq!(at_e.decide(&[]).await.unwrap().position, known as u64);

    repository.invite(&eve.user, Role::Reader);
    ada.decide(&repository.decisions).await.unwrap();
    await_commits(&repository, &e, &eve, &[&before, &after]).await;
}

#[tokio::test]
async fn a_broker_whose_pass_ends_shows_another_members() {
    let Pair { mut repository, a, b, mut ada, bo } = Pair::new().await;
    let cy = repository.invite(&samples::keypair(), Role::Writer);
    b.admin(["add", "cy", &cy.user.public().to_string()]).ok();
    ada.decide(&repository.decisions).await.unwrap();
    await_entry(&repository, &b, &cy, ResultCode::OK).await;
    ada.decide(&[repository.remove(&bo)]).await.unwrap();
    let event = repository.event(&[]);
    repository.publish(&mut ada, &event).await.unwrap();
    await_commits(&repository, &b, &cy, &[&event]).await;
    await_entry(&repository, &b, &bo, ResultCode::REMOVED).await;
    assert!(a.is_linked_to(&b));
}

#[tokio::test]
async fn a_token_admits_a_broker_with_no_members_for_as_long_as_its_maker_belongs() {
    let Pair { mut repository, a, b: _b, mut ada, bo } = Pair::new().await;
    let (archive, flags) = (Broker::setup().start(), ["--peer", &a.peer_address()]);
    repository.publish(&mut ada, &repository.event(&[])).await.unwrap();
    archive.host(&repository.token(None), &flags);
    assert!(problem(&a, archive.key()).contains("new token"));
    assert_eq!(archive.overlay_bytes(repository.id), 0);
    archive.host(&repository.token(Some(&bo)), &flags);
    eventually("the archive has the event", || archive.overlay_bytes(repository.id) > 0);
    ada.decide(&[repository.remove(&bo)]).await.unwrap();
    eventually("it is shut out", || problem(&a, archive.key()).contains("removed"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_removed_member_with_every_old_key_cannot_link_as_a_peer() {
    let Pair { mut repository, a, b, mut ada, bo } = Pair::new().await;
    let (key, block) = (samples::keypair(), samples::leaf(1000));
    let pass = [repository.pass(&bo, key.public())];
    ada.put(&block).await.unwrap();
    let mut earlier = open(&repository, &a, &key, &pass).await;
    assert!(fetches(&mut earlier, 1, &block).await);

    let backdated = repository.clone().decide_as(&bo, Act::Sharing(false));
    let (removal, later) = (repository.remove(&bo), repository.decide(Act::Note));
    ada.decide(&repository.decisions).await.unwrap();
    assert!(!fetches(&mut earlier, 2, &block).await);
    let event = repository.event(&[]);
    repository.publish(&mut ada, &event).await.unwrap();
    let (mut removed, mut bare) = (
        open(&repository, &a, &key, &pass).await,
        open(&repository, &a, &samples::keypair(), &[]).await,
    );
    subscribe(&mut removed, DECISIONS).await;
    for probe in [&mut removed, &mut bare] {
        assert!(!fetches(probe, 1, &block).await);
    }
    await_close(&mut removed).await;
    assert!(removed.has_heard(removal.bytes()) && !bare.has_heard(&repository.id.0));
    for secret in [&later.bytes()[..], &later.id().0, &event.id().0, &b.key().0] {
        assert!(!removed.has_heard(secret) && !bare.has_heard(secret));
    }
    announce_decisions(&mut bare).await;
    offer(&mut bare, &backdated).await;
    bare.hear_message(|it| matches!(it, Message::Unsubscribe(_)).then_some(())).await;
    assert_eq!(ada.log(DECISIONS, 0).await.unwrap().len(), repository.decisions.len());

    let stolen = repository.pass(&repository.founder, b.key());
    await_close(&mut open(&repository, &a, &key, &[stolen]).await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn an_unknown_peer_brings_its_own_invitation_and_is_not_stuck_on_a_missing_parent() {
    let Pair { mut repository, a, b: _b, mut ada, .. } = Pair::new().await;
    let (key, block) = (samples::keypair(), samples::leaf(1000));
    ada.put(&block).await.unwrap();
    let cy = repository.invite(&samples::keypair(), Role::Reader);
    let (invitation, child) = (repository.decisions[2].clone(), repository.decide(Act::Note));
    let mut probe = open(&repository, &a, &key, &[repository.pass(&cy, key.public())]).await;
    announce_decisions(&mut probe).await;
    offer(&mut probe, &child).await;
    assert!(!fetches(&mut probe, 1, &block).await);
    offer(&mut probe, &invitation).await;
    probe.hear_message(|it| matches!(it, Message::Ack(_)).then_some(())).await;
    assert!(fetches(&mut probe, 2, &block).await);

    let mut forger = open(&repository, &a, &samples::keypair(), &[]).await;
    ada.decide(&repository.decisions).await.unwrap();
    announce_decisions(&mut forger).await;
    offer(&mut forger, &repository.decide_as(&cy, Act::Delete)).await;
    await_close(&mut forger).await;
    assert_eq!(a.metric(r#"lofleet_peer_events_total{result="forged""#), 1.0);
}
