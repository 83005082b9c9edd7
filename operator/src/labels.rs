//! The labels that mark an object as made by the operator for one Community or Gateway.
//!
//! Labels, not owner references, decide what is ours: the secret, the volume and the record of the
//! storage have no owner, so that they outlive their Community and are found again by its successor.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::kinds::Kind;

/// The operator's name, as a label value and as a field manager.
pub(crate) const MANAGER: &str = "lofleet-operator";

pub(crate) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub(crate) const COMMUNITY: &str = "lofleet.io/community";
pub(crate) const GATEWAY: &str = "lofleet.io/gateway";
pub(crate) const COMPONENT: &str = "app.kubernetes.io/component";
const NAME: &str = "app.kubernetes.io/name";

pub(crate) const BROKER: &str = "broker";
pub(crate) const BACKUP: &str = "backup";
pub(crate) const GATEWAY_COMPONENT: &str = "gateway";

/// The labels of one part of `community`. They also select its pods, and a workload's selector can
/// never change.
pub(crate) fn of(community: &str, component: &str) -> BTreeMap<String, String> {
    of_all(component).into_iter().chain([(COMMUNITY.into(), community.into())]).collect()
}

pub(crate) fn of_gateway(gateway: &str) -> BTreeMap<String, String> {
    of_all(GATEWAY_COMPONENT).into_iter().chain([(GATEWAY.into(), gateway.into())]).collect()
}

/// Those that one part has, whichever resource it was made for.
pub(crate) fn of_all(component: &str) -> BTreeMap<String, String> {
    [(NAME, "lofleet"), (COMPONENT, component), (MANAGED_BY, MANAGER)]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into()
}

/// The label that names the resource, of this kind, that an object was made for.
pub(crate) fn naming(owner: Kind) -> &'static str {
    if owner == Kind::GATEWAY { GATEWAY } else { COMMUNITY }
}

/// A NetworkPolicy's source for the operator's pods, which are in any namespace if it is not known.
pub(crate) fn operator_as_source(namespace: Option<&str>) -> Value {
    let namespace = namespace.map(|name| json!({"kubernetes.io/metadata.name": name}));
    // Those that the chart gives to them.
    let labels = json!({NAME: "lofleet", COMPONENT: "operator"});
    json!({"namespaceSelector": {"matchLabels": namespace}, "podSelector": {"matchLabels": labels}})
}

/// Selects every object that the operator made.
pub(crate) fn selector() -> String {
    format!("{MANAGED_BY}={MANAGER}")
}

pub(crate) fn selector_of(owner: Kind, name: &str) -> String {
    format!("{},{}={name}", selector(), naming(owner))
}
