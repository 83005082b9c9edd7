//! The parts of a Community that say how it is reached.

use std::collections::BTreeMap;

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{MAX_OBJECT_NAME_LEN, MAX_URL_LEN, SecretName, rule, yes};

const MAX_ADDRESSES: usize = 4;
const MAX_ENTRIES: usize = 32;

fn host_rule() -> Value {
    rule(
        "self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')",
        "write the bare host name in lower case, such as makers.example.org",
    )
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Tls {
    /// A Secret with tls.crt and tls.key. A renewed one is taken up with no restart.
    pub(crate) certificate_from: SecretName,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Exposure {
    /// The Service's type. A load balancer's address becomes one of the brokers' own.
    #[serde(default, rename = "type")]
    pub(crate) type_: ServiceType,
    /// The Service's annotations.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) annotations: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub(crate) enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Ingress {
    /// The name that members dial.
    #[schemars(length(max = MAX_OBJECT_NAME_LEN), extend("x-kubernetes-validations" = [host_rule()]))]
    pub(crate) host: String,
    /// The ingress class; the cluster's default if left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) class_name: Option<String>,
    /// The Ingress's annotations.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) annotations: BTreeMap<String, String>,
    /// A Secret with the host's certificate. With it the address is wss://, and without it ws://.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) certificate_from: Option<SecretName>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct HttpRoute {
    /// The name that members dial.
    #[schemars(length(max = MAX_OBJECT_NAME_LEN), extend("x-kubernetes-validations" = [host_rule()]))]
    pub(crate) host: String,
    /// The Gateway API gateways to attach to.
    #[schemars(length(min = 1, max = MAX_ENTRIES))]
    pub(crate) parent_refs: Vec<ParentRef>,
    /// Whether they serve the host over TLS, which makes the address wss://.
    #[serde(default = "yes")]
    pub(crate) tls: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct ParentRef {
    /// The gateway's name.
    name: String,
    /// Its namespace, if not this one.
    namespace: Option<String>,
    /// One of its listeners.
    section_name: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Peers {
    /// With false, nobody can dial these brokers. They still dial the peers that Overlays name.
    pub(crate) enabled: bool,
    /// The Service for peers: port 3014 on TCP and UDP, and 3015 on UDP for the swarm.
    pub(crate) service: Exposure,
    /// What brokers outside the cluster dial, as HOST or HOST:PORT. The default is the Service's
    /// address.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ADDRESSES), inner(length(max = MAX_URL_LEN), pattern(r"^[^\s,$]+$")))]
    pub(crate) addresses: Vec<String>,
    /// Where the brokers may dial peers that no Overlay names, such as those in members' links:
    /// networks such as 10.0.0.0/8, or "public". The default is nowhere.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_ENTRIES))]
    pub(crate) allow: Vec<String>,
}

impl Default for Peers {
    fn default() -> Self {
        Self {
            enabled: true,
            service: Exposure::default(),
            addresses: Vec::new(),
            allow: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct NetworkPolicy {
    /// Who may reach the client port. The default is anyone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) clients_from: Vec<NetworkPolicyPeer>,
    /// Who may reach the peer ports beside this namespace's Gateways. The default is anyone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) peers_from: Vec<NetworkPolicyPeer>,
    /// Who may reach the admin port beside the operator and the backup job, such as Prometheus.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) metrics_from: Vec<NetworkPolicyPeer>,
}
