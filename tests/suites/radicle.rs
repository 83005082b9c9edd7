//! Suite `radicle`: unmodified `radicle-node`, `rad` and `git`, in networks with no IP route between them.

mod backbone;
mod commands;
mod guards;
mod radio;
mod stranger;

use lofleet_api::gateway::radicle::BridgeState;
use lofleet_tests::gateway::{Gateway, patiently};
use lofleet_tests::radicle::{Site, hub};

/// Two sites whose bridges have been told of nothing but a hub, and whose nodes have a session.
fn on_backbone() -> Option<(Gateway, [Site; 2])> {
    let (hub, mut sites) = (hub()?, [Site::new(1)?, Site::new(2)?]);
    for site in &mut sites {
        site.wire_to(&hub);
        site.start_bridge();
    }
    let [ada, bo] = &sites;
    assert!(!ada.network.has_route_to(&bo.network) && !bo.network.has_route_to(&ada.network));
    ada.wait_for_bridge(bo, BridgeState::Connected);
    bo.wait_for_bridge(ada, BridgeState::Connected);
    assert!(
        sites.iter().all(|it| !it.node.as_ref().unwrap().log().contains("conflicting session"))
    );
    Some((hub, sites))
}

#[track_caller]
fn wait_for_output(site: &Site, line: &str, words: &str) {
    patiently(&format!("`{line}` shows {words}"), || site.run(line).contains(words));
}
