//! One community's data goes from a volume to PostgreSQL and S3, and from a backup to a new cluster.

use lofleet_tests::cluster::{Cluster, community, eventually};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::services::Services;
use super::{assert_names, patch, secret, with};
use crate::cluster::member::Member;

#[test]
fn a_community_moves_to_a_fleet_and_comes_back_from_a_backup_on_a_new_cluster() {
    let Some(cluster) = Cluster::start() else { return };
    let Some(services) = Services::start(&cluster) else { return };
    cluster.helm_install();
    let [ada, bo] = ["ada", "bo"].map(|name| Member::start(&cluster, name));
    let archive = with(&services.bucket("town", "backups"), &json!({"prefix": "makers"}));
    let spec =
        json!({"members": [ada.listed()], "backup": {"s3": archive, "schedule": "* * * * *"}});
    cluster.apply(&community("makers", spec));
    cluster.wait_for("makers", "Serving");
    // Only the data knows of a member who came by invitation.
    let invitation = cluster.run("kubectl exec service/makers -- lofleet admin invite bo");
    ada.found("makers", "notes");
    bo.sh(&format!("lofleet login '{}'", invitation.trim()));
    ada.invite(&bo, "makers", "notes");
    let [moved, restored] = ["moved", "restored"].map(|file| ada.put_random("notes", file));
    let before = cluster.get("community/makers")["status"].take();
    let is_the_same = |cluster: &Cluster| {
        let after = cluster.get("community/makers")["status"].take();
        assert_eq!(
            [&after["brokerKey"], &after["address"]],
            [&before["brokerKey"], &before["address"]]
        );
    };
    let home = bo.sh("tar -c home | base64");

    move_to_a_fleet(&cluster, &services, &ada);
    is_the_same(&cluster);
    assert_eq!(bo.try_get("notes", "moved"), Ok(moved));

    let kit = cluster.run("kubectl exec service/makers -- lofleet admin recovery-kit");
    cluster.wait_for_condition("community/makers", "BackedUp", "BackedUp");
    patch(&cluster, "community/makers", json!({"backup": {"suspend": true}}));
    cluster.wait_for("makers", "Serving");
    eventually("a last backup", || {
        cluster.try_run("kubectl create job last --from cronjob/makers")
    });
    cluster.run("kubectl wait job/last --for condition=Complete --timeout 2m");
    let saved = TempDir::new().unwrap();
    cluster.run(&format!(
        "cp -a {}/minio/backups {}",
        cluster.state().display(),
        saved.path().display()
    ));
    drop(services);
    drop(cluster);

    let cluster = Cluster::start().unwrap();
    cluster.run(&format!("cp -a {}/. {}/minio", saved.path().display(), cluster.state().display()));
    let services = Services::start(&cluster).unwrap();
    cluster.helm_install();
    restore(&cluster, &services, archive, &kit);
    is_the_same(&cluster);
    // His home is from before he had read any file.
    let bo = Member::start(&cluster, "bo");
    let unpack = [
        "kubectl",
        "exec",
        "-i",
        "bo",
        "--",
        "busybox",
        "sh",
        "-ec",
        "rm -r home; base64 -d | tar -x",
    ];
    cluster.try_words(&unpack, &home).unwrap();
    assert_eq!(eventually("the Service", || bo.try_get("notes", "restored")), restored);
}

fn move_to_a_fleet(cluster: &Cluster, services: &Services, ada: &Member) {
    a_failed_move_is_taken_back(cluster, services, ada);
    let fleet = with(&services.fleet("town", "makers"), &json!({"replicas": 2}));
    cluster.apply(&secret("pg", json!({"uri": Services::url("absent")})));
    patch(cluster, "community/makers", fleet);
    assert_names(&cluster.wait_for("makers", "StorageUnavailable"), r#""absent" does not exist"#);
    assert_names(&ada.sh("echo 1 >meanwhile; lofleet put notes meanwhile"), "on the broker");

    // As `echo` leaves it.
    cluster.apply(&secret("pg", json!({"uri": format!("{}\n", Services::url("makers"))})));
    cluster.wait_for("makers", "Serving");
    cluster.wait_until_gone("statefulset/makers job/makers-move job/makers-check");
    cluster.run("kubectl delete pvc makers-data");
    let refusal = cluster.try_run(
        r#"kubectl patch community makers --dry-run=server --type merge -p {"spec":{"replicas":1,"database":null}}"#,
    );
    assert_names(&refusal.unwrap_err(), "spec.database cannot be removed");
}

fn a_failed_move_is_taken_back(cluster: &Cluster, services: &Services, ada: &Member) {
    let volume = cluster.get("pvc/makers-data")["spec"]["volumeName"].take();
    let folder =
        cluster.get(&format!("pv/{}", volume.as_str().unwrap()))["spec"]["local"]["path"].take();
    let packs = cluster.run(&format!(
        "find {}/broker/packs -mindepth 2 -type f -size +100k",
        folder.as_str().unwrap()
    ));
    let pack = packs.lines().next().unwrap();
    cluster.run(&format!("mv {pack} {pack}.away"));
    patch(cluster, "community/makers", services.fleet("town", "abandoned"));
    assert_names(&cluster.wait_for("makers", "MoveFailed"), "1 packs are missing");
    patch(cluster, "community/makers", json!({"database": null, "storage": {"s3": null}}));
    cluster.wait_until_gone("job/makers-move");
    cluster.run(&format!("mv {pack}.away {pack}"));
    cluster.wait_for("makers", "Serving");
    eventually("the Service", || ada.try_sh("lofleet sync notes"));
}

fn restore(cluster: &Cluster, services: &Services, archive: Value, kit: &str) {
    services.bucket("town", "unused");
    cluster.apply(&secret("kit", json!({"secret": kit.replace('\n', "\r\n")})));
    let wrong = with(&archive, &json!({"prefix": "others"}));
    cluster.apply(&community(
        "makers",
        json!({"secretFrom": {"name": "kit"}, "restore": {"s3": wrong}}),
    ));
    assert_names(&cluster.wait_for("makers", "RestoreFailed"), "no finished backup");
    patch(cluster, "community/makers", json!({"restore": {"s3": archive}}));
    cluster.wait_for("makers", "Serving");
    cluster.wait_until_gone("job/makers-restore");

    // The record that a deleted Community leaves must not keep its successor from restoring.
    let spec = cluster.get("community/makers")["spec"].take();
    cluster.run("kubectl delete community/makers pvc/makers-data");
    cluster.apply(&community("makers", with(&spec, &services.fleet("town", "again"))));
    cluster.wait_for("makers", "Serving");
}
