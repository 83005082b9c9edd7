//! The names of the objects that belong to one Community. Retained data is found again by these
//! names, so they can never change.

use kube::api::ObjectMeta;

use crate::labels;

pub(super) const CLIENT_PORT: u16 = 3012;
pub(super) const ADMIN_PORT: u16 = 3013;

#[derive(Clone, Copy)]
pub(super) struct Names<'a> {
    pub(super) namespace: &'a str,
    /// Also the name of the client Service and of the StatefulSet.
    pub(super) community: &'a str,
}

impl<'a> Names<'a> {
    /// The API server gives every stored, namespaced object a name and a namespace.
    pub(super) fn of(community: &'a ObjectMeta) -> Self {
        Self {
            namespace: community.namespace.as_deref().unwrap_or_default(),
            community: community.name.as_deref().unwrap_or_default(),
        }
    }

    pub(super) fn secret(&self) -> String {
        format!("{}-broker", self.community)
    }

    pub(super) fn volume(&self) -> String {
        format!("{}-data", self.community)
    }

    pub(super) fn admin_service(&self) -> String {
        format!("{}-admin", self.community)
    }

    pub(super) fn pod(&self) -> String {
        format!("{}-0", self.community)
    }

    /// Metadata for an object that outlives the Community.
    pub(super) fn retained(&self, name: String) -> ObjectMeta {
        ObjectMeta {
            name: Some(name),
            namespace: Some(self.namespace.into()),
            labels: Some(labels::for_broker(self.community)),
            ..ObjectMeta::default()
        }
    }
}
