//! The `Overlay` resource.

use std::str::FromStr;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use lofleet_wire::Peer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{MAX_CHECKED_LEN, MAX_URL_LEN, SecretEntry, key_rule, rule, size_rule};

const MAX_PEERS: usize = 32;
const MAX_NAME_LEN: usize = 63;

/// What to host, and whom to share it with.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[allow(clippy::duplicated_attributes, reason = "columns have the same type")]
#[kube(
    group = "lofleet.io",
    version = "v1alpha1",
    kind = "Overlay",
    category = "lofleet",
    namespaced,
    status = "OverlayStatus",
    doc = "One repository's network, as a Community hosts it. Deleting it keeps the data.",
    validation = Rule::new("!has(self.spec.community) || (has(oldSelf.spec.community) \
        ? self.spec.community == oldSelf.spec.community \
        : !has(oldSelf.status) || !has(oldSelf.status.community) || self.spec.community == oldSelf.status.community)")
        .message("the data would stay with the old Community; make another Overlay for the new \
            one, with the old one as a peer"),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Community", type_ = "string", json_path = ".status.community"),
    printcolumn(name = "Linked", type_ = "string", json_path = ".status.linked"),
    printcolumn(name = "Backlog", type_ = "integer", json_path = ".status.backlog"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn = r#"{"name": "Message", "type": "string", "priority": 1, "jsonPath": ".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
pub(crate) struct OverlaySpec {
    /// The Community in this namespace that hosts it. The default is the only one there is.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_NAME_LEN))]
    pub(crate) community: Option<String>,

    /// A Secret with what `lofleet repo token` prints, under the key "token": the overlay's id
    /// and secret, and no key that reads content.
    pub(crate) secret_from: SecretEntry,

    /// Brokers to keep a link to. Except over the mesh, it is enough for one side to name the other.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_PEERS))]
    pub(crate) peers: Vec<OverlayPeer>,

    /// The most that the repository may store in this Community, such as 50Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [size_rule()]))]
    pub(crate) quota: Option<String>,

    /// Deletes files and large commits from this Community this long after they came, such as
    /// 90d, even those that are still current. The default is to keep them for ever.
    #[serde(skip_serializing_if = "Option::is_none")]
    // There is no `m`, which some would take for months.
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [rule(
        "self.matches('^[1-9][0-9]{0,4}[hdwy]$')",
        "write hours, days, weeks or years, such as 12h, 90d, 6w or 1y; leave it out to keep the \
         data for ever"
    )]))]
    pub(crate) retention: Option<String>,
}

impl Overlay {
    /// The Community that it names, or was given.
    pub(crate) fn community(&self) -> Option<&str> {
        self.spec
            .community
            .as_deref()
            .or(self.status.as_ref().and_then(|it| it.community.as_deref()))
    }
}

/// A Community in this cluster, or a broker anywhere.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = [rule(
    "has(self.community) ? !has(self.key) && !has(self.address) : has(self.key) && \
     (has(self.address) || has(self.via)) && !has(self.__namespace__)",
    "give either community, and maybe namespace, or both key and address, or both key and via"
)]))]
pub struct OverlayPeer {
    /// A Community that has an Overlay with the same token.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_NAME_LEN))]
    pub(crate) community: Option<String>,
    /// Its namespace, if not this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_NAME_LEN))]
    pub(crate) namespace: Option<String>,
    /// A broker's key: 64 hex digits, as in a Community's status.brokerKey.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = MAX_CHECKED_LEN), extend("x-kubernetes-validations" = [key_rule()]))]
    pub(crate) key: Option<String>,
    /// That broker's HOST or HOST:PORT.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_URL_LEN))]
    pub(crate) address: Option<String>,
    /// Reaches it over the mesh. With address or community too, only while those fail. The other
    /// side must name this one with a via of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) via: Option<Via>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct Via {
    /// A Gateway in this namespace.
    #[schemars(length(min = 1, max = MAX_NAME_LEN))]
    pub(crate) gateway: String,
    /// The name, in that Gateway's spec.peers, of the gateway beside the other broker.
    #[schemars(length(min = 1, max = MAX_NAME_LEN))]
    pub(crate) peer: String,
}

/// `KEY@ADDRESS`, `NAMESPACE/COMMUNITY` or `COMMUNITY`.
impl FromStr for OverlayPeer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains('@') {
            let Peer { key, address } = text.parse::<Peer>().map_err(|error| error.to_string())?;
            return Ok(Self {
                key: Some(key.to_string()),
                address: Some(address.to_string()),
                ..Self::default()
            });
        }
        let mut names = text.trim().rsplitn(2, '/');
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-'))
        };
        if !names.clone().all(is_name) {
            return Err("expected COMMUNITY, NAMESPACE/COMMUNITY or KEY@HOST:PORT".into());
        }
        let [community, namespace] = [(); 2].map(|()| names.next().map(String::from));
        Ok(Self { community, namespace, ..Self::default() })
    }
}

/// What the operator last saw.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct OverlayStatus {
    /// Ready is true once the Community hosts this spec, and Linked while every peer in it is linked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub(crate) conditions: Vec<Condition>,
    /// The generation of the spec that this status describes.
    pub(crate) observed_generation: Option<i64>,
    /// The Community that hosts it.
    #[schemars(length(max = MAX_NAME_LEN))]
    pub(crate) community: Option<String>,
    /// The overlay's id, as `lofleet admin` shows it.
    pub(crate) id: Option<String>,
    /// A hash of the token. Overlays with the same one are the same repository.
    pub(crate) fingerprint: Option<String>,
    /// How many peers are linked, and how many there are.
    pub(crate) linked: Option<String>,
    /// Events that have yet to cross a link, over all peers.
    pub(crate) backlog: Option<i64>,
    /// Files and other objects that have yet to be fetched.
    pub(crate) wanted_objects: Option<i64>,
    /// The peers in the spec, and then any other that is linked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) peers: Vec<PeerState>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema)]
pub(crate) struct PeerState {
    /// NAMESPACE/COMMUNITY, the address in the spec, or PEER via GATEWAY.
    pub(crate) name: Option<String>,
    /// The broker's key.
    pub(crate) key: Option<String>,
    /// Whether there is a link to it.
    pub(crate) linked: bool,
    /// Whether it is linked, or being dialled, through a Gateway.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) mesh: bool,
    /// Events that have yet to cross that link, in either direction.
    pub(crate) backlog: i64,
    /// What is wrong.
    pub(crate) problem: Option<String>,
}
