//! A Community that keeps its data on a real MinIO.

use serde_json::json;

use super::kubernetes::{Cluster, community, eventually};
use super::member::{FILE_BYTES, Member};

/// The node's address, which exists only in the cluster's network namespace.
const MINIO: &str = "10.99.0.1:9000";
const USER: &str = "lofleet-test";
const PASSWORD: &str = "lofleet-test-secret";

#[test]
#[ignore = "long"]
fn a_wrong_s3_key_is_reported_and_the_right_one_fills_the_bucket() {
    let Some(minio) = lofleet_tests::program("minio") else { return };
    let Some(cluster) = Cluster::start() else { return };
    let _minio = cluster.serve(&format!(
        "env MINIO_UPDATE=off MINIO_BROWSER=off MINIO_ROOT_USER={USER} \
         MINIO_ROOT_PASSWORD={PASSWORD} {} server --quiet --address {MINIO} minio",
        minio.display()
    ));
    eventually("a bucket", || {
        cluster.try_run(&format!(
            "curl -fsS --aws-sigv4 aws:amz:us-east-1:s3 -H x-amz-content-sha256:UNSIGNED-PAYLOAD \
             --user {USER}:{PASSWORD} -X PUT http://{MINIO}/farm"
        ))
    });
    cluster.helm_install();
    let ada = Member::start(&cluster, "ada");

    set_password(&cluster, "not-the-password");
    let endpoint = format!("http://{MINIO}");
    let s3 = json!({"bucket": "farm", "endpoint": endpoint, "credentialsFrom": {"name": "keys"}});
    cluster.apply(&community("farm", json!({"members": [ada.listed()], "storage": {"s3": s3}})));
    let message = cluster.wait_for("farm", "BrokerFailed");
    assert!(message.contains("bucket") && !message.contains("not-the-password"), "{message}");

    set_password(&cluster, PASSWORD);
    cluster.wait_for("farm", "Serving");
    eventually("the Service", || ada.try_sh("lofleet login farm"));
    ada.sh("lofleet repo create notes");
    ada.put_random("notes", "harvest");
    let usage = cluster.run(&format!("du -sb {}/minio/farm", cluster.state().display()));
    let stored: usize = usage.split_whitespace().next().unwrap().parse().unwrap();
    assert!(stored >= FILE_BYTES, "the bucket holds only {stored} bytes");
}

fn set_password(cluster: &Cluster, password: &str) {
    cluster.apply(&json!({
        "apiVersion": "v1", "kind": "Secret", "metadata": {"name": "keys"},
        "stringData": {"AWS_ACCESS_KEY_ID": USER, "AWS_SECRET_ACCESS_KEY": password},
    }));
}
