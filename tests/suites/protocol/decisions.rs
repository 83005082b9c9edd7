//! Bringing decisions, and publishing under them.

use std::time::Duration;

use lofleet_api::Quota;
use lofleet_tests::{Broker, Governed, samples};
use lofleet_wire::*;

use super::{Scene, code, ids};

fn bulky_key() -> Act {
    let envelopes =
        vec![KeyEnvelope { to: samples::keypair().public(), sealed: samples::bytes(500_000) }];
    Act::Key(KeyShare { id: [1; 16], envelopes, wraps: vec![] })
}

#[tokio::test]
async fn a_batch_is_stored_whole_or_not_at_all_and_outside_every_quota() {
    let scene = Scene::new();
    let (mut repository, mut ada, bo) = scene.repository(Role::Writer).await;
    let (admin, none) = (scene.broker.admin_client(), Quota { bytes: Some(1) });
    admin.set_member_quota(scene.members[0].public(), none).await.unwrap();
    admin.set_overlay_quota(repository.id, none).await.unwrap();
    let note = repository.decide(Act::Note);
    let beyond_role = repository.clone().decide_as(&bo, Act::Sharing(false));
    let orphan = repository.decide(Act::Note);
    for (batch, why) in [
        (vec![note, beyond_role], "role"),
        (vec![orphan], "not arrived"),
        (vec![repository.event(&[])], "no decision"),
    ] {
        let refusal = ada.decide(&batch).await.unwrap_err();
        assert!(
            refusal.code == ResultCode::BAD_VALUE && refusal.detail.contains(why),
            "{refusal:?}"
        );
    }
    assert_eq!(ada.log(DECISIONS, 0).await.unwrap().len(), 2);

    repository.remove(&bo);
    for _ in 0..2 {
        assert_eq!(ada.decide(&repository.decisions).await.unwrap().position, 5);
    }
    assert_eq!(ada.log(DECISIONS, 0).await, Ok(ids(&repository.decisions)));
    assert_eq!(scene.used(0).await, 0);
    assert_eq!(
        code(repository.publish(&mut ada, &repository.event(&[])).await),
        ResultCode::QUOTA_EXCEEDED
    );
}

#[tokio::test]
async fn a_removed_owner_cannot_bring_what_they_backdate_and_a_member_can() {
    let scene = Scene::new();
    let (mut repository, mut ada, seat) = scene.repository(Role::Owner).await;
    let backdated = [repository.clone().decide_as(&seat, Act::Sharing(false))];
    let unknown = repository.clone().invite(&scene.admin, Role::Reader);
    ada.decide(&[repository.remove(&seat)]).await.unwrap();
    let mut eve = repository.session(&scene.broker, &seat).await;
    assert_eq!(code(eve.decide(&backdated).await), ResultCode::REMOVED);
    let mut stranger = repository.session(&scene.broker, &unknown).await;
    assert_eq!(code(stranger.decide(&backdated).await), ResultCode::NOT_MEMBER);
    eve.decide(&[repository.decide(Act::Note)]).await.unwrap();
    ada.decide(&backdated).await.unwrap();
    eve.decide(&backdated).await.unwrap();
}

#[tokio::test]
async fn a_late_member_refills_an_erased_broker_page_by_page_and_may_then_leave() {
    let scene = Scene::new();
    let mut repository = Governed::new(&scene.members[0]);
    let gone = repository.invite(&samples::keypair(), Role::Writer);
    repository.remove(&gone);
    let seat = repository.invite(&scene.members[1], Role::Reader);
    let mut ada = repository.bring(&scene.broker).await;
    repository.publish(&mut ada, &repository.event(&[])).await.unwrap();
    assert!(scene.broker.admin_client().erase_overlay(repository.id).await.unwrap().done);
    assert_eq!(scene.used(0).await, 0);

    let mut bo = scene.broker.login(&seat.user).await;
    assert_eq!(code(repository.enter(&mut bo, &seat).await), ResultCode::NOT_MEMBER);
    assert_eq!(
        code(repository.publish(&mut bo, &repository.event(&[])).await),
        ResultCode::NOT_MEMBER
    );
    for page in repository.decisions.chunks(1) {
        bo.decide(page).await.unwrap();
    }
    bo.follow(COMMITS, Cursor::START).await.unwrap();
    let leaving = Act::Restrict(Restriction { member: seat.member, role: None });
    bo.decide(&[repository.decide_as(&seat, leaving)]).await.unwrap();
    assert!(bo.pushed().await.unwrap_err().detail.contains("removed"));
}

#[tokio::test]
async fn one_members_flood_waits_and_anothers_removal_does_not() {
    let scene = Scene::new();
    let (mut repository, mut ada, seat) = scene.repository(Role::Reader).await;
    let (mut flood, mut eve) = (repository.clone(), repository.session(&scene.broker, &seat).await);
    let mut batches = 0;
    loop {
        let batch = [flood.decide_as(&seat, bulky_key())];
        match tokio::time::timeout(Duration::from_secs(4), eve.decide(&batch)).await {
            Ok(answer) => batches += answer.map(|_| 1).unwrap(),
            Err(_) => break,
        }
        assert!(batches < 100, "nothing slows a flood");
    }
    assert!(batches > 64, "a long log could not be carried");
    ada.decide(&[repository.remove(&seat)]).await.unwrap();
    assert_eq!(eve.response().await.unwrap().result, ResultCode::REMOVED);
}

#[tokio::test]
async fn a_reader_relays_events_in_order_and_a_repeat_keeps_its_place() {
    let (scene, block) = (Scene::new(), samples::leaf(10));
    let (mut repository, mut ada, seat) = scene.repository(Role::Reader).await;
    let mut bo = repository.session(&scene.broker, &seat).await;
    let events = Vec::from_iter((0..300).map(|_| repository.event(&[])));
    bo.pipeline(events.iter().map(|event| repository.publication(event))).await.unwrap();
    assert_eq!(ada.log(COMMITS, 0).await, Ok(ids(&events)));

    let stale = repository.clone();
    ada.decide(&[repository.decide(Act::Note)]).await.unwrap();
    stale.publish(&mut bo, &stale.event(&[])).await.unwrap();
    repository.invite(&samples::keypair(), Role::Reader);
    ada.decide(&repository.decisions).await.unwrap();
    assert_eq!(code(stale.publish(&mut bo, &stale.event(&[])).await), ResultCode::STALE);
    assert_eq!(stale.publish(&mut bo, &events[6]).await.unwrap().position, 7);

    let Event::V2(mut forged) = repository.event(&[]).into_value() else { unreachable!() };
    forged.content.key = [8; 16];
    let old = samples::event(&samples::keypair());
    for (op, expected) in [
        (repository.publication(&Event::V2(forged).into()), ResultCode::BAD_SIGNATURE),
        (repository.publication(&repository.event(&[&block])), ResultCode::BLOCKS_MISSING),
        (repository.publication(&repository.decisions[0]), ResultCode::BAD_VALUE),
        (repository.publication(&old), ResultCode::BAD_VALUE),
        (OverlayOp::Event(old), ResultCode::BAD_VALUE),
        (OverlayOp::Event(repository.event(&[])), ResultCode::BAD_VALUE),
        (OverlayOp::Event(repository.decide(Act::Note)), ResultCode::BAD_VALUE),
    ] {
        assert_eq!(code(bo.request(op).await), expected);
    }
}

#[tokio::test]
async fn no_event_follows_a_removal_that_its_sender_had_not_read() {
    let scene = Scene::new();
    let (mut repository, mut ada, seat) = scene.repository(Role::Writer).await;
    let (stale, mut writer) = (repository.clone(), repository.bring(&scene.broker).await);
    let publishing = writer.pipeline((0..1000).map(|_| stale.publication(&stale.event(&[]))));
    let removing = async {
        ada.follow(COMMITS, Cursor::START).await.unwrap();
        ada.delivery().await.unwrap();
        ada.decide(&[repository.remove(&seat)]).await.unwrap();
        ada.follow(COMMITS, Cursor::START).await.unwrap()
    };
    let (published, end) = tokio::join!(publishing, removing);
    assert!(end.position == 1000 || code(published) == ResultCode::STALE);
    assert_eq!(writer.follow(COMMITS, end).await, Ok(end));
}

#[tokio::test]
async fn a_retired_broker_takes_decisions_and_serves_reads_but_takes_no_events() {
    let scene = Scene::new();
    let (mut repository, mut ada, _) = scene.repository(Role::Writer).await;
    let (key, event) = (scene.broker.key(), repository.event(&[]));
    repository.publish(&mut ada, &event).await.unwrap();
    repository.decide(Act::Broker(BrokerChoice {
        key: samples::keypair().public(),
        usage: BrokerUse::Use,
    }));
    repository.decide(Act::Broker(BrokerChoice { key, usage: BrokerUse::Retire }));
    ada.decide(&repository.decisions).await.unwrap();
    assert_eq!(code(repository.publish(&mut ada, &repository.event(&[])).await), ResultCode::MOVED);
    assert_eq!(ada.log(COMMITS, 0).await, Ok(vec![event.id()]));
    let restore = Act::Broker(BrokerChoice { key, usage: BrokerUse::Restore });
    ada.decide(&[repository.decide(restore)]).await.unwrap();
    repository.publish(&mut ada, &repository.event(&[])).await.unwrap();
}

#[tokio::test]
async fn no_guard_drops_the_decisions() {
    let (scene, key) = (Scene::new(), samples::keypair());
    let repository = Governed::new(&scene.members[0]);
    let mut ada = repository.session(&scene.broker, &repository.founder).await;
    let guards = vec![Guard::standing(DECISIONS, key.public())];
    ada.request(OverlayOp::Guard(Guards { guards })).await.unwrap();
    ada.decide(&repository.decisions).await.unwrap();
    let guards = vec![Guard::retired(&repository.id, DECISIONS, &key)];
    ada.request(OverlayOp::Retire(Guards { guards })).await.unwrap();
    assert_eq!(ada.log(DECISIONS, 0).await, Ok(vec![repository.id]));
}

#[tokio::test]
async fn deleting_drops_all_but_the_decisions() {
    let (mut scene, tree) = (Scene::new(), samples::tree(3, 1000));
    let (mut repository, mut ada, seat) = scene.repository(Role::Writer).await;
    let mut bo = repository.session(&scene.broker, &seat).await;
    bo.put_all(&[&tree[..], &[samples::leaf(10)]].concat()).await.unwrap();
    repository.publish(&mut bo, &repository.event(&[&tree[3]])).await.unwrap();
    bo.follow(DECISIONS, Cursor::START).await.unwrap();
    bo.delivery().await.unwrap();
    ada.decide(&[repository.decide(Act::Delete)]).await.unwrap();
    assert_eq!((scene.used(1).await, scene.broker.overlay_bytes(repository.id)), (0, 0));
    assert!(bo.pushed().await.unwrap_err().detail.contains("deleted"));

    scene.broker.restart();
    let mut bo = scene.broker.login(&seat.user).await;
    assert_eq!(code(repository.enter(&mut bo, &seat).await), ResultCode::DELETED);
    assert_eq!(code(bo.put(&tree[0]).await), ResultCode::DELETED);
    assert_eq!(bo.decide(&repository.decisions).await.unwrap().position, 3);
    assert_eq!(code(bo.decide(&[repository.decide(Act::Note)]).await), ResultCode::DELETED);
}

#[tokio::test]
async fn replicas_judge_by_one_anothers_decisions() {
    let Some(postgres) = lofleet_tests::Postgres::start() else { return };
    let scene = Scene::with(Broker::setup().database(postgres.database()));
    let other = scene.broker.setup.replica().data_at(scene.broker.data()).start();
    let (mut repository, mut ada, seat) = scene.repository(Role::Writer).await;
    let mut there = repository.session(&other, &repository.founder).await;
    let mut eve = repository.session(&other, &seat).await;
    eve.follow(COMMITS, Cursor::START).await.unwrap();

    let (stale, mut rival) = (repository.clone(), repository.clone());
    let [one, another] = [[repository.remove(&seat)], [rival.decide(Act::Note)]];
    let (first, second) = tokio::join!(ada.decide(&one), there.decide(&another));
    assert_eq!(first.unwrap().position + second.unwrap().position, 3 + 4);
    assert_eq!(code(stale.publish(&mut there, &stale.event(&[])).await), ResultCode::STALE);
    repository.decisions.extend(another);
    repository.publish(&mut ada, &repository.event(&[])).await.unwrap();
    assert!(eve.pushed().await.unwrap_err().detail.contains("removed"));
    repository.publish(&mut there, &repository.event(&[])).await.unwrap();
}
