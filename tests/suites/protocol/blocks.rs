//! Blocks over a WebSocket.

use lofleet_tests::samples;
use lofleet_wire::*;

use super::{Scene, code};

#[tokio::test]
async fn a_tree_comes_back_leaves_first_and_once_each_after_a_kill() {
    let mut scene = Scene::new();
    let (small, large) = (samples::leaf(0), samples::leaf(limits::MAX_BLOCK_BYTES - 8));
    assert_eq!(large.bytes().len(), limits::MAX_BLOCK_BYTES);
    let middle = samples::parent(&[&small, &large, &small]);
    let root = samples::parent(&[&middle, &large]);
    let mut writer = scene.member(0).await;
    for block in [&root, &small, &middle, &large, &small] {
        writer.put(block).await.unwrap();
    }
    scene.broker.restart();
    for mut reader in [scene.member(1).await, scene.old_member(1).await] {
        assert_eq!(reader.get(root.id()).await.unwrap(), root);
        let tree = reader.get_tree(root.id()).await.unwrap();
        assert!(tree.iter().eq([&small, &large, &middle, &root]));
        assert_eq!(code(reader.get(samples::digest()).await), ResultCode::NOT_FOUND);
    }
}

#[tokio::test]
async fn an_overlays_id_without_its_secret_neither_reads_nor_squats() {
    let (scene, block) = (Scene::new(), samples::leaf(100));
    let mut outsider = scene.broker.login(&scene.members[1]).await;
    outsider.overlay = scene.overlay;
    assert_eq!(code(outsider.get(block.id()).await), ResultCode::OVERLAY_NOT_JOINED);
    let connect = || OverlayOp::OverlayConnect(Empty {});
    assert_eq!(code(outsider.request(connect()).await), ResultCode::OVERLAY_NOT_JOINED);
    outsider.join(scene.overlay, samples::secret()).await.unwrap();
    outsider.request(connect()).await.unwrap();

    let (mut insider, topic) = (scene.member(0).await, samples::keypair());
    let event = samples::event(&topic);
    insider.put(&block).await.unwrap();
    insider.publish(&event).await.unwrap();
    for id in [block.id(), event.first_block().unwrap().id()] {
        insider.get(id).await.unwrap();
        assert_eq!(code(outsider.get(id).await), ResultCode::NOT_FOUND);
    }
    assert_eq!(outsider.follow(topic.public(), Cursor::START).await, Ok(Cursor::START));
}

#[tokio::test]
async fn the_broker_says_which_blocks_it_lacks_to_version_1_alone() {
    let (scene, block, absent) = (Scene::new(), samples::leaf(10), samples::digest());
    let mut member = scene.member(0).await;
    member.put(&block).await.unwrap();
    let ask = || OverlayOp::BlocksMissing(IdList { ids: vec![block.id(), absent] });
    assert_eq!(member.request(ask()).await, Ok(Some(BrokerOverlayResult::Ids(vec![absent]))));
    assert_eq!(code(scene.old_member(0).await.request(ask()).await), ResultCode::WRONG_STATE);
}

#[tokio::test]
async fn many_puts_in_flight_are_all_stored() {
    let scene = Scene::new();
    let mut member = scene.member(0).await;
    let blocks: Vec<_> = (0..1500).map(|size| samples::leaf(size + 16)).collect();
    let puts = blocks.iter().map(|block| OverlayOp::BlockPut(BlockPut { block: block.clone() }));
    member.pipeline(puts).await.unwrap();
    for block in blocks.iter().step_by(37) {
        assert_eq!(member.get(block.id()).await.as_ref(), Ok(block));
    }
}
