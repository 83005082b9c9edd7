//! Tunnels between two gateways that are joined by TCP.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use lofleet_tests::gateway::{Gateway, patiently};
use lofleet_tests::samples;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{Tunnel, assert_reset, problem};

fn wired(change: impl FnOnce(&mut [Gateway; 2])) -> Option<([Gateway; 2], Tunnel)> {
    let [mut near, mut far] = Gateway::pair()?;
    near.wire_to(&mut far);
    let tunnel = Tunnel::new(&mut near, &mut far);
    let mut gateways = [near, far];
    change(&mut gateways);
    gateways.iter_mut().rev().for_each(Gateway::start);
    Some((gateways, tunnel))
}

/// The most memory that both gateways and their stacks have had, together.
fn peak_kib(gateways: &[Gateway; 2]) -> u64 {
    let ids = gateways.iter().flat_map(|it| [it.process.as_ref().unwrap().id(), it.stack_id()]);
    let peak = |id| {
        let status = std::fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
    };
    ids.map(peak).sum()
}

#[test]
fn a_megabyte_reaches_a_slow_reader_and_one_that_stops_holds_the_sender_back() {
    const OFFERED_MIB: usize = 64;
    let Some((gateways, tunnel)) = wired(|_| ()) else { return };
    let ((mut near, mut far), megabyte) = (tunnel.connect(), samples::bytes(1 << 20));
    let (mut received, mut piece) = (Vec::new(), [0; 4096]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            near.write_all(&megabyte).and_then(|()| near.shutdown(Shutdown::Write)).unwrap()
        });
        while let count @ 1.. = far.read(&mut piece).unwrap() {
            received.extend(&piece[..count]);
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    assert!(received == megabyte && !gateways[0].status().peers[0].slow);

    // The kernel's buffers hold more than a megabyte, so it takes more to reach the limit.
    let ((mut near, mut far), before, mut written) = (tunnel.connect(), peak_kib(&gateways), 0);
    near.set_write_timeout(Some(Duration::from_secs(5))).unwrap();
    while written < OFFERED_MIB << 20 {
        match near.write(&megabyte[written % (1 << 20)..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            count => written += count.unwrap(),
        }
    }
    let growth_kib = peak_kib(&gateways) - before;
    assert!(written < (OFFERED_MIB / 2) << 20 && growth_kib < 16 * 1024, "{written}, {growth_kib}");
    tunnel.exchange(10_000);
    near.shutdown(Shutdown::Write).unwrap();
    received.clear();
    assert_eq!(far.read_to_end(&mut received).unwrap(), written);
    assert!(received.chunks(1 << 20).all(|part| megabyte.starts_with(part)));
}

#[test]
fn a_lost_link_resets_its_streams_and_the_next_one_works() {
    let Some((mut gateways, tunnel)) = wired(|_| ()) else { return };
    let (near, far) = tunnel.connect();
    gateways[1].start();
    [near, far].iter().for_each(assert_reset);
    let (near, far) = tunnel.connect();
    kill_process(Pid::from_raw(gateways[0].stack_id() as i32).unwrap(), Signal::KILL).unwrap();
    [near, far].iter().for_each(assert_reset);
    tunnel.exchange(10_000);
    assert_eq!(gateways[0].metric("stack_restarts_total"), 1.0);

    let (stack, mut process) = (gateways[0].stack_id(), gateways[0].process.take().unwrap());
    process.signal(Signal::TERM);
    assert!(process.wait().success() && !std::fs::exists(format!("/proc/{stack}")).unwrap());
    patiently("the peer has been told", || problem(&gateways[1]) == "it closed the link");
}

#[test]
fn a_gateway_that_is_not_listed_gets_no_stream_and_no_signal() {
    let Some(([near, far], tunnel)) = wired(|[_, far]| {
        far.config["peers"][0]["address"] = json!("ab".repeat(16));
    }) else {
        return;
    };
    for gateway in [&near, &far] {
        gateway.run(["signal", "hello"]).ok();
    }
    let _waiting = tunnel.dial();
    patiently("it is refused", || problem(&near).contains("is this gateway among its `peers`?"));
    assert!(far.metric("strangers_refused_total") > 0.0);
    assert!(far.process.as_ref().unwrap().log().contains(&near.address));
    tunnel.server.set_nonblocking(true).unwrap();
    assert!(tunnel.server.accept().is_err() && far.notes().is_empty() && near.notes().is_empty());
}

#[test]
fn a_stream_that_leads_nowhere_is_reset_and_status_says_why() {
    let Some((mut gateways, Tunnel { port, server })) = wired(|_| ()) else { return };
    drop(server);
    let dial = || std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
    assert_reset(&dial());
    assert_eq!(problem(&gateways[0]), "it cannot connect to where its tunnel leads");
    gateways[1].config["tunnels"][0]["service"] = json!("another");
    gateways[1].start();
    patiently("the old link is gone", || !gateways[0].status().peers[0].linked);
    assert_reset(&dial());
    assert_eq!(problem(&gateways[0]), "it has no such tunnel with this gateway");
}

#[test]
fn only_the_same_passphrase_passes_an_access_code_and_it_is_never_shown() {
    const PASSPHRASE: &str = "it's \"open\", #sesame = ü";
    let Some((mut gateways, tunnel)) = wired(|gateways| {
        for (gateway, text) in gateways.iter_mut().zip(["it's", PASSPHRASE]) {
            std::fs::write(gateway.path("passphrase"), text).unwrap();
            gateway.config["backbone"]["ifac"] =
                json!({"networkName": "valley", "passphraseFile": "passphrase"});
        }
    }) else {
        return;
    };
    gateways[0].run(["signal", "hello"]).ok();
    patiently("TCP connects", || gateways[0].status().backbone[0].connected);
    std::thread::sleep(Duration::from_secs(8));
    assert_eq!(problem(&gateways[0]), "no path to it is known");
    assert!(gateways.iter().all(|it| it.status().peers[0].heard_seconds_ago.is_none()));

    std::fs::write(gateways[0].path("passphrase"), format!("\u{feff}{PASSPHRASE}\r\n")).unwrap();
    gateways[0].start();
    tunnel.exchange(10_000);
    for gateway in &gateways {
        assert!(!gateway.process.as_ref().unwrap().log().contains("sesame"));
        assert!(!gateway.path("data/reticulum/config").exists());
    }
}

#[test]
fn of_a_list_it_takes_one_node_that_answers_and_another_when_that_goes() {
    let (Some(mut hubs), Some(mut near)) = (Gateway::pair(), Gateway::new()) else { return };
    let ports = hubs.each_mut().map(|hub| near.wire_to(hub));
    let listed =
        [lofleet_tests::free_port(), ports[0], ports[1]].map(|it| format!("127.0.0.1:{it}"));
    near.config["backbone"] = json!({"peers": listed, "nearest": 1});
    hubs.iter_mut().for_each(Gateway::start);
    near.start();
    let chosen = || match &near.status().backbone[..] {
        [only] if only.connected => ports.iter().position(|port| *port == only.address.port),
        _ => None,
    };
    patiently("it has chosen", || chosen().is_some());
    let first = chosen().unwrap();
    hubs[first].process = None;
    patiently("it has chosen again", || chosen() == Some(1 - first));
}
