//! Two gateways whose backbone is Yggdrasil, in networks A-B-C where A has no route to C.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use lofleet_tests::gateway::{Gateway, patiently};
use lofleet_tests::{Namespace, Outcome, Process, program};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

/// A node that peers with `hub`, or is it, and its IPv6 address.
fn node(
    yggdrasil: &Path,
    network: &Namespace,
    hub: &Namespace,
) -> (Process, String, NamedTempFile) {
    let generated = Outcome::of(Command::new(yggdrasil).args(["-genconf", "-json"])).ok();
    let mut config: Value = serde_json::from_str(&generated).unwrap();
    (config["AdminListen"], config["MulticastInterfaces"]) = (json!("none"), json!([]));
    config[if network.ip == hub.ip { "Listen" } else { "Peers" }] =
        json!([format!("tcp://{}:9001", hub.ip)]);
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(config.to_string().as_bytes()).unwrap();
    let command = || network.enter(Command::new(yggdrasil).arg("-useconffile").arg(file.path()));
    let (address, process) =
        (Outcome::of(command().arg("-address")).ok(), Process::spawn(&mut command()));
    patiently("Yggdrasil is up", || process.log().contains("Your IPv6 subnet"));
    (process, address, file)
}

#[test]
fn two_gateways_meet_over_yggdrasil() {
    let (Some(yggdrasil), Some(mut gateways)) = (program("yggdrasil"), Gateway::pair()) else {
        return;
    };
    let [Some(a), Some(hub), Some(c)] = [1, 2, 3].map(|number| Namespace::new([10, 78, 0, number]))
    else {
        return;
    };
    hub.connect(&a);
    hub.connect(&c);
    assert!(!a.has_route_to(&c) && !c.has_route_to(&a));
    let nodes = [&hub, &a, &c].map(|network| node(&yggdrasil, network, &hub));
    let listen = format!("[{}]:4242", nodes[2].1);
    gateways[0].config["backbone"] = json!({"peers": [listen]});
    gateways[1].config["backbone"] = json!({"listen": listen});
    gateways[0].add_tunnel(json!({"service": "status", "listen": "127.0.0.1:8080"}));
    gateways[1]
        .add_tunnel(json!({"service": "status", "forward": gateways[1].config["adminListen"]}));
    for (gateway, network) in gateways.iter_mut().zip([&a, &c]).rev() {
        gateway.namespace = Some(network.clone());
        gateway.start();
        gateway.run(["signal", &gateway.address]).ok();
    }
    for side in [0, 1] {
        patiently("a signal crosses", || gateways[side].notes() == [&*gateways[1 - side].address]);
    }
    let mut curl = Command::new(program("curl").unwrap());
    let page = Outcome::of(&mut a.enter(curl.args(["-fsS", "http://127.0.0.1:8080/status"]))).ok();
    assert!(page.starts_with(&format!("{{\"address\":\"{}\"", gateways[1].address)), "{page}");
    assert!(gateways[0].run(["status"]).ok().contains(&format!("{listen} connected")));
}
