//! Publishing, live delivery and replay.

use lofleet_tests::samples;
use lofleet_wire::*;

use super::{Scene, code};

fn encoded(events: &[Raw<Event>]) -> Vec<Bytes> {
    events.iter().map(|event| event.bytes().clone()).collect()
}

#[tokio::test]
async fn events_are_replayed_from_a_cursor_and_then_delivered_live() {
    let (mut scene, topic) = (Scene::new(), samples::keypair());
    let events: Vec<_> = (0..700).map(|_| samples::event(&topic)).collect();
    let cursor_at = |count| events[..count].iter().fold(Cursor::START, |c, e| c.after(&e.id()));
    let publish =
        |range: std::ops::Range<usize>| events[range].iter().cloned().map(OverlayOp::Event);
    scene.member(0).await.pipeline(publish(0..600)).await.unwrap();
    scene.broker.restart();

    let mut reader = scene.member(1).await;
    assert_eq!(reader.follow(topic.public(), cursor_at(5)).await, Ok(cursor_at(600)));
    scene.member(0).await.pipeline(publish(600..700)).await.unwrap();
    assert_eq!(reader.events_until(cursor_at(700)).await.unwrap(), encoded(&events[5..]));

    let wrong = Cursor { hash: [1; 32], ..cursor_at(5) };
    for cursor in [wrong, Cursor { position: 701, ..wrong }, Cursor { position: u64::MAX, ..wrong }]
    {
        assert_eq!(code(reader.follow(topic.public(), cursor).await), ResultCode::CURSOR_MISMATCH);
    }
}

#[tokio::test]
async fn a_forged_event_is_refused_and_its_neighbours_are_not() {
    let (scene, topic) = (Scene::new(), samples::keypair());
    let mut events: Vec<_> = (0..40).map(|_| samples::event(&topic)).collect();
    let Event::V1(signed) = events[17].clone().into_value() else { unreachable!() };
    events[17] = signed.content.sign(&samples::keypair()).into();
    let mut member = scene.member(0).await;
    assert_eq!(code(member.publish(&events[17]).await), ResultCode::BAD_SIGNATURE);
    let refusal = member.pipeline(events.iter().cloned().map(OverlayOp::Event)).await.unwrap_err();
    assert_eq!(refusal.code, ResultCode::BAD_SIGNATURE);
    events.remove(17);
    let head = member.follow(topic.public(), Cursor::START).await.unwrap();
    assert_eq!(member.events_until(head).await.unwrap(), encoded(&events));
}

#[tokio::test]
async fn an_event_that_is_sent_again_keeps_its_place() {
    let (scene, topic) = (Scene::new(), samples::keypair());
    let (first, second) = (samples::event(&topic), samples::event(&topic));
    let mut member = scene.member(0).await;
    member
        .pipeline([&first, &first, &second, &first].map(|e| OverlayOp::Event(e.clone())))
        .await
        .unwrap();
    let place = Cursor::START.after(&first.id());
    assert_eq!(scene.member(1).await.publish(&first).await, Ok(place));
    assert_eq!(member.follow(topic.public(), place).await, Ok(place.after(&second.id())));
}

#[tokio::test]
async fn an_event_is_refused_until_all_that_it_needs_is_stored() {
    let (scene, topic) = (Scene::new(), samples::keypair());
    let (leaf, own_child) = (samples::leaf(10), samples::leaf(10));
    let root = samples::parent(&[&leaf]);
    let event = samples::event_with(&topic, samples::parent(&[&own_child]), &[&root]);
    let mut member = scene.member(0).await;
    for block in [&root, &own_child, &leaf] {
        let refusal = member.publish(&event).await.unwrap_err();
        assert_eq!(refusal.code, ResultCode::BLOCKS_MISSING);
        assert!(refusal.detail.contains(&block.id().to_string()), "{refusal:?}");
        member.put(block).await.unwrap();
    }
    assert_eq!(member.publish(&event).await.unwrap().position, 1);
}
