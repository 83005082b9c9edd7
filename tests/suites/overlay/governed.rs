//! Brokers that share a repository which decisions govern: compactions, quotas and deletion.

use lofleet_api::Quota;
use lofleet_tests::{Broker, BrokerSetup, Governed, Seat, Session, samples};
use lofleet_wire::*;

use super::{LEAF_BYTES, PAUSE, eventually};

/// A broker at which these users have accounts.
pub(super) fn community(users: &[&Keypair]) -> BrokerSetup {
    users.iter().fold(Broker::setup().peering(), |setup, user| setup.member(user.public()))
}

/// A member has their broker share the overlay, with these peers.
pub(super) async fn federate(session: &mut Session, peers: &[&Broker]) {
    let peers = peers.iter().map(|peer| peer.peer_address().parse().unwrap()).collect();
    session.request(OverlayOp::Federate(Federate { is_wanted: true, peers })).await.unwrap();
}

/// Waits until a member can enter at a broker, or is refused with this code.
pub(super) async fn await_entry(
    repository: &Governed,
    broker: &Broker,
    seat: &Seat,
    expected: ResultCode,
) -> Session {
    let mut session = broker.login(&seat.user).await;
    for _ in 0..300 {
        let entered = repository.enter(&mut session, seat).await;
        if entered.map_or_else(|refusal| refusal.code, |_| ResultCode::OK) == expected {
            return session;
        }
        tokio::time::sleep(PAUSE).await;
    }
    panic!("entering never gave {expected}");
}

/// Waits until these are the commits, in any order.
pub(super) async fn await_commits(
    repository: &Governed,
    broker: &Broker,
    seat: &Seat,
    events: &[&Raw<Event>],
) {
    let (mut found, mut expected) = (Vec::new(), Vec::from_iter(events.iter().map(|it| it.id())));
    expected.sort();
    for _ in 0..300 {
        let mut session = await_entry(repository, broker, seat, ResultCode::OK).await;
        found = session.log(COMMITS, 0).await.unwrap();
        found.sort();
        if found == expected {
            return;
        }
        tokio::time::sleep(PAUSE).await;
    }
    assert_eq!(found, expected);
}

/// Ada has founded a repository at A, and Bo shares it from B.
pub(super) struct Pair {
    pub(super) repository: Governed,
    pub(super) a: Broker,
    pub(super) b: Broker,
    pub(super) ada: Session,
    pub(super) bo: Seat,
}

impl Pair {
    pub(super) async fn new() -> Self {
        let users = [(); 2].map(|()| samples::keypair());
        let [a, b] = [&users[0], &users[1]].map(|user| community(&[user]).start());
        let mut repository = Governed::new(&users[0]);
        let bo = repository.invite(&users[1], Role::Owner);
        let mut ada = repository.bring(&a).await;
        federate(&mut ada, &[]).await;
        federate(&mut repository.session(&b, &bo).await, &[&a]).await;
        await_entry(&repository, &b, &bo, ResultCode::OK).await;
        Self { repository, a, b, ada, bo }
    }
}

#[tokio::test]
async fn a_peer_that_was_away_compacts_once_it_has_the_bodies_and_brings_nothing_back() {
    let Pair { mut repository, a, mut b, mut ada, bo } = Pair::new().await;
    let [old, snapshot] = [8, 2].map(|leaves| samples::tree(leaves, LEAF_BYTES));
    ada.put_all(&[&old[..], &snapshot].concat()).await.unwrap();
    let [shared, only_at_b] = [repository.event(&[&old[8]]), repository.event(&[])];
    repository.publish(&mut ada, &shared).await.unwrap();
    eventually("B has the file", || b.has_fetched(repository.id, 8 * LEAF_BYTES));
    b.kill();
    let part = repository.part(&[&snapshot[2]], &[shared, only_at_b.clone()]);
    repository.publish(&mut ada, &part).await.unwrap();
    ada.decide(&[repository.decide(Act::Compact(vec![part.id()]))]).await.unwrap();

    b.restart();
    await_commits(&repository, &b, &bo, &[&part]).await;
    eventually("B has shrunk", || b.overlay_bytes(repository.id) / LEAF_BYTES as u64 == 2);
    let (mut at_b, later) = (repository.session(&b, &bo).await, repository.event(&[]));
    for event in [&only_at_b, &later] {
        repository.publish(&mut at_b, event).await.unwrap();
    }
    await_commits(&repository, &a, &repository.founder, &[&part, &later]).await;
}

#[tokio::test]
async fn peers_refill_what_a_compaction_dropped_once_it_turns_void() {
    let Pair { mut repository, a, mut b, mut ada, bo } = Pair::new().await;
    let cy = repository.invite(&samples::keypair(), Role::Owner);
    ada.decide(&repository.decisions).await.unwrap();
    let (mut at_b, event) = (repository.session(&b, &bo).await, repository.event(&[]));
    at_b.log(DECISIONS, 3).await.unwrap();
    repository.publish(&mut at_b, &event).await.unwrap();
    await_commits(&repository, &a, &repository.founder, &[&event]).await;
    // Long enough for A to save its place in B's log.
    tokio::time::sleep(2 * super::WATCH).await;
    b.kill();

    let part = repository.part(&[], std::slice::from_ref(&event));
    repository.publish(&mut ada, &part).await.unwrap();
    ada.decide(&[repository.clone().decide_as(&cy, Act::Compact(vec![part.id()]))]).await.unwrap();
    await_commits(&repository, &a, &repository.founder, &[&part]).await;
    ada.decide(&[repository.remove(&cy)]).await.unwrap();
    b.restart();
    await_commits(&repository, &a, &repository.founder, &[&event, &part]).await;
}

#[tokio::test]
async fn decisions_cross_to_a_full_peer_and_a_deletion_empties_it() {
    let Pair { mut repository, a: _a, b, mut ada, bo } = Pair::new().await;
    let tree = samples::tree(2, LEAF_BYTES);
    ada.put_all(&tree).await.unwrap();
    repository.publish(&mut ada, &repository.event(&[&tree[2]])).await.unwrap();
    eventually("B has the file", || b.has_fetched(repository.id, 2 * LEAF_BYTES));
    b.admin_client().set_overlay_quota(repository.id, Quota { bytes: Some(1) }).await.unwrap();
    repository.publish(&mut ada, &repository.event(&[])).await.unwrap();
    eventually("B refuses it", || b.metric(r#"lofleet_peer_events_total{result="refused""#) > 0.0);

    ada.decide(&[repository.decide(Act::Delete)]).await.unwrap();
    await_entry(&repository, &b, &bo, ResultCode::DELETED).await;
    eventually("B is empty", || b.overlay_bytes(repository.id) == 0);
}

#[tokio::test]
async fn an_upstream_serves_its_edges_on_their_members_word() {
    let users = [(); 2].map(|()| samples::keypair());
    let upstream = Broker::setup().listening().start();
    let edge = |user| {
        let setup = Broker::setup().member(Keypair::public(user));
        let edge = setup.args(["--upstream", &upstream.peer_address()]).start();
        upstream.admin(["add", "laptop", &edge.key().to_string()]).ok();
        edge
    };
    let (edges, mut repository) = (users.each_ref().map(edge), Governed::new(&users[0]));
    let (bo, tree) = (repository.invite(&users[1], Role::Writer), samples::tree(2, LEAF_BYTES));
    let (mut ada, event) = (repository.bring(&edges[0]).await, repository.event(&[&tree[2]]));
    ada.put_all(&tree).await.unwrap();
    repository.publish(&mut ada, &event).await.unwrap();
    await_commits(&repository, &edges[1], &bo, &[&event]).await;
    eventually("the other edge has the file", || {
        edges[1].has_fetched(repository.id, 2 * LEAF_BYTES)
    });
}
