//! The chart and the plain manifests agree, and the manifests work alone.

use std::fs;

use serde_json::json;

use lofleet_tests::cluster::{
    Cluster, OPERATOR_NAMESPACE, community, installed, offline, try_offline,
};

#[test]
fn the_chart_passes_lint_with_every_value_set() {
    if !installed() {
        return;
    }
    offline("helm lint --strict charts/lofleet");
    let rendered = offline(
        "helm template lofleet charts/lofleet --set crds.install=false,image.tag=7 \
         --set image.pullSecrets={a,b},nodeSelector.disk=ssd,tolerations[0].operator=Exists \
         --set monitoring.serviceMonitor=true,monitoring.prometheusRule=true,watchNamespaces={town} \
         --set monitoring.labels.release=watcher,monitoring.runbookUrl=https://example.org/r --skip-tests \
         --set gatewayImage.tag=8,devicePlugin.enabled=true,devicePlugin.seLinuxOptions.type=spc_t \
         --set devicePlugin.ports[0].usb=10c4:ea60,devicePlugin.ports[0].serial=0001 \
         --set devicePlugin.ports[1].path=/run/radios/*,devicePlugin.nodeSelector.roof=yes",
    );
    assert_eq!(rendered.matches("\"lofleet:7\"").count(), 3, "{rendered}");
    for wanted in [
        "value: \"a,b\"",
        "- name: \"b\"",
        "disk: ssd",
        "- operator: Exists",
        "lofleet-gateway:8",
        "serial=0001,usb=10c4:ea60;path=/run/radios/*",
        "/host/run/radios",
        "type: spc_t",
        "roof: \"yes\"",
        "kind: ServiceMonitor",
        r#"["town","default"]"#,
        r#""release": "watcher""#,
        "runbook_url: https://example.org/r#lofleetbrokerdown",
    ] {
        assert!(rendered.contains(wanted), "no {wanted} in {rendered}");
    }
    assert!(!rendered.contains("CustomResourceDefinition"));
    let misspelt = "helm template lofleet charts/lofleet --set image.tags=7";
    assert!(try_offline(misspelt).unwrap_err().contains("tags"));
    let unbounded = "helm template lofleet charts/lofleet --set devicePlugin.ports[0].resource=a/b";
    assert!(try_offline(unbounded).unwrap_err().contains("usbPath"));
}

/// With `LOFLEET_REGENERATE=1` this rewrites the manifests instead.
#[test]
fn the_plain_manifest_is_the_rendered_chart() {
    if !installed() {
        return;
    }
    let plugin = "--set devicePlugin.enabled=true,devicePlugin.namespace=kube-system --show-only \
        templates/device-plugin.yaml";
    for (file, flags) in [
        ("operator.yaml", "--set crds.install=false --skip-tests"),
        ("device-plugin/daemonset.yaml", plugin),
    ] {
        let rendered = offline(&format!(
            "helm template lofleet charts/lofleet -n {OPERATOR_NAMESPACE} {flags}"
        ));
        // Versions of Helm differ in the blank lines that they leave.
        let lines =
            rendered.lines().filter(|line| !line.is_empty() && !line.starts_with("# Source:"));
        let body: String = lines.flat_map(|line| [line, "\n"]).collect();
        let wanted = format!("# Generated from charts/lofleet; do not edit.\n{body}");
        lofleet_tests::assert_generated(&format!("manifests/{file}"), &wanted);
    }
}

#[test]
fn one_kustomize_setting_changes_the_image_of_operator_and_brokers() {
    if !installed() {
        return;
    }
    let copy = tempfile::tempdir().unwrap();
    let folder = copy.path().display();
    offline(&format!("cp -r manifests/. {folder}"));
    let path = copy.path().join("kustomization.yaml");
    let own_image = "- name: lofleet\n    newName: ours\n    newTag: next\n";
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("- name: lofleet\n", own_image))
        .unwrap();
    let rendered = offline(&format!("kubectl kustomize {folder}"));
    assert_eq!(rendered.matches("ours:next").count(), 2, "{rendered}");
}

#[test]
fn the_plain_manifests_install_a_working_operator() {
    let Some(cluster) = Cluster::start() else { return };
    let binary = lofleet_tests::binary();
    let early = [binary.to_str().unwrap(), "operator", "--broker-image", "lofleet"];
    let refusal = cluster.try_words(&early, "").unwrap_err();
    assert!(refusal.contains("communities.lofleet.io is not installed"), "{refusal}");

    cluster.run("kubectl apply --server-side -k manifests");
    cluster.run("kubectl wait crd --all --for condition=Established");
    // Fails on any difference between the stored definition and the committed one.
    cluster.run("kubectl diff --server-side -f crds");
    cluster.run("kubectl apply --dry-run=server -k manifests/device-plugin");
    cluster.run("kubectl kustomize manifests/examples/fleet");
    cluster.apply(&community("makers", json!({})));
    cluster.wait_for("makers", "Serving");
}
