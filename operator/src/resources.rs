//! The resources. Their CustomResourceDefinitions are generated from these types, whose doc
//! comments are what `kubectl explain` prints.

mod archive;
mod community;
mod distribution;
mod gateway;
mod network;
mod overlay;
mod pod;
mod radicle;
mod radio;
mod storage;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::CustomResourceExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use self::archive::ArchiveReport;
pub(crate) use self::community::{Community, CommunitySpec, CommunityStatus, MemberSpec};
pub(crate) use self::distribution::Distribution;
pub(crate) use self::gateway::{Gateway, GatewaySpec, GatewayStatus, PeerReport, RadioReport};
pub(crate) use self::network::{Exposure, NetworkPolicy};
pub use self::overlay::OverlayPeer;
pub(crate) use self::overlay::{Overlay, OverlaySpec, OverlayStatus, PeerState, Via};
pub(crate) use self::pod::PodOverrides;
pub(crate) use self::radicle::{BridgeReport, RadicleReport};
pub(crate) use self::radio::IfacSpec;
pub(crate) use self::storage::{Archive, Database, DeletionPolicy, Layout, S3};

const MAX_URL_LEN: usize = 255;
const MAX_OBJECT_NAME_LEN: usize = 253;
/// Of a value that a rule checks. The API server must know it to price the rule.
const MAX_CHECKED_LEN: usize = 128;

pub(crate) fn definitions() -> [CustomResourceDefinition; 3] {
    [Community::crd(), Overlay::crd(), Gateway::crd()]
}

fn time_rule() -> Value {
    rule(
        "self.matches('^([0-9]{1,6} ?[a-z]{1,7} ?){1,4}$')",
        "write a time such as 90s, 12h or 30d",
    )
}

/// A CEL rule. Unlike a pattern, it can say what to change.
fn rule(rule: &str, message: &str) -> Value {
    json!({"rule": rule, "message": message})
}

fn key_rule() -> Value {
    rule(
        "self.matches('^[0-9a-fA-F]{64}$')",
        "a key has 64 hex digits; copy it whole, with no spaces",
    )
}

fn size_rule() -> Value {
    rule(
        "self.matches('^[0-9]{1,19}([.][0-9]{1,3})? ?([kKMGT]i?)?B?$')",
        "write a size such as 500Mi, 10Gi or 10GB",
    )
}

fn volume_size_rule() -> Value {
    rule(
        "self.matches('^[1-9][0-9]{0,5}([.][0-9]{1,3})?[MGT]i?$')",
        "write a size such as 500Mi, 10Gi or 10G",
    )
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct SecretName {
    /// The name of a Secret in this namespace.
    #[schemars(length(min = 1, max = MAX_OBJECT_NAME_LEN), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub(crate) name: String,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub(crate) struct SecretEntry {
    /// The name of a Secret in this namespace.
    #[schemars(length(min = 1, max = MAX_OBJECT_NAME_LEN), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub(crate) name: String,
    /// Which of its entries to use, if not the usual one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = MAX_OBJECT_NAME_LEN))]
    pub(crate) key: Option<String>,
}

impl SecretEntry {
    pub(crate) fn or_key<'a>(&'a self, usual: &'a str) -> (&'a str, &'a str) {
        (&self.name, self.key.as_deref().unwrap_or(usual))
    }
}

fn yes() -> bool {
    true
}
