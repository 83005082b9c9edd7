//! What a broker takes from its peers, what it leaves, and how it gets back what it has lost.

use std::fs;
use std::process::Command;

use lofleet_tests::{Broker, Outcome, Overlay, samples};
use lofleet_wire::{Cursor, OverlayOp, TopicSub};

use super::{
    LEAF_BYTES, assert_crosses, assert_serves, eventually, link, linked_pair, log, publish,
    publish_object, throughout,
};

#[tokio::test]
async fn an_overlay_that_nobody_here_asked_for_is_not_stored() {
    let asked = Overlay::new();
    let (unasked, [a, b]) = (asked.sibling(), [(); 2].map(|()| asked.setup().peering().start()));
    publish_object(&unasked, &a, 1).await;
    // B has the secret, from a member who uses the overlay and has not asked to share it.
    let mut member = unasked.session(&b).await;
    member.follow(unasked.topic.public(), Cursor::START).await.unwrap();
    let before = b.overlay_bytes(unasked.token.id);
    a.host(&unasked.token, &["--peer", &b.peer_address()]);
    link(&asked, &a, &b);

    assert_crosses(&asked, &a, &b).await;
    eventually("A has been refused", || {
        let hosted = a.hosted().into_iter().find(|it| it.id == unasked.token.id).unwrap();
        hosted.peers.iter().any(|peer| !peer.linked && peer.problem.is_some())
    });
    assert_eq!(Vec::from_iter(b.hosted().iter().map(|it| it.id)), [asked.token.id]);
    assert_eq!((b.overlay_bytes(unasked.token.id), log(&unasked, &b, 0).await), (before, vec![]));
}

#[tokio::test]
async fn a_relay_carries_only_the_topics_that_a_member_or_a_neighbour_subscribes_to() {
    let wanted = Overlay::new();
    let mut unwanted = wanted.sibling();
    unwanted.token = wanted.token.clone();
    let [a, relay, c] = [(); 3].map(|()| wanted.setup().listening().start());
    let passed_over = publish(&unwanted, &a).await;
    a.host(&wanted.token, &[]);
    relay.host(&wanted.token, &["--relay", "--peer", &a.peer_address()]);
    let subscribe = TopicSub { topic: wanted.topic.public(), advert: None };
    wanted.session(&relay).await.request(OverlayOp::TopicSub(subscribe)).await.unwrap();
    for _ in 0..2 {
        assert_crosses(&wanted, &a, &relay).await;
    }
    assert_eq!(relay.metric(r#"lofleet_peer_events_total{result="stored""#), 2.0);

    c.host(&wanted.token, &["--peer", &relay.peer_address()]);
    assert_eq!(log(&unwanted, &c, 1).await, [passed_over.id()]);
}

#[tokio::test]
async fn a_block_that_no_event_lists_is_found_two_links_away_and_kept_on_the_way() {
    let overlay = Overlay::new();
    let ((a, b), c) = (linked_pair(&overlay), overlay.setup().start());
    c.host(&overlay.token, &["--peer", &b.peer_address()]);
    assert_crosses(&overlay, &a, &c).await;
    let block = [samples::leaf(LEAF_BYTES)];
    overlay.session(&a).await.put_all(&block).await.unwrap();
    assert_serves(&overlay, &c, &block).await;
    overlay.session(&c).await.get(samples::digest()).await.unwrap_err();
    drop((a, c));
    assert_serves(&overlay, &b, &block).await;
}

#[tokio::test]
async fn an_overlay_quota_bounds_what_is_fetched_and_raising_it_heals() {
    let overlay = Overlay::new();
    let (id, a) = (overlay.token.id, overlay.setup().listening().start());
    let b = overlay.setup().args(["--overlay-quota", "1MB"]).start();
    link(&overlay, &b, &a);
    publish_object(&overlay, &a, 1).await;
    eventually("what fits is fetched", || b.has_fetched(id, LEAF_BYTES));

    let large = publish_object(&overlay, &a, 12).await;
    eventually("the rest is wanted", || b.hosted()[0].wanted_objects == 1);
    throughout("the quota holds", || b.overlay_bytes(id) <= 1_000_000);
    assert_eq!(b.hosted()[0].wanted_objects, 1);
    b.admin(["quota", "overlay", &id.to_string(), "100MB"]).ok();
    eventually("all is fetched", || b.has_fetched(id, 13 * LEAF_BYTES));
    drop(a);
    assert_serves(&overlay, &b, &large).await;
}

#[tokio::test]
async fn a_broker_whose_copy_was_erased_is_refilled_by_its_peer() {
    let overlay = Overlay::new();
    let (id, (mut a, b)) = (overlay.token.id, linked_pair(&overlay));
    let object = publish_object(&overlay, &b, 4).await;
    assert_crosses(&overlay, &a, &b).await;
    eventually("A has the object", || a.has_fetched(id, 4 * LEAF_BYTES));

    let address = a.peer_address();
    a.kill();
    b.admin(["erase", &id.to_string(), "--yes"]).ok();
    assert_eq!(log(&overlay, &b, 0).await, []);
    a.restart();
    b.host(&overlay.token, &["--peer", &address]);
    assert_eq!(log(&overlay, &b, 2).await, log(&overlay, &a, 2).await);
    eventually("B has the object again", || b.has_fetched(id, 4 * LEAF_BYTES));
    drop(a);
    assert_serves(&overlay, &b, &object).await;
}

#[tokio::test]
async fn a_broker_restored_from_an_empty_copy_is_refilled_and_its_new_events_still_cross() {
    let overlay = Overlay::new();
    let (id, (mut a, mut b)) = (overlay.token.id, linked_pair(&overlay));
    let (data, copy) = (a.data(), a.data().with_file_name("copy"));
    a.kill();
    Outcome::of(Command::new("cp").arg("-a").args([&data, &copy])).ok();
    a.restart();
    let object = publish_object(&overlay, &a, 4).await;
    eventually("B has the object", || b.has_fetched(id, 4 * LEAF_BYTES));
    let lost = log(&overlay, &b, 1).await[0];

    [&mut a, &mut b].into_iter().for_each(Broker::kill);
    fs::remove_dir_all(&data).and(fs::rename(copy, &data)).unwrap();
    a.restart();
    // A's log is now as long as before, with another event in it.
    let new = publish(&overlay, &a).await.id();
    b.restart();
    assert_eq!(
        [log(&overlay, &a, 2).await, log(&overlay, &b, 2).await],
        [[new, lost], [lost, new]]
    );
    eventually("A has the object again", || a.has_fetched(id, 4 * LEAF_BYTES));
    drop(b);
    assert_serves(&overlay, &a, &object).await;
}

#[tokio::test]
async fn deleting_the_swarms_cache_loses_nothing() {
    let overlay = Overlay::new();
    let (id, (a, b)) = (overlay.token.id, linked_pair(&overlay));
    let object = publish_object(&overlay, &a, 4).await;
    eventually("B has the object", || b.has_fetched(id, 4 * LEAF_BYTES));
    drop(a);
    fs::remove_dir_all(b.data().join("swarm")).unwrap();

    let c = overlay.setup().peering().start();
    c.host(&overlay.token, &["--peer", &b.peer_address()]);
    eventually("C has the object", || c.has_fetched(id, 4 * LEAF_BYTES));
    assert_serves(&overlay, &b, &object).await;
    drop(b);
    assert_serves(&overlay, &c, &object).await;
}
