//! The life of one Community, from `helm install` to `helm uninstall`.

use serde_json::{Value, json};

use super::member::Member;
use super::prometheus::Prometheus;
use lofleet_tests::cluster::{Cluster, IMAGE, OPERATOR_NAMESPACE, community, eventually};

#[test]
fn a_community_installed_by_helm_serves_its_members() {
    let Some(cluster) = Cluster::start() else { return };
    cluster.helm_install();
    for namespace in ["town", OPERATOR_NAMESPACE] {
        let plain_pod = format!("kubectl run plain -n {namespace} --image {IMAGE}");
        let refusal = cluster.try_run(&plain_pod).unwrap_err();
        assert!(refusal.contains(r#"violates PodSecurity "restricted"#), "{refusal}");
    }
    cluster.run(&format!("helm test lofleet -n {OPERATOR_NAMESPACE}"));
    let prometheus = Prometheus::start(&cluster);
    let [founder, ada, bo] = ["founder", "ada", "bo"].map(|name| Member::start(&cluster, name));

    an_empty_spec_becomes_ready_and_invites(&cluster, &founder);
    let first_run = broker_run(&cluster);
    listed_members_share_a_file(&cluster, &ada, &bo);
    assert_eq!(broker_run(&cluster), first_run, "adding members restarted the broker");
    both_are_scraped(&prometheus);

    the_file_outlives_the_pod(&cluster, &ada, &bo);
    let second_run = broker_run(&cluster);
    assert_ne!(second_run, first_run);
    a_removed_member_is_cut_off(&cluster, &ada, &bo);
    assert_eq!(broker_run(&cluster), second_run, "removing a member restarted the broker");
    // The founder came by invitation, so no list removes them.
    founder.sh("lofleet login makers");

    the_file_outlives_the_community(&cluster, &ada, &bo);
    cluster.run(&format!("helm upgrade lofleet charts/lofleet -n {OPERATOR_NAMESPACE} --wait"));
    cluster.run(&format!("helm uninstall lofleet -n {OPERATOR_NAMESPACE} --wait"));
    assert!(cluster.get("community/makers")["metadata"]["deletionTimestamp"].is_null());
    let digest = ada.put_random("notes", "without-operator");
    assert_eq!(bo.try_get("notes", "without-operator"), Ok(digest));
}

/// Identifies one run of the broker's process.
fn broker_run(cluster: &Cluster) -> String {
    let pod = cluster.get("pod/makers-0");
    pod["status"]["containerStatuses"][0]["containerID"].as_str().unwrap().into()
}

fn set_members(cluster: &Cluster, members: &[&Member]) {
    let members: Vec<Value> = members.iter().map(|member| member.listed()).collect();
    cluster.apply(&community("makers", json!({"members": members})));
    cluster.wait_for("makers", "Serving");
}

fn an_empty_spec_becomes_ready_and_invites(cluster: &Cluster, founder: &Member) {
    cluster.run("kubectl apply -f manifests/examples/minimal.yaml");
    cluster.run("kubectl wait community/makers --for condition=Ready --timeout 3m");
    cluster.wait_for("makers", "Serving");
    let table = cluster.run("kubectl get communities --no-headers");
    let columns: Vec<_> = table.split_whitespace().take(4).collect();
    assert_eq!(columns, ["makers", "True", "Serving", "ws://makers.town.svc:3012"]);

    let status = &cluster.get("community/makers")["status"];
    let invitation = cluster.run(status["inviteCommand"].as_str().unwrap());
    founder.sh(&format!("lofleet login '{}'", invitation.trim()));
}

fn listed_members_share_a_file(cluster: &Cluster, ada: &Member, bo: &Member) {
    let refusal = ada.try_sh("lofleet login makers").unwrap_err();
    assert!(refusal.contains("not a member"), "{refusal}");
    set_members(cluster, &[ada, bo]);
    ada.sh("lofleet login ws://makers.town.svc:3012; lofleet repo create notes");
    bo.sh("lofleet login makers.town.svc.cluster.local:3012");
    let link = ada.sh(&format!("lofleet repo invite notes {}", bo.key));
    let digest = ada.put_random("notes", "first");
    bo.sh(&format!("lofleet repo join '{link}' --name notes"));
    assert_eq!(bo.try_get("notes", "first"), Ok(digest));
}

fn both_are_scraped(prometheus: &Prometheus) {
    for component in ["broker", "operator"] {
        prometheus.value(&format!(r#"up{{component="{component}"}} == 1"#));
        prometheus.value(&format!(r#"count({{__name__=~"lofleet_.+", component="{component}"}})"#));
    }
    prometheus.value(r#"lofleet_operator_resources{reason="Serving"} == 1"#);
    prometheus.value(r#"lofleet_operator_reconciles_total{reason="Serving"} > 0"#);
    assert_eq!(prometheus.value("lofleet_operator_errors_total"), 0.0);
}

/// The reader has never seen the file, so it can come only from the broker's volume.
fn the_file_outlives_the_pod(cluster: &Cluster, ada: &Member, bo: &Member) {
    let digest = ada.put_random("notes", "second");
    cluster.run("kubectl delete pod makers-0");
    assert_eq!(eventually("the new pod", || bo.try_get("notes", "second")), digest);
    cluster.wait_for("makers", "Serving");
}

fn a_removed_member_is_cut_off(cluster: &Cluster, ada: &Member, bo: &Member) {
    bo.sh("(set +e; lofleet watch notes; echo $? >watch-ended) >watch-log 2>&1 </dev/null &");
    let mut attempts = 0..;
    eventually("the watch to show a change", || {
        let name = format!("seen-{}", attempts.next().unwrap());
        ada.sh(&format!("echo hello >{name}; lofleet put notes {name}"));
        bo.try_sh("grep seen- watch-log")
    });

    set_members(cluster, &[ada]);
    ada.put_random("notes", "unseen");
    assert_ne!(eventually("the watch to end", || bo.try_sh("cat watch-ended")), "0");
    let log = bo.sh("cat watch-log");
    assert!(!log.contains("unseen"), "{log}");
    let refusal = bo.try_get("notes", "unseen").unwrap_err();
    assert!(refusal.contains("not a member"), "{refusal}");
}

fn the_file_outlives_the_community(cluster: &Cluster, ada: &Member, bo: &Member) {
    let digest = ada.put_random("notes", "third");
    cluster.run("kubectl delete community makers");
    cluster.wait_until_gone("statefulset/makers pod/makers-0 service/makers service/makers-admin");
    set_members(cluster, &[ada, bo]);
    // Clients pin the broker's key, so this also shows that the secret was kept.
    assert_eq!(eventually("the new Service", || bo.try_get("notes", "third")), digest);
}
