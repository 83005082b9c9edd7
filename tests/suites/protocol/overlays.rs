//! Joining and leaving, and subscriptions.

use lofleet_tests::samples;
use lofleet_wire::*;
use reqwest::Method;

use super::http::status;
use super::{Scene, code};

#[tokio::test]
async fn leaving_ends_the_join_the_token_and_the_subscriptions_but_keeps_the_data() {
    let (scene, topic, block) = (Scene::new(), samples::keypair(), samples::leaf(10));
    let (mut member, admin) = (scene.old_member(0).await, scene.broker.admin_client());
    let status_of =
        |joined| Ok(Some(BrokerOverlayResult::Status(OverlayStatus { joined, peers: vec![] })));
    member.put(&block).await.unwrap();
    let sub = OverlayOp::TopicSub(TopicSub { topic: topic.public(), advert: None });
    member.pipeline([sub.clone(), sub]).await.unwrap();
    assert_eq!(admin.usage().await.unwrap().subscriptions, 1);
    assert_eq!(member.request(OverlayOp::OverlayStatus(Empty {})).await, status_of(true));
    assert_eq!(status(scene.http(Method::GET, &member, block.id())).await, 200);

    member.pipeline([(); 2].map(|()| OverlayOp::OverlayLeave(Empty {}))).await.unwrap();
    assert_eq!(member.request(OverlayOp::OverlayStatus(Empty {})).await, status_of(false));
    assert_eq!(
        code(member.request(OverlayOp::OverlayConnect(Empty {})).await),
        ResultCode::OVERLAY_NOT_JOINED
    );
    assert_eq!(status(scene.http(Method::GET, &member, block.id())).await, 403);
    assert_eq!(admin.usage().await.unwrap().subscriptions, 0);
    assert_eq!(scene.member(0).await.get(block.id()).await, Ok(block));
}

#[tokio::test]
async fn a_subscription_stands_until_it_is_dropped_and_needs_a_true_advert() {
    let (mut scene, topic) = (Scene::new(), samples::keypair());
    let content = TopicAdvertContent { topic: topic.public(), peer: scene.broker.key() };
    let sub = |signer: &Keypair| {
        let advert =
            TopicAdvert { sig: signer.sign(&content.to_bytes()), content: content.clone() };
        OverlayOp::TopicSub(TopicSub { topic: topic.public(), advert: Some(advert) })
    };
    let mut member = scene.old_member(0).await;
    assert_eq!(code(member.request(sub(&scene.admin)).await), ResultCode::BAD_SIGNATURE);
    member.request(sub(&topic)).await.unwrap();
    scene.broker.restart();
    for (index, left) in [(1, 1), (0, 0)] {
        let unsub = OverlayOp::TopicUnsub(TopicOnly { topic: topic.public() });
        scene.old_member(index).await.request(unsub).await.unwrap();
        assert_eq!(scene.broker.admin_client().usage().await.unwrap().subscriptions, left);
    }
}

#[tokio::test]
async fn a_version_0_client_gets_version_0_events_between_connect_and_disconnect() {
    let (scene, topic) = (Scene::new(), samples::keypair());
    let (mut reader, mut writer) = (scene.old_member(0).await, scene.member(1).await);
    let only = TopicOnly { topic: topic.public() };
    for _ in 0..2 {
        let [missed, wanted] = [(); 2].map(|()| samples::event_v0(&topic, samples::commit(&[])));
        writer.publish(&missed).await.unwrap();
        reader.request(OverlayOp::TopicConnect(only.clone())).await.unwrap();
        writer.publish(&samples::event(&topic)).await.unwrap();
        writer.publish(&wanted).await.unwrap();
        assert_eq!(reader.pushed().await, Ok(BrokerOverlayPayload::Event(wanted)));
        reader.request(OverlayOp::TopicDisconnect(only.clone())).await.unwrap();
    }
}
