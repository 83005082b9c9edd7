//! The `Gateway` resource.

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use lofleet_api::gateway::{MAX_BACKBONE_PEERS, MAX_PEERS};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::archive::{ArchiveReport, ArchiveSpec};
use super::network::Exposure;
use super::pod::PodOverrides;
use super::radicle::{RadicleReport, RadicleSpec};
use super::radio::{IfacSpec, RadioSpec};
use super::{
    MAX_CHECKED_LEN, MAX_OBJECT_NAME_LEN, MAX_URL_LEN, SecretEntry, rule, volume_size_rule,
};

const MAX_PEER_NAME_LEN: usize = 63;

/// How it joins the mesh, and whom it trusts. Every field is optional.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[allow(clippy::duplicated_attributes, reason = "columns have the same type")]
#[kube(
    group = "lofleet.io",
    version = "v1alpha1",
    kind = "Gateway",
    // Gateway API has a kind of the same name, which `kubectl get gateways` would show.
    shortname = "lgw",
    category = "lofleet",
    namespaced,
    status = "GatewayStatus",
    doc = "A Reticulum transport node, with or without a LoRa radio, that carries Overlays over the mesh.",
    // Its StatefulSet adds 8 characters to the name, and then 11 more in a label of 63.
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,42}[a-z0-9])?$')")
        .message("use a name of at most 44 lower-case letters, digits and hyphens that starts \
            with a letter"),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Address", type_ = "string", json_path = ".status.address"),
    printcolumn(name = "Radio", type_ = "string", json_path = ".status.radio.state"),
    printcolumn(name = "RSSI", type_ = "integer", json_path = ".status.radio.rssiDbm"),
    printcolumn(name = "Airtime", type_ = "integer", json_path = ".status.radio.airtimeLeftSeconds"),
    printcolumn(name = "Linked", type_ = "string", json_path = ".status.linked"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn = r#"{"name": "Backbone", "type": "string", "priority": 1, "jsonPath": ".status.backboneConnected"}"#,
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1, "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
pub(crate) struct GatewaySpec {
    /// An RNode, which a device plugin hands to the pod. Without it, no plugin is needed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) radio: Option<RadioSpec>,

    /// Links to other Reticulum nodes over TCP.
    #[serde(default)]
    pub(crate) backbone: BackboneSpec,

    /// The gateways that may open tunnels and exchange signals with this one. Each must list this
    /// one too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_PEERS))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub(crate) peers: Vec<PeerSpec>,

    /// Makes it an instance of a public archive on IPFS and ATProto.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) archive: Option<ArchiveSpec>,

    /// Runs a Radicle seed, and bridges it to the other Radicle nodes on the mesh. {} is enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) radicle: Option<RadicleSpec>,

    /// How often it tells the mesh that it is there, from 10s to 24h. The default is 61m, since
    /// relays pass on one announce an hour.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [rule(
        "self.matches('^([0-9]{1,5}[hms]){1,3}$') && duration(self) >= duration('10s') && \
         duration(self) <= duration('24h')",
        "write a time from 10s to 24h, such as 30m"
    )]))]
    pub(crate) announce_interval: Option<String>,

    /// A Secret with what `lofleet gateway export-identity` prints, under the key "identity". By
    /// default the operator makes one, which outlives the Gateway.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) identity_from: Option<SecretEntry>,

    /// For the signals, the record of airtime, Reticulum's tables, the archive's database, and a
    /// Radicle seed's key and repositories. It outlives the Gateway.
    #[serde(default)]
    pub(crate) volume: VolumeSpec,

    /// Narrows who can reach the pod. Its tunnels are always closed to all but their brokers.
    #[serde(default)]
    pub(crate) network_policy: PolicySpec,

    /// The gateway's image. The default is the one that the chart names.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_URL_LEN), pattern(r"^\S+$"))]
    pub(crate) image: Option<String>,

    /// The default requests 50m of CPU and 64Mi of memory, with no limit. The radio is added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) resources: Option<ResourceRequirements>,

    /// Additions to the pod.
    #[serde(default)]
    pub(crate) pod: PodOverrides,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct BackboneSpec {
    /// Nodes to connect to, as HOST:PORT or "[200:1234::1]:4242".
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_BACKBONE_PEERS))]
    #[schemars(inner(length(max = MAX_URL_LEN), pattern(r"^\S+:[0-9]{1,5}$")))]
    pub(crate) peers: Vec<String>,
    /// Connects only to this many of the peers, those that answer soonest.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = MAX_BACKBONE_PEERS))]
    pub(crate) nearest: Option<i32>,
    /// Lets other nodes connect, through the Service NAME-backbone. {} is enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) listener: Option<Listener>,
    /// Hears only nodes with the same access code.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) ifac: Option<IfacSpec>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
pub(crate) struct Listener {
    /// The Service's port.
    #[schemars(range(min = 1, max = u16::MAX))]
    pub(crate) port: i32,
    /// Listens on IPv6 too, and asks for a dual-stack Service.
    pub(crate) ipv6: bool,
    /// The Service.
    pub(crate) service: Exposure,
}

impl Default for Listener {
    fn default() -> Self {
        Self { port: 4242, ipv6: false, service: Exposure::default() }
    }
}

/// A gateway that this one trusts.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct PeerSpec {
    /// What Overlays call it, in via.peer.
    #[schemars(length(min = 1, max = MAX_PEER_NAME_LEN), pattern(r"^[A-Za-z0-9._-]+$"))]
    pub(crate) name: String,
    /// Its status.address, or what `lofleet gateway address` prints there: 32 hex digits.
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [rule(
        "self.matches('^<?[0-9a-fA-F]{32}>?$')",
        "a gateway's address has 32 hex digits; copy it whole, with no spaces"
    )]))]
    pub(crate) address: String,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct VolumeSpec {
    /// The size to ask for. It can be raised if the storage class allows expansion.
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [volume_size_rule()]))]
    pub(crate) size: String,
    /// The storage class; the cluster's default if left out. A volume stays in its class.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_OBJECT_NAME_LEN))]
    pub(crate) storage_class_name: Option<String>,
}

impl Default for VolumeSpec {
    fn default() -> Self {
        Self { size: "1Gi".into(), storage_class_name: None }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct PolicySpec {
    /// Who may reach the backbone listener. The default is anyone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) backbone_from: Vec<NetworkPolicyPeer>,
    /// Who may reach the archive's page. The default is anyone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) archive_from: Vec<NetworkPolicyPeer>,
    /// Who may read the metrics and the status beside the operator. The default is anyone.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) metrics_from: Vec<NetworkPolicyPeer>,
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct GatewayStatus {
    /// Ready is true once Reticulum runs this spec, and the radio, if there is one, is online.
    /// Archiving is true while the archive, if there is one, has no problem. Seeding is true while the
    /// Radicle seed, if there is one, runs and nothing waits.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub(crate) conditions: Vec<Condition>,
    /// The generation of the spec that this status describes.
    pub(crate) observed_generation: Option<i64>,
    /// What other gateways put in their spec.peers. It is known before the pod runs.
    pub(crate) address: Option<String>,
    /// What other gateways put in their spec.backbone.peers, if there is a listener.
    pub(crate) backbone_address: Option<String>,
    /// How many backbone peers are connected, and how many there are.
    pub(crate) backbone_connected: Option<String>,
    /// The backbone peers that are not connected.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) backbone_down: Vec<String>,
    /// The radio, if the spec has one.
    pub(crate) radio: Option<RadioReport>,
    /// How many peers are linked, and how many there are. A link is made only when one is needed.
    pub(crate) linked: Option<String>,
    /// The peers in the spec, and then the archive's other instances and the Radicle bridges.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) peers: Vec<PeerReport>,
    /// The archive, if the spec has one.
    pub(crate) archive: Option<ArchiveReport>,
    /// The Radicle seed, if the spec has one.
    pub(crate) radicle: Option<RadicleReport>,
    /// When the signal strength, the airtime left or a lastHeardTime last changed here, which they do
    /// at most once a minute.
    pub(crate) last_measurement_time: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RadioReport {
    /// Waiting for a radio, Unknown while the gateway does not answer, or else Starting, Online,
    /// Missing, Denied, NotAnRnode or Failed.
    pub(crate) state: String,
    /// The RNode's version.
    pub(crate) firmware: Option<String>,
    /// The strength of the last packet that was heard.
    pub(crate) rssi_dbm: Option<i32>,
    /// Its signal to noise ratio.
    pub(crate) snr_db: Option<i32>,
    /// How long it may send in any hour.
    pub(crate) airtime_limit_seconds: Option<i32>,
    /// How much of that is left.
    pub(crate) airtime_left_seconds: Option<i32>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct PeerReport {
    /// As in the spec.
    pub(crate) name: String,
    /// Whether there is a link to it.
    pub(crate) linked: bool,
    /// Whether that link crosses a radio.
    pub(crate) slow: bool,
    /// How far away it is, if a path is known.
    pub(crate) hops: Option<i32>,
    /// When its last announce or packet came.
    pub(crate) last_heard_time: Option<String>,
    /// What is wrong.
    pub(crate) problem: Option<String>,
}
