//! Reads from a Gateway resource the part of a [`Config`] that needs no cluster.

use serde::Deserialize;
use serde_json::Value;

use super::{Backbone, Config, ConfigError, Endpoint, TrustedPeer};

/// Fields of a resource's radio that only the operator reads.
const CLUSTER_FIELDS: [&str; 4] = ["ifac", "port", "resource", "supplementalGroups"];

/// The API server checks the fields that are skipped here.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Document<S> {
    kind: Option<String>,
    spec: S,
}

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

/// `None` if the text is no Kubernetes resource.
pub(super) fn parse(text: &str) -> Option<Result<Config, ConfigError>> {
    let all: Vec<Document<serde::de::IgnoredAny>> = serde_saphyr::from_multiple(text).ok()?;
    match &Vec::from_iter(all.into_iter().filter_map(|document| document.kind))[..] {
        [] => None,
        [kind] if kind == "Gateway" => Some(gateway(text)),
        _ => Some(Err(ConfigError::Syntax("expected one Gateway, and no other resource".into()))),
    }
}

fn gateway(text: &str) -> Result<Config, ConfigError> {
    let Document::<Spec> { spec, .. } = serde_saphyr::from_str(text)
        .map_err(|error| ConfigError::Syntax(error.without_snippet().to_string()))?;
    let Spec { radio, backbone, peers, announce_interval } = spec;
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
