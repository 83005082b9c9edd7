//! Who gets into a repository that decisions govern, and what its links to files reach.

use lofleet_tests::{Governed, Session, samples};
use lofleet_wire::*;
use reqwest::Method;

use super::http::status;
use super::{Scene, code, root, tomorrow};

/// Every kind of request that needs a member, but for HTTP, is refused with `expected`.
async fn assert_shut_out(
    repository: &Governed,
    session: &mut Session,
    block: Digest,
    expected: ResultCode,
) {
    let (only, topic) = (IdOnly { id: block }, TopicOnly { topic: COMMITS });
    let guards = Guards { guards: vec![Guard::standing(COMMITS, samples::keypair().public())] };
    for op in [
        OverlayOp::BlockGet(BlockGet { id: block, include_children: true, topic: None }),
        OverlayOp::BlockPut(BlockPut { block: samples::leaf(10) }),
        OverlayOp::BlocksMissing(IdList { ids: vec![block] }),
        OverlayOp::ObjectPin(only.clone()),
        OverlayOp::ObjectDel(only.clone()),
        OverlayOp::Inherit(only),
        OverlayOp::Follow(Follow { topic: DECISIONS, after: Cursor::START }),
        OverlayOp::TopicConnect(topic),
        OverlayOp::Guard(guards),
        OverlayOp::Event(samples::event(&samples::keypair())),
        repository.publication(&repository.event(&[])),
    ] {
        assert_eq!(code(session.request(op.clone()).await), expected, "{op:?}");
    }
}

fn federate() -> OverlayOp {
    OverlayOp::Federate(Federate { is_wanted: true, peers: vec![] })
}

#[tokio::test]
async fn a_removed_member_with_their_account_and_every_old_key_gets_nothing() {
    let (mut scene, block) =
        (Scene::with(lofleet_tests::Broker::setup().listening()), samples::leaf(100));
    let (mut repository, mut ada, seat) = scene.repository(Role::Owner).await;
    ada.put(&block).await.unwrap();
    let mut eve = repository.session(&scene.broker, &seat).await;
    let mut follower = repository.session(&scene.broker, &seat).await;
    follower.follow(COMMITS, Cursor::START).await.unwrap();
    follower.follow(DECISIONS, Cursor::START).await.unwrap();
    assert_eq!(follower.delivery().await.unwrap().events.len(), 2);
    assert_eq!(eve.get(block.id()).await.unwrap(), block);
    assert_eq!(status(scene.http(Method::GET, &eve, block.id())).await, 200);

    ada.decide(&[repository.remove(&seat)]).await.unwrap();
    repository.publish(&mut ada, &repository.event(&[])).await.unwrap();
    assert!(follower.pushed().await.unwrap_err().detail.contains("removed"));
    for _ in 0..2 {
        assert_shut_out(&repository, &mut eve, block.id(), ResultCode::REMOVED).await;
        assert_eq!(code(eve.request(federate()).await), ResultCode::REMOVED);
        assert_eq!(
            code(eve.freeze(repository.id, repository.secret).await),
            ResultCode::WRONG_STATE
        );
        for method in [Method::GET, Method::PUT] {
            assert_eq!(status(scene.http(method, &eve, block.id())).await, 403);
        }
        scene.broker.restart();
        eve = scene.broker.login(&seat.user).await;
        assert_eq!(code(repository.enter(&mut eve, &seat).await), ResultCode::REMOVED);
    }

    repository.invite(&seat.user, Role::Reader);
    repository.bring(&scene.broker).await;
    assert_eq!(eve.get(block.id()).await.unwrap(), block);
}

#[tokio::test]
async fn the_secret_alone_or_a_pass_for_another_key_opens_nothing() {
    let (scene, block) = (Scene::new(), samples::leaf(100));
    let repository = Governed::new(&scene.members[0]);
    let mut stranger = scene.broker.login(&scene.members[1]).await;
    let mut early = scene.broker.login(&scene.members[1]).await;
    early.join(repository.id, repository.secret).await.unwrap();
    early.follow(DECISIONS, Cursor::START).await.unwrap();
    repository.bring(&scene.broker).await.put(&block).await.unwrap();
    assert!(early.pushed().await.unwrap_err().detail.contains("newer Lofleet"));

    assert_eq!(
        code(repository.enter(&mut stranger, &repository.founder).await),
        ResultCode::BAD_SIGNATURE
    );
    assert_shut_out(&repository, &mut stranger, block.id(), ResultCode::ACCESS_DENIED).await;
    assert!(stranger.get(block.id()).await.unwrap_err().detail.contains("newer Lofleet"));
    assert_eq!(code(stranger.decide(&repository.decisions).await), ResultCode::WRONG_STATE);
    assert_eq!(status(scene.http(Method::GET, &stranger, block.id())).await, 403);

    let uninvited = repository.clone().invite(&scene.members[1], Role::Reader);
    assert_eq!(code(repository.enter(&mut stranger, &uninvited).await), ResultCode::NOT_MEMBER);
    assert_shut_out(&repository, &mut stranger, block.id(), ResultCode::NOT_MEMBER).await;
}

#[tokio::test]
async fn a_newcomer_who_follows_too_early_is_sent_the_log_once_it_admits_them() {
    let scene = Scene::with(lofleet_tests::Broker::setup().listening());
    let mut repository = Governed::new(&scene.members[0]);
    let (founded, seat) = (repository.clone(), repository.invite(&scene.members[1], Role::Reader));
    let mut bo = repository.session(&scene.broker, &seat).await;
    bo.follow(DECISIONS, Cursor::START).await.unwrap();
    founded.bring(&scene.broker).await;
    bo.request(federate()).await.unwrap();
    repository.bring(&scene.broker).await;
    assert_eq!(bo.delivery().await.unwrap().events.len(), 2);
}

#[tokio::test]
async fn a_removed_device_is_shut_out_and_its_member_is_not() {
    let (scene, device) = (Scene::new(), samples::keypair());
    let (mut repository, _, seat) = scene.repository(Role::Writer).await;
    let phone = repository.set_device(&seat, &device, true);
    repository.bring(&scene.broker).await;
    let mut session = repository.session(&scene.broker, &phone).await;
    session.put(&samples::leaf(10)).await.unwrap();
    repository.set_device(&seat, &device, false);
    repository.bring(&scene.broker).await;
    assert_eq!(code(session.put(&samples::leaf(10)).await), ResultCode::REMOVED);
    repository.enter(&mut session, &seat).await.unwrap();
}

#[tokio::test]
async fn entering_tells_of_members_whose_accounts_are_gone_and_believes_no_impostor() {
    let scene = Scene::new();
    let (mut repository, mut ada, bo) = scene.repository(Role::Writer).await;
    let cy = repository.invite(&samples::keypair(), Role::Writer);
    repository.bring(&scene.broker).await;
    repository.session(&scene.broker, &bo).await;
    let mut impostor = bo.clone();
    impostor.member = cy.member;
    repository.session(&scene.broker, &impostor).await;
    assert_eq!(repository.enter(&mut ada, &repository.founder).await, Ok(vec![]));

    scene.broker.admin(["remove", &bo.user.public().to_string()]).ok();
    assert_eq!(repository.enter(&mut ada, &repository.founder).await, Ok(vec![bo.member]));
    ada.decide(&[repository.remove(&bo)]).await.unwrap();
    assert_eq!(repository.enter(&mut ada, &repository.founder).await, Ok(vec![]));
}

#[tokio::test]
async fn a_link_works_while_a_decision_lists_it_and_its_download_ends_with_that() {
    let (scene, tree) = (Scene::new(), samples::tree(40, 1_000_000));
    let (mut repository, mut ada, _) = scene.repository(Role::Writer).await;
    ada.put_all(&tree).await.unwrap();
    let (list, expiry) = (IdList { ids: vec![root(&tree)] }, tomorrow());
    let scope = Scope::Objects(list.clone());
    let grant = Grant::new(&scene.members[0], repository.id, &repository.secret, scope, expiry);
    let (query, link) = (GrantedQuery::Objects(list), grant.terms.link());
    assert_eq!(scene.ask(&grant, query.clone()).await, Err(ResultCode::ACCESS_DENIED));
    ada.decide(&[repository.decide(Act::Share(FileShare { link, expiry }))]).await.unwrap();

    let mut slow = Session::open(&scene.broker.url()).await.unwrap();
    let request = GrantedRequest { id: 1, grant: grant.clone(), query: query.clone() };
    slow.send(&StartProtocol::Granted(request)).await.unwrap();
    let mut result = slow.receive::<ExtResponse>().await.unwrap().result;
    assert_eq!(result, ResultCode::STREAM_ITEM);
    ada.decide(&[repository.decide(Act::Withdraw(link))]).await.unwrap();
    while result == ResultCode::STREAM_ITEM {
        result = slow.receive::<ExtResponse>().await.unwrap().result;
    }
    assert_eq!(result, ResultCode::ACCESS_DENIED);
    assert_eq!(scene.ask(&grant, query).await, Err(ResultCode::ACCESS_DENIED));
}
