//! Services, the Ingress, the route and the NetworkPolicy, and the addresses that they give.

use std::collections::BTreeMap;

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use serde_json::{Value, json};

use super::Desired;
use crate::community::names::{ADMIN_PORT, CLIENT_PORT, Names, PEER_PORT, SEED_PORT, SWARM_PORT};
use crate::kinds::Kind;
use crate::labels::{self, BACKUP, BROKER, GATEWAY_COMPONENT};
use crate::objects::{Wanted, balancer_hosts};
use crate::resources::{Exposure, NetworkPolicy};

const PEER_PORTS: [(&str, u16, &str); 3] =
    [("peer-tcp", PEER_PORT, "TCP"), ("peer-udp", PEER_PORT, "UDP"), ("swarm", SWARM_PORT, "UDP")];

impl Desired<'_> {
    pub(crate) fn service(&self) -> Wanted {
        let ports = json!([{"name": "client", "port": CLIENT_PORT, "targetPort": "client"}]);
        Wanted::new(
            Kind::SERVICE,
            self.names.community.into(),
            Some(self.exposed(&self.spec.service, ports)),
        )
    }

    pub(super) fn peer_ports(&self) -> impl Iterator<Item = (&'static str, u16, &'static str)> {
        PEER_PORTS.into_iter().chain(self.is_seeding().then_some(("seed", SEED_PORT, "UDP")))
    }

    pub(crate) fn peer_service(&self) -> Wanted {
        let ports = Vec::from_iter(self.peer_ports().map(
            |(name, port, protocol)| json!({"name": name, "port": port, "protocol": protocol}),
        ));
        let body =
            self.spec.peers.enabled.then(|| self.exposed(&self.spec.peers.service, json!(ports)));
        Wanted::new(Kind::SERVICE, self.names.peer_service(), body)
    }

    /// A Service of its own, so that exposing the client port never exposes the admin port.
    pub(crate) fn admin_service(&self) -> Wanted {
        let spec = json!({
            "clusterIP": "None",
            "selector": self.labels(BROKER),
            "ports": [{"name": "admin", "port": ADMIN_PORT, "targetPort": "admin"}],
        });
        Wanted::new(
            Kind::SERVICE,
            self.names.admin_service(),
            Some(json!({"metadata": self.owned(BROKER), "spec": spec})),
        )
    }

    /// Takes the load balancers' addresses from the stored Services.
    pub(crate) fn note_services(&mut self, clients: &Value, peers: &Value) {
        [self.client_hosts, self.peer_hosts] = [clients, peers].map(balancer_hosts);
    }

    /// Outside addresses, then every DNS name of the Service: login is refused under any other name.
    pub(super) fn public_urls(&self) -> Vec<String> {
        let (Names { namespace, community }, spec) = (self.names, self.spec);
        let url =
            |has_tls: bool, host: &str| format!("{}://{host}", if has_tls { "wss" } else { "ws" });
        let mut urls = spec.public_urls.clone();
        urls.extend(spec.ingress.iter().map(|it| url(it.certificate_from.is_some(), &it.host)));
        urls.extend(spec.http_route.iter().map(|it| url(it.tls, &it.host)));
        let names = [
            format!("{community}.{namespace}.svc"),
            format!("{community}.{namespace}.svc.{}", self.config.cluster_domain),
            format!("{community}.{namespace}"),
            community.to_owned(),
        ];
        let hosts = self.client_hosts.iter().chain(&names);
        urls.extend(hosts.map(|host| url(spec.tls.is_some(), &format!("{host}:{CLIENT_PORT}"))));
        urls
    }

    pub(super) fn peer_addresses(&self) -> Vec<String> {
        let peers = &self.spec.peers;
        if !peers.enabled {
            return Vec::new();
        }
        let mut addresses = peers.addresses.clone();
        if addresses.is_empty() {
            addresses.extend(self.peer_hosts.iter().map(|host| format!("{host}:{PEER_PORT}")));
        }
        if addresses.is_empty() {
            addresses.push(self.names.peer_address());
        }
        addresses
    }

    pub(super) fn ingress(&self) -> Wanted {
        let body = self.spec.ingress.as_ref().map(|ingress| {
            let backend = json!({
                "service": {"name": self.names.community, "port": {"name": "client"}},
            });
            let tls = ingress.certificate_from.as_ref().map(|it| {
                json!([
                    {"hosts": [ingress.host], "secretName": it.name},
                ])
            });
            json!({"metadata": self.annotated(&ingress.annotations), "spec": {
                "ingressClassName": ingress.class_name,
                "tls": tls,
                "rules": [
                    {
                        "host": ingress.host,
                        "http": {
                            "paths": [{"path": "/", "pathType": "Prefix", "backend": backend}],
                        },
                    },
                ],
            }})
        });
        Wanted::new(Kind::INGRESS, self.names.community.into(), body)
    }

    pub(super) fn route(&self) -> Wanted {
        let spec = self.spec.http_route.as_ref().map(|route| {
            let backend = json!({"name": self.names.community, "port": CLIENT_PORT});
            json!({
                "parentRefs": route.parent_refs,
                "hostnames": [route.host],
                "rules": [{"backendRefs": [backend]}],
            })
        });
        self.sole(Kind::ROUTE, spec)
    }

    pub(super) fn network_policy(&self) -> Wanted {
        let policy = |NetworkPolicy { clients_from, peers_from, metrics_from }: &NetworkPolicy| {
            let anyone_or =
                |sources: &[NetworkPolicyPeer]| (!sources.is_empty()).then(|| json!(sources));
            let operator = labels::operator_as_source(self.config.own_namespace.as_deref());
            let gateways =
                json!({"podSelector": {"matchLabels": labels::of_all(GATEWAY_COMPONENT)}});
            let peers = peers_from.iter().map(|source| json!(source)).chain([gateways]);
            let mut admins =
                vec![operator, json!({"podSelector": {"matchLabels": self.labels(BACKUP)}})];
            admins.extend(metrics_from.iter().map(|source| json!(source)));
            let peer_ports = Vec::from_iter(
                self.peer_ports()
                    .map(|(_, port, protocol)| json!({"port": port, "protocol": protocol})),
            );
            json!({"podSelector": self.selector(), "policyTypes": ["Ingress"], "ingress": [
                {"ports": [{"port": CLIENT_PORT}], "from": anyone_or(clients_from)},
                {"ports": [{"port": ADMIN_PORT}], "from": admins},
                self.spec.peers.enabled.then(|| json!({
                    "ports": peer_ports,
                    "from": (!peers_from.is_empty()).then(|| Vec::from_iter(peers)),
                })),
            ]})
        };
        self.sole(Kind::POLICY, self.spec.network_policy.as_ref().map(policy))
    }

    fn exposed(&self, exposure: &Exposure, ports: Value) -> Value {
        let spec = json!({"type": exposure.type_, "selector": self.labels(BROKER), "ports": ports});
        json!({"metadata": self.annotated(&exposure.annotations), "spec": spec})
    }

    fn annotated(&self, annotations: &BTreeMap<String, String>) -> Value {
        let mut metadata = self.owned(BROKER);
        metadata["annotations"] = json!(annotations);
        metadata
    }
}
