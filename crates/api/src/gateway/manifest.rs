//! Reads from a Gateway resource the part of a [`Config`] that needs no cluster.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{Backbone, Config, ConfigError, Endpoint, TrustedPeer};

/// Fields of a resource's radio and archive that only the operator reads.
const CLUSTER_FIELDS: [&str; 5] = ["ifac", "port", "resource", "service", "supplementalGroups"];

/// The same for its spec and its backbone. The API server checks what is in them.
const SPEC_FIELDS: [&str; 7] =
    ["identityFrom", "image", "networkPolicy", "pod", "radicle", "resources", "volume"];
const BACKBONE_FIELDS: [&str; 2] = ["ifac", "listener"];
const RESOURCE_FIELDS: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
struct Spec {
    radio: Option<Map<String, Value>>,
    archive: Option<Map<String, Value>>,
    backbone: Option<Map<String, Value>>,
    #[serde(deserialize_with = "super::config::or_default")]
    peers: Vec<TrustedPeer>,
    announce_interval: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct BackboneSpec {
    peers: Vec<Endpoint>,
    nearest: Option<usize>,
}

/// `None` if the text holds no Kubernetes resource. Those of other kinds are passed over.
pub(super) fn parse(text: &str) -> Option<Result<Config, ConfigError>> {
    let all: Vec<Value> = serde_saphyr::from_multiple(text).ok()?;
    all.iter().find(|document| document["kind"].is_string())?;
    Some(match Vec::from_iter(all.iter().filter(|document| document["kind"] == "Gateway"))[..] {
        [document] => gateway(document),
        _ => Err(ConfigError::Syntax("expected one Gateway among its resources".into())),
    })
}

fn gateway(resource: &Value) -> Result<Config, ConfigError> {
    let mut names = resource.as_object().into_iter().flat_map(Map::keys);
    if let Some(name) = names.find(|name| !RESOURCE_FIELDS.contains(&name.as_str())) {
        return Err(ConfigError::Syntax(format!("a Gateway has no field `{name}`")));
    }
    let spec = Option::deserialize(&resource["spec"])
        .map_err(|error| ConfigError::Invalid { field: "spec", problem: error.to_string() })?;
    let spec = part("spec", spec, &SPEC_FIELDS)?;
    let Spec { radio, archive, backbone, peers, announce_interval } = spec.unwrap_or_default();
    let radio = part("radio", radio, &CLUSTER_FIELDS)?;
    let archive = part("archive", archive, &CLUSTER_FIELDS)?;
    let backbone: BackboneSpec = part("backbone", backbone, &BACKBONE_FIELDS)?.unwrap_or_default();
    let backbone =
        Backbone { peers: backbone.peers, nearest: backbone.nearest, ..Backbone::default() };
    let config = Config { radio, archive, backbone, peers, announce_interval, ..Config::default() };
    config.validate().map(|()| config)
}

fn part<T: DeserializeOwned>(
    field: &'static str,
    fields: Option<Map<String, Value>>,
    skipped: &[&str],
) -> Result<Option<T>, ConfigError> {
    let Some(mut fields) = fields else { return Ok(None) };
    fields.retain(|name, _| !skipped.contains(&name.as_str()));
    serde_json::from_value(fields.into())
        .map_err(|error| ConfigError::Invalid { field, problem: error.to_string() })
}

#[test]
fn every_field_of_the_resource_is_known_and_a_misspelt_one_is_named() {
    let definition = include_str!("../../../../crds/gateways.lofleet.io.yaml");
    let definition: Value = serde_saphyr::from_str(definition).unwrap();
    let spec =
        &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let problem = |text: &str| {
        let outcome = parse(&format!("kind: Gateway\n{text}")).unwrap();
        outcome.err().map(|error| error.to_string()).unwrap_or_default()
    };
    for (name, field) in spec["properties"].as_object().unwrap() {
        assert_eq!(problem(&format!("spec: {{{name}: null}}")), "");
        for inner in field["properties"].as_object().into_iter().flat_map(Map::keys) {
            let problem = problem(&format!("spec: {{{name}: {{{inner}: null}}}}"));
            assert!(!problem.contains("unknown field"), "{problem}");
        }
    }
    assert!(problem("spec: {raido: {}}").contains("`raido`"));
    assert!(problem("spec: {backbone: {peer: []}}").contains("`peer`"));
    assert!(problem("spce: {}").contains("`spce`"));
}
