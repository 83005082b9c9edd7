//! Damaged packs, and storage that does not belong together.

use lofleet_api::Secret;
use lofleet_tests::{samples, wait_until};
use lofleet_wire::*;
use reqwest::Method;

use super::http::status;
use super::{Scene, code};

#[tokio::test]
async fn a_flipped_bit_gives_an_error_and_a_metric_and_another_put_heals_it() {
    let (mut scene, block, sound) = (Scene::collecting(), samples::leaf(9000), samples::leaf(10));
    let shelf = scene.broker.setup.shelf();
    scene.member(0).await.put(&block).await.unwrap();
    let (key, _) = shelf.packs().pop_first().unwrap();
    scene.member(0).await.put(&sound).await.unwrap();
    assert!(scene.broker.admin(["scrub"]).ok().starts_with("Checked 2 packs"));
    let mut pack = shelf.read(&key);
    pack[5000] ^= 4;
    shelf.write(&key, &pack);
    let stranger = format!("packs/00/{}", "0".repeat(32));
    shelf.write(&stranger, b"no row lists this");

    scene.broker.restart();
    let mut member = scene.member(1).await;
    assert_eq!(code(member.get(block.id()).await), ResultCode::DAMAGED);
    assert_eq!(scene.broker.metric(r#"lofleet_damaged_total{kind="block"}"#), 1.0);
    assert_eq!(status(scene.http(Method::GET, &member, block.id())).await, 500);
    assert_eq!(member.get(sound.id()).await.unwrap(), sound);
    let scrub = scene.broker.admin(["scrub"]);
    assert!(scrub.stderr.contains("1 objects are not in the database"), "{scrub:?}");
    scrub.fails_with("damaged: 1 packs, 1 blocks and 0 logs");

    let missing = member.request(OverlayOp::BlocksMissing(IdList { ids: vec![block.id()] })).await;
    assert_eq!(missing, Ok(Some(BrokerOverlayResult::Ids(vec![block.id()]))));
    member.put(&block).await.unwrap();
    assert_eq!(member.get(block.id()).await.unwrap(), block);
    wait_until("the damaged pack is gone", || !shelf.packs().contains_key(&key));
    scene.broker.admin(["scrub"]).ok();
    assert!(shelf.packs().contains_key(&stranger));
}

#[tokio::test]
async fn an_empty_database_or_another_secret_stops_the_broker_and_deletes_nothing() {
    let scene = Scene::collecting();
    scene.member(0).await.put_all(&samples::tree(3, 1000)).await.unwrap();
    let setup = scene.broker.into_setup();
    let (shelf, before) = (setup.shelf(), setup.shelf().packs());
    let twin = || setup.replica().data_at(setup.data());
    let refusal = twin().secret(&Secret::generate().to_hex()).try_start().err().unwrap();
    assert!(refusal.contains("the secret is not the one"), "{refusal}");
    let refusal = twin().empty_database().try_start().err().unwrap();
    assert!(refusal.contains("the database is empty, but"), "{refusal}");
    assert!(!before.is_empty());
    assert_eq!(shelf.packs(), before);
}
