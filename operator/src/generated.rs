//! Keeps the committed CustomResourceDefinitions equal to the Rust types.
//!
//! With `LOFLEET_REGENERATE=1` the test rewrites them instead.

use std::{env, fs, path::Path};

use kube::ResourceExt;
use serde_json::{Value, json};

use crate::resources::definitions;

const HEADER: &str = "# Generated from operator/src/resources; do not edit.\n";

fn copies() -> Vec<(String, String)> {
    let (mut copies, mut plain, mut kept) = (Vec::new(), Vec::new(), Vec::new());
    for mut crd in definitions() {
        let text = serde_saphyr::to_string(&crd).unwrap();
        copies.push((format!("crds/{}.yaml", crd.name_any()), format!("{HEADER}{text}")));
        plain.push(text);
        // Deleting a definition deletes every resource of its kind.
        crd.annotations_mut().insert("helm.sh/resource-policy".into(), "keep".into());
        kept.push(serde_saphyr::to_string(&crd).unwrap());
    }
    let [plain, kept] = [plain, kept].map(|all| format!("{HEADER}{}", all.join("---\n")));
    assert!(!kept.contains("{{"), "Helm would read this as a template action");
    let templated = format!("{{{{- if .Values.crds.install }}}}\n{kept}{{{{- end }}}}\n");
    copies.push(("manifests/crds.yaml".into(), plain));
    copies.push(("charts/lofleet/templates/crds.yaml".into(), templated));
    copies
}

#[test]
fn committed_definitions_match_the_types() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    for (path, wanted) in copies() {
        if env::var_os("LOFLEET_REGENERATE").is_some() {
            fs::write(root.join(&path), &wanted).unwrap();
        }
        let committed = fs::read_to_string(root.join(&path)).unwrap_or_default();
        assert!(committed == wanted, "{path} is stale; run this test with LOFLEET_REGENERATE=1");
    }
}

/// The API server drops empty lists, which keeps GitOps tools out of sync for ever.
#[test]
fn the_definitions_have_no_empty_list() {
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
    check("", &json!(definitions()));
}

#[test]
fn kubectl_explain_has_words_for_every_field() {
    fn check(path: &str, schema: &Value) {
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            assert!(field["description"].is_string(), "{path}.{name} has no description");
            check(&format!("{path}.{name}"), field.get("items").unwrap_or(field));
        }
    }
    for crd in definitions() {
        check(&crd.name_any(), &json!(crd)["spec"]["versions"][0]["schema"]["openAPIV3Schema"]);
    }
}
