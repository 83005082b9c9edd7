//! Objects depend on the spec alone: not on earlier specs, nor on when the operator was killed.

use std::collections::{BTreeMap, BTreeSet};
use std::{fs, thread, time::Duration};

use lofleet_api::Secret;
use lofleet_tests::cluster::{Cluster, OPERATOR_NAMESPACE, community, eventually, list};
use lofleet_tests::{Overlay, Process, binary};
use serde_json::{Value, json};

use super::services::{Services, s3_key};
use super::{assert_names, overlay, patch, secret, some_key, with, within};

const KINDS: &str = "configmaps,cronjobs,deployments,httproutes,ingresses,jobs,networkpolicies,\
                     persistentvolumeclaims,poddisruptionbudgets,secrets,services,statefulsets";
const OURS: &str = "app.kubernetes.io/managed-by=lofleet-operator";
/// What the cluster assigns, and hashes over that.
const ASSIGNED: [&str; 20] = [
    "batch.kubernetes.io/controller-uid",
    "brokerKey",
    "clusterIP",
    "clusterIPs",
    "controller-uid",
    "creationTimestamp",
    "deployment.kubernetes.io/revision",
    "generation",
    "lastTransitionTime",
    "lofleet.io/applied",
    "lofleet.io/template",
    "nodePort",
    "record",
    "resourceVersion",
    "secret",
    "status",
    "uid",
    "volumeName",
    "volume.kubernetes.io/selected-node",
    "observedGeneration",
];
const QUIET_SPELL: Duration = Duration::from_secs(60);

type Objects = BTreeMap<String, Value>;

#[test]
fn the_end_state_depends_on_the_spec_alone_and_then_nothing_is_written() {
    let Some(cluster) = Cluster::start() else { return };
    let Some(services) = Services::start(&cluster) else { return };
    ["north", "south", "valley"].iter().for_each(|name| cluster.make_namespace(name));
    install_routes(&cluster);
    let values = "--set watchNamespaces={town,north,south},replicas=2";
    cluster.run(&format!(
        "helm install lofleet charts/lofleet -n {OPERATOR_NAMESPACE} {values} --wait"
    ));
    let account = format!("--as system:serviceaccount:{OPERATOR_NAMESPACE}:lofleet-operator");
    let may = |what| cluster.try_run(&format!("kubectl auth can-i {account} {what}")).is_ok();
    assert!(may("get secrets"));
    assert!(
        !["get secrets -n valley", "list secrets", "delete secrets", "delete pvc"]
            .into_iter()
            .any(may)
    );

    every_field_there_and_back(&cluster);
    cluster.run("kubectl delete communities --all -A --wait=false");
    let _killed = kills_change_nothing(&cluster, &services);
    nothing_is_written_even_by_a_new_leader(&cluster);
}

/// Only the name of Gateway API's kind: this cluster has nothing that would act on it.
fn install_routes(cluster: &Cluster) {
    let schema = json!({
        "openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true},
    });
    let annotations = json!({"api-approved.kubernetes.io": "unapproved"});
    cluster.apply(&json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": "httproutes.gateway.networking.k8s.io", "annotations": annotations},
        "spec": {
            "group": "gateway.networking.k8s.io",
            "scope": "Namespaced",
            "names": {"kind": "HTTPRoute", "plural": "httproutes"},
            "versions": [{"name": "v1", "served": true, "storage": true, "schema": schema}],
        },
    }));
}

fn strip(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(strip),
        Value::Object(fields) => {
            // A volume's `secret` is an object, and stays.
            fields.retain(|name, field| {
                !ASSIGNED.contains(&name.as_str()) || name == "secret" && field.is_object()
            });
            fields.values_mut().for_each(strip);
        }
        _ => {}
    }
}

fn objects(cluster: &Cluster, namespace: &str) -> Objects {
    let text = cluster.run(&format!("kubectl get {KINDS} -n {namespace} -l {OURS} -o json"));
    let mut all: Value = serde_json::from_str(&text.replace(namespace, "NAMESPACE")).unwrap();
    strip(&mut all);
    let named = |it: &Value| {
        (format!("{} {}", it["metadata"]["name"].as_str().unwrap(), it["kind"]), it.clone())
    };
    all["items"].as_array().unwrap().iter().map(named).collect()
}

#[track_caller]
fn wait_until_equal(cluster: &Cluster, namespace: &str, wanted: &Objects) {
    eventually("the same objects", || {
        let found = objects(cluster, namespace);
        let differing =
            wanted.keys().chain(found.keys()).find(|name| wanted.get(*name) != found.get(*name));
        differing.map_or(Ok(()), |name| {
            Err(format!("{name}:\n{}\n{}", json!(wanted.get(name)), json!(found.get(name))))
        })
    });
}

/// For each field of the spec: the rest of the spec, and two values.
fn cases() -> Vec<(&'static str, Value, [Value; 2])> {
    let s3 = |bucket| {
        json!({
            "bucket": bucket,
            "endpoint": "http://127.0.0.1:9",
            "region": "r",
            "credentialsFrom": {"name": "s3"},
        })
    };
    let fleet = json!({"database": {"urlFrom": {"name": "kit"}}, "storage": {"s3": s3("data")}});
    let fleet = with(&fleet, &json!({"database": {"urlFrom": {"name": "kit", "key": "secret"}}}));
    let (exposed, someone) =
        (json!({"type": "LoadBalancer", "annotations": {"a": "b"}}), json!([{"podSelector": {}}]));
    let set = |field, value| (field, json!({}), [Value::Null, value]);
    let pod = json!({
        "labels": {"a": "b"},
        "annotations": {"a": "b"},
        "env": [{"name": "LOFLEET_MEMBER_QUOTA", "value": "1GiB"}],
        "nodeSelector": {"a": "b"},
        "tolerations": [{"operator": "Exists"}],
        "affinity": {
            "podAntiAffinity": {
                "requiredDuringSchedulingIgnoredDuringExecution": [{"topologyKey": "a"}],
            },
        },
        "topologySpreadConstraints": [
            {"maxSkew": 2, "topologyKey": "a", "whenUnsatisfiable": "DoNotSchedule"},
        ],
        "priorityClassName": "high",
        "serviceAccountName": "other",
        "securityContext": {"runAsNonRoot": true},
        "volumes": [{"name": "ca", "configMap": {"name": "ca"}}],
        "volumeMounts": [{"name": "ca", "mountPath": "/ca"}],
    });
    vec![
        ("replicas", fleet.clone(), [json!(1), json!(3)]),
        (
            "database",
            fleet.clone(),
            ["secret", "other"].map(|key| json!({"urlFrom": {"name": "kit", "key": key}})),
        ),
        ("pod", fleet, [Value::Null, pod]),
        (
            "secretFrom",
            json!({}),
            ["secret", "other"].map(|key| json!({"name": "kit", "key": key})),
        ),
        ("restore", json!({}), [json!({"s3": s3("one")}), json!({"s3": s3("two"), "backup": "b"})]),
        (
            "peers",
            json!({}),
            [
                json!({"enabled": false}),
                json!({"service": exposed, "addresses": ["example.org"], "allow": ["public"]}),
            ],
        ),
        set(
            "distribution",
            json!({
                "blossomUploaders": ["ab".repeat(32)],
                "registries": [{"name": "registry.example.org"}],
                "nostrRelays": ["wss://relay.example.org"],
                "quota": "1Gi",
            }),
        ),
        set("image", json!("other")),
        set("publicUrls", json!(["wss://example.org"])),
        set("storage", json!({"s3": s3("data")})),
        set("deletionPolicy", json!("Delete")),
        set(
            "backup",
            json!({"s3": s3("backups"), "timeZone": "Asia/Seoul", "keep": 3, "suspend": true}),
        ),
        set("tls", json!({"certificateFrom": {"name": "tls"}})),
        set("service", exposed),
        set(
            "ingress",
            json!({"host": "example.org", "className": "c", "certificateFrom": {"name": "tls"}}),
        ),
        set("httpRoute", json!({"host": "example.org", "parentRefs": [{"name": "public"}]})),
        set(
            "networkPolicy",
            json!({"clientsFrom": someone, "peersFrom": someone, "metricsFrom": someone}),
        ),
        set("resources", json!({"limits": {"memory": "1Gi", "cpu": 1}})),
    ]
}

/// One namespace goes from A to B, and the other from B to A.
fn every_field_there_and_back(cluster: &Cluster) {
    let definition = cluster.get("crd/communities.lofleet.io");
    let fields = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
        ["properties"];
    // These two make no object, and are tested on running brokers.
    let covered =
        BTreeSet::from_iter(cases().iter().map(|case| case.0).chain(["members", "paused"]));
    assert_eq!(
        BTreeSet::from_iter(fields.as_object().unwrap().keys().map(String::as_str)),
        covered
    );

    let kit = json!({"secret": Secret::generate().to_hex(), "other": Secret::generate().to_hex()});
    let apply = |namespace: &str, side: usize| {
        let all = cases().into_iter().map(|(field, rest, values)| {
            let mut spec = with(&json!({"secretFrom": {"name": "kit"}}), &rest);
            spec.as_object_mut()
                .unwrap()
                .extend((!values[side].is_null()).then(|| (field.into(), values[side].clone())));
            within(namespace, community(&field.to_lowercase(), spec))
        });
        cluster.apply(&list(all));
        cluster.wait_until_observed(namespace);
    };
    let [at_a, at_b] = [("north", 0), ("south", 1)].map(|(namespace, side)| {
        cluster.forbid_pods(namespace);
        let secrets = [
            secret("kit", kit.clone()),
            s3_key("s3", "x"),
            secret("tls", json!({"tls.crt": "x", "tls.key": "x"})),
        ];
        cluster.apply(&list(secrets.map(|it| within(namespace, it))));
        apply(namespace, side);
        let statuses = cluster.run(&format!("kubectl get communities -n {namespace} -o wide"));
        assert!(
            !["Error", "Invalid", "Missing"].iter().any(|word| statuses.contains(word)),
            "{statuses}"
        );
        objects(cluster, namespace)
    });
    for (field, ..) in cases() {
        let of = |all: &Objects| {
            json!(Vec::from_iter(all.values().filter(
                |it| it["metadata"]["labels"]["lofleet.io/community"] == field.to_lowercase()
            )))
        };
        assert!(of(&at_a) != of(&at_b), "{field} changes nothing");
    }
    let spread =
        &at_b[r#"replicas "Deployment""#]["spec"]["template"]["spec"]["topologySpreadConstraints"];
    assert_eq!(spread[0]["topologyKey"], "kubernetes.io/hostname");
    apply("north", 1);
    apply("south", 0);
    wait_until_equal(cluster, "north", &at_b);
    wait_until_equal(cluster, "south", &at_a);
}

/// The chart's operator looks after `town`, and one that is killed all the time after `valley`.
fn kills_change_nothing(cluster: &Cluster, services: &Services) -> [Process; 2] {
    let config = json!({
        "current-context": "relay",
        "clusters": [{"name": "relay", "cluster": {"server": "http://127.0.0.1:8002"}}],
        "contexts": [{"name": "relay", "context": {"cluster": "relay"}}],
    });
    fs::write(cluster.state().join("relay"), config.to_string()).unwrap();
    let proxy = cluster.serve("kubectl proxy --port 8001");
    eventually("the proxy", || cluster.try_run("curl -fsS http://127.0.0.1:8001/readyz"));
    let killed = cluster.serve(&format!(
        "env KUBECONFIG=relay {} 8002 8001 {} operator --watch-namespace valley --broker-image {}",
        env!("CARGO_BIN_EXE_kill-at-each-write"),
        binary().display(),
        lofleet_tests::cluster::IMAGE,
    ));

    let (key, token) = (some_key(), Overlay::new().token.to_text());
    let spec = json!({
        "members": [{"name": "ada", "key": key}],
        "ingress": {"host": "example.org"},
        "deletionPolicy": "Delete",
    });
    for namespace in ["town", "valley"] {
        let hosted = overlay("notes", json!({"secretFrom": {"name": "token"}}));
        let all =
            [community("makers", spec.clone()), secret("token", json!({"token": token})), hosted];
        cluster.apply(&list(all.map(|it| within(namespace, it))));
    }
    let keys = ["town", "valley"].map(|namespace| {
        let name = format!("makers -n {namespace}");
        cluster.wait_for(&name, "Serving");
        cluster.run(&format!(
            "kubectl exec -n {namespace} service/makers -- lofleet admin add bo {}",
            some_key()
        ));
        let key = cluster.get(&format!("community/{name}"))["status"]["brokerKey"].take();
        patch(
            cluster,
            &format!("community/{name}"),
            with(&services.fleet(namespace, namespace), &json!({"replicas": 2})),
        );
        (namespace, key)
    });
    for (namespace, key) in keys {
        cluster.wait_for(&format!("makers -n {namespace}"), "Serving");
        cluster.wait_for_condition(&format!("overlay/notes -n {namespace}"), "Ready", "Hosted");
        let status = cluster.run(&format!(
            "kubectl exec -n {namespace} service/makers -- lofleet admin status --json"
        ));
        let status: Value = serde_json::from_str(&status).unwrap();
        assert_eq!([&status["key"], &status["members"]], [&key, &json!(2)]);
    }
    wait_until_equal(cluster, "valley", &objects(cluster, "town"));
    let log = killed.log();
    for write in [
        "POST /api/v1/namespaces/valley/secrets",
        "DELETE /apis/apps/v1/namespaces/valley/statefulsets",
        "jobs/makers-move",
    ] {
        assert_names(&log, write);
    }
    eprintln!("the operator was killed {} times", log.matches("killed after").count());
    [killed, proxy]
}

fn nothing_is_written_even_by_a_new_leader(cluster: &Cluster) {
    let leader = || {
        cluster.get(&format!("lease/lofleet-operator -n {OPERATOR_NAMESPACE}"))["spec"]["holderIdentity"].as_str().unwrap().to_owned()
    };
    // Nothing else here uses server-side apply, and one that changes nothing is counted too.
    let state = || {
        let metrics = cluster.run("kubectl get --raw /metrics");
        let applies = metrics.lines().filter(|it| {
            it.starts_with("apiserver_request_total") && it.contains(r#"verb="APPLY""#)
        });
        let applies: u64 =
            applies.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum();
        let columns = "custom-columns=:kind,:metadata.name,:metadata.resourceVersion";
        (applies, cluster.run(&format!("kubectl get communities,overlays,{KINDS} -o {columns}")))
    };
    let (before, old) = (state(), leader());
    assert!(before.0 > 0);
    cluster.run(&format!(
        "kubectl delete pod -n {OPERATOR_NAMESPACE} {}",
        old.split('_').next().unwrap()
    ));
    thread::sleep(QUIET_SPELL);
    assert!(![old, String::new()].contains(&leader()));
    assert_eq!(state(), before);
}
