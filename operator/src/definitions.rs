//! Checks that the cluster's CustomResourceDefinitions know every field that this operator does.
//! The API server would silently drop the others.

use kube::{Client, ResourceExt};
use serde_json::{Value, json};

use crate::kinds::{Kind, items};
use crate::{RunError, resources};

pub(crate) async fn check(client: &Client) -> Result<(), RunError> {
    for own in resources::definitions() {
        let name = own.name_any();
        let fault = match Kind::DEFINITION.at(client, None).get(&name).await? {
            None => Some("is not installed".into()),
            Some(installed) => {
                lack(&json!(own), &installed).map(|it| format!("is outdated: it lacks {it}"))
            }
        };
        if let Some(fault) = fault {
            return Err(RunError::Definition { name, fault });
        }
    }
    Ok(())
}

fn lack(own: &Value, installed: &Value) -> Option<String> {
    items(&own["spec"]["versions"]).find_map(|version| {
        let Some(theirs) =
            items(&installed["spec"]["versions"]).find(|it| it["name"] == version["name"])
        else {
            return Some(format!("version {}", version["name"]));
        };
        missing_field(&version["schema"]["openAPIV3Schema"], &theirs["schema"]["openAPIV3Schema"])
    })
}

fn missing_field(own: &Value, installed: &Value) -> Option<String> {
    if installed["x-kubernetes-preserve-unknown-fields"] == true {
        return None;
    }
    if let Some(item) = own.get("items") {
        return missing_field(item, &installed["items"]);
    }
    own["properties"].as_object()?.iter().find_map(|(name, field)| {
        match installed["properties"].get(name) {
            None => Some(format!(".{name}")),
            Some(theirs) => missing_field(field, theirs).map(|path| format!(".{name}{path}")),
        }
    })
}

#[test]
fn a_field_that_an_older_definition_lacks_is_named() {
    let own = json!(resources::definitions()[0]);
    let mut older = own.clone();
    let member = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/members/items/properties";
    older.pointer_mut(member).unwrap().as_object_mut().unwrap().remove("quota");
    assert_eq!(lack(&own, &older).as_deref(), Some(".spec.members.quota"));
    assert_eq!(lack(&older, &own), None);
}
