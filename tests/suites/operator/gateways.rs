//! Gateways, from a refused spec to two Communities that sync by radio. The radios are emulated, and
//! reach the pods through the device plugin.

mod admission;
mod radios;

use lofleet_tests::cluster::{Cluster, community, eventually};
use serde_json::{Value, json};

use self::radios::Radios;
use super::{assert_names, monitoring, patch, secret, status, with, within};
use crate::cluster::member::Member;
use crate::cluster::prometheus::Prometheus;

const ROOF: &str = "gateway/roof";
const BARN: &str = "gateway/barn -n valley";

fn gateway(name: &str, spec: Value) -> Value {
    with(&community(name, spec), &json!({"kind": "Gateway"}))
}

#[track_caller]
fn wait_for(cluster: &Cluster, what: &str, reason: &str) -> String {
    cluster.wait_for_condition(what, "Ready", reason)
}

#[track_caller]
fn wait_for_status(cluster: &Cluster, what: &str, is_wanted: impl Fn(&Value) -> bool) {
    eventually(&format!("the status of {what}"), || {
        let status = cluster.get(what)["status"].take();
        if is_wanted(&status) { Ok(()) } else { Err(status.to_string()) }
    });
}

#[test]
fn gateways_get_radios_carry_an_overlay_and_heal() {
    let Some(cluster) = Cluster::start() else { return };
    if !cluster.load_gateway_image(&[]) {
        return;
    }
    cluster.make_namespace("valley");
    cluster.helm_install();
    admission::the_api_server_refuses_the_channels_that_a_gateway_would(&cluster);
    admission::other_mistakes_are_refused_with_their_cure(&cluster);
    let [ada, di] = ["ada", "di"].map(|name| Member::start(&cluster, name));
    cluster.apply(&community("makers", json!({"members": [ada.listed()]})));
    cluster.apply(&within("valley", community("farmers", json!({"members": [di.listed()]}))));

    let backbone = a_gateway_with_no_radio_needs_no_plugin(&cluster);
    let radios = Radios::start(&cluster);
    each_gateway_waits_for_a_radio_of_its_own(&cluster, &radios, backbone);
    let quiet = cluster.get("gateway/hub")["metadata"]["resourceVersion"].take();
    let prometheus = Prometheus::start(&cluster);
    two_communities_sync_by_radio(&cluster, &ada, &di);
    monitoring::the_radio_dashboard_has_data(&prometheus);
    drop(prometheus);
    assert_eq!(cluster.get("gateway/hub")["metadata"]["resourceVersion"], quiet);

    an_identity_lasts_and_can_be_carried_elsewhere(&cluster);
    radios.unplugging_shows_and_replugging_heals();
    radios.a_restart_of_the_kubelet_or_the_node_heals();
    edit_crosses(&di, &ada, "after");
    a_peer_with_both_ways_is_reached_by_ip(&cluster);
}

/// Gives the `backbone` with which another gateway joins this one.
fn a_gateway_with_no_radio_needs_no_plugin(cluster: &Cluster) -> Value {
    let ifac = json!({"networkName": "town", "passphraseFrom": {"name": "access"}});
    cluster.apply(&gateway("hub", json!({"backbone": {"listener": {"port": 4965}, "ifac": ifac}})));
    assert_names(&wait_for(cluster, "gateway/hub", "SecretMissing"), "spec.backbone.ifac");
    cluster.apply(&secret("access", json!({"passphrase": "open sesame"})));
    wait_for(cluster, "gateway/hub", "Serving");
    let status = cluster.get("gateway/hub")["status"].take();
    assert!(status["radio"].is_null(), "{status}");
    let printed = cluster.run("kubectl exec hub-gateway-0 -- lofleet gateway address");
    assert_names(&printed, status["address"].as_str().unwrap());
    json!({"peers": [status["backboneAddress"]], "ifac": ifac})
}

fn each_gateway_waits_for_a_radio_of_its_own(cluster: &Cluster, radios: &Radios, backbone: Value) {
    let radio = json!({
        "region": "US915",
        "frequencyHz": 915_000_000,
        "bandwidthHz": 500_000,
        "spreadingFactor": 7,
        "txPowerDbm": 14,
        "ifac": {"passphraseFrom": {"name": "air", "key": "word"}},
    });
    for namespace in ["town", "valley"] {
        cluster.apply(&within(namespace, secret("air", json!({"word": "swordfish"}))));
    }
    cluster.apply(&gateway("roof", json!({"radio": radio, "backbone": backbone})));
    wait_for(cluster, ROOF, "WaitingForRadio");
    radios.install_plugin();
    radios.offer("a");
    wait_for(cluster, ROOF, "Serving");
    wait_for_status(cluster, ROOF, |it| it["backboneConnected"] == "1/1");

    let peer = |name: &str, what: &str| json!({"peers": [{"name": name, "address": cluster.get(what)["status"]["address"]}]});
    let spec = with(&peer("town", ROOF), &json!({"radio": radio}));
    cluster.apply(&within("valley", gateway("barn", spec)));
    assert_names(&wait_for(cluster, BARN, "WaitingForRadio"), "a free lofleet.io/rnode");
    let (report, is_healthy) = status(cluster, "-n valley");
    assert!(!is_healthy && report.contains("radio Waiting"), "{report}");
    assert_names(&report, "devicePlugin.ports");
    radios.offer("b");
    wait_for(cluster, BARN, "Serving");
    // With no radio to spare, this works only if the old pod stops first.
    patch(cluster, ROOF, peer("valley", BARN));
    wait_for(cluster, ROOF, "Serving");
}

/// Neither broker is told the other's IP address, or may dial one that it learns.
fn two_communities_sync_by_radio(cluster: &Cluster, ada: &Member, di: &Member) {
    cluster.wait_for("makers", "Serving");
    cluster.wait_for("farmers -n valley", "Serving");
    ada.found("makers", "notes");
    let manifest = ada.sh("lofleet repo manifest notes");
    let host = |namespace: &str, other: &str, gateway: &str, peer: &str| {
        cluster.try_words(&["kubectl", "apply", "-n", namespace, "-f", "-"], &manifest).unwrap();
        let key = cluster.get(&format!("community/{other}"))["status"]["brokerKey"].take();
        let peers = json!({"peers": [{"key": key, "via": {"gateway": gateway, "peer": peer}}]});
        patch(cluster, &format!("overlay/notes -n {namespace}"), peers);
    };
    host("town", "farmers -n valley", "roof", "valey");
    let problem = cluster.wait_for_condition("overlay/notes", "Linked", "PeerUnlinked");
    assert_names(&problem, "Gateway roof has no peer named valey");
    host("town", "farmers -n valley", "roof", "valley");
    host("valley", "makers", "barn", "town");
    cluster.wait_for_condition("overlay/notes", "Linked", "Linked");

    eventually("the Service", || di.try_sh("lofleet login farmers.valley"));
    let link = ada.sh(&format!("lofleet repo invite notes {}", di.key));
    di.sh(&format!("lofleet repo join '{link}' --name notes"));
    edit_crosses(ada, di, "there");
    edit_crosses(di, ada, "back");
    wait_for_status(cluster, ROOF, |it| {
        let (radio, peer) = (&it["radio"], &it["peers"][0]);
        let has_sent = radio["airtimeLeftSeconds"].as_i64() < radio["airtimeLimitSeconds"].as_i64();
        has_sent && radio["rssiDbm"].is_i64() && peer["linked"] == true && peer["slow"] == true
    });
    let table = cluster.run("kubectl get lgw roof");
    assert!(["Serving", "Online", "1/1"].iter().all(|it| table.contains(it)), "{table}");
    assert!(!cluster.run("kubectl get gateways,pods -o json").contains("swordfish"));
}

fn a_peer_with_both_ways_is_reached_by_ip(cluster: &Cluster) {
    let wait_for_link = |mesh: Value| {
        wait_for_status(cluster, "overlay/notes", |it| {
            it["linked"] == "1/1" && it["peers"][0]["mesh"] == mesh
        });
    };
    wait_for_link(true.into());
    let via = json!({"gateway": "roof", "peer": "valley"});
    let peer = json!({"community": "farmers", "namespace": "valley", "via": via});
    patch(cluster, "overlay/notes", json!({"peers": [peer]}));
    wait_for_link(Value::Null);
}

fn edit_crosses(from: &Member, to: &Member, key: &str) {
    eventually("an edit", || from.try_sh(&format!("lofleet doc set notes plan {key} crossed")));
    let read = format!("lofleet sync notes; lofleet doc get notes plan {key} | grep crossed");
    eventually(&format!("the edit `{key}` to cross"), || to.try_sh(&read));
}

fn an_identity_lasts_and_can_be_carried_elsewhere(cluster: &Cluster) {
    let address = || cluster.get("gateway/hub")["status"]["address"].take();
    let first = address();
    let exported = cluster.run("kubectl exec hub-gateway-0 -- lofleet gateway export-identity");
    let apply_anew = || {
        cluster.run("kubectl delete gateway hub");
        cluster.apply(&gateway("hub", json!({})));
    };
    apply_anew();
    wait_for_status(cluster, "gateway/hub", |it| it["address"] == first);

    cluster.run("kubectl delete secret hub-identity");
    apply_anew();
    assert_names(&wait_for(cluster, "gateway/hub", "IdentityLost"), "spec.identityFrom");
    cluster.apply(&secret("carried", json!({"identity": exported})));
    patch(cluster, "gateway/hub", json!({"identityFrom": {"name": "carried"}}));
    wait_for(cluster, "gateway/hub", "Serving");
    assert_eq!(address(), first);
    cluster.run("kubectl delete gateway hub");
    cluster.wait_until_gone("statefulsets,services,networkpolicies -l lofleet.io/gateway=hub");
}
