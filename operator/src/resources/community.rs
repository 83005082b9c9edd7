//! The `Community` resource.

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::network::{Exposure, HttpRoute, Ingress, NetworkPolicy, Peers, Tls};
use super::pod::PodOverrides;
use super::storage::{Backup, Database, DeletionPolicy, Layout, Restore, Storage};
use super::{Distribution, MAX_CHECKED_LEN, MAX_URL_LEN, SecretEntry, key_rule, rule, size_rule};

/// Keeps a Community, and the request that carries its members to the broker, well below 1 MiB.
const MAX_MEMBERS: usize = 1000;
const MAX_MEMBER_NAME_LEN: usize = 64;
const MAX_PUBLIC_URLS: usize = 8;
const MAX_REPLICAS: u32 = 64;

/// What the community wants. Every field is optional.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "lofleet.io",
    version = "v1alpha1",
    kind = "Community",
    plural = "communities",
    category = "lofleet",
    namespaced,
    status = "CommunityStatus",
    doc = "One group of people, and the brokers that store and forward their encrypted data.",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    ),
    // The name is also that of a CronJob and of a StatefulSet, each of which adds 11 characters
    // to it in a label of 63.
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$')")
        .message("use a name of at most 52 lower-case letters, digits and hyphens that starts \
            with a letter"),
    // These rules go by where the data is, so a mistake can be corrected until a broker has served.
    validation = Rule::new("has(self.spec.database) || !has(oldSelf.spec.database) || \
        !oldSelf.?status.?storage.?database.orValue(false)")
        .message("spec.database cannot be removed, because the data is there; to leave \
            PostgreSQL, restore a backup into a new Community"),
    validation = Rule::new("!has(oldSelf.status) || !has(oldSelf.status.storage) || (has(self.spec.storage.s3) \
        ? (has(oldSelf.spec.storage.s3) && self.spec.storage.s3.bucket == oldSelf.spec.storage.s3.bucket) \
            || (has(oldSelf.status.storage.bucket) \
                ? self.spec.storage.s3.bucket == oldSelf.status.storage.bucket \
                : has(self.spec.database) && !oldSelf.status.storage.database) \
        : !has(oldSelf.spec.storage.s3) || !has(oldSelf.status.storage.bucket))")
        .message("the bucket cannot be added, removed or changed, because the data would be left \
            behind; add it together with spec.database to move there, or restore a backup into a \
            new Community"),
    validation = Rule::new("!has(oldSelf.status) || !has(oldSelf.status.storage) \
        || !has(self.spec.storage.volume.storageClassName) || (has(oldSelf.spec.storage.volume.storageClassName) \
        && self.spec.storage.volume.storageClassName == oldSelf.spec.storage.volume.storageClassName)")
        .message("storageClassName cannot be changed, because a volume stays in its class; \
            restore a backup into a new Community"),
    validation = Rule::new("!has(self.spec.restore) || has(oldSelf.spec.restore) || \
        !oldSelf.?status.?storage.hasValue()")
        .message("spec.restore fills only a Community that has no data; put it in a new one"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Address", type_ = "string", json_path = ".status.address"),
    printcolumn(name = "Brokers", type_ = "integer", json_path = ".status.readyReplicas"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn = r#"{"name": "Backup", "type": "date", "priority": 1, "jsonPath": ".status.lastBackupTime"}"#,
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1, "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    rule(
        "self.replicas <= 1 || (has(self.database) && has(self.storage.s3))",
        "more than one replica needs spec.database and spec.storage.s3; add both, or set \
         replicas to 1"
    ),
    rule(
        "!has(self.restore) || has(self.secretFrom)",
        "a backup opens only with its recovery kit; put that in a Secret, and name it in \
         spec.secretFrom"
    ),
    rule(
        "!has(self.backup) || !has(self.storage.s3) || self.backup.s3.bucket != self.storage.s3.bucket \
            || has(self.backup.s3.endpoint) != has(self.storage.s3.endpoint) \
            || (has(self.backup.s3.endpoint) && self.backup.s3.endpoint != self.storage.s3.endpoint)",
        "a backup in the data's own bucket would be lost with it; choose another bucket"
    ),
]))]
pub(crate) struct CommunitySpec {
    /// How many brokers run. More than 1 needs database and storage.s3. With 0 the data stays.
    #[serde(default = "one")]
    #[schemars(range(min = 0, max = MAX_REPLICAS))]
    pub(crate) replicas: i32,

    /// While true the operator changes no broker and no member, and the brokers go on serving.
    #[serde(default)]
    pub(crate) paused: bool,

    /// The brokers' image. The default is the operator's, so that brokers upgrade with the chart.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_URL_LEN), pattern(r"^\S+$"))]
    pub(crate) image: Option<String>,

    /// Addresses by which members reach the brokers from outside the cluster, such as
    /// wss://makers.example.org. Those of the ingress, the route and the Service always work. A
    /// change restarts the brokers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_PUBLIC_URLS))]
    #[schemars(inner(length(max = MAX_URL_LEN), pattern(r"^(ws|http)s?://[^\s,$/][^\s,$]*$")))]
    pub(crate) public_urls: Vec<String>,

    /// People who may log in. Changes apply with no restart, and whoever is taken off this list
    /// is cut off at once. Members who joined by invitation are left alone.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_MEMBERS))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub(crate) members: Vec<MemberSpec>,

    /// An empty PostgreSQL database for the metadata; the default is SQLite on the volume. Adding
    /// it later stops the broker and moves the data there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) database: Option<Database>,

    /// Where the brokers keep the data.
    #[serde(default)]
    pub(crate) storage: Storage,

    /// A Secret with the community's secret or its recovery kit, under the key "secret". By
    /// default the operator makes one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) secret_from: Option<SecretEntry>,

    /// With Delete, deleting the Community also deletes its volume and the secret that the
    /// operator made. A database and a bucket are never emptied.
    #[serde(default)]
    pub(crate) deletion_policy: DeletionPolicy,

    /// Regular backups to a bucket. Only the recovery kit opens them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) backup: Option<Backup>,

    /// Fills a new Community from a backup. It does nothing once there is data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) restore: Option<Restore>,

    /// Has the brokers themselves serve clients over TLS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tls: Option<Tls>,

    /// The Service for clients.
    #[serde(default)]
    pub(crate) service: Exposure,

    /// An Ingress for clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ingress: Option<Ingress>,

    /// A Gateway API HTTPRoute for clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) http_route: Option<HttpRoute>,

    /// The port on which other communities' brokers link to these.
    #[serde(default)]
    pub(crate) peers: Peers,

    /// Public data that the brokers serve on the client port: Blossom blobs, releases, images and
    /// films. A change restarts the brokers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) distribution: Option<Distribution>,

    /// Limits who can reach the brokers. With {}, only the admin port is closed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) network_policy: Option<NetworkPolicy>,

    /// For each broker. The default requests 50m of CPU and 64Mi of memory, with no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) resources: Option<ResourceRequirements>,

    /// Additions to the pods of brokers and jobs.
    #[serde(default)]
    pub(crate) pod: PodOverrides,
}

fn one() -> i32 {
    1
}

impl CommunitySpec {
    pub(crate) fn layout(&self) -> Layout {
        let bucket = self.storage.s3.as_ref().map(|s3| s3.bucket.clone());
        Layout { database: self.database.is_some(), bucket }
    }
}

/// One key that may log in.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct MemberSpec {
    /// What admins call this member.
    #[schemars(length(min = 1, max = MAX_MEMBER_NAME_LEN))]
    pub(crate) name: String,
    /// The member's public key, as `lofleet id` prints it: 64 hex digits.
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [key_rule()]))]
    pub(crate) key: String,
    /// Whether the member may administer the community. Admins cannot read others' content.
    #[serde(default)]
    pub(crate) admin: bool,
    /// The most that the member may store, such as 10Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [size_rule()]))]
    pub(crate) quota: Option<String>,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CommunityStatus {
    /// Ready is true once every broker serves this spec. BackedUp tells of the latest backup.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub(crate) conditions: Vec<Condition>,
    /// The generation of the spec that this status describes.
    pub(crate) observed_generation: Option<i64>,
    /// What members pass to `lofleet login`.
    pub(crate) address: Option<String>,
    /// The brokers' public key, which clients and peers pin.
    pub(crate) broker_key: Option<String>,
    /// The key of the brokers' Nostr events, while they serve public data.
    pub(crate) nostr_key: Option<String>,
    /// Where other communities' brokers dial these.
    pub(crate) peer_address: Option<String>,
    /// A command that prints a single-use invitation for the first admin.
    pub(crate) invite_command: Option<String>,
    /// How many brokers there are.
    pub(crate) replicas: Option<i32>,
    /// How many of them serve.
    pub(crate) ready_replicas: Option<i32>,
    /// The labels of their pods, for autoscalers.
    pub(crate) selector: Option<String>,
    /// Where the data is, once a broker has served.
    pub(crate) storage: Option<Layout>,
    /// When a backup last succeeded.
    pub(crate) last_backup_time: Option<String>,
}
