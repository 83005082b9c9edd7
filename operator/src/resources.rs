//! The `Community` resource. Its CustomResourceDefinition is generated from these types, and their
//! doc comments are what `kubectl explain` prints.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Keeps a Community, and the request that carries its members to the broker, well below 1 MiB.
const MAX_MEMBERS: usize = 1000;
const MAX_MEMBER_NAME_LEN: usize = 64;
const MAX_PUBLIC_URLS: usize = 8;
const MAX_URL_LEN: usize = 255;
const MAX_OBJECT_NAME_LEN: usize = 253;

/// What the community wants. Every field is optional.
#[derive(CustomResource, Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[kube(
    group = "lofleet.io",
    version = "v1alpha1",
    kind = "Community",
    plural = "communities",
    category = "lofleet",
    namespaced,
    status = "CommunityStatus",
    doc = "One group of people, and the broker that stores and forwards their encrypted data.",
    // The name is also that of a Service, and of a StatefulSet, whose pods carry it in a label of
    // 63 characters together with a suffix of 11.
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,50}[a-z0-9])?$')")
        .message("use a name of at most 52 lower-case letters, digits and hyphens that starts with a letter"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Address", type_ = "string", json_path = ".status.address"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1, "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CommunitySpec {
    /// Addresses by which members reach the broker from outside the cluster, such as
    /// wss://makers.example.org. The Service's DNS names and loopback always work. A change
    /// restarts the broker.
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

    /// Where the broker keeps its data.
    #[serde(default)]
    pub(crate) storage: Storage,
}

/// One key that may log in.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct MemberSpec {
    /// What admins call this member.
    #[schemars(length(min = 1, max = MAX_MEMBER_NAME_LEN))]
    pub(crate) name: String,
    /// The member's public key, as `lofleet id` prints it: 64 hex digits.
    #[schemars(pattern(r"^[0-9a-fA-F]{64}$"))]
    pub(crate) key: String,
    /// Whether the member may administer the community. Admins cannot read others' content.
    #[serde(default)]
    pub(crate) admin: bool,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.s3) == has(oldSelf.s3) && (!has(self.s3) || self.s3.bucket == oldSelf.s3.bucket)",
    "message": "the bucket cannot be added, removed or changed, because the stored data would be left behind",
}]))]
pub(crate) struct Storage {
    /// The volume that holds the database and, unless s3 is set, the data. It outlives the
    /// Community.
    #[serde(default)]
    pub(crate) volume: Volume,
    /// A bucket for the data. It must exist.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) s3: Option<S3>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
    "message": "storageClassName cannot be changed, because a volume stays in its class",
}]))]
pub(crate) struct Volume {
    /// The size to ask for, such as 50Gi. It can be raised if the storage class allows expansion.
    #[schemars(pattern(r"^[1-9][0-9]{0,5}(\.[0-9]{1,3})?[MGT]i?$"))]
    pub(crate) size: String,
    /// The storage class; the cluster's default if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_OBJECT_NAME_LEN))]
    pub(crate) storage_class_name: Option<String>,
}

impl Default for Volume {
    fn default() -> Self {
        Self { size: "10Gi".into(), storage_class_name: None }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct S3 {
    /// The bucket's name.
    #[schemars(length(min = 3, max = 63), pattern(r"^[A-Za-z0-9._-]+$"))]
    pub(crate) bucket: String,
    /// The URL of a store other than Amazon S3, such as http://minio:9000.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_URL_LEN), pattern(r"^https?://[^\s$]+$"))]
    pub(crate) endpoint: Option<String>,
    /// The bucket's region.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9_-]+$"))]
    pub(crate) region: Option<String>,
    /// A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If left out, the AWS
    /// default credential chain is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) credentials_from: Option<SecretName>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct SecretName {
    /// The name of a Secret in the Community's namespace.
    #[schemars(length(min = 1, max = MAX_OBJECT_NAME_LEN))]
    pub(crate) name: String,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct CommunityStatus {
    /// Ready is true once the broker serves this spec and has its members.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub(crate) conditions: Vec<Condition>,
    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) observed_generation: Option<i64>,
    /// What members pass to `lofleet login`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) address: Option<String>,
    /// The broker's public key, which clients pin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) broker_key: Option<String>,
    /// A command that prints a single-use invitation for the first admin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) invite_command: Option<String>,
}

impl CommunityStatus {
    pub(crate) const READY: &str = "Ready";

    pub(crate) fn ready(&self) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == Self::READY)
    }
}
