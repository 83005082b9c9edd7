//! Reads from a Gateway resource the part of a [`Config`] that needs no cluster.

use serde::Deserialize;
use serde_json::Value;

use super::{Backbone, Config, ConfigError, Endpoint, TrustedPeer};

/// Fields of a resource's radio that only the operator reads.
const CLUSTER_FIELDS: [&str; 4] = ["ifac", "port", "resource", "supplementalGroups"];

/// The API server checks the fields that are skipped here.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    radio: Option<serde_json::Map<String, Value>>,
    backbone: BackboneSpec,
    peers: Vec<TrustedPeer>,
    announce_interval: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct BackboneSpec {
    peers: Vec<Endpoint>,
}

/// `None` if the text holds no Kubernetes resource. Those of other kinds are passed over.
pub(super) fn parse(text: &str) -> Option<Result<Config, ConfigError>> {
    let all: Vec<Value> = serde_saphyr::from_multiple(text).ok()?;
    all.iter().find(|document| document["kind"].is_string())?;
    Some(match Vec::from_iter(all.iter().filter(|document| document["kind"] == "Gateway"))[..] {
        [document] => gateway(&document["spec"]),
        _ => Err(ConfigError::Syntax("expected one Gateway among its resources".into())),
    })
}

fn gateway(spec: &Value) -> Result<Config, ConfigError> {
    let spec = Option::<Spec>::deserialize(spec)
        .map_err(|error| ConfigError::Invalid { field: "spec", problem: error.to_string() })?;
    let Spec { radio, backbone, peers, announce_interval } = spec.unwrap_or_default();
    let radio = radio.map(|mut fields| {
        fields.retain(|name, _| !CLUSTER_FIELDS.contains(&name.as_str()));
        serde_json::from_value(fields.into())
            .map_err(|error| ConfigError::Invalid { field: "radio", problem: error.to_string() })
    });
    let (radio, backbone) =
        (radio.transpose()?, Backbone { peers: backbone.peers, ..Backbone::default() });
    let config = Config { radio, backbone, peers, announce_interval, ..Config::default() };
    config.validate().map(|()| config)
}
