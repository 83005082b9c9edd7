//! The names and ports of one Gateway's objects. None is that of a Community with the same name.
//! The identity and the volume are found again by theirs, which can never change.

use lofleet_wire::{Carrier, PeerAddress};

use crate::resources::{Gateway, GatewaySpec};

pub(super) const ADMIN_PORT: u16 = lofleet_api::gateway::DEFAULT_ADMIN_PORT;
pub(super) const ARCHIVE_PORT: u16 = lofleet_api::gateway::archive::DEFAULT_PORT;
/// In the pod, whatever the Service's is.
pub(super) const BACKBONE_PORT: u16 = 4242;
/// That of the first of `spec.peers`. The others follow it.
const FIRST_TUNNEL_PORT: u16 = 4100;

#[derive(Clone, Copy)]
pub(super) struct Names<'a> {
    pub(super) namespace: &'a str,
    pub(super) gateway: &'a str,
}

impl<'a> Names<'a> {
    pub(super) fn of(gateway: &'a Gateway) -> Self {
        Self {
            namespace: gateway.metadata.namespace.as_deref().unwrap_or_default(),
            gateway: gateway.metadata.name.as_deref().unwrap_or_default(),
        }
    }

    /// Of the StatefulSet, the NetworkPolicy, and the Service for tunnels and metrics.
    pub(super) fn main(&self) -> String {
        format!("{}-gateway", self.gateway)
    }

    pub(super) fn backbone_service(&self) -> String {
        format!("{}-backbone", self.gateway)
    }

    pub(super) fn archive_service(&self) -> String {
        format!("{}-archive", self.gateway)
    }

    pub(super) fn identity(&self) -> String {
        format!("{}-identity", self.gateway)
    }

    pub(super) fn volume(&self) -> String {
        format!("{}-mesh", self.gateway)
    }
}

pub(super) fn tunnel_port(spec: &GatewaySpec, peer: &str) -> Option<u16> {
    spec.peers.iter().zip(FIRST_TUNNEL_PORT..).find(|(it, _)| it.name == peer).map(|it| it.1)
}

/// What a broker dials to reach those behind one of a Gateway's peers.
pub(crate) fn tunnel_address(gateway: &Gateway, peer: &str) -> Option<PeerAddress> {
    let (names, port) = (Names::of(gateway), tunnel_port(&gateway.spec, peer)?);
    let host = format!("{}.{}.svc", names.main(), names.namespace);
    Some(PeerAddress { carrier: Carrier::Mesh, host, port })
}
