//! Freezing an overlay that has no decisions, and inheriting from it.

use std::time::Duration;

use lofleet_api::{ListedOverlay, Quota};
use lofleet_tests::{Governed, Session, samples};
use lofleet_wire::*;
use reqwest::Method;

use super::guards::{guard, retire};
use super::http::status;
use super::{Scene, code, root, tomorrow};

const LEAF_BYTES: usize = 100_000;

/// A scene whose overlay has two files in one topic. The topic's key guards it too.
struct Old {
    scene: Scene,
    topic: Keypair,
    files: [Vec<Raw<Block>>; 2],
}

impl Old {
    async fn new(scene: Scene) -> Self {
        let (topic, files) = (samples::keypair(), [(); 2].map(|()| samples::tree(4, LEAF_BYTES)));
        let mut ada = scene.member(0).await;
        guard(&mut ada, &topic, &topic).await;
        ada.put_all(&files.concat()).await.unwrap();
        let needs = [&files[0][4], &files[1][4]];
        ada.publish(&samples::event_with(&topic, samples::commit(&[]), &needs)).await.unwrap();
        Self { scene, topic, files }
    }

    fn successor(&self) -> Governed {
        Governed::succeeding(&self.scene.members[0], &self.scene.overlay, &self.scene.secret)
    }

    /// A connection in the successor, which has inherited.
    async fn upgrade(&self, successor: &Governed) -> Session {
        let mut ada = successor.bring(&self.scene.broker).await;
        ada.freeze(self.scene.overlay, self.scene.secret).await.unwrap();
        ada.overlay = successor.id;
        ada.inherit(self.scene.overlay).await.unwrap();
        ada
    }

    async fn await_use(&self, leaves: usize) {
        while self.scene.used(0).await as usize / LEAF_BYTES != leaves {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

#[tokio::test]
async fn a_frozen_overlay_turns_old_clients_away_and_is_still_read() {
    let Old { mut scene, topic, files } = Old::new(Scene::new()).await;
    let (mut bo, mut ada, block) =
        (scene.member(1).await, scene.member(0).await, samples::leaf(10));
    ada.freeze(scene.overlay, scene.secret).await.unwrap();
    assert!(bo.pushed().await.unwrap_err().detail.contains("upgraded"));
    assert_eq!(ada.log(topic.public(), 0).await.unwrap().len(), 1);
    assert_eq!(ada.get_tree(root(&files[0])).await.unwrap().len(), 5);
    assert_eq!(code(ada.publish(&samples::event(&topic)).await), ResultCode::ACCESS_DENIED);
    assert_eq!(code(ada.put(&block).await), ResultCode::ACCESS_DENIED);
    assert_eq!(code(ada.delete(root(&files[0])).await), ResultCode::ACCESS_DENIED);
    assert_eq!(
        status(scene.http(Method::PUT, &bo, block.id()).body(block.bytes().clone())).await,
        403
    );

    scene.broker.restart();
    let refusal =
        scene.broker.login(&scene.members[1]).await.join(scene.overlay, scene.secret).await;
    assert!(refusal.unwrap_err().detail.contains("install the new Lofleet"));
    let list = IdList { ids: vec![root(&files[0])] };
    let scope = Scope::Objects(list.clone());
    let grant = Grant::new(&scene.members[1], scene.overlay, &scene.secret, scope, tomorrow());
    assert_eq!(scene.ask(&grant, GrantedQuery::Objects(list)).await.unwrap().len(), 5);
}

#[tokio::test]
async fn freezing_an_overlay_with_no_data_leaves_it_open() {
    let scene = Scene::new();
    let successor = Governed::succeeding(&scene.members[0], &scene.overlay, &scene.secret);
    let mut ada = successor.bring(&scene.broker).await;
    assert_eq!(code(ada.inherit(scene.overlay).await), ResultCode::WRONG_STATE);
    ada.freeze(scene.overlay, scene.secret).await.unwrap();
    ada.overlay = successor.id;
    ada.inherit(scene.overlay).await.unwrap();
    scene.member(1).await.put(&samples::leaf(10)).await.unwrap();

    let unrelated = Governed::new(&scene.members[0]);
    unrelated.bring(&scene.broker).await;
    unrelated.enter(&mut ada, &unrelated.founder).await.unwrap();
    assert_eq!(code(ada.inherit(scene.overlay).await), ResultCode::BAD_VALUE);
}

#[tokio::test]
async fn a_successor_has_the_old_blocks_until_it_compacts_and_they_are_stored_and_paid_for_once() {
    let old = Old::new(Scene::collecting()).await;
    let (scene, mut successor) = (&old.scene, old.successor());
    let (admin, key, used) =
        (scene.broker.admin_client(), scene.members[0].public(), scene.used(0).await);
    let written = scene.broker.metric("lofleet_pack_written_bytes_total");
    admin.set_member_quota(key, Quota { bytes: Some(used) }).await.unwrap();
    let mut ada = old.upgrade(&successor).await;
    ada.inherit(scene.overlay).await.unwrap();
    for file in &old.files {
        assert_eq!(ada.get_tree(root(file)).await.unwrap().len(), 5);
    }
    assert_eq!(
        (scene.used(0).await, scene.broker.metric("lofleet_pack_written_bytes_total")),
        (used, written)
    );

    admin.set_member_quota(key, Quota { bytes: None }).await.unwrap();
    let import = successor.event(&[&old.files[0][4]]);
    successor.publish(&mut ada, &import).await.unwrap();
    ada.decide(&[successor.decide(Act::Compact(vec![import.id()]))]).await.unwrap();
    ada.inherit(scene.overlay).await.unwrap();
    assert_eq!(code(ada.get(old.files[1][0].id()).await), ResultCode::NOT_FOUND);
    assert_eq!(scene.used(0).await as usize / LEAF_BYTES, 8);

    ada.overlay = scene.overlay;
    retire(&mut ada, &old.topic, &old.topic).await.unwrap();
    old.await_use(4).await;
    while admin.usage().await.unwrap().pack_bytes as usize > 5 * LEAF_BYTES {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    ada.overlay = successor.id;
    assert_eq!(ada.get_tree(root(&old.files[0])).await.unwrap().len(), 5);
}

#[tokio::test]
async fn inherited_blocks_are_charged_once_the_old_overlay_lets_go() {
    let old = Old::new(Scene::collecting()).await;
    let mut ada = old.upgrade(&old.successor()).await;
    ada.overlay = old.scene.overlay;
    retire(&mut ada, &old.topic, &old.topic).await.unwrap();
    old.await_use(8).await;
}

#[tokio::test]
async fn the_old_overlays_listing_and_quota_apply_to_its_successor_while_they_last() {
    let old = Old::new(Scene::new()).await;
    let (scene, successor) = (&old.scene, old.successor());
    let token = OverlayToken { id: scene.overlay, secret: scene.secret, pass: None }.to_text();
    let (quota, revision) = (Some(9 * LEAF_BYTES as u64), samples::digest());
    let list = [ListedOverlay { token, peers: vec![], quota, retention_seconds: None, revision }];
    let admin = scene.broker.admin_client();
    admin.set_listed_overlays(&list).await.unwrap();
    let (mut ada, block) = (old.upgrade(&successor).await, samples::leaf(LEAF_BYTES));
    admin.set_listed_overlays(&list).await.unwrap();
    assert!(scene.broker.hosted().iter().any(|it| it.id == successor.id));
    assert_eq!(code(ada.put(&block).await), ResultCode::QUOTA_EXCEEDED);

    admin.set_listed_overlays(&[]).await.unwrap();
    assert!(scene.broker.hosted().is_empty());
    ada.put(&block).await.unwrap();
}

#[tokio::test]
async fn a_member_who_is_removed_from_the_successor_loses_the_old_overlay_too() {
    let old = Old::new(Scene::new()).await;
    let (scene, mut successor) = (&old.scene, old.successor());
    let seat = successor.invite(&scene.members[1], Role::Writer);
    let mut ada = old.upgrade(&successor).await;
    old.upgrade(&old.successor()).await;
    let mut eve = successor.session(&scene.broker, &seat).await;
    eve.freeze(scene.overlay, scene.secret).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &eve, root(&old.files[0]))).await, 200);

    ada.decide(&[successor.remove(&seat)]).await.unwrap();
    assert_eq!(status(scene.http(Method::GET, &eve, root(&old.files[0]))).await, 403);
    let mut eve = scene.broker.login(&seat.user).await;
    assert_eq!(code(eve.freeze(scene.overlay, scene.secret).await), ResultCode::REMOVED);
}
