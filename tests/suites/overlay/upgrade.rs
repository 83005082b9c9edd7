//! The upgrade of an overlay that admins share.

use lofleet_tests::{Governed, Overlay, samples};
use lofleet_wire::*;

use super::{LEAF_BYTES, WATCH, eventually, linked_pair, problem, publish_object};

#[tokio::test]
async fn a_peer_freezes_too_inherits_from_its_own_copy_and_stays_until_someone_is_removed() {
    let (old, user) = (Overlay::new(), samples::keypair());
    let (a, b) = linked_pair(&old);
    let (tree, OverlayToken { id, secret, .. }) = (publish_object(&old, &a, 4).await, &old.token);
    eventually("B has the file", || b.has_fetched(*id, 4 * LEAF_BYTES));
    // Long enough for each to save its place in the other's log.
    tokio::time::sleep(2 * WATCH).await;
    let (mut at_b, fetched) = (old.session(&b).await, b.metric("lofleet_peer_fetched_bytes_total"));

    a.admin(["add", "ada", &user.public().to_string()]).ok();
    let mut successor = Governed::succeeding(&user, id, secret);
    let eve = successor.invite(&samples::keypair(), Role::Reader);
    let mut ada = successor.bring(&a).await;
    ada.freeze(*id, *secret).await.unwrap();
    ada.overlay = successor.id;
    ada.inherit(*id).await.unwrap();
    assert!(at_b.pushed().await.unwrap_err().detail.contains("upgraded"));
    eventually("B has inherited", || b.has_fetched(successor.id, 4 * LEAF_BYTES));

    let inherited = b.overlay_bytes(successor.id);
    let import = successor.event(&[&tree[4]]);
    successor.publish(&mut ada, &import).await.unwrap();
    ada.decide(&[successor.decide(Act::Compact(vec![import.id()]))]).await.unwrap();
    eventually("B has the import", || b.has_fetched(successor.id, inherited as usize));
    assert_eq!(b.metric("lofleet_peer_fetched_bytes_total"), fetched);

    a.admin(["overlay", "remove", &id.to_string()]).ok();
    ada.decide(&[successor.remove(&eve)]).await.unwrap();
    assert!(problem(&a, b.key()).contains("new token"));
}
