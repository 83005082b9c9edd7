//! Suite `operator`: what an admin does to Communities, Overlays and Gateways, on a real kubelet with
//! real PostgreSQL, MinIO and Prometheus. Each test starts its own cluster, as in suite `cluster`.

mod archive;
mod convergence;
mod distribution;
mod failures;
mod federation;
mod fleet;
mod gateways;
mod monitoring;
mod radicle;
mod recovery;
mod services;

use lofleet_tests::cluster::Cluster;
use serde_json::{Value, json};

#[track_caller]
fn assert_names(message: &str, cause: &str) {
    assert!(message.contains(cause), "{message:?} does not name {cause:?}");
}

fn some_key() -> String {
    lofleet_api::Secret::generate().broker_key().to_string()
}

fn secret(name: &str, entries: Value) -> Value {
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": entries})
}

fn overlay(name: &str, spec: Value) -> Value {
    json!({
        "apiVersion": "lofleet.io/v1alpha1",
        "kind": "Overlay",
        "metadata": {"name": name},
        "spec": spec,
    })
}

fn within(namespace: &str, mut object: Value) -> Value {
    object["metadata"]["namespace"] = namespace.into();
    object
}

/// `base`, with the top-level fields of `more` in place of its own.
fn with(base: &Value, more: &Value) -> Value {
    [base, more].into_iter().flat_map(|it| it.as_object().unwrap().clone()).collect()
}

#[track_caller]
fn patch(cluster: &Cluster, what: &str, spec: Value) {
    cluster.run(&format!("kubectl patch {what} --type merge -p {}", json!({"spec": spec})));
}

/// What `lofleet cluster status` prints, with these flags, and whether it succeeds.
fn status(cluster: &Cluster, flags: &str) -> (String, bool) {
    let script =
        format!("{} cluster status {flags} 2>&1; echo $?", lofleet_tests::binary().display());
    let output = cluster.try_words(&["sh", "-c", &script], "").unwrap();
    (output.clone(), output.ends_with("\n0\n"))
}
