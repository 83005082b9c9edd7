//! Builds the objects that a Community should have. No I/O.
//!
//! The broker is a StatefulSet because a Deployment would start a second pod on the same database
//! while a deleted one drains. Its volume is a plain claim, because claim templates are immutable.

use k8s_openapi::api::{
    apps::v1::StatefulSet,
    core::v1::{PersistentVolumeClaim, Service},
};
use kube::{Resource, api::ObjectMeta};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{
    names::{ADMIN_PORT, CLIENT_PORT, Names},
    secret,
    status::Facts,
};
use crate::{
    Config, labels,
    resources::{Community, S3},
};

pub(super) const CONTAINER: &str = "broker";

/// The image's user and group.
const USER_ID: u32 = 65532;
const DATA_MOUNT: &str = "/data";
const SECRET_MOUNT: &str = "/etc/lofleet";
/// How long a broker may take to open its database before the kubelet restarts it.
const MAX_STARTUP_SECONDS: u32 = 600;

pub(super) struct Desired<'a> {
    community: &'a Community,
    config: &'a Config,
    names: Names<'a>,
    broker_key: String,
}

impl<'a> Desired<'a> {
    pub(super) fn new(community: &'a Community, config: &'a Config, broker_key: String) -> Self {
        Self { community, config, names: Names::of(&community.metadata), broker_key }
    }

    pub(super) fn facts(&self) -> Facts {
        Facts {
            address: self.public_urls().swap_remove(0),
            broker_key: self.broker_key.clone(),
            invite_command: format!(
                "kubectl exec -n {} {} -- lofleet admin invite founder --admin",
                self.names.namespace,
                self.names.pod()
            ),
        }
    }

    pub(super) fn volume(&self) -> PersistentVolumeClaim {
        let volume = &self.community.spec.storage.volume;
        typed(json!({
            "metadata": self.names.retained(self.names.volume()),
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": volume.storage_class_name,
                "resources": {"requests": {"storage": volume.size}},
            },
        }))
    }

    pub(super) fn service(&self) -> Service {
        typed(json!({
            "metadata": self.owned(self.names.community.into()),
            "spec": {
                "selector": labels::for_broker(self.names.community),
                "ports": [{"name": "client", "port": CLIENT_PORT, "targetPort": "client"}],
            },
        }))
    }

    /// A Service of its own, so that exposing the client port never exposes the admin port.
    pub(super) fn admin_service(&self) -> Service {
        typed(json!({
            "metadata": self.owned(self.names.admin_service()),
            "spec": {
                "clusterIP": "None",
                "publishNotReadyAddresses": true,
                "selector": labels::for_broker(self.names.community),
                "ports": [{"name": "admin", "port": ADMIN_PORT, "targetPort": "admin"}],
            },
        }))
    }

    pub(super) fn stateful_set(&self) -> StatefulSet {
        let labels = labels::for_broker(self.names.community);
        typed(json!({
            "metadata": self.owned(self.names.community.into()),
            "spec": {
                "replicas": 1,
                "serviceName": self.names.admin_service(),
                // Under the default policy, a pod that never became ready is never replaced.
                "podManagementPolicy": "Parallel",
                "selector": {"matchLabels": labels},
                "template": {
                    "metadata": {
                        "labels": labels,
                        "annotations": {
                            // Restarts the broker when its secret is corrected.
                            "lofleet.io/broker-key": self.broker_key,
                            "prometheus.io/scrape": "true",
                            "prometheus.io/port": ADMIN_PORT.to_string(),
                        },
                    },
                    "spec": self.pod(),
                },
            },
        }))
    }

    fn pod(&self) -> Value {
        let pull_secrets: Vec<_> =
            self.config.image_pull_secrets.iter().map(|name| json!({"name": name})).collect();
        json!({
            "automountServiceAccountToken": false,
            // A Service named `lofleet` would otherwise set LOFLEET_* variables.
            "enableServiceLinks": false,
            "imagePullSecrets": (!pull_secrets.is_empty()).then_some(pull_secrets),
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": USER_ID,
                "runAsGroup": USER_ID,
                "fsGroup": USER_ID,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [self.container()],
            "volumes": [
                {"name": "data", "persistentVolumeClaim": {"claimName": self.names.volume()}},
                {"name": "secret", "secret": {"secretName": self.names.secret(), "defaultMode": 0o440}},
                {"name": "tmp", "emptyDir": {}},
            ],
        })
    }

    fn container(&self) -> Value {
        let probe = |path: &str, period_seconds: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": "admin"},
                "periodSeconds": period_seconds,
                "timeoutSeconds": 5,
                "failureThreshold": failures,
            })
        };
        json!({
            "name": CONTAINER,
            "image": self.config.broker_image,
            "imagePullPolicy": self.config.image_pull_policy,
            "args": ["broker"],
            "env": self.environment(),
            "ports": [
                {"name": "client", "containerPort": CLIENT_PORT},
                {"name": "admin", "containerPort": ADMIN_PORT},
            ],
            "startupProbe": probe("/healthz", 1, MAX_STARTUP_SECONDS),
            "readinessProbe": probe("/readyz", 5, 3),
            "livenessProbe": probe("/healthz", 10, 6),
            "resources": {"requests": {"cpu": "50m", "memory": "64Mi"}},
            // Carries the broker's last error to the pod's status, and from there to ours.
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [
                {"name": "data", "mountPath": DATA_MOUNT},
                {"name": "secret", "mountPath": SECRET_MOUNT, "readOnly": true},
                {"name": "tmp", "mountPath": "/tmp"},
            ],
        })
    }

    /// Variables and not flags, so that `kubectl exec ... lofleet admin` sees them too.
    fn environment(&self) -> Vec<Value> {
        let mut variables = vec![
            // Below the mount, whose root belongs to another user and may hold `lost+found`.
            variable("LOFLEET_DATA", &format!("{DATA_MOUNT}/broker")),
            variable("LOFLEET_LISTEN", &format!("0.0.0.0:{CLIENT_PORT}")),
            variable("LOFLEET_ADMIN_LISTEN", &format!("0.0.0.0:{ADMIN_PORT}")),
            variable("LOFLEET_SECRET_FILE", &format!("{SECRET_MOUNT}/{}", secret::KEY)),
            variable("LOFLEET_PUBLIC_URL", &self.public_urls().join(",")),
        ];
        variables.extend(self.community.spec.storage.s3.iter().flat_map(s3_environment));
        variables
    }

    /// The spec's URLs, then every DNS name of the Service: login is refused under any other name.
    fn public_urls(&self) -> Vec<String> {
        let Names { namespace, community } = self.names;
        let hosts = [
            format!("{community}.{namespace}.svc"),
            format!("{community}.{namespace}.svc.{}", self.config.cluster_domain),
            format!("{community}.{namespace}"),
            community.to_owned(),
        ];
        let service = hosts.map(|host| format!("ws://{host}:{CLIENT_PORT}"));
        self.community.spec.public_urls.iter().cloned().chain(service).collect()
    }

    /// Metadata for an object that is deleted with the Community.
    fn owned(&self, name: String) -> ObjectMeta {
        let owner_references = self.community.controller_owner_ref(&()).map(|owner| vec![owner]);
        ObjectMeta { owner_references, ..self.names.retained(name) }
    }
}

fn s3_environment(s3: &S3) -> Vec<Value> {
    let mut variables = vec![variable("LOFLEET_S3_BUCKET", &s3.bucket)];
    variables.extend(s3.endpoint.iter().map(|url| variable("LOFLEET_S3_ENDPOINT", url)));
    variables.extend(s3.region.iter().map(|region| variable("AWS_REGION", region)));
    if let Some(secret) = &s3.credentials_from {
        // With a key given, nothing is to be asked of the node's metadata service.
        variables.push(variable("AWS_EC2_METADATA_DISABLED", "true"));
        variables.extend(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|key| {
            json!({"name": key, "valueFrom": {"secretKeyRef": {"name": secret.name, "key": key}}})
        }));
    }
    variables
}

fn variable(name: &str, value: &str) -> Value {
    json!({"name": name, "value": value})
}

/// The shapes above are fixed and only strings in them vary, so the tests below prove this.
fn typed<K: DeserializeOwned>(object: Value) -> K {
    serde_json::from_value(object).expect("the object has the shape of its kind")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config() -> Config {
        Config {
            admin_listen: ([127, 0, 0, 1], 0).into(),
            broker_image: "lofleet:1".into(),
            image_pull_policy: "IfNotPresent".into(),
            image_pull_secrets: vec!["registry".into()],
            cluster_domain: "example.internal".into(),
        }
    }

    fn build<T>(spec: Value, part: impl Fn(&Desired<'_>) -> T) -> T {
        let metadata = json!({"name": "makers", "namespace": "town", "uid": "u"});
        let community = typed(json!({"metadata": metadata, "spec": spec}));
        part(&Desired::new(&community, &config(), "key".into()))
    }

    #[test]
    fn only_the_volume_outlives_the_community() {
        let owned = build(json!({}), |desired| {
            [
                desired.volume().metadata,
                desired.service().metadata,
                desired.admin_service().metadata,
                desired.stateful_set().metadata,
            ]
            .map(|metadata| metadata.owner_references.is_some())
        });
        assert_eq!(owned, [false, true, true, true]);
    }

    #[test]
    fn members_do_not_change_the_pod() {
        let members = json!({"members": [{"name": "ada", "key": "00"}]});
        assert_eq!(build(members, |d| d.stateful_set()), build(json!({}), |d| d.stateful_set()));
    }

    #[test]
    fn the_specs_url_comes_first_and_the_services_names_stay() {
        let spec = json!({"publicUrls": ["wss://makers.example.org"]});
        let (address, urls) = build(spec, |d| (d.facts().address, d.public_urls()));
        assert_eq!(address, "wss://makers.example.org");
        assert!(urls.contains(&"ws://makers.town.svc.example.internal:3012".into()), "{urls:?}");
    }

    #[test]
    fn s3_credentials_are_passed_by_reference() {
        let spec = json!({"storage": {"s3": {"bucket": "b", "credentialsFrom": {"name": "s3"}}}});
        let workload = build(spec, |desired| desired.stateful_set());
        let pod = workload.spec.unwrap().template.spec.unwrap();
        let variables = pod.containers[0].env.as_ref().unwrap();
        let key = variables.iter().find(|v| v.name == "AWS_SECRET_ACCESS_KEY").unwrap();
        assert_eq!(key.value_from.as_ref().unwrap().secret_key_ref.as_ref().unwrap().name, "s3");
    }
}
