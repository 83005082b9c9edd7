//! What the pods of brokers, jobs and gateways have in common: a [`Pod`] that meets the `restricted`
//! Pod Security level. No I/O.

pub(crate) mod state;

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::ResourceRequirements;
use serde_json::{Value, json};

use crate::Config;
use crate::resources::PodOverrides;

pub(crate) const CONTAINER: &str = "lofleet";
/// The annotation by which a pod tells which template it was made from.
pub(crate) const TEMPLATE: &str = "lofleet.io/template";
pub(crate) const DATA_MOUNT: &str = "/data";
/// The images' user and group.
const USER_ID: u32 = 65532;

pub(crate) struct Pod<'a> {
    pub(crate) config: &'a Config,
    pub(crate) overrides: &'a PodOverrides,
    pub(crate) labels: BTreeMap<String, String>,
    pub(crate) image: &'a str,
    pub(crate) args: Vec<String>,
    pub(crate) env: Vec<Value>,
    pub(crate) resources: Option<&'a ResourceRequirements>,
    /// For [`DATA_MOUNT`]. Without one, what is there goes with the pod.
    pub(crate) claim: Option<String>,
    /// The other volumes, each with where it is mounted.
    pub(crate) volumes: Vec<(Value, &'static str)>,
}

impl Pod<'_> {
    pub(crate) fn template(&self) -> Value {
        let overrides = self.overrides;
        let mut labels = overrides.labels.clone();
        labels.extend(self.labels.clone());
        let pull_secrets =
            Vec::from_iter(self.config.image_pull_secrets.iter().map(|name| json!({"name": name})));
        let (volumes, mounts) = self.volumes();
        let account = overrides.service_account_name.as_deref().unwrap_or("default");
        let security = json!({
            "runAsNonRoot": true,
            "runAsUser": USER_ID,
            "runAsGroup": USER_ID,
            "fsGroup": USER_ID,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        json!({"metadata": {"labels": labels, "annotations": overrides.annotations}, "spec": {
            // Both, since the API server fills in either from the other, and never takes it out again.
            "serviceAccountName": account,
            "serviceAccount": account,
            "automountServiceAccountToken": false,
            // A Service named `lofleet` would otherwise set LOFLEET_* variables.
            "enableServiceLinks": false,
            "imagePullSecrets": (!pull_secrets.is_empty()).then_some(pull_secrets),
            "nodeSelector": overrides.node_selector,
            "tolerations": overrides.tolerations,
            "affinity": overrides.affinity,
            "priorityClassName": overrides.priority_class_name,
            "securityContext": overrides.security_context.as_ref().map_or(security, |own| json!(own)),
            "containers": [self.container(mounts)],
            "volumes": volumes,
        }})
    }

    fn container(&self, mounts: Vec<Value>) -> Value {
        let mut env = self.env.clone();
        env.retain(|ours| self.overrides.env.iter().all(|theirs| ours["name"] != theirs.name));
        env.extend(self.overrides.env.iter().map(|it| variable(&it.name, &it.value)));
        let requests = json!({"requests": {"cpu": "50m", "memory": "64Mi"}});
        json!({
            "name": CONTAINER,
            "image": self.image,
            "imagePullPolicy": self.config.image_pull_policy,
            "args": self.args,
            "env": env,
            "resources": self.resources.map_or(requests, |own| json!(own)),
            // Carries the program's last error to the pod's status, and from there to ours.
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": mounts,
        })
    }

    fn volumes(&self) -> (Vec<Value>, Vec<Value>) {
        let data = match &self.claim {
            Some(name) => json!({"name": "data", "persistentVolumeClaim": {"claimName": name}}),
            None => json!({"name": "data", "emptyDir": {}}),
        };
        let mut all = vec![(data, DATA_MOUNT), (json!({"name": "tmp", "emptyDir": {}}), "/tmp")];
        all.extend(self.volumes.iter().cloned());
        let mounts =
            all.iter().map(|(volume, path)| json!({"name": volume["name"], "mountPath": path}));
        let mounts =
            mounts.chain(self.overrides.volume_mounts.iter().map(|it| json!(it))).collect();
        let volumes = all.into_iter().map(|it| it.0);
        (volumes.chain(self.overrides.volumes.iter().map(|it| json!(it))).collect(), mounts)
    }
}

/// Adds the annotations that Prometheus looks for, unless the spec has set them.
pub(crate) fn ask_for_scraping(template: &mut Value, port: u16) {
    for (name, value) in
        [("prometheus.io/scrape", "true".into()), ("prometheus.io/port", port.to_string())]
    {
        let annotation = &mut template["metadata"]["annotations"][name];
        if annotation.is_null() {
            *annotation = value.into();
        }
    }
}

pub(crate) fn probe(path: &str, period_seconds: u32, failures: u32) -> Value {
    json!({
        "httpGet": {"path": path, "port": "admin"},
        "periodSeconds": period_seconds,
        "timeoutSeconds": 5,
        "failureThreshold": failures,
    })
}

/// The kubelet would expand `$(NAME)`, and takes `$$` for `$`.
pub(crate) fn variable(name: &str, value: impl AsRef<str>) -> Value {
    json!({"name": name, "value": value.as_ref().replace('$', "$$")})
}
