//! Gateways that reach each other both by radio and over a backbone.

use std::time::Duration;

use lofleet_tests::gateway::{Air, Gateway, patiently};

use super::Tunnel;
use super::radio::on_air;

#[track_caller]
fn wait_for_link(gateways: &[Gateway; 2], tunnel: &Tunnel, is_slow: bool) {
    gateways[0].run(["signal", "hello"]).ok();
    patiently(&format!("slow is {is_slow}"), || {
        // A link is made only while something needs one.
        if !gateways[0].status().peers[0].linked {
            gateways[0].run(["signal", "hello"]).ok();
            std::thread::sleep(Duration::from_secs(3));
        }
        gateways.iter().all(|it| it.status().peers.iter().all(|it| it.linked && it.slow == is_slow))
    });
    tunnel.exchange(500);
}

#[test]
fn a_link_moves_to_the_radio_when_the_backbone_fails_and_back() {
    let (air, Some(mut hub)) = (Air::start(2, &[]), Gateway::new()) else { return };
    let Some((mut gateways, tunnel)) = on_air(&air) else { return };
    gateways[0].wire_to(&mut hub);
    gateways[1].config["backbone"] = gateways[0].config["backbone"].clone();
    hub.start();
    gateways.iter_mut().for_each(Gateway::start);
    wait_for_link(&gateways, &tunnel, false);
    hub.process = None;
    wait_for_link(&gateways, &tunnel, true);
    hub.start();
    wait_for_link(&gateways, &tunnel, false);
}

/// Each relay holds an announce for up to a second and a half, so the radio is the quicker way.
#[test]
fn a_link_takes_a_backbone_of_several_relays_though_the_radio_is_one_hop() {
    let air = Air::start(2, &[]);
    let Some((mut gateways, tunnel)) = on_air(&air) else { return };
    let [mut middle, mut left, mut right] = [(); 3].map(|()| Gateway::new().unwrap());
    left.wire_to(&mut middle);
    right.config["backbone"] = left.config["backbone"].clone();
    gateways[0].wire_to(&mut left);
    gateways[1].wire_to(&mut right);
    for gateway in [&mut middle, &mut left, &mut right].into_iter().chain(&mut gateways) {
        gateway.start();
    }
    wait_for_link(&gateways, &tunnel, false);
    assert_eq!(gateways[0].status().peers[0].hops, Some(4));
}
