//! A fleet is changed while members write, and then federated and watched.

use lofleet_tests::cluster::{Cluster, OPERATOR_NAMESPACE, community, eventually};
use serde_json::json;

use super::services::Services;
use super::{federation, monitoring, secret, with};
use crate::cluster::member::Member;
use crate::cluster::prometheus::Prometheus;

/// Each line of `log` is what one put printed, and any failure is in `failures`.
const WRITE: &str = r#"(
    set +e; n=0
    while [ ! -e stop ]; do
        n=$((n + 1)); file=$(hostname)-$n; seq $n $((n + 20000)) >$file
        lofleet put notes $file >>log 2>error || cat error >>failures
        sleep 0.2
    done
    echo $n >count
) >/dev/null 2>&1 </dev/null &"#;

#[test]
fn a_fleet_loses_nothing_while_it_changes_and_then_federates_under_prometheus() {
    let Some(cluster) = Cluster::start() else { return };
    let Some(services) = Services::start(&cluster) else { return };
    cluster.helm_install();
    let prometheus = Prometheus::start(&cluster);
    let [ada, bo, cy] = ["ada", "bo", "cy"].map(|name| Member::start(&cluster, name));
    let spec = json!({
        "replicas": 3,
        "members": [ada.listed(), bo.listed(), cy.listed()],
        "backup": {"s3": services.bucket("town", "backups")},
    });
    cluster.apply(&community("makers", with(&services.fleet("town", "makers"), &spec)));
    cluster.wait_for("makers", "Serving");
    ada.found("makers", "notes");
    ada.invite(&bo, "makers", "notes");

    for writer in [&ada, &bo] {
        writer.sh(WRITE);
    }
    scale(&cluster, 2);
    scale(&cluster, 3);
    upgrade(&cluster);
    evict_each(&cluster);
    rotate_the_database_password(&cluster, &services);
    let counts = [("ada", &ada), ("bo", &bo)].map(|(name, writer)| {
        let count: usize =
            eventually("the writer to stop", || writer.try_sh("touch stop; cat count"))
                .parse()
                .unwrap();
        assert_eq!(writer.sh("cat failures 2>/dev/null || true"), "");
        assert_eq!(writer.sh("grep -c 'on the broker' log"), count.to_string());
        assert!(count > 20, "{count}");
        (name, count)
    });
    // This member has never had the files, so they come from the fleet.
    ada.invite(&cy, "makers", "notes");
    for (name, count) in counts {
        let check = format!(
            "lofleet get notes {name}-$n -o got-{name}-$n; seq $n $((n + 20000)) | cmp - \
             got-{name}-$n"
        );
        cy.sh(&format!("for n in $(seq {count}); do {check}; done"));
    }

    federation::two_namespaces_federate(&cluster, &ada);
    monitoring::every_dashboard_query_has_data(&prometheus, &ada);
}

fn scale(cluster: &Cluster, replicas: u32) {
    cluster.run(&format!("kubectl scale community makers --replicas {replicas}"));
    cluster.wait_for("makers", "Serving");
    assert_eq!(cluster.get("community/makers --subresource scale")["status"]["replicas"], replicas);
}

fn pods(cluster: &Cluster, field: &str) -> Vec<String> {
    let found = cluster.run(&format!(
        "kubectl get pods -l app.kubernetes.io/component=broker -o jsonpath={{.items[*].{field}}}"
    ));
    found.split_whitespace().map(String::from).collect()
}

fn wait_until_replaced(cluster: &Cluster, old: &[String]) {
    cluster.wait_until_gone(&format!("pods {}", old.join(" ")));
    cluster.wait_for("makers", "Serving");
}

fn upgrade(cluster: &Cluster) {
    cluster.load_image("lofleet:next");
    let old = pods(cluster, "metadata.name");
    cluster.run(&format!(
        "helm upgrade lofleet charts/lofleet -n {OPERATOR_NAMESPACE} --set image.tag=next --wait"
    ));
    wait_until_replaced(cluster, &old);
    assert_eq!(pods(cluster, "spec.containers[0].image"), ["lofleet:next"; 3]);
}

fn evict_each(cluster: &Cluster) {
    assert_eq!(cluster.get("poddisruptionbudget/makers")["spec"]["maxUnavailable"], 1);
    let old = pods(cluster, "metadata.name");
    for pod in &old {
        let eviction =
            json!({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}})
                .to_string();
        let path = format!("/api/v1/namespaces/town/pods/{pod}/eviction");
        eventually("the budget to allow it", || {
            cluster.try_words(&["kubectl", "create", "--raw", &path, "-f", "-"], &eviction)
        });
    }
    wait_until_replaced(cluster, &old);
}

/// Nothing but the Secret is touched.
fn rotate_the_database_password(cluster: &Cluster, services: &Services) {
    services.sql("CREATE USER second PASSWORD 'other' IN ROLE lofleet");
    let (old, url) = (pods(cluster, "metadata.name"), Services::url("makers"));
    let url = format!("postgres://second:other@{}", url.split_once('@').unwrap().1);
    cluster.apply(&secret("pg", json!({"uri": url})));
    wait_until_replaced(cluster, &old);
}
