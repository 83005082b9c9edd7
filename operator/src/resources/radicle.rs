//! A Gateway's Radicle seed, in its spec and in its status.

use lofleet_api::gateway::radicle::{MAX_ALIAS_BYTES, MAX_LIST_ENTRIES};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MAX_CHECKED_LEN, time_rule};

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct RadicleSpec {
    /// The name that the node takes when it is made. The default is the Gateway's, cut to 32 bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_ALIAS_BYTES), pattern(r"^\S+$"))]
    pub(crate) alias: Option<String>,
    /// The repositories to seed, such as rad:z3gqcJUoA1n9HaHKufZs5FCSGazv5. One that is taken off the
    /// list stays until `rad unseed` is run in the pod.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_LIST_ENTRIES), inner(length(max = MAX_CHECKED_LEN)))]
    pub(crate) seed: Vec<String>,
    /// Nodes whose public repositories are all seeded, each as z6Mk... or did:key:z6Mk...
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_LIST_ENTRIES), inner(length(max = MAX_CHECKED_LEN)))]
    pub(crate) seed_from: Vec<String>,
    /// Only these nodes are bridged. The default is any on the mesh that proves its id.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_LIST_ENTRIES), inner(length(max = MAX_CHECKED_LEN)))]
    pub(crate) nodes: Vec<String>,
    /// The longest that one transfer by radio may be expected to take, up to 24h. The default is 5m.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [time_rule()]))]
    airtime_budget: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct RadicleReport {
    /// The seed's node id.
    pub(crate) node: String,
    /// How many public repositories it has.
    pub(crate) repositories: i64,
    /// The other nodes that it has met on the mesh.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) bridges: Vec<BridgeReport>,
    /// Changes of other nodes that it has not taken, each with the reason.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) waiting: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub(crate) struct BridgeReport {
    /// Its node id.
    pub(crate) node: String,
    /// Connected, Radio, Reachable with no session, or Away.
    pub(crate) state: String,
}
