//! What an admin gets wrong is refused, or shows as a condition that names the cause and heals.

use std::thread;
use std::time::Duration;

use lofleet_api::Secret;
use serde_json::{Value, json};

use super::kubernetes::{Cluster, community, eventually};

/// Longer than two of the operator's retries.
const QUIET_SPELL: Duration = Duration::from_secs(25);

#[test]
#[ignore = "long"]
fn each_failure_names_its_cause_and_heals() {
    let Some(cluster) = Cluster::start() else { return };
    cluster.helm_install();
    cluster.apply(&community("makers", json!({})));
    cluster.wait_for("makers", "Serving");

    bad_specs_are_refused(&cluster);
    what_the_schema_cannot_see_is_reported(&cluster);
    a_strangers_objects_are_left_alone(&cluster);
    a_volume_that_cannot_be_had_is_reported(&cluster);
    missing_credentials_are_reported(&cluster);
    a_lost_secret_is_never_made_anew(&cluster);
    a_missing_image_is_reported(&cluster);
    an_undecodable_resource_holds_up_no_other(&cluster);
    settled_resources_do_not_change(&cluster);
}

#[track_caller]
fn assert_names(message: &str, cause: &str) {
    assert!(message.contains(cause), "{message:?} does not name {cause:?}");
}

fn some_key() -> String {
    Secret::generate().broker_key().to_string()
}

fn bad_specs_are_refused(cluster: &Cluster) {
    let member = json!({"name": "ada", "key": some_key()});
    for (name, spec, cause) in [
        ("has.dot", json!({}), "at most 52 lower-case letters"),
        (&"a".repeat(53), json!({}), "at most 52 lower-case letters"),
        ("makers", json!({"members": [{"name": "ada", "key": "abc"}]}), "spec.members[0].key"),
        ("makers", json!({"members": [member, member]}), "Duplicate value"),
        ("makers", json!({"publicUrls": ["ftp://example.org"]}), "spec.publicUrls[0]"),
        ("makers", json!({"storage": {"volume": {"size": "10"}}}), "spec.storage.volume.size"),
        ("makers", json!({"storage": {"s3": {"bucket": "new"}}}), "bucket cannot be added"),
        ("makers", json!({"storage": {"volume": {"storageClassName": "x"}}}), "cannot be changed"),
    ] {
        assert_names(&cluster.try_apply(&community(name, spec)).unwrap_err(), cause);
    }
    let longest = "a".repeat(52);
    cluster.apply(&community(&longest, json!({})));
    cluster.wait_for(&longest, "Serving");
    cluster.run(&format!("kubectl delete community {longest}"));
}

fn what_the_schema_cannot_see_is_reported(cluster: &Cluster) {
    let key = some_key();
    let twice = json!([{"name": "ada", "key": key}, {"name": "bo", "key": key}]);
    for (spec, reason, cause) in [
        (json!({"members": twice}), "InvalidSpec", "ada and bo have the same key"),
        (json!({"publicUrls": ["wss://example.org:port"]}), "InvalidSpec", "publicUrls[0]"),
        (json!({"storage": {"volume": {"size": "20Gi"}}}), "KubernetesError", "resize"),
    ] {
        cluster.apply(&community("makers", spec));
        assert_names(&cluster.wait_for("makers", reason), cause);
        cluster.apply(&community("makers", json!({})));
        cluster.wait_for("makers", "Serving");
    }
}

fn a_strangers_objects_are_left_alone(cluster: &Cluster) {
    cluster.run("kubectl create secret generic taken-broker --from-literal secret=theirs");
    cluster.run("kubectl create service clusterip taken --tcp 80");
    let strangers =
        [("Secret taken-broker", "secret/taken-broker"), ("Service taken", "svc/taken")];
    let before = strangers.map(|(_, object)| cluster.get(object));
    for ((name, object), before) in strangers.into_iter().zip(before) {
        // A new generation, so that the condition is not the one about the last object.
        let urls = [format!("wss://example.org/{object}")];
        cluster.apply(&community("taken", json!({"publicUrls": urls})));
        assert_names(&cluster.wait_for("taken", "NameTaken"), name);
        assert_eq!(cluster.get(object), before);
        cluster.run(&format!("kubectl delete {object}"));
    }
    cluster.wait_for("taken", "Serving");
    cluster.run("kubectl delete community taken");
}

fn a_volume_that_cannot_be_had_is_reported(cluster: &Cluster) {
    cluster.apply(&community("huge", json!({"storage": {"volume": {"size": "900Ti"}}})));
    assert_names(&cluster.wait_for("huge", "Unschedulable"), "huge-data");
}

fn missing_credentials_are_reported(cluster: &Cluster) {
    let endpoint = "http://127.0.0.1:9";
    let s3 = json!({"bucket": "farm", "endpoint": endpoint, "credentialsFrom": {"name": "keys"}});
    cluster.apply(&community("farm", json!({"storage": {"s3": s3}})));
    assert_names(&cluster.wait_for("farm", "BrokerFailed"), r#"secret "keys" not found"#);
}

fn a_lost_secret_is_never_made_anew(cluster: &Cluster) {
    let saved = cluster.get("secret/makers-broker");
    let restore = |entry: Value| {
        let metadata = json!({"name": "makers-broker", "labels": saved["metadata"]["labels"]});
        let mut secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata});
        secret.as_object_mut().unwrap().extend(entry.as_object().unwrap().clone());
        cluster.run("kubectl delete secret makers-broker --ignore-not-found");
        cluster.apply(&secret);
    };
    cluster.run("kubectl delete secret makers-broker");
    // Secrets are not watched; any change to the Community brings the next look forward.
    cluster.run("kubectl annotate community makers looked=again");
    assert_names(&cluster.wait_for("makers", "SecretLost"), "makers-broker");
    assert_names(&cluster.try_run("kubectl get secret makers-broker").unwrap_err(), "NotFound");

    restore(json!({"stringData": {"secret": "hunter2"}}));
    assert!(!cluster.wait_for("makers", "SecretInvalid").contains("hunter2"));

    restore(json!({"stringData": {"secret": Secret::generate().to_hex()}}));
    let message = cluster.wait_for("makers", "BrokerFailed");
    assert_names(&message, "the broker stopped: ");
    assert_names(&message, "secret");

    restore(json!({"data": saved["data"]}));
    cluster.wait_for("makers", "Serving");
}

/// Only the brokers' image is changed, since an operator with no image could report nothing.
fn a_missing_image_is_reported(cluster: &Cluster) {
    let set = "kubectl set env -n lofleet-system deployment/lofleet-operator";
    cluster
        .run(&format!("{set} LOFLEET_BROKER_IMAGE=lofleet:none LOFLEET_IMAGE_PULL_POLICY=Never"));
    assert_names(&cluster.wait_for("makers", "ImageUnavailable"), "lofleet:none");
    cluster.run("kubectl rollout undo -n lofleet-system deployment/lofleet-operator");
    cluster.wait_for("makers", "Serving");
}

/// A looser schema stands for a definition of another version than the operator's.
fn an_undecodable_resource_holds_up_no_other(cluster: &Cluster) {
    let patch = json!([{
        "op": "replace",
        "path": "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/members",
        "value": {"x-kubernetes-preserve-unknown-fields": true},
    }]);
    cluster.run(&format!("kubectl patch crd communities.lofleet.io --type json -p {patch}"));
    let odd = community("odd", json!({"members": "everyone"}));
    eventually("the new schema", || cluster.try_apply(&odd));
    assert_names(&cluster.wait_for("odd", "InvalidSpec"), "everyone");

    // A new operator meets it in its first list, and not only in the watch.
    cluster.run("kubectl delete pod -n lofleet-system -l app.kubernetes.io/component=operator");
    cluster.apply(&community("makers", json!({"members": [{"name": "ada", "key": some_key()}]})));
    cluster.wait_for("makers", "Serving");
}

/// By now there are Communities that are ready, unschedulable, failing and undecodable.
fn settled_resources_do_not_change(cluster: &Cluster) {
    cluster.wait_for("huge", "Unschedulable");
    cluster.wait_for("farm", "BrokerFailed");
    let versions = || {
        let columns = "custom-columns=:kind,:metadata.name,:metadata.resourceVersion";
        cluster.run(&format!("kubectl get communities,statefulsets,services,secrets -o {columns}"))
    };
    let before = versions();
    thread::sleep(QUIET_SPELL);
    assert_eq!(versions(), before);
}
