//! What a compaction drops, and when.

use std::time::Duration;

use lofleet_tests::{Governed, Session, samples};
use lofleet_wire::*;

use super::{Scene, code, ids, root};

async fn publish_all(repository: &Governed, session: &mut Session, events: &[Raw<Event>]) {
    for events in events.chunks(512) {
        session.pipeline(events.iter().map(|event| repository.publication(event))).await.unwrap();
    }
}

#[tokio::test]
async fn a_compaction_waits_for_all_its_parts_and_then_frees_what_they_alone_replace() {
    let (scene, [old, kept, late]) = (Scene::new(), [(); 3].map(|()| samples::tree(3, 10_000)));
    let (mut repository, mut ada, seat) = scene.repository(Role::Writer).await;
    let mut bo = repository.session(&scene.broker, &seat).await;
    bo.put_all(&[&old[..], &kept, &late].concat()).await.unwrap();
    let replaced = [repository.event(&[&old[3], &kept[3]]), repository.event(&[&late[3]])];
    publish_all(&repository, &mut bo, &replaced).await;
    let unseen = repository.event(&[&late[3]]);
    let before = repository.publish(&mut ada, &unseen).await.unwrap();

    let first = repository.part(&[&kept[3]], &replaced[..1]);
    let second = repository.part(&[], &[replaced[1].clone(), first.clone()]);
    repository.publish(&mut ada, &second).await.unwrap();
    ada.decide(&[repository.decide(Act::Compact(ids([&first, &second])))]).await.unwrap();
    assert_eq!(bo.log(COMMITS, 0).await.unwrap().len(), 4);
    repository.publish(&mut ada, &first).await.unwrap();

    assert_eq!(bo.log(COMMITS, 0).await, Ok(ids([&unseen, &second, &first])));
    let cost = kept.iter().chain(&late).map(|block| block.bytes().len() as u64 + 256);
    assert_eq!(scene.used(1).await, cost.sum::<u64>());
    assert_eq!(code(bo.get(old[0].id()).await), ResultCode::NOT_FOUND);
    for tree in [&kept, &late] {
        assert_eq!(bo.get_tree(root(tree)).await.unwrap().len(), 4);
    }
    assert_eq!(bo.follow(COMMITS, before).await.unwrap().position, 5);
    assert_eq!(repository.publish(&mut ada, &replaced[1]).await.unwrap().position, 6);
    ada.decide(&[repository.decide(Act::Note)]).await.unwrap();
    assert!(ada.log(COMMITS, 0).await.unwrap().contains(&replaced[1].id()));
}

#[tokio::test]
async fn a_void_compaction_drops_nothing() {
    let scene = Scene::new();
    let (mut repository, mut ada, seat) = scene.repository(Role::Owner).await;
    let event = repository.event(&[]);
    let part = repository.part(&[], std::slice::from_ref(&event));
    let compaction = repository.clone().decide_as(&seat, Act::Compact(vec![part.id()]));
    ada.decide(&[compaction.clone(), repository.remove(&seat)]).await.unwrap();
    repository.decisions.push(compaction);
    publish_all(&repository, &mut ada, &[event.clone(), part.clone()]).await;
    assert_eq!(ada.log(COMMITS, 0).await, Ok(ids([&event, &part])));
}

#[tokio::test]
async fn a_large_compaction_outlives_a_crash_and_a_newcomer_reads_past_its_gaps() {
    let mut scene = Scene::collecting();
    let (mut repository, mut ada, seat) = scene.repository(Role::Reader).await;
    let events = Vec::from_iter((0..5000).map(|_| repository.event(&[])));
    publish_all(&repository, &mut ada, &events).await;
    let (part, full) = (repository.part(&[], &events), scene.used(0).await);
    repository.publish(&mut ada, &part).await.unwrap();
    let decisions = vec![repository.decide(Act::Compact(vec![part.id()]))];
    ada.start(OverlayOp::Decide(Decide { decisions })).await.unwrap();
    while scene.used(0).await >= full {}
    scene.broker.restart();

    while scene.used(0).await > part.bytes().len() as u64 + 256 {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let mut bo = repository.session(&scene.broker, &seat).await;
    assert_eq!(bo.log(COMMITS, 0).await, Ok(vec![part.id()]));
}

#[tokio::test]
async fn compactions_whose_parts_are_gone_for_good_hold_up_no_later_one() {
    let scene = Scene::new();
    let mut repository = Governed::new(&scene.members[0]);
    (0..2000).for_each(|_| _ = repository.decide(Act::Compact(vec![samples::digest()])));
    let (mut ada, mut last) = (repository.bring(&scene.broker).await, repository.event(&[]));
    repository.publish(&mut ada, &last).await.unwrap();
    for _ in 0..3 {
        last = repository.part(&[], &[last]);
        repository.publish(&mut ada, &last).await.unwrap();
        ada.decide(&[repository.decide(Act::Compact(vec![last.id()]))]).await.unwrap();
    }
    assert_eq!(ada.log(COMMITS, 0).await, Ok(vec![last.id()]));
    assert_eq!(scene.used(0).await, last.bytes().len() as u64 + 256);
}

#[tokio::test]
async fn a_part_that_is_taken_without_its_body_drops_nothing_until_that_is_here() {
    let (scene, body) = (Scene::new(), samples::tree(2, 1000));
    let (mut repository, mut ada, _) = scene.repository(Role::Reader).await;
    let event = repository.event(&[]);
    let part = repository.part(&[&body[2]], std::slice::from_ref(&event));
    repository.publish(&mut ada, &event).await.unwrap();
    let publish = Publish { event: part.clone(), known_decisions: 2, lacks_files: true };
    ada.request(OverlayOp::Publish(publish)).await.unwrap();
    ada.decide(&[repository.decide(Act::Compact(vec![part.id()]))]).await.unwrap();
    assert_eq!(ada.log(COMMITS, 0).await, Ok(ids([&event, &part])));

    ada.put_all(&body).await.unwrap();
    repository.publish(&mut ada, &part).await.unwrap();
    assert_eq!(ada.log(COMMITS, 0).await, Ok(vec![part.id()]));
    ada.delete(root(&body)).await.unwrap();
    assert_eq!(ada.get_tree(root(&body)).await.unwrap().len(), 3);
}

#[tokio::test]
async fn a_survey_lists_an_object_until_it_is_whole_and_a_part_leaves_it_charged_to_its_sender() {
    let (scene, file) = (Scene::new(), samples::tree(2, 10_000));
    let (mut repository, mut ada, seat) = scene.repository(Role::Writer).await;
    let mut bo = repository.session(&scene.broker, &seat).await;
    let survey =
        async |session: &mut Session| match session.request(OverlayOp::Survey(Empty {})).await {
            Ok(Some(BrokerOverlayResult::Survey(survey))) => survey,
            other => panic!("{other:?}"),
        };
    scene.broker.admin(["quota", "member", &seat.user.public().to_string(), "320kB"]).ok();
    let first = survey(&mut bo).await;
    assert_eq!((first.room_bytes, first.lacking), (Some(310_000), vec![]));
    assert!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(first.unix_seconds) < 60);

    let event = repository.event(&[&file[2]]);
    let publish = Publish { event: event.clone(), known_decisions: 2, lacks_files: true };
    bo.request(OverlayOp::Publish(publish)).await.unwrap();
    for block in file.iter().rev() {
        assert_eq!(survey(&mut ada).await.lacking, [root(&file)]);
        bo.put(block).await.unwrap();
    }
    bo.delete(root(&file)).await.unwrap();
    assert_eq!(survey(&mut ada).await.lacking, []);

    let part = repository.part(&[&file[2]], &[event]);
    repository.publish(&mut ada, &part).await.unwrap();
    ada.decide(&[repository.decide(Act::Compact(vec![part.id()]))]).await.unwrap();
    assert_eq!(ada.log(COMMITS, 0).await, Ok(vec![part.id()]));
    let charged: u64 = file.iter().map(|block| block.bytes().len() as u64 + 256).sum();
    assert_eq!(survey(&mut bo).await.room_bytes, Some(310_000 - charged));
}
