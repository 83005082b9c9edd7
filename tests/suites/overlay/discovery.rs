//! Peers that no admin named: those of adverts, and those of the global overlay.

use lofleet_tests::{Broker, Overlay};

use super::{assert_crosses, eventually, link, log, publish, throughout};

#[tokio::test]
async fn peers_from_adverts_are_dialled_and_remembered_when_their_introducer_has_gone() {
    let overlay = Overlay::new();
    let [mut a, introducer, mut c] = [(); 3].map(|()| overlay.setup().peering().start());
    link(&overlay, &a, &introducer);
    link(&overlay, &c, &introducer);
    eventually("they have met", || a.is_linked_to(&c) && c.is_linked_to(&a));
    drop(introducer);
    assert_crosses(&overlay, &a, &c).await;

    a.kill();
    c.restart();
    a.restart();
    assert_crosses(&overlay, &c, &a).await;
}

fn find(broker: &Broker, overlay: &Overlay) -> Vec<String> {
    let found = broker.admin(["overlay", "find", &overlay.token.id.to_string(), "--json"]).ok();
    serde_json::from_str(&found).unwrap()
}

#[tokio::test]
async fn the_global_overlay_finds_an_overlay_that_opts_in_and_no_other() {
    let open = Overlay::new();
    let (closed, hub) = (open.sibling(), Broker::setup().peering().args(["--global"]).start());
    let entry = ["--global-peer", &hub.peer_address()];
    let [a, c] = [(); 2].map(|()| open.setup().peering().args(entry).start());
    // In this order, a record that lists the open one was made while both were hosted.
    a.host(&closed.token, &[]);
    a.host(&open.token, &["--global"]);
    publish(&closed, &a).await;
    let address = a.peer_address();
    for broker in [&hub, &c] {
        eventually("the open one is found", || find(broker, &open) == [address.clone()]);
        assert!(find(broker, &closed).is_empty());
    }
    assert_eq!(c.admin(["overlay", "find", &open.token.id.to_string()]).ok(), address);

    c.host(&closed.token, &["--global"]);
    c.host(&open.token, &["--global"]);
    assert_crosses(&open, &a, &c).await;
    throughout("A is not found by the closed one", || !find(&c, &closed).contains(&address));
    assert_eq!(log(&closed, &c, 0).await, []);
    assert!(hub.hosted().is_empty());
}
