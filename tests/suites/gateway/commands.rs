//! What `lofleet gateway` says to a configuration that cannot work.

use std::net::TcpListener;

use lofleet_tests::gateway::{Air, Gateway};
use lofleet_tests::{Outcome, User};
use serde_json::json;

fn check(text: &str) -> Outcome {
    let user = User::new();
    std::fs::write(user.path("gateway.yaml"), text).unwrap();
    user.run(["gateway", "check", "--config", "gateway.yaml"])
}

#[test]
fn check_needs_no_device_and_names_what_the_region_allows() {
    let radio =
        "radio: {region: EU868, frequencyHz: 869525000, spreadingFactor: 8, txPowerDbm: 14}";
    assert!(check(radio).ok().contains("360 s in any hour, at 3125 bit/s"));
    assert!(check("").ok().contains("has no radio"));
    check(&radio.replace("869525000", "915000000"))
        .fails_with("869400000 to 869650000 Hz at up to 27 dBm");
    check(&radio.replace("Dbm: 14", "Dbm: 28")).fails_with("at 28 dBm");
    let japan =
        check(&radio.replace("EU868", "JP").replace("869525000", "921000000").replace("14", "13"));
    assert!(japan.ok().contains("Not enforced: antenna gain; listen before talk"));
    let band = "{lowHz: 869000000, highHz: 870000000, maxPowerDbm: 14, dutyCyclePercent: 2.5}";
    let custom = check(&radio.replace("EU868", &format!("Custom, custom: {band}")));
    assert!(custom.ok().contains("90 s in any hour"));
    let spec = radio.replace("14}", "14, resource: example.org/serial}");
    let resource =
        format!("---\nkind: Gateway\nmetadata: {{name: a}}\nspec:\n  volume: {{}}\n  {spec}");
    assert!(check(&resource).ok().contains("360 s in any hour"));
    check(include_str!("../../../manifests/examples/gateway.yaml")).ok();
    check(&resource.replace("EU868", "US915")).fails_with("902000000 to 928000000 Hz");
    check(&resource.replace("Gateway", "Community")).fails_with("expected one Gateway");
}

#[test]
fn a_gateway_that_cannot_start_says_why() {
    let Some([mut running, mut other]) = Gateway::pair() else { return };
    running.start();
    running.run([""; 0]).fails_with("another gateway is using");
    other.run(["--python", "/nonexistent"]).fails_with("cannot run /nonexistent");
    // Without `site`, this Python has no packages.
    let (python, bare) = (lofleet_tests::gateway::python().unwrap(), other.path("bare"));
    std::fs::write(&bare, format!("#!/bin/sh\nexec '{}' -S \"$@\"\n", python.display())).unwrap();
    Outcome::of(std::process::Command::new("chmod").arg("+x").arg(&bare)).ok();
    other.run(["--python".as_ref(), bare.as_os_str()]).fails_with("pip install rns");

    let (air, taken) = (Air::start(1, &[]), TcpListener::bind("127.0.0.1:0").unwrap());
    other.plug(&air, 0);
    let sound = other.config.clone();
    for (field, value, cause) in [
        ("/backbone", json!({"listen": taken.local_addr().unwrap()}), "from backbone.listen"),
        (
            "/backbone",
            json!({"peers": ["localhost:1"], "ifac": {"passphraseFile": "absent"}}),
            "absent",
        ),
        ("/radio/port", json!(null), "needs a `port`"),
        ("/dataDir", json!(null), "needs a dataDir"),
        ("/peers/0/address", json!(other.address), "own address"),
    ] {
        other.config = sound.clone();
        other.config["backbone"] = json!({});
        *other.config.pointer_mut(field).unwrap() = value;
        other.run([""; 0]).fails_with(cause);
    }
    other.config = sound;
    std::fs::write(other.path("data/identity"), "damaged").unwrap();
    other.run([""; 0]).fails_with("128 hex digits");
    assert_eq!(std::fs::read(other.path("data/identity")).unwrap(), b"damaged");
}
