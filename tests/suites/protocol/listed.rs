//! What the declared lists give beyond membership: quotas and retention.

use std::time::Duration;

use lofleet_api::{AdminError, ListedMember, ListedOverlay, Member, Quota};
use lofleet_tests::samples;
use lofleet_wire::{Cursor, OverlayToken, ResultCode};
use tokio::time::sleep;

use super::{Scene, code};

/// Long enough for a few requests and a round of the collector on a busy machine.
const RETENTION_SECONDS: u64 = 15;

fn entry(scene: &Scene, quota: Option<u64>, retention_seconds: Option<u64>) -> ListedOverlay {
    let token = OverlayToken { id: scene.overlay, secret: scene.secret, pass: None }.to_text();
    ListedOverlay {
        token,
        peers: Vec::new(),
        quota,
        retention_seconds,
        revision: samples::digest(),
    }
}

#[tokio::test]
async fn a_listed_quota_stands_in_for_an_admins_until_it_leaves_the_list() {
    let scene = Scene::new();
    let (admin, key, mut session) =
        (scene.broker.admin_client(), scene.members[0].public(), scene.member(0).await);
    admin.set_member_quota(key, Quota { bytes: Some(1) }).await.unwrap();
    let member = Member { key, name: "ada".into(), admin: false };
    admin.set_listed_members(&[ListedMember { member, quota: Some(1 << 20) }]).await.unwrap();
    session.put(&samples::leaf(1000)).await.unwrap();

    admin.set_listed_overlays(&[entry(&scene, Some(2000), None)]).await.unwrap();
    assert_eq!(code(session.put(&samples::leaf(1000)).await), ResultCode::QUOTA_EXCEEDED);
    for refusal in [
        admin.set_member_quota(key, Quota { bytes: None }).await,
        admin.set_overlay_quota(scene.overlay, Quota { bytes: None }).await,
        admin.unhost(scene.overlay).await,
        admin.erase_overlay(scene.overlay).await.map(drop),
    ] {
        assert!(
            matches!(&refusal, Err(AdminError::Refused { message, .. }) if message.contains("resource")),
            "{refusal:?}"
        );
    }
    admin.set_listed_overlays(&[]).await.unwrap();
    session.put(&samples::leaf(1000)).await.unwrap();
    admin.set_listed_members(&[]).await.unwrap();
    assert_eq!(code(session.put(&samples::leaf(1000)).await), ResultCode::QUOTA_EXCEEDED);
}

#[tokio::test]
async fn retention_drops_what_only_old_events_list_and_keeps_the_events_and_pins() {
    let (scene, topic) = (Scene::collecting(), samples::keypair());
    let (admin, mut session) = (scene.broker.admin_client(), scene.member(0).await);
    let [old, pinned, renewed] = [(); 3].map(|()| samples::leaf(1000));
    session.put_all(&[old.clone(), pinned.clone(), renewed.clone()]).await.unwrap();
    session.pin(pinned.id()).await.unwrap();
    session
        .publish(&samples::event_with(&topic, samples::commit(&[]), &[&old, &pinned, &renewed]))
        .await
        .unwrap();
    admin.set_listed_overlays(&[entry(&scene, None, Some(3600))]).await.unwrap();
    sleep(Duration::from_secs(RETENTION_SECONDS + 2)).await;
    session.get(old.id()).await.unwrap();

    let head = session
        .publish(&samples::event_with(&topic, samples::commit(&[]), &[&renewed]))
        .await
        .unwrap();
    admin.set_listed_overlays(&[entry(&scene, None, Some(RETENTION_SECONDS))]).await.unwrap();
    // The renewed block ages too, so the retention ends as soon as the old one has gone.
    for _ in 0..600 {
        if session.get(old.id()).await.is_err() {
            break;
        }
        sleep(Duration::from_millis(100)).await;
    }
    admin.set_listed_overlays(&[]).await.unwrap();
    assert_eq!(code(session.get(old.id()).await), ResultCode::NOT_FOUND);
    session.get(pinned.id()).await.and(session.get(renewed.id()).await).unwrap();
    session.follow(topic.public(), Cursor::START).await.unwrap();
    assert_eq!(session.events_until(head).await.unwrap().len(), 2);
}
