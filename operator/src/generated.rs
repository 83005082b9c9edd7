//! Keeps the committed CustomResourceDefinitions equal to the Rust types.
//!
//! With `LOFLEET_REGENERATE=1` the test rewrites them instead.

use std::{env, fs, path::Path};

use kube::{CustomResourceExt, ResourceExt};
use serde_json::Value;

use crate::resources::Community;

const HEADER: &str = "# Generated from operator/src/resources.rs; do not edit.\n";

fn copies() -> [(&'static str, String); 3] {
    let mut crd = Community::crd();
    let plain = format!("{HEADER}{}", serde_saphyr::to_string(&crd).unwrap());
    // Deleting a definition deletes every resource of its kind.
    crd.annotations_mut().insert("helm.sh/resource-policy".into(), "keep".into());
    let kept = serde_saphyr::to_string(&crd).unwrap();
    assert!(!kept.contains("{{"), "Helm would read this as a template action");
    let templated = format!("{{{{- if .Values.crds.install }}}}\n{HEADER}{kept}{{{{- end }}}}\n");
    [
        ("crds/communities.lofleet.io.yaml", plain.clone()),
        ("manifests/crds.yaml", plain),
        ("charts/lofleet/templates/crds.yaml", templated),
    ]
}

#[test]
fn committed_definitions_match_the_types() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for (path, wanted) in copies() {
        if env::var_os("LOFLEET_REGENERATE").is_some() {
            fs::write(root.join(path), &wanted).unwrap();
        }
        let committed = fs::read_to_string(root.join(path)).unwrap_or_default();
        assert!(committed == wanted, "{path} is stale; run this test with LOFLEET_REGENERATE=1");
    }
}

/// The API server drops empty lists, which keeps GitOps tools out of sync for ever.
#[test]
fn the_definition_has_no_empty_list() {
    fn check(path: &str, value: &Value) {
        match value {
            Value::Array(items) => {
                assert!(!items.is_empty(), "{path} is an empty list");
                items.iter().for_each(|item| check(path, item));
            }
            Value::Object(fields) => {
                fields.iter().for_each(|(name, field)| check(&format!("{path}.{name}"), field));
            }
            _ => {}
        }
    }
    check("", &serde_json::to_value(Community::crd()).unwrap());
}
