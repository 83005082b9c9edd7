//! A [`Member`]: a pod that runs the real client, and reaches brokers through their Services.

use serde_json::{Value, json};

use lofleet_tests::cluster::{Cluster, IMAGE, eventually};

/// Large enough to need several blocks.
const FILE_BYTES: usize = 3_000_000;

pub(crate) struct Member<'a> {
    cluster: &'a Cluster,
    name: &'a str,
    pub(crate) key: String,
}

impl<'a> Member<'a> {
    pub(crate) fn start(cluster: &'a Cluster, name: &'a str) -> Self {
        let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": {
            "enableServiceLinks": false,
            "volumes": [{"name": "home", "emptyDir": {}}],
            "containers": [{
                "name": "member",
                "image": IMAGE,
                "command": ["busybox", "sleep", "inf"],
                "workingDir": "/tmp",
                "volumeMounts": [{"name": "home", "mountPath": "/tmp"}],
                "env": [{"name": "LOFLEET_HOME", "value": "/tmp/home"}],
                "securityContext": {
                    "runAsNonRoot": true,
                    "runAsUser": 1000,
                    "allowPrivilegeEscalation": false,
                    "capabilities": {"drop": ["ALL"]},
                    "seccompProfile": {"type": "RuntimeDefault"},
                },
            }],
        }});
        // A new namespace takes a moment to get its service account.
        eventually("a member's pod", || cluster.try_apply(&pod));
        let mut member = Self { cluster, name, key: String::new() };
        member.key = eventually("a member's key", || member.try_sh("lofleet id"));
        member
    }

    /// This member as an entry of `spec.members`.
    pub(crate) fn listed(&self) -> Value {
        json!({"name": self.name, "key": self.key})
    }

    pub(crate) fn try_sh(&self, script: &str) -> Result<String, String> {
        let words = ["kubectl", "exec", self.name, "--", "busybox", "sh", "-ec", script];
        self.cluster.try_words(&words, "").map(|output| output.trim().to_owned())
    }

    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        self.try_sh(script).unwrap_or_else(|error| panic!("{}: `{script}`: {error}", self.name))
    }

    /// Puts a file of new random bytes, and returns its digest.
    #[track_caller]
    pub(crate) fn put_random(&self, repo: &str, file: &str) -> String {
        self.try_put_random(repo, file).unwrap()
    }

    pub(crate) fn try_put_random(&self, repo: &str, file: &str) -> Result<String, String> {
        self.try_sh(&format!(
            "head -c {FILE_BYTES} /dev/urandom >{file}; lofleet put {repo} {file}"
        ))?;
        self.try_sh(&format!("sha256sum <{file}"))
    }

    /// Logs in and makes a repository.
    pub(crate) fn found(&self, broker: &str, repo: &str) {
        eventually("the Service", || self.try_sh(&format!("lofleet login {broker}")));
        self.sh(&format!("lofleet repo create {repo}"));
    }

    pub(crate) fn invite(&self, guest: &Self, broker: &str, repo: &str) {
        let link = self.sh(&format!("lofleet repo invite {repo} {}", guest.key));
        guest.sh(&format!("lofleet login {broker}; lofleet repo join '{link}' --name {repo}"));
    }

    /// Gets a file, and returns its digest.
    pub(crate) fn try_get(&self, repo: &str, file: &str) -> Result<String, String> {
        self.try_sh(&format!("lofleet sync {repo}; lofleet get {repo} {file} -o got-{file}"))?;
        self.try_sh(&format!("sha256sum <got-{file}"))
    }
}
