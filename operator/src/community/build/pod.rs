//! The pods of brokers and jobs.

use serde_json::{Value, json};

use super::Desired;
use crate::community::names::{ADMIN_PORT, CLIENT_PORT, PEER_PORT, SWARM_PORT};
use crate::kinds::without_nulls;
use crate::labels::{self, BROKER};
pub(super) use crate::pods::variable;
use crate::pods::{DATA_MOUNT, Pod, ask_for_scraping, probe};
use crate::resources::{Database, S3};

/// The entry of a Secret that holds the community's secret, and its file.
pub(crate) const SECRET_KEY: &str = "secret";
pub(crate) const AWS_KEYS: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
/// Those that other fields of the spec decide.
pub(crate) const RESERVED_VARIABLES: [&str; 25] = [
    "LOFLEET_ADMIN_LISTEN",
    "LOFLEET_BLOSSOM_UPLOADER",
    "LOFLEET_DATA",
    "LOFLEET_DATABASE",
    "LOFLEET_FETCH_ALLOW",
    "LOFLEET_FOLLOW_RELEASE",
    "LOFLEET_LISTEN",
    "LOFLEET_MIRROR_REGISTRY",
    "LOFLEET_NOSTR_RELAY",
    "LOFLEET_PEER_ADDRESS",
    "LOFLEET_PEER_ALLOW",
    "LOFLEET_PEER_LISTEN",
    "LOFLEET_PUBLIC_QUOTA",
    "LOFLEET_PUBLIC_RETENTION",
    "LOFLEET_PUBLIC_URL",
    "LOFLEET_S3_BUCKET",
    "LOFLEET_S3_ENDPOINT",
    "LOFLEET_SECRET_FILE",
    "LOFLEET_SEED_ADDRESS",
    "LOFLEET_SEED_LISTEN",
    "LOFLEET_SWARM_LISTEN",
    "LOFLEET_TLS_CERT",
    "LOFLEET_TLS_KEY",
    "LOFLEET_TRUSTED_BROKER",
    "LOFLEET_VIDEO_PUBLISHER",
];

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
        ask_for_scraping(&mut template, ADMIN_PORT);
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

        let own_ports = [("client", CLIENT_PORT, "TCP"), ("admin", ADMIN_PORT, "TCP")].into_iter();
        let ports = own_ports.chain(self.peer_ports().filter(|_| self.spec.peers.enabled));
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

    pub(super) fn template(&self, mut role: Role<'_>) -> Value {
        // Below the mount, whose root belongs to another user and may hold `lost+found`.
        role.env.push(variable("LOFLEET_DATA", format!("{DATA_MOUNT}/broker")));
        if role.has_secret {
            role.env.push(variable("LOFLEET_SECRET_FILE", format!("{SECRET_MOUNT}/{SECRET_KEY}")));
        }
        let pod = Pod {
            config: self.config,
            overrides: &self.spec.pod,
            labels: labels::of(self.names.community, role.component),
            image: self.spec.image.as_ref().unwrap_or(&self.config.broker_image),
            resources: self.spec.resources.as_ref(),
            claim: role.has_volume.then(|| self.names.volume()),
            volumes: self.secret_volumes(&role),
            args: role.args,
            env: role.env,
        };
        pod.template()
    }

    fn secret_volumes(&self, role: &Role<'_>) -> Vec<(Value, &'static str)> {
        let mut all = Vec::new();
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
        all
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
        env.extend(self.distribution_variables());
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

pub(super) fn from_secret(variable: &str, secret: &str, key: &str) -> Value {
    json!({"name": variable, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}})
}
