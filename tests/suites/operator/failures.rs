//! What an admin gets wrong is refused, or shows as a condition that names the cause and heals.

use lofleet_api::Secret;
use lofleet_tests::cluster::{Cluster, OPERATOR_NAMESPACE, community, eventually};
use lofleet_tests::{SECRET_KEY, binary};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::services::{Services, s3_key};
use super::{assert_names, overlay, patch, secret, some_key, status};
use crate::cluster::member::Member;

#[test]
fn each_failure_names_its_cause_and_heals() {
    let Some(cluster) = Cluster::start() else { return };
    let Some(mut services) = Services::start(&cluster) else { return };
    cluster.helm_install();
    // It stays broken throughout, and holds up no other.
    cluster.apply(&community("huge", json!({"storage": {"volume": {"size": "900Ti"}}})));
    cluster.apply(&community("makers", json!({})));
    cluster.wait_for("makers", "Serving");
    assert_names(&cluster.wait_for("huge", "Unschedulable"), "huge-data");

    patch(
        &cluster,
        "community/huge",
        json!({"storage": {"volume": {"storageClassName": "other"}}}),
    );
    assert_names(&cluster.wait_for("huge", "InvalidSpec"), "delete it");
    cluster.run("kubectl delete pvc huge-data");
    cluster.wait_for("huge", "Unschedulable");

    bad_specs_are_refused(&cluster);
    what_the_schema_cannot_see_is_reported(&cluster);
    a_paused_community_is_left_alone(&cluster);
    a_strangers_objects_are_left_alone(&cluster);
    a_lost_secret_is_never_made_anew(&cluster);
    faults_of_storage(&cluster, &mut services);
    tls_comes_from_a_secret_and_the_volume_grows(&cluster);
    definitions_of_another_version(&cluster);

    cluster.run(&format!("helm uninstall lofleet -n {OPERATOR_NAMESPACE} --wait"));
    cluster.run("kubectl delete namespace town");
}

fn bad_specs_are_refused(cluster: &Cluster) {
    let (member, s3) =
        (json!({"name": "ada", "key": some_key()}), json!({"s3": {"bucket": "new"}}));
    let hosted =
        |more: Value| overlay("notes", super::with(&json!({"secretFrom": {"name": "s"}}), &more));
    let makers = |spec| community("makers", spec);
    for (resource, cause) in [
        (community("has.dot", json!({})), "at most 52 lower-case letters"),
        (community(&"a".repeat(53), json!({})), "at most 52 lower-case letters"),
        (community("new", json!({"restore": s3})), "name it in spec.secretFrom"),
        (community("new", json!({"backup": s3, "storage": s3})), "choose another bucket"),
        (makers(json!({"members": [{"name": "ada", "key": "abc"}]})), "a key has 64 hex digits"),
        (makers(json!({"members": [member, member]})), "Duplicate value"),
        (makers(json!({"publicUrls": ["ftp://example.org"]})), "spec.publicUrls[0]"),
        (makers(json!({"ingress": {"host": "https://example.org"}})), "the bare host name"),
        (makers(json!({"storage": {"volume": {"size": "10"}}})), "write a size such as"),
        (makers(json!({"storage": s3})), "bucket cannot be added"),
        (makers(json!({"storage": {"volume": {"storageClassName": "x"}}})), "cannot be changed"),
        (makers(json!({"restore": s3, "secretFrom": {"name": "kit"}})), "put it in a new one"),
        (makers(json!({"replica": 2})), "unknown field"),
        (hosted(json!({"retention": "6m"})), "write hours, days, weeks or years"),
        (hosted(json!({"peers": [{"address": "example.org"}]})), "both key and address"),
    ] {
        assert_names(&cluster.try_apply(&resource).unwrap_err(), cause);
    }
    assert_names(
        &cluster.try_run("kubectl scale community makers --replicas 2").unwrap_err(),
        "needs spec.database",
    );

    cluster.apply(&hosted(json!({"community": "nobody"})));
    assert_names(
        &cluster.wait_for_condition("overlay/notes", "Ready", "SecretMissing"),
        "Secret s",
    );
    cluster.apply(&secret(
        "s",
        json!({"token": format!("{}\r\n", lofleet_tests::Overlay::new().token.to_text())}),
    ));
    assert_names(&cluster.wait_for_condition("overlay/notes", "Ready", "NoCommunity"), "nobody");

    cluster.apply(&overlay("sole", json!({"community": "makers", "secretFrom": {"name": "s"}})));
    cluster.wait_for_condition("overlay/sole", "Ready", "Hosted");
    cluster.apply(&overlay("sole", json!({"secretFrom": {"name": "s"}})));
    let elsewhere = overlay("sole", json!({"community": "huge", "secretFrom": {"name": "s"}}));
    assert_names(&cluster.try_apply(&elsewhere).unwrap_err(), "stay with the old Community");

    let longest = "a".repeat(52);
    cluster.apply(&community(
        &longest,
        json!({"deletionPolicy": "Delete", "backup": {"s3": s3["s3"], "suspend": true}}),
    ));
    cluster.wait_for(&longest, "Serving");
    cluster.run(&format!("kubectl delete community {longest}"));
    cluster.wait_until_gone(&format!("pvc,secrets,configmaps -l lofleet.io/community={longest}"));
}

fn what_the_schema_cannot_see_is_reported(cluster: &Cluster) {
    let key = some_key();
    let twice = json!([{"name": "ada", "key": key}, {"name": "bo", "key": key}]);
    let route = json!({"host": "example.org", "parentRefs": [{"name": "public"}]});
    for (spec, reason, cause) in [
        (json!({"members": twice}), "InvalidSpec", "ada and bo have the same key"),
        (
            json!({"members": [{"name": "ada", "key": "0".repeat(64)}]}),
            "InvalidSpec",
            "ada has no usable key",
        ),
        (json!({"publicUrls": ["wss://example.org:port"]}), "InvalidSpec", "publicUrls[0]"),
        (
            json!({"pod": {"env": [{"name": "LOFLEET_DATA", "value": "/tmp"}]}}),
            "InvalidSpec",
            "LOFLEET_DATA",
        ),
        (json!({"pod": {"affinity": {"nodeAfinity": {}}}}), "KubernetesError", "nodeAfinity"),
        (json!({"storage": {"volume": {"size": "20Gi"}}}), "KubernetesError", "resize"),
        (json!({"httpRoute": route}), "KubernetesError", "gateway.networking.k8s.io"),
        (json!({"image": "not//an:image"}), "ImageUnavailable", "not//an:image"),
    ] {
        cluster.apply(&community("makers", spec));
        assert_names(&cluster.wait_for("makers", reason), cause);
        cluster.apply(&community("makers", json!({})));
        cluster.wait_for("makers", "Serving");
    }
    assert_names(
        &cluster.run("kubectl events --for community/makers --types Warning"),
        "ImageUnavailable",
    );
    let (report, is_healthy) = status(cluster, "");
    assert!(!is_healthy && report.contains("To do: check the storage class"), "{report}");
}

fn a_paused_community_is_left_alone(cluster: &Cluster) {
    cluster.apply(&community("makers", json!({"paused": true, "replicas": 0})));
    cluster.wait_for("makers", "Paused");
    assert_eq!(cluster.get("statefulset/makers")["spec"]["replicas"], 1);
    patch(cluster, "community/makers", json!({"paused": false}));
    cluster.wait_for("makers", "Stopped");
    cluster.wait_until_gone("pod/makers-0");
    cluster.apply(&community("makers", json!({})));
    cluster.wait_for("makers", "Serving");
}

fn a_strangers_objects_are_left_alone(cluster: &Cluster) {
    cluster.run("kubectl create secret generic taken-broker --from-literal secret=theirs");
    cluster.run("kubectl create service clusterip taken --tcp 80");
    // The spec wants no Ingress, which is no reason to delete this one.
    cluster.run("kubectl create ingress taken --rule /=taken:80");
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
    cluster.apply(&community("taken", json!({"deletionPolicy": "Delete"})));
    cluster.wait_for("taken", "Serving");
    // Going back to `Retain` counts even in a spec that cannot be applied.
    cluster.apply(&community("taken", json!({"publicUrls": ["wss://example.org:port"]})));
    cluster.wait_for("taken", "InvalidSpec");
    cluster.run("kubectl delete --cascade=foreground ingress/taken community/taken");
    cluster.run("kubectl get secret/taken-broker configmap/taken-storage");

    cluster.run("kubectl delete pvc taken-data");
    cluster.apply(&community("taken", json!({})));
    assert_names(&cluster.wait_for("taken", "VolumeLost"), "taken-data");
}

fn a_lost_secret_is_never_made_anew(cluster: &Cluster) {
    let kit = cluster.run("kubectl exec service/makers -- lofleet admin recovery-kit");
    cluster.run("kubectl delete secret makers-broker");
    assert_names(&cluster.wait_for("makers", "SecretLost"), "makers-broker");
    assert_names(&cluster.try_run("kubectl get secret makers-broker").unwrap_err(), "NotFound");

    patch(
        cluster,
        "community/makers",
        json!({"members": [{"name": "meanwhile", "key": some_key()}]}),
    );
    cluster.wait_for("makers", "SecretLost");
    assert_names(&cluster.run("kubectl exec makers-0 -- lofleet admin members"), "meanwhile");

    let pod = cluster.get("pod/makers-0")["metadata"]["uid"].take();
    cluster.apply(&secret("kit", json!({"secret": "hunter2"})));
    patch(cluster, "community/makers", json!({"secretFrom": {"name": "kit"}}));
    assert!(!cluster.wait_for("makers", "SecretInvalid").contains("hunter2"));
    cluster.apply(&secret("kit", json!({"secret": Secret::generate().to_hex()})));
    eventually("the wrong secret to be noticed", || {
        Some(cluster.wait_for("makers", "SecretInvalid"))
            .filter(|it| it.contains("broker key"))
            .ok_or("not yet".into())
    });
    assert_eq!(
        cluster.get("pod/makers-0")["metadata"]["uid"],
        pod,
        "a wrong secret stopped the broker"
    );
    cluster.apply(&secret("kit", json!({"secret": kit})));
    cluster.wait_for("makers", "Serving");
}

fn faults_of_storage(cluster: &Cluster, services: &mut Services) {
    let mut spec = services.fleet("town", "farm");
    spec["backup"] =
        json!({"s3": super::with(&spec["storage"]["s3"], &json!({"bucket": "absent"}))});
    let set_key = |key: &str| cluster.apply(&s3_key("s3", key));
    let set_url = |url: &str| cluster.apply(&secret("pg", json!({"uri": url})));
    let fails = |reason: &str, cause: &str| {
        let message = eventually(cause, || {
            Some(cluster.wait_for("farm", reason))
                .filter(|it| it.contains(cause))
                .ok_or(String::new())
        });
        assert!(!message.contains("hunter2"), "{message}");
    };
    cluster.run("kubectl delete secret s3");
    cluster.apply(&community("farm", spec.clone()));
    fails("SecretMissing", "Secret s3");
    set_key(&format!("{SECRET_KEY}\n"));
    fails("SecretInvalid", "line break");
    set_key("hunter2");
    fails("StorageUnavailable", "SignatureDoesNotMatch");
    set_key(SECRET_KEY);
    cluster.wait_for("farm", "Serving");

    cluster.run("kubectl create job now --from cronjob/farm");
    assert_names(
        &cluster.wait_for_condition("community/farm", "BackedUp", "BackupFailed"),
        "NoSuchBucket",
    );
    cluster.run("kubectl delete job now");

    set_url("postgres://lofleet:hunter2@127.0.0.1:9/farm");
    fails("BrokerFailed", "database");
    assert_eq!(
        cluster.get("community/farm")["status"]["readyReplicas"],
        1,
        "the old broker was stopped"
    );
    set_url(&Services::url("farm"));
    cluster.wait_for("farm", "Serving");
    services.postgres.signal(Signal::INT);
    services.postgres.wait();
    fails("StorageUnavailable", "the database does not answer");
    services.postgres = Services::run_postgres(cluster);
    cluster.wait_for("farm", "Serving");

    // With all that the cluster knew of it gone, the database itself tells that it has data.
    cluster.run("kubectl delete community/farm secret/farm-broker configmap/farm-storage");
    cluster.apply(&community("farm", spec));
    fails("SecretLost", "in the database or the bucket");
    assert_names(&cluster.try_run("kubectl get secret farm-broker").unwrap_err(), "NotFound");
}

fn tls_comes_from_a_secret_and_the_volume_grows(cluster: &Cluster) {
    let ada = Member::start(cluster, "ada");
    let pair = rcgen::generate_simple_self_signed(["makers.town.svc".into()]).unwrap();
    cluster.apply(&secret(
        "tls",
        json!({"tls.crt": pair.cert.pem(), "tls.key": pair.signing_key.serialize_pem()}),
    ));
    cluster.run(r#"kubectl patch storageclass local -p {"allowVolumeExpansion":true}"#);
    let spec = json!({
        "tls": {"certificateFrom": {"name": "tls"}},
        "storage": {"volume": {"size": "20Gi"}},
    });
    patch(cluster, "community/makers", spec);
    cluster.wait_for("makers", "Serving");
    assert_eq!(cluster.get("pvc/makers-data")["spec"]["resources"]["requests"]["storage"], "20Gi");
    let status = cluster.get("community/makers")["status"].take();
    assert_eq!(status["address"], "wss://makers.town.svc:3012");
    let invitation = cluster.run(status["inviteCommand"].as_str().unwrap());
    eventually("the Service", || ada.try_sh(&format!("lofleet login '{}'", invitation.trim())));
}

fn definitions_of_another_version(cluster: &Cluster) {
    let change = |op: &str, field: &str| {
        let path =
            format!("/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/{field}");
        let patch = json!([
            {"op": op, "path": path, "value": {"x-kubernetes-preserve-unknown-fields": true}},
        ]);
        cluster.run(&format!("kubectl patch crd communities.lofleet.io --type json -p {patch}"));
    };
    change("replace", "members");
    let odd = community("odd", json!({"members": "everyone"}));
    eventually("the new schema", || cluster.try_apply(&odd));
    assert_names(&cluster.wait_for("odd", "InvalidSpec"), "everyone");
    // A new operator meets it in its first list, and not only in the watch.
    cluster.run(&format!(
        "kubectl delete pod -n {OPERATOR_NAMESPACE} -l app.kubernetes.io/component=operator"
    ));
    patch(cluster, "community/makers", json!({"members": [{"name": "ada", "key": some_key()}]}));
    cluster.wait_for("makers", "Serving");

    change("remove", "paused");
    let refusal =
        cluster.try_run(&format!("{} operator --broker-image lofleet", binary().display()));
    assert_names(&refusal.unwrap_err(), "is outdated: it lacks .spec.paused");
}
