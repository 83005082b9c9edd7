//! What a Community or a Gateway may add to its pods.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{Toleration, VolumeMount};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct PodOverrides {
    /// More labels. The operator's own win.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) labels: BTreeMap<String, String>,
    /// More annotations.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) annotations: BTreeMap<String, String>,
    /// More variables, such as LOFLEET_LOG. Every flag of the program has one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub(crate) env: Vec<Variable>,
    /// As in a pod's spec.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) node_selector: Option<BTreeMap<String, String>>,
    /// As in a pod's spec.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) tolerations: Option<Vec<Toleration>>,
    /// As in a pod's spec.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) affinity: Option<AsInPod>,
    /// As in a pod's spec. By default, brokers spread over nodes and zones where they can.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) topology_spread_constraints: Option<Vec<AsInPod>>,
    /// As in a pod's spec.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) priority_class_name: Option<String>,
    /// For a cloud's workload identity. Its Kubernetes token is not mounted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) service_account_name: Option<String>,
    /// As in a pod's spec, in place of the default, which runs as user 65532.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) security_context: Option<AsInPod>,
    /// More volumes, such as one with a private certificate authority.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) volumes: Vec<AsInPod>,
    /// Where the program sees them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) volume_mounts: Vec<VolumeMount>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Variable {
    /// The variable's name.
    pub(crate) name: String,
    /// Its value.
    pub(crate) value: String,
}

/// An object that the API server checks when the workload is applied. With their schemas, the
/// definition would be too large for `kubectl apply`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct AsInPod(Value);

impl JsonSchema for AsInPod {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "AsInPod".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
    }
}
