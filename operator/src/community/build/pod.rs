//! The pods of brokers and jobs.

use serde_json::{Value, json};

use super::Desired;
use super::network::PEER_PORTS;
use crate::community::names::{ADMIN_PORT, CLIENT_PORT, PEER_PORT, SWARM_PORT};
use crate::kinds::without_nulls;
use crate::labels::{self, BROKER};
use crate::resources::{Database, S3};

pub(crate) const CONTAINER: &str = "lofleet";
/// The entry of a Secret that holds the community's secret, and its file.
pub(crate) const SECRET_KEY: &str = "secret";
pub(crate) const AWS_KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
/// Those that other fields of the spec decide.
pub(crate) const RESERVED_VARIABLES: [&str; 14] = [
    "LOFLEET_ADMIN_LISTEN",
    "LOFLEET_DATA",
    "LOFLEET_DATABASE",
    "LOFLEET_LISTEN",
    "LOFLEET_PEER_ADDRESS",
    "LOFLEET_PEER_ALLOW",
    "LOFLEET_PEER_LISTEN",
    "LOFLEET_PUBLIC_URL",
    "LOFLEET_S3_BUCKET",
    "LOFLEET_S3_ENDPOINT",
    "LOFLEET_SECRET_FILE",
    "LOFLEET_SWARM_LISTEN",
    "LOFLEET_TLS_CERT",
    "LOFLEET_TLS_KEY",
];

/// The image's user and group.
const USER_ID: u32 = 65532;
const DATA_MOUNT: &str = "/data";
const SECRET_MOUNT: &str = "/etc/lofleet";
const TLS_MOUNT: &str = "/etc/lofleet-tls";
/// How long a broker may take to open its database before the kubelet restarts it.
const MAX_STARTUP_SECONDS: u32 = 600;
/// A stopping broker serves for this long, while proxies learn that it is going.
const LINGER_SECONDS: u32 = 5;
/// That, the broker's 20 seconds of draining, and some to spare.
const STOP_SECONDS: u32 = 40;

/// What differs between the pods of a Community.
#[derive(Default)]
pub(super) struct Role<'a> {
    pub(super) component: &'a str,
    pub(super) args: Vec<String>,
    /// Variables and not flags, so that `kubectl exec ... lofleet admin` sees them too.
    pub(super) env: Vec<Value>,
    pub(super) has_secret: bool,
    pub(super) has_volume: bool,
}

impl Desired<'_> {
    pub(super) fn broker_template(&self) -> Value {
        let (has_volume, overrides) = (self.spec.layout().needs_volume(), &self.spec.pod);
        let role = Role {
            component: BROKER,
            args: vec!["broker".into()],
            env: self.broker_variables(),
            has_secret: true,
            has_volume,
        };
        let mut template = self.template(role);
        let annotations = &mut template["metadata"]["annotations"];
        for (name, value) in [
            ("prometheus.io/scrape", "true".into()),
            ("prometheus.io/port", ADMIN_PORT.to_string()),
        ] {
            annotations[name] = json!(overrides.annotations.get(name).unwrap_or(&value));
        }
        let spread = ["kubernetes.io/hostname", "topology.kubernetes.io/zone"].map(|key| {
            json!({
                "maxSkew": 1,
                "topologyKey": key,
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": self.selector(),
            })
        });
        let pod = &mut template["spec"];
        pod["terminationGracePeriodSeconds"] = STOP_SECONDS.into();
        pod["topologySpreadConstraints"] = match &overrides.topology_spread_constraints {
            Some(own) => json!(own),
            None => json!((!has_volume).then_some(spread)),
        };

        let probe = |path: &str, period_seconds: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": "admin"},
                "periodSeconds": period_seconds,
                "timeoutSeconds": 5,
                "failureThreshold": failures,
            })
        };
        let own_ports = [("client", CLIENT_PORT, "TCP"), ("admin", ADMIN_PORT, "TCP")].into_iter();
        let ports = own_ports.chain(PEER_PORTS.into_iter().filter(|_| self.spec.peers.enabled));
        let container = &mut pod["containers"][0];
        container["ports"] = ports
            .map(|(name, port, protocol)| {
                json!({
                    "name": name,
                    "containerPort": port,
                    "protocol": protocol,
                })
            })
            .collect();
        container["startupProbe"] = probe("/healthz", 1, MAX_STARTUP_SECONDS);
        container["readinessProbe"] = probe("/readyz", 5, 3);
        container["livenessProbe"] = probe("/healthz", 10, 6);
        container["lifecycle"] = json!(
            (!has_volume).then(|| json!({"preStop": {"sleep": {"seconds": LINGER_SECONDS}}}))
        );
        without_nulls(template)
    }

    pub(super) fn template(&self, role: Role<'_>) -> Value {
        let overrides = &self.spec.pod;
        let mut pod_labels = overrides.labels.clone();
        pod_labels.extend(labels::of(self.names.community, role.component));
        let pull_secrets =
            Vec::from_iter(self.config.image_pull_secrets.iter().map(|name| json!({"name": name})));
        let (volumes, mounts) = self.volumes(&role);
        let account = overrides.service_account_name.as_deref().unwrap_or("default");
        let security = json!({
            "runAsNonRoot": true,
            "runAsUser": USER_ID,
            "runAsGroup": USER_ID,
            "fsGroup": USER_ID,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        json!({"metadata": {"labels": pod_labels, "annotations": overrides.annotations}, "spec": {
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
            "containers": [self.container(role, mounts)],
            "volumes": volumes,
        }})
    }

    fn container(
        &self,
        Role { args, mut env, has_secret, .. }: Role<'_>,
        mounts: Vec<Value>,
    ) -> Value {
        // Below the mount, whose root belongs to another user and may hold `lost+found`.
        env.push(variable("LOFLEET_DATA", format!("{DATA_MOUNT}/broker")));
        env.extend(
            has_secret
                .then(|| variable("LOFLEET_SECRET_FILE", format!("{SECRET_MOUNT}/{SECRET_KEY}"))),
        );
        env.retain(|ours| self.spec.pod.env.iter().all(|theirs| ours["name"] != theirs.name));
        env.extend(self.spec.pod.env.iter().map(|it| variable(&it.name, &it.value)));
        let requests = json!({"requests": {"cpu": "50m", "memory": "64Mi"}});
        json!({
            "name": CONTAINER,
            "image": self.spec.image.as_ref().unwrap_or(&self.config.broker_image),
            "imagePullPolicy": self.config.image_pull_policy,
            "args": args,
            "env": env,
            "resources": self.spec.resources.as_ref().map_or(requests, |own| json!(own)),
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

    fn volumes(&self, role: &Role<'_>) -> (Vec<Value>, Vec<Value>) {
        let data = match role.has_volume {
            true => {
                json!({"name": "data", "persistentVolumeClaim": {"claimName": self.names.volume()}})
            }
            false => json!({"name": "data", "emptyDir": {}}),
        };
        let mut all = vec![(data, DATA_MOUNT), (json!({"name": "tmp", "emptyDir": {}}), "/tmp")];
        if role.has_secret {
            let made = self.names.secret();
            let (name, key) = self
                .spec
                .secret_from
                .as_ref()
                .map_or((made.as_str(), SECRET_KEY), |it| it.or_key(SECRET_KEY));
            let secret = json!({
                "secretName": name,
                "defaultMode": 0o440,
                "items": [{"key": key, "path": SECRET_KEY}],
            });
            all.push((json!({"name": "secret", "secret": secret}), SECRET_MOUNT));
        }
        if let Some(tls) = self.spec.tls.as_ref().filter(|_| role.component == BROKER) {
            let secret = json!({"secretName": tls.certificate_from.name, "defaultMode": 0o440});
            all.push((json!({"name": "tls", "secret": secret}), TLS_MOUNT));
        }
        let mounts =
            all.iter().map(|(volume, path)| json!({"name": volume["name"], "mountPath": path}));
        let mounts = mounts.chain(self.spec.pod.volume_mounts.iter().map(|it| json!(it))).collect();
        (
            all.into_iter()
                .map(|it| it.0)
                .chain(self.spec.pod.volumes.iter().map(|it| json!(it)))
                .collect(),
            mounts,
        )
    }

    fn broker_variables(&self) -> Vec<Value> {
        let listen = |name, port: u16| variable(name, format!("0.0.0.0:{port}"));
        let mut env = vec![
            listen("LOFLEET_LISTEN", CLIENT_PORT),
            listen("LOFLEET_ADMIN_LISTEN", ADMIN_PORT),
            variable("LOFLEET_PUBLIC_URL", self.public_urls().join(",")),
        ];
        if self.spec.tls.is_some() {
            env.push(variable("LOFLEET_TLS_CERT", format!("{TLS_MOUNT}/tls.crt")));
            env.push(variable("LOFLEET_TLS_KEY", format!("{TLS_MOUNT}/tls.key")));
        }
        if self.spec.peers.enabled {
            env.extend([
                listen("LOFLEET_PEER_LISTEN", PEER_PORT),
                listen("LOFLEET_SWARM_LISTEN", SWARM_PORT),
            ]);
            env.push(variable("LOFLEET_PEER_ADDRESS", self.peer_addresses().join(",")));
            // It shares the volume with the data.
            env.push(variable("LOFLEET_SWARM_CACHE_SIZE", "256MiB"));
        }
        if !self.spec.peers.allow.is_empty() {
            env.push(variable("LOFLEET_PEER_ALLOW", self.spec.peers.allow.join(",")));
        }
        env.extend(self.storage_variables());
        env
    }

    pub(super) fn storage_variables(&self) -> Vec<Value> {
        let mut env = Vec::from_iter(self.spec.database.iter().map(|it| database("LOFLEET", it)));
        env.extend(self.spec.storage.s3.iter().flat_map(|s3| bucket("LOFLEET", s3)));
        env
    }
}

pub(super) fn database(prefix: &str, database: &Database) -> Value {
    let (name, key) = database.url();
    from_secret(&format!("{prefix}_DATABASE"), name, key)
}

pub(super) fn bucket(prefix: &str, s3: &S3) -> Vec<Value> {
    let mut env = vec![variable(&format!("{prefix}_S3_BUCKET"), &s3.bucket)];
    env.extend(s3.endpoint.iter().map(|url| variable(&format!("{prefix}_S3_ENDPOINT"), url)));
    env.extend(s3.region.iter().map(|region| variable("AWS_REGION", region)));
    if let Some(secret) = &s3.credentials_from {
        // With a key given, nothing is to be asked of the node's metadata service.
        env.push(variable("AWS_EC2_METADATA_DISABLED", "true"));
        env.extend(AWS_KEYS.map(|key| from_secret(key, &secret.name, key)));
    }
    env
}

/// The kubelet would expand `$(NAME)`, and takes `$$` for `$`.
pub(super) fn variable(name: &str, value: impl AsRef<str>) -> Value {
    json!({"name": name, "value": value.as_ref().replace('$', "$$")})
}

pub(super) fn from_secret(variable: &str, secret: &str, key: &str) -> Value {
    json!({"name": variable, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}})
}
