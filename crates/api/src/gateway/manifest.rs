//! Reads from a Gateway resource the part of a [`Config`] that needs no cluster.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{Backbone, Config, ConfigError, Endpoint, TrustedPeer};

/// Fields of a resource's radio and archive that only the operator reads.
const CLUSTER_FIELDS: [&str; 5] = ["ifac", "port", "resource", "service", "supplementalGroups"];

/// The API server checks the fields that are skipped here.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Spec {
    radio: Option<Map<String, Value>>,
    archive: Option<Map<String, Value>>,
    backbone: BackboneSpec,
    peers: Vec<TrustedPeer>,
    announce_interval: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct BackboneSpec {
    peers: Vec<Endpoint>,
    nearest: Option<usize>,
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
    let Spec { radio, archive, backbone, peers, announce_interval } = spec.unwrap_or_default();
    let (radio, archive) = (part("radio", radio)?, part("archive", archive)?);
    let backbone =
        Backbone { peers: backbone.peers, nearest: backbone.nearest, ..Backbone::default() };
    let config = Config { radio, archive, backbone, peers, announce_interval, ..Config::default() };
    config.validate().map(|()| config)
}

fn part<T: DeserializeOwned>(
    field: &'static str,
    fields: Option<Map<String, Value>>,
) -> Result<Option<T>, ConfigError> {
    let Some(mut fields) = fields else { return Ok(None) };
    fields.retain(|name, _| !CLUSTER_FIELDS.contains(&name.as_str()));
    serde_json::from_value(fields.into())
        .map_err(|error| ConfigError::Invalid { field, problem: error.to_string() })
}
