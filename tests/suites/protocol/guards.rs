//! Guards and retirements.

use lofleet_tests::{Refusal, Session, samples};
use lofleet_wire::*;

use super::{Scene, code, root};

pub(super) async fn guard(session: &mut Session, key: &Keypair, topic: &Keypair) {
    let guards = vec![Guard::standing(topic.public(), key.public())];
    session.request(OverlayOp::Guard(Guards { guards })).await.unwrap();
}

pub(super) async fn retire(
    session: &mut Session,
    key: &Keypair,
    topic: &Keypair,
) -> Result<(), Refusal> {
    let guards = vec![Guard::retired(&session.overlay, topic.public(), key)];
    session.request(OverlayOp::Retire(Guards { guards })).await.map(drop)
}

async fn length(scene: &Scene, topic: &Keypair) -> u64 {
    scene.member(0).await.follow(topic.public(), Cursor::START).await.unwrap().position
}

#[tokio::test]
async fn a_topic_goes_with_its_last_guard_and_takes_only_its_own_holds() {
    let (scene, [topic, other, old, new]) = (Scene::new(), [(); 4].map(|()| samples::keypair()));
    let (mut member, own, shared) =
        (scene.member(0).await, samples::tree(3, 100), samples::tree(3, 100));
    member.put_all(&shared).await.unwrap();
    member
        .publish(&samples::event_with(&other, samples::commit(&[]), &[&shared[3]]))
        .await
        .unwrap();
    let before = scene.used(0).await;

    guard(&mut member, &old, &topic).await;
    member.put_all(&own).await.unwrap();
    let first = samples::event_with(&topic, samples::commit(&[]), &[&own[3], &shared[3]]);
    let events = [first.clone()].into_iter().chain((0..1100).map(|_| samples::event(&topic)));
    member.pipeline(events.map(OverlayOp::Event)).await.unwrap();
    guard(&mut member, &new, &topic).await;
    for key in [&old, &old, &topic] {
        retire(&mut member, key, &topic).await.unwrap();
    }
    assert_eq!(length(&scene, &topic).await, 1101);

    retire(&mut scene.member(1).await, &new, &topic).await.unwrap();
    assert_eq!((length(&scene, &topic).await, scene.used(0).await), (0, before));
    assert_eq!(code(member.get(root(&own)).await), ResultCode::NOT_FOUND);
    assert_eq!(member.get_tree(root(&shared)).await.unwrap().len(), 4);
    member.put_all(&own).await.unwrap();
    assert_eq!(member.publish(&first).await.unwrap().position, 1);
}

#[tokio::test]
async fn a_topic_that_began_unguarded_stays_and_a_retirement_holds_in_one_overlay() {
    let (scene, topic, key) = (Scene::new(), samples::keypair(), samples::keypair());
    let mut member = scene.member(0).await;
    member.publish(&samples::event(&topic)).await.unwrap();
    for _ in 0..2 {
        guard(&mut member, &key, &topic).await;
        retire(&mut member, &key, &topic).await.unwrap();
    }
    assert_eq!(length(&scene, &topic).await, 1);
    let [elsewhere, unsigned] = [
        Guard::retired(&samples::digest(), topic.public(), &key),
        Guard::standing(topic.public(), key.public()),
    ]
    .map(|guard| OverlayOp::Retire(Guards { guards: vec![guard] }));
    for retirement in [elsewhere.clone(), unsigned] {
        assert_eq!(code(member.request(retirement).await), ResultCode::BAD_SIGNATURE);
    }
    assert_eq!(code(scene.old_member(0).await.request(elsewhere).await), ResultCode::WRONG_STATE);
}
