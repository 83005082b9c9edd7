//! Expiry, compaction, quotas and erasing.

use std::time::{Duration, SystemTime};

use lofleet_tests::{Broker, samples, wait_until};
use lofleet_wire::*;
use reqwest::Method;

use super::http::status;
use super::{Scene, code, root};

#[tokio::test]
async fn deleting_most_of_each_pack_frees_the_bytes_and_keeps_the_rest() {
    let scene = Scene::collecting();
    let (mut member, shelf) = (scene.member(0).await, scene.broker.setup.shelf());
    let blocks: Vec<_> = (0..100).map(|_| samples::leaf(50_000)).collect();
    member.put_all(&blocks).await.unwrap();
    assert!(shelf.bytes() > 5_000_000);
    for ten in blocks.chunks(10) {
        member
            .pipeline(ten[1..].iter().map(|b| OverlayOp::ObjectDel(IdOnly { id: b.id() })))
            .await
            .unwrap();
    }
    wait_until("the packs have shrunk", || shelf.bytes() < 800_000);
    for ten in blocks.chunks(10) {
        assert_eq!(member.get(ten[0].id()).await.unwrap(), ten[0]);
    }
    scene.broker.admin(["scrub"]).ok();
}

#[tokio::test]
async fn what_expires_is_freed_though_pinned_and_cursors_stay_good() {
    let (scene, topic) = (Scene::collecting(), samples::keypair());
    let expiry = Some(Timestamp::at(SystemTime::now() + Duration::from_secs(75)));
    let (leaf, lasting) = (samples::leaf(300_000), samples::event(&topic));
    let brief = Raw::from(Block { children: vec![leaf.id()], expiry, ..samples::block(300_000) });
    let event = samples::event_v0(&topic, Block { expiry, ..samples::block(1000) }.into());
    let mut member = scene.member(0).await;
    member.put_all(&[leaf, brief.clone()]).await.unwrap();
    member.publish(&samples::event_with(&topic, samples::commit(&[]), &[&brief])).await.unwrap();
    let lasting_cost = scene.used(0).await;
    let (place, head) =
        (member.publish(&event).await.unwrap(), member.publish(&lasting).await.unwrap());
    member.pin(brief.id()).await.unwrap();
    assert_eq!(member.get(brief.id()).await.unwrap(), brief);
    assert!(lasting_cost > 600_000);

    wait_until("the packs are gone", || scene.broker.setup.shelf().bytes() == 0);
    let mut member = scene.member(0).await;
    assert_eq!(code(member.get(brief.id()).await), ResultCode::NOT_FOUND);
    member.follow(topic.public(), Cursor::START).await.unwrap();
    let events = member.events_until(head).await.unwrap();
    assert_eq!(&events[1..], [lasting.bytes().clone()]);
    assert_eq!(member.follow(topic.public(), place).await, Ok(head));
    assert_eq!(
        scene.used(0).await,
        events.iter().map(|event| event.len() as u64 + 256).sum::<u64>() + 256
    );
}

#[tokio::test]
async fn a_full_quota_refuses_writes_serves_reads_and_heals_with_a_delete() {
    let scene = Scene::with(Broker::setup().args(["--member-quota", "100kB"]));
    let (mut ada, mut bo) = (scene.member(0).await, scene.old_member(1).await);
    let blocks: Vec<_> = (0..30).map(|_| samples::leaf(9_700)).collect();
    ada.put(&blocks[0]).await.unwrap();
    assert_eq!(code(ada.put_all(&blocks).await), ResultCode::QUOTA_EXCEEDED);
    assert!((99_000..=100_000).contains(&scene.used(0).await));

    let (extra, packs) = (samples::leaf(9_700), scene.broker.setup.shelf().packs());
    assert!(ada.put(&extra).await.unwrap_err().detail.contains("member's quota"));
    assert_eq!(
        status(scene.http(Method::PUT, &ada, extra.id()).body(extra.bytes().clone())).await,
        507
    );
    assert_eq!(scene.broker.setup.shelf().packs(), packs, "a refused put was uploaded");
    assert_eq!(code(ada.publish(&samples::event(&scene.admin)).await), ResultCode::QUOTA_EXCEEDED);
    assert_eq!(ada.get(blocks[0].id()).await.unwrap(), blocks[0]);
    ada.put(&blocks[0]).await.unwrap();
    ada.delete(blocks[0].id()).await.unwrap();
    ada.put(&extra).await.unwrap();

    let overlay = scene.overlay.to_string();
    bo.put(&samples::leaf(9_700)).await.unwrap();
    scene.broker.admin(["quota", "overlay", &overlay, "110 KB"]).ok();
    assert_eq!(code(bo.put(&samples::leaf(9_700)).await), ResultCode::WRITE_FAILED);
    scene.broker.admin(["quota", "overlay", &overlay, "default"]).ok();
    scene.broker.admin(["quota", "member", &scene.members[0].public().to_string(), "1Gi"]).ok();
    ada.put_all(&blocks).await.unwrap();
    assert!(scene.broker.admin(["usage"]).ok().contains("of 1.0 GiB"));
}

#[tokio::test]
async fn erasing_an_overlay_frees_its_events_and_blocks_and_no_others() {
    let (scene, topic, tree) = (Scene::collecting(), samples::keypair(), samples::tree(3, 200_000));
    let (mut ada, mut bo) = (scene.member(0).await, scene.member(1).await);
    bo.join(samples::digest(), scene.secret).await.unwrap();
    bo.put(&tree[3]).await.unwrap();
    ada.put_all(&tree).await.unwrap();
    let events = (0..1100).map(|_| samples::event_with(&topic, samples::commit(&[]), &[]));
    ada.pipeline(events.map(OverlayOp::Event)).await.unwrap();
    ada.publish(&samples::event_with(&topic, samples::commit(&[]), &[&tree[3]])).await.unwrap();

    scene.broker.admin(["erase", &scene.overlay.to_string()]).fails_with("--yes");
    scene.broker.admin(["erase", &scene.overlay.to_string(), "--yes"]).ok();
    wait_until("the packs have shrunk", || scene.broker.setup.shelf().bytes() <= 4096);
    assert_eq!(scene.used(0).await, 0);
    assert_eq!(ada.follow(topic.public(), Cursor::START).await, Ok(Cursor::START));
    assert_eq!(bo.get(root(&tree)).await.unwrap(), tree[3]);
}

#[tokio::test]
async fn two_members_cannot_pass_data_between_them_without_limit() {
    let scene = Scene::with(Broker::setup().args(["--member-quota", "15kB"]));
    let (mut ada, mut bo) = (scene.member(0).await, scene.member(1).await);
    for expected in [ResultCode::OK, ResultCode::OK, ResultCode::QUOTA_EXCEEDED] {
        let block = samples::leaf(10_000);
        ada.put(&block).await.unwrap();
        assert_eq!([code(bo.pin(block.id()).await), code(bo.put(&block).await)], [expected; 2]);
        ada.delete(block.id()).await.unwrap();
    }
}
