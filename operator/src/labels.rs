//! The labels that mark an object as made by the operator for one Community.
//!
//! Labels, not owner references, decide what is ours: the Secret and the volume have no owner, so
//! that they outlive their Community and are found again by its successor.

use std::collections::BTreeMap;

use kube::api::ObjectMeta;

/// The operator's name, as a label value and as a field manager.
pub(crate) const MANAGER: &str = "lofleet-operator";

const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
const COMMUNITY: &str = "lofleet.io/community";

/// The labels of every object made for `community`. They also select its broker pods, and a
/// StatefulSet's selector can never change.
pub(crate) fn for_broker(community: &str) -> BTreeMap<String, String> {
    [
        ("app.kubernetes.io/name", "lofleet"),
        ("app.kubernetes.io/component", "broker"),
        (MANAGED_BY, MANAGER),
        (COMMUNITY, community),
    ]
    .map(|(name, value)| (name.to_owned(), value.to_owned()))
    .into()
}

/// Selects every object that the operator made.
pub(crate) fn selector() -> String {
    format!("{MANAGED_BY}={MANAGER}")
}

/// The Community that the operator made this object for, if it did.
pub(crate) fn community_of(object: &ObjectMeta) -> Option<&str> {
    let labels = object.labels.as_ref()?;
    (labels.get(MANAGED_BY)? == MANAGER).then_some(labels.get(COMMUNITY)?)
}
