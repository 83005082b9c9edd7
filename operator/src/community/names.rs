//! The names of the objects that belong to one Community. Retained data is found again by these
//! names, so they can never change.

use kube::api::ObjectMeta;

pub(super) const CLIENT_PORT: u16 = 3012;
pub(super) const ADMIN_PORT: u16 = 3013;
pub(super) const PEER_PORT: u16 = 3014;
pub(super) const SWARM_PORT: u16 = 3015;
pub(super) const SEED_PORT: u16 = 3016;

#[derive(Clone, Copy)]
pub(crate) struct Names<'a> {
    pub(crate) namespace: &'a str,
    /// Also the name of every object that is the only one of its kind, and of the client Service.
    pub(crate) community: &'a str,
}

impl<'a> Names<'a> {
    /// The API server gives every stored, namespaced object a name and a namespace.
    pub(super) fn of(community: &'a ObjectMeta) -> Self {
        Self {
            namespace: community.namespace.as_deref().unwrap_or_default(),
            community: community.name.as_deref().unwrap_or_default(),
        }
    }

    pub(super) fn with(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.community)
    }

    pub(super) fn secret(&self) -> String {
        self.with("broker")
    }

    pub(super) fn volume(&self) -> String {
        self.with("data")
    }

    pub(super) fn record(&self) -> String {
        self.with("storage")
    }

    pub(super) fn admin_service(&self) -> String {
        self.with("admin")
    }

    pub(super) fn peer_service(&self) -> String {
        self.with("peers")
    }

    /// Where brokers in this cluster dial it.
    pub(crate) fn peer_address(&self) -> String {
        format!("{}.{}.svc:{PEER_PORT}", self.peer_service(), self.namespace)
    }
}
