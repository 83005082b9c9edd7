//! Gateways on emulated radios: the duty cycle, and a radio that goes away.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use lofleet_api::gateway::RadioState;
use lofleet_tests::gateway::{Air, Gateway, patiently};
use lofleet_tests::samples;
use rustix::process::Signal;
use rustix::pty::{self, OpenptFlags};
use serde_json::json;

use super::{Tunnel, assert_reset};

pub(super) fn on_air(air: &Air) -> Option<([Gateway; 2], Tunnel)> {
    let [mut near, mut far] = Gateway::pair()?;
    near.plug(air, 0);
    far.plug(air, 1);
    let tunnel = Tunnel::new(&mut near, &mut far);
    Some(([near, far], tunnel))
}

#[track_caller]
fn wait_for_radio(gateway: &Gateway, state: RadioState) -> String {
    patiently(&format!("the radio is {state:?}"), || {
        gateway.status().radio.unwrap().state == state
    });
    assert_eq!(gateway.admin_page("/readyz").is_some(), state == RadioState::Online);
    gateway.status().radio.unwrap().problem.unwrap_or_default()
}

#[test]
fn bulk_data_stops_short_of_the_duty_cycle_a_signal_still_goes_and_a_restart_forgets_nothing() {
    const LIMIT: f64 = 18.0;
    let air = Air::start(2, &[]);
    let Some(([mut near, mut far], tunnel)) = on_air(&air) else { return };
    near.config["radio"]["dutyCyclePercent"] = json!(0.5);
    near.start();
    far.start();
    let sent = || {
        let packets = air.packets().into_iter().filter(|packet| packet["radio"] == "0");
        packets.map(|packet| packet["seconds"].as_f64().unwrap()).sum::<f64>()
    };
    let (mut stream, _far_end) = tunnel.connect();
    stream.write_all(&samples::bytes(50_000)).unwrap();
    patiently("the bulk share is used", || sent() > LIMIT * 0.8 - 0.82);
    air.wait_for_quiet(Duration::from_secs(8));
    assert!(sent() <= LIMIT * 0.9 && near.metric("radio_queued_packets") > 0.0, "{}", sent());
    assert!(near.status().peers[0].linked, "waiting for airtime must not end a link");

    near.run(["signal", "help"]).ok();
    patiently("the signal arrives", || far.notes() == ["help"]);
    air.wait_for_quiet(Duration::from_secs(3));
    assert!((near.metric("radio_airtime_seconds_total") - sent()).abs() < 0.4);

    for _ in 0..2 {
        near.start();
        wait_for_radio(&near, RadioState::Online);
        let spent = sent();
        assert!(near.status().radio.unwrap().airtime_left_seconds <= LIMIT - spent + 0.001);
        let mut stream = tunnel.dial();
        stream.write_all(&samples::bytes(50_000)).unwrap();
        air.wait_for_quiet(Duration::from_secs(8));
    }
    assert!(sent() <= LIMIT, "{}", sent());

    near.process = None;
    std::fs::write(near.path("data/airtime"), "damaged").unwrap();
    near.start();
    assert_eq!(near.status().radio.unwrap().airtime_left_seconds, 0.0);
}

#[test]
fn relayed_traffic_that_has_used_its_share_leaves_the_gateway_its_own_links() {
    let air = Air::start(2, &[]);
    let (Some([mut outsider, mut far]), Some(mut relay)) = (Gateway::pair(), Gateway::new()) else {
        return;
    };
    let tunnel = Tunnel::new(&mut outsider, &mut far);
    outsider.wire_to(&mut relay);
    relay.config["peers"] = json!([{"name": "far", "address": far.address}]);
    far.config["peers"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "relay", "address": relay.address}));
    for (number, gateway) in [&mut relay, &mut far].into_iter().enumerate() {
        gateway.plug(&air, number);
        gateway.config["radio"]["ifac"] = json!({"networkName": "valley"});
    }
    relay.config["radio"]["dutyCyclePercent"] = json!(0.6);
    [&mut relay, &mut outsider, &mut far].into_iter().for_each(Gateway::start);
    let (mut stream, _far_end) = tunnel.connect();
    stream.write_all(&samples::bytes(50_000)).unwrap();
    let [relayed, own] =
        ["stack", "tunnel"].map(|class| format!("radio_airtime_seconds_total{{class=\"{class}\""));
    patiently("its share is used", || relay.metric(&relayed) > 21.6 * 0.6 - 0.85);
    outsider.process = None;
    air.wait_for_quiet(Duration::from_secs(5));
    let (before, packets) = (relay.metric(&own), air.packets().len());
    relay.run(["signal", "help"]).ok();
    patiently("the signal arrives", || far.notes() == ["help"]);
    // Whatever is left of the share, the last packet of the handshake is not counted to it.
    let handshake = air.packets().into_iter().skip(packets).filter(|it| it["radio"] == "0").take(2);
    let handshake: f64 = handshake.map(|packet| packet["seconds"].as_f64().unwrap()).sum();
    assert!(relay.metric(&own) - before > handshake - 0.01);
}

#[test]
fn a_connection_that_waits_for_a_link_is_reset_when_the_gateway_stops() {
    let air = Air::start(2, &[]);
    let Some(([mut near, _absent], tunnel)) = on_air(&air) else { return };
    near.start();
    let stream = tunnel.dial();
    patiently("it has been taken", || !super::problem(&near).is_empty());
    near.process.as_ref().unwrap().signal(Signal::TERM);
    assert_reset(&stream);
}

#[test]
fn an_unplugged_radio_shows_in_status_and_ends_its_streams_and_replugging_heals() {
    let air = Air::start(2, &[]);
    let Some((mut gateways, tunnel)) = on_air(&air) else { return };
    for gateway in &mut gateways {
        gateway.config["radio"]["ifac"] = json!({"networkName": "valley"});
        gateway.start();
    }
    let (near, _far) = tunnel.connect();
    let status = gateways[0].run(["status"]).ok();
    assert!(
        status.contains("last packet -90 dBm, SNR 8 dB") && status.contains("linked by radio"),
        "{status}"
    );
    std::fs::remove_file(air.port(0)).unwrap();
    assert_reset(&near);
    wait_for_radio(&gateways[0], RadioState::Missing);
    gateways[0].run(["status"]).fails_with("not ready");
    air.process.signal(Signal::HUP);
    wait_for_radio(&gateways[0], RadioState::Online);
    patiently("no peer's problem says otherwise", || {
        !super::problem(&gateways[0]).contains("offline")
    });
    tunnel.exchange(1000);
    assert!(air.packets().iter().any(|packet| packet["bytes"] == 499 + 8));
}

#[test]
fn a_port_is_configured_only_once_it_answers_as_an_rnode_that_takes_the_settings() {
    let (air, Some([mut gateway, mut second])) = (Air::start(1, &[]), Gateway::pair()) else {
        return;
    };
    let device = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    pty::unlockpt(&device).unwrap();
    let name = pty::ptsname(&device, []).unwrap();
    gateway.plug(&air, 0);
    gateway.config["radio"]["port"] = json!(std::ffi::OsStr::from_bytes(name.as_bytes()).to_str());
    gateway.start();
    wait_for_radio(&gateway, RadioState::NotAnRnode);
    let mut written = [0; 4096];
    let count = rustix::io::read(&device, &mut written).unwrap();
    assert!(count > 0 && written[..count].chunks(4).all(|frame| frame == [0xc0, 0x08, 0x73, 0xc0]));

    gateway.plug(&air, 0);
    gateway.config["radio"]["txPowerDbm"] = json!(27);
    gateway.start();
    assert_eq!(
        wait_for_radio(&gateway, RadioState::Failed),
        "it sets txPowerDbm to 22, and not 27"
    );
    assert!(air.packets().is_empty());

    gateway.plug(&air, 0);
    gateway.start();
    wait_for_radio(&gateway, RadioState::Online);
    second.plug(&air, 0);
    second.start();
    assert!(wait_for_radio(&second, RadioState::Failed).contains("another program has"));
}
