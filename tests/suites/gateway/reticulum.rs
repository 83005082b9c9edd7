//! Gateways beside unmodified Python Reticulum nodes.

use std::process::Command;
use std::time::Duration;

use lofleet_tests::Process;
use lofleet_tests::gateway::{Air, Gateway, patiently, python};
use serde_json::json;
use tempfile::TempDir;

use super::Tunnel;

fn node(folder: &TempDir, interface: &str, args: &[&str]) -> Process {
    let transport = if args == ["relay"] { "yes" } else { "no" };
    let config = format!(
        "[reticulum]\nshare_instance = no\nenable_transport = {transport}\n\
         [interfaces]\n[[only]]\nenabled = yes\n"
    );
    std::fs::write(folder.path().join("config"), format!("{config}{interface}")).unwrap();
    let mut command = Command::new(python().unwrap());
    Process::spawn(
        command.args(["-u", "-c", include_str!("node.py")]).arg(folder.path()).args(args),
    )
}

fn rnode(air: &Air) -> String {
    format!(
        "type = RNodeInterface\nport = {}\nfrequency = 869525000\nbandwidth = 125000\n\
         txpower = 14\nspreadingfactor = 7\ncodingrate = 5\n",
        air.port(1).display()
    )
}

fn tcp(port: u16) -> String {
    format!("type = TCPClientInterface\ntarget_host = 127.0.0.1\ntarget_port = {port}\n")
}

#[test]
fn a_python_node_on_its_own_rnode_reaches_one_on_the_backbone_whose_noise_stays_off_the_air() {
    let (air, Some(mut gateway)) = (Air::start(2, &[]), Gateway::new()) else { return };
    let (port, folders) = (lofleet_tests::free_port(), [(); 2].map(|()| TempDir::new().unwrap()));
    gateway.plug(&air, 0);
    gateway.config["backbone"] = json!({"listen": format!("127.0.0.1:{port}")});
    gateway.start();
    let echo = node(&folders[0], &tcp(port), &["echo"]);
    patiently("the backbone has been busy", || echo.log().contains("noise 30\n"));
    air.wait_for_quiet(Duration::from_secs(2));
    // Its own announces are all that the gateway has sent.
    assert!(gateway.metric("radio_packets_sent_total{class=\"tunnel\"") > 0.0);
    assert_eq!(gateway.metric("radio_packets_sent_total{class=\"stack\""), 0.0);
    assert_eq!(gateway.metric("radio_packets_dropped_total{class=\"stack\""), 0.0);
    assert!(air.packets().len() <= 4, "{:?}", air.packets());

    let log = echo.log();
    let address = log.lines().find_map(|line| line.strip_prefix("address ")).unwrap();
    let mut caller = node(&folders[1], &rnode(&air), &["call", address]);
    patiently("the caller is done", || caller.exit_status().is_some());
    assert!(caller.log().contains("echoed 431 bytes over 2 hops"), "{}", caller.log());
    // What it relayed has counted.
    assert!(gateway.metric("radio_airtime_seconds_total{class=\"stack\"") > 1.0);
}

#[test]
fn a_peer_whose_announce_the_relay_missed_is_found() {
    let (air, folder) = (Air::start(3, &["--chain"]), TempDir::new().unwrap());
    let Some([mut near, mut far]) = Gateway::pair() else { return };
    near.plug(&air, 0);
    far.plug(&air, 2);
    let tunnel = Tunnel::new(&mut near, &mut far);
    far.start();
    patiently("it has announced itself to nobody", || !air.packets().is_empty());
    air.wait_for_quiet(Duration::from_secs(6));
    let relay = node(&folder, &rnode(&air), &["relay"]);
    patiently("the relay runs", || relay.log().contains("relaying"));
    near.start();
    // A signal would show in the near one's announce, and the far one would dial.
    let mut caller = tunnel.dial();
    patiently("they are linked", || {
        if caller.take_error().unwrap().is_some() {
            caller = tunnel.dial();
        }
        near.status().peers[0].linked
    });
    assert_eq!(near.status().peers[0].hops, Some(2));
}

#[test]
fn an_identity_that_overtakes_the_end_of_its_handshake_is_still_judged() {
    let Some(mut gateway) = Gateway::new() else { return };
    let (port, folder) = (lofleet_tests::free_port(), TempDir::new().unwrap());
    gateway.config["backbone"] = json!({"listen": format!("127.0.0.1:{port}")});
    gateway.start();
    let mut stranger = node(&folder, &tcp(port), &["overtake", &gateway.address]);
    assert!(stranger.wait().success());
    assert_eq!(gateway.metric("strangers_refused_total"), 1.0);
}
