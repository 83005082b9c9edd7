//! Real PostgreSQL and MinIO, as [`Services`] on the node of a cluster.

use std::fs;

use lofleet_tests::cluster::{Cluster, eventually};
use lofleet_tests::{ACCESS_KEY, DATABASE_PASSWORD, Process, SECRET_KEY, program};
use serde_json::{Value, json};

use super::{secret, within};

/// The node's address, which exists only in the cluster's network namespace.
const NODE: &str = "10.99.0.1";
const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig KILL";

pub(super) struct Services<'a> {
    cluster: &'a Cluster,
    pub(super) postgres: Process,
    _minio: Process,
}

impl<'a> Services<'a> {
    pub(super) fn start(cluster: &'a Cluster) -> Option<Self> {
        program("minio").and(program("initdb"))?;
        let folder = cluster.state().join("postgres");
        let minio = cluster.serve(&format!(
            "env MINIO_UPDATE=off MINIO_BROWSER=off MINIO_ROOT_USER={ACCESS_KEY} \
             MINIO_ROOT_PASSWORD={SECRET_KEY} minio server --quiet --address {NODE}:9000 minio"
        ));
        fs::write(cluster.state().join("password"), DATABASE_PASSWORD).unwrap();
        cluster.run(&format!("install -d -o 65534 {}", folder.display()));
        let mut init = cluster.serve(&format!(
            "{AS_NOBODY} initdb -D postgres -U lofleet \
            --pwfile=password -A scram-sha-256 --no-sync --locale=C"
        ));
        assert!(init.wait().success(), "{}", init.log());
        fs::write(folder.join("pg_hba.conf"), "host all all 10.0.0.0/8 scram-sha-256\n").unwrap();
        Some(Self { cluster, postgres: Self::run_postgres(cluster), _minio: minio })
    }

    pub(super) fn run_postgres(cluster: &Cluster) -> Process {
        cluster.serve(&format!(
            "{AS_NOBODY} postgres -D postgres -h {NODE} -c \
            unix_socket_directories= -c max_connections=300"
        ))
    }

    pub(super) fn url(name: &str) -> String {
        format!("postgres://lofleet:{DATABASE_PASSWORD}@{NODE}/{name}")
    }

    pub(super) fn sql(&self, statement: &str) {
        eventually(statement, || {
            self.cluster.try_words(&["psql", "-c", statement, &Self::url("postgres")], "")
        });
    }

    /// Makes a bucket and Secret `s3`, and gives a spec's `s3`.
    pub(super) fn bucket(&self, namespace: &str, name: &str) -> Value {
        let make = format!(
            "curl -fsS --aws-sigv4 aws:amz:us-east-1:s3 -H x-amz-content-sha256:UNSIGNED-PAYLOAD \
             --user {ACCESS_KEY}:{SECRET_KEY} -X PUT http://{NODE}:9000/{name}"
        );
        eventually("a bucket", || self.cluster.try_run(&make));
        self.cluster.apply(&within(namespace, s3_key("s3", SECRET_KEY)));
        json!({
            "bucket": name,
            "endpoint": format!("http://{NODE}:9000"),
            "credentialsFrom": {"name": "s3"},
        })
    }

    /// Makes a database, a bucket, and Secrets `pg` and `s3`, and gives a spec that uses them.
    pub(super) fn fleet(&self, namespace: &str, name: &str) -> Value {
        self.sql(&format!("CREATE DATABASE {name}"));
        self.cluster.apply(&within(namespace, secret("pg", json!({"uri": Self::url(name)}))));
        json!({
            "database": {"urlFrom": {"name": "pg"}},
            "storage": {"s3": self.bucket(namespace, name)},
        })
    }
}

pub(super) fn s3_key(name: &str, key: &str) -> Value {
    secret(name, json!({"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": key}))
}
