//! The labels that mark an object as made by the operator for one Community.
//!
//! Labels, not owner references, decide what is ours: the secret, the volume and the record of the
//! storage have no owner, so that they outlive their Community and are found again by its successor.

use std::collections::BTreeMap;

/// The operator's name, as a label value and as a field manager.
pub(crate) const MANAGER: &str = "lofleet-operator";

pub(crate) const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
pub(crate) const COMMUNITY: &str = "lofleet.io/community";
pub(crate) const COMPONENT: &str = "app.kubernetes.io/component";
const NAME: &str = "app.kubernetes.io/name";

pub(crate) const BROKER: &str = "broker";
pub(crate) const BACKUP: &str = "backup";

/// The labels of one part of `community`. They also select its pods, and a workload's selector can
/// never change.
pub(crate) fn of(community: &str, component: &str) -> BTreeMap<String, String> {
    [(NAME, "lofleet"), (COMPONENT, component), (MANAGED_BY, MANAGER), (COMMUNITY, community)]
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .into()
}

/// Those that the chart gives to the operator's pods.
pub(crate) fn of_operator() -> BTreeMap<&'static str, &'static str> {
    [(NAME, "lofleet"), (COMPONENT, "operator")].into()
}

/// Selects every object that the operator made.
pub(crate) fn selector() -> String {
    format!("{MANAGED_BY}={MANAGER}")
}

pub(crate) fn selector_of(community: &str) -> String {
    format!("{},{COMMUNITY}={community}", selector())
}
