//! Two Communities in two namespaces, joined by Overlay resources alone.

use lofleet_tests::cluster::{Cluster, community, eventually};
use serde_json::json;

use super::{assert_names, overlay, patch, status, within};
use crate::cluster::member::Member;

/// Community `makers` runs in `town`, and has `ada`'s repository `notes`.
pub(super) fn two_namespaces_federate(cluster: &Cluster, ada: &Member) {
    cluster.make_namespace("valley");
    let di = Member::start(cluster, "di");
    cluster.apply(&within("valley", community("farmers", json!({"members": [di.listed()]}))));
    let apply = |flags: &str, namespace: &str| {
        let manifest = ada.sh(&format!("lofleet repo manifest notes {flags}"));
        cluster.try_words(&["kubectl", "apply", "-n", namespace, "-f", "-"], &manifest).unwrap();
    };
    apply("--peer valley/farmers --peer valley/nobody --quota 1Gi", "town");
    cluster.wait_for("farmers -n valley", "Serving");

    // Until `valley` has an Overlay, its Community looks like one that does not exist.
    cluster.wait_for_condition("overlay/notes", "Linked", "PeerUnlinked");
    let peers = cluster.get("overlay/notes")["status"]["peers"].take();
    assert!(peers[0]["key"].is_null() && peers[0]["problem"] == peers[1]["problem"], "{peers}");
    let (report, is_healthy) = status(cluster, "");
    assert!(!is_healthy && report.contains("its admin must apply one"), "{report}");

    patch(
        cluster,
        "overlay/notes",
        json!({"peers": [{"community": "farmers", "namespace": "valley"}]}),
    );
    apply("", "valley");
    cluster.wait_for_condition("overlay/notes", "Linked", "Linked");
    eventually("the Service", || di.try_sh("lofleet login farmers.valley"));
    let link = ada.sh(&format!("lofleet repo invite notes {}", di.key));
    di.sh(&format!("lofleet repo join '{link}' --name notes"));
    for (from, to, file) in [(ada, &di, "there"), (&di, ada, "back")] {
        let digest = eventually("the invitation", || from.try_put_random("notes", file));
        assert_eq!(eventually(file, || to.try_get("notes", file)), digest);
    }
    let key = cluster.get("community/makers")["status"]["brokerKey"].take();
    eventually("the other side's status", || {
        let status = cluster.get("overlay/notes -n valley")["status"].take();
        let is_even = status["peers"] == json!([{"key": key, "linked": true, "backlog": 0}]);
        if is_even && status["wantedObjects"] == 0 { Ok(()) } else { Err(status.to_string()) }
    });
    let (report, is_healthy) = status(cluster, "-A");
    assert!(
        is_healthy && report.contains("3/3 brokers") && report.contains("1/1 peers linked"),
        "{report}"
    );

    the_list_follows_the_resources(cluster);
}

fn the_list_follows_the_resources(cluster: &Cluster) {
    let admin = |command: &str| {
        cluster.run(&format!("kubectl exec service/makers -- lofleet admin {command} --json"))
    };
    assert_names(&admin("usage"), r#""quota":1073741824"#);
    cluster.apply(&overlay("twin", json!({"secretFrom": {"name": "notes-overlay"}})));
    assert_names(
        &cluster.wait_for_condition("overlay/twin", "Ready", "Duplicate"),
        "Overlay notes",
    );
    cluster.run("kubectl delete overlay twin");

    let kept = cluster.get("overlay/notes")["spec"].take();
    cluster.run("kubectl delete overlay notes");
    eventually("the hosting to end", || {
        Some(admin("overlay list")).filter(|it| it.trim() == "[]").ok_or("it is listed".into())
    });
    // The other side dials by key and address this time.
    let status = cluster.get("community/makers")["status"].take();
    let peer = json!({"key": status["brokerKey"], "address": status["peerAddress"]});
    patch(cluster, "overlay/notes -n valley", json!({"peers": [peer]}));
    cluster.apply(&overlay("notes", json!({"secretFrom": kept["secretFrom"]})));
    cluster.wait_for_condition("overlay/notes -n valley", "Linked", "Linked");
}
