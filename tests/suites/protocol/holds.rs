//! Pins, copies and deletes: whatever anyone still holds stays.

use std::time::{Duration, SystemTime};

use lofleet_tests::{samples, wait_until};
use lofleet_wire::*;

use super::{Scene, code, root};

#[tokio::test]
async fn one_members_delete_destroys_nothing_of_anothers() {
    let (scene, topic) = (Scene::collecting(), samples::keypair());
    let (mut ada, mut bo) = (scene.member(0).await, scene.old_member(1).await);
    let [put, pinned, linked, published, own] = [(); 5].map(|()| samples::tree(3, 20_000));
    let (only_bos, parent) = (samples::tree(2, 100), samples::parent(&[&linked[3]]));
    let kept = [&put, &pinned, &linked, &published, &only_bos];
    ada.put_all(&[&put[..], &pinned, &linked, &published, &own].concat()).await.unwrap();
    bo.put_all(&[&put[..], &only_bos, std::slice::from_ref(&parent)].concat()).await.unwrap();
    bo.pin(root(&pinned)).await.unwrap();
    let event = samples::event_with(&topic, samples::commit(&[]), &[&published[3]]);
    ada.publish(&event).await.unwrap();

    let commit = event.first_block().unwrap();
    for block in kept.into_iter().flatten().chain([&own[3], commit]) {
        ada.unpin(block.id()).await.unwrap();
        ada.delete(block.id()).await.unwrap();
    }
    wait_until("a pack is deleted", || {
        scene.broker.metric(r#"lofleet_collected_packs_total{action="deleted""#) > 0.0
    });
    for tree in kept {
        assert_eq!(&bo.get_tree(root(tree)).await.unwrap(), tree);
    }
    assert_eq!(&bo.get(commit.id()).await.unwrap(), commit);
    for block in &own {
        assert_eq!(code(bo.get(block.id()).await), ResultCode::NOT_FOUND);
    }

    // Each now pays for what they alone keep.
    let cost =
        |blocks: &[Raw<Block>]| blocks.iter().map(|b| b.bytes().len() as u64 + 256).sum::<u64>();
    assert_eq!(scene.used(0).await, cost(&published) + event.bytes().len() as u64 + 256);
    bo.unpin(root(&pinned)).await.unwrap();
    for id in [root(&put), root(&only_bos), parent.id()] {
        bo.delete(id).await.unwrap();
    }
    assert_eq!(scene.used(1).await, 0);
    assert_eq!(code(bo.get(linked[0].id()).await), ResultCode::NOT_FOUND);
}

#[tokio::test]
async fn a_leaf_of_two_objects_outlives_the_first() {
    let (scene, first) = (Scene::new(), samples::tree(2, 10));
    let (mut member, second) = (scene.old_member(0).await, samples::parent(&[&first[0]]));
    member.put_all(&first).await.unwrap();
    member.put(&second).await.unwrap();
    member.delete(root(&first)).await.unwrap();
    assert_eq!(member.get_tree(second.id()).await, Ok(vec![first[0].clone(), second]));
    assert_eq!(code(member.get(first[1].id()).await), ResultCode::NOT_FOUND);
    assert_eq!(code(member.delete(root(&first)).await), ResultCode::NOT_FOUND);
    assert_eq!(code(member.pin(root(&first)).await), ResultCode::NOT_FOUND);
}

#[tokio::test]
async fn a_tree_too_large_for_one_transaction_is_freed_by_the_collector() {
    let (scene, tree) = (Scene::collecting(), samples::tree(17_000, 8));
    let mut member = scene.member(0).await;
    member.put_all(&tree).await.unwrap();
    member.delete(root(&tree)).await.unwrap();
    wait_until("every pack is gone", || scene.broker.setup.shelf().bytes() == 0);
    assert_eq!(scene.used(0).await, 0);
}

#[tokio::test]
async fn a_copy_has_the_same_content_under_a_new_expiry_and_outlives_the_original() {
    let (scene, tree) = (Scene::new(), samples::tree(6, 2_000_000));
    let mut member = scene.old_member(0).await;
    member.put_all(&tree).await.unwrap();
    let copy = |expiry| OverlayOp::ObjectCopy(ObjectCopy { id: root(&tree), expiry: Some(expiry) });
    assert_eq!(code(member.request(copy(Timestamp(1))).await), ResultCode::BAD_VALUE);
    let expiry = Timestamp::at(SystemTime::now() + Duration::from_secs(3600));
    let Ok(Some(BrokerOverlayResult::ObjectId(id))) = member.request(copy(expiry)).await else {
        panic!()
    };
    member.delete(root(&tree)).await.unwrap();
    let copies = member.get_tree(id).await.unwrap();
    assert!(copies.iter().map(|b| &b.ciphertext).eq(tree.iter().map(|b| &b.ciphertext)));
    assert!(copies.iter().all(|block| block.expiry == Some(expiry)));
}
