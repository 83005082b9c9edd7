//! Builds the objects that a Gateway should have: what is [`Desired`]. No I/O.
//!
//! The pod belongs to a StatefulSet, which never starts one before the last has stopped and given up
//! its radio, and which clears one that the kubelet has refused. The configuration is in the pod's own
//! annotation, so that no pod can start with another's.

use std::collections::BTreeMap;

use k8s_openapi::api::networking::v1::NetworkPolicyPeer;
use serde_json::{Value, json};

use super::config::{
    CONFIG_MOUNT, CONFIG_VARIABLE, RADICLE_HOME, Routes, passphrase_file, passphrases,
};
use super::identity::IDENTITY_KEY;
use super::names::{ADMIN_PORT, ARCHIVE_PORT, BACKBONE_PORT, Names, tunnel_port};
use crate::Config;
use crate::kinds::{Kind, items, without_nulls};
use crate::labels;
use crate::objects::{Wanted, balancer_hosts, hash};
use crate::pods::{DATA_MOUNT, Pod, TEMPLATE, ask_for_scraping, probe, variable};
use crate::resources::{Exposure, Gateway, GatewaySpec};

const CONFIG_ANNOTATION: &str = "lofleet.io/config";
const CONFIG_FILE: &str = "gateway.json";
const MAX_STARTUP_SECONDS: u32 = 300;

pub(super) struct Desired<'a> {
    gateway: &'a Gateway,
    spec: &'a GatewaySpec,
    config: &'a Config,
    names: Names<'a>,
    /// Each tunnel's port, and the Communities that use it.
    tunnels: BTreeMap<u16, Vec<&'a String>>,
}

impl<'a> Desired<'a> {
    pub(super) fn new(gateway: &'a Gateway, config: &'a Config, routes: &'a Routes) -> Self {
        let (spec, names) = (&gateway.spec, Names::of(gateway));
        let tunnels = routes.iter().filter_map(|(peer, communities)| {
            Some((tunnel_port(spec, peer)?, communities.keys().collect()))
        });
        Self { gateway, spec, config, names, tunnels: tunnels.collect() }
    }

    /// It has no owner, so that applying the Gateway anew does not forget the airtime that was used.
    pub(super) fn volume(&self) -> Wanted {
        let spec = json!({
            "accessModes": ["ReadWriteOnce"],
            "storageClassName": self.spec.volume.storage_class_name,
            "resources": {"requests": {"storage": self.spec.volume.size}},
        });
        let body = json!({"metadata": {"labels": self.labels()}, "spec": spec});
        Wanted::new(Kind::VOLUME, self.names.volume(), Some(body))
    }

    /// The name of the pod's template, which also changes with `stamp`, and the StatefulSet.
    pub(super) fn workload(&self, config: &Value, stamp: &str) -> (String, Wanted) {
        let mut template = self.template(config);
        let name = hash(&json!([template, stamp]));
        template["metadata"]["annotations"][TEMPLATE] = name.as_str().into();
        let spec = json!({
            "replicas": 1,
            "selector": {"matchLabels": self.labels()},
            "serviceName": self.names.main(),
            // Under the default policy, a pod that never became ready is never replaced.
            "podManagementPolicy": "Parallel",
            "template": template,
        });
        (name, self.main(Kind::STATEFUL_SET, spec))
    }

    pub(super) fn service(&self) -> Wanted {
        let admin = json!({"name": "admin", "port": ADMIN_PORT, "targetPort": "admin"});
        let tunnels =
            self.tunnels.keys().map(|port| json!({"name": format!("tunnel-{port}"), "port": port}));
        self.main(Kind::SERVICE, self.service_spec([admin].into_iter().chain(tunnels).collect()))
    }

    /// A Service of its own, so that exposing the listener never exposes a tunnel.
    pub(super) fn backbone_service(&self) -> Wanted {
        let body = self.spec.backbone.listener.as_ref().map(|listener| {
            let mut service = self.exposed("backbone", listener.port, &listener.service);
            service["spec"]["ipFamilyPolicy"] =
                if listener.ipv6 { "PreferDualStack" } else { "SingleStack" }.into();
            service
        });
        Wanted::new(Kind::SERVICE, self.names.backbone_service(), body)
    }

    pub(super) fn archive_service(&self) -> Wanted {
        let archive = self.spec.archive.as_ref();
        let body = archive.map(|it| self.exposed("archive", ARCHIVE_PORT.into(), &it.service));
        Wanted::new(Kind::SERVICE, self.names.archive_service(), body)
    }

    /// From the backbone's Service as stored.
    pub(super) fn backbone_address(&self, service: &Value) -> Option<String> {
        let inside = format!("{}.{}.svc", self.names.backbone_service(), self.names.namespace);
        let host = balancer_hosts(service).into_iter().next().unwrap_or(inside);
        Some(format!("{host}:{}", self.spec.backbone.listener.as_ref()?.port))
    }

    /// Whoever can dial a tunnel can spend the airtime, so there is always a policy.
    pub(super) fn network_policy(&self) -> Wanted {
        let rule = |port: u16, given: &[NetworkPolicyPeer], always: Option<Value>| {
            let sources = Vec::from_iter(given.iter().map(|it| json!(it)).chain(always));
            json!({"ports": [{"port": port}], "from": (!given.is_empty()).then_some(sources)})
        };
        let (policy, namespace) = (&self.spec.network_policy, self.config.own_namespace.as_deref());
        let operator = labels::operator_as_source(namespace);
        let mut rules = vec![rule(ADMIN_PORT, &policy.metrics_from, Some(operator))];
        if self.spec.backbone.listener.is_some() {
            rules.push(rule(BACKBONE_PORT, &policy.backbone_from, None));
        }
        if self.spec.archive.is_some() {
            rules.push(rule(ARCHIVE_PORT, &policy.archive_from, None));
        }
        for (port, communities) in &self.tunnels {
            let brokers = communities.iter().map(
                |name| json!({"podSelector": {"matchLabels": labels::of(name, labels::BROKER)}}),
            );
            rules.push(json!({"ports": [{"port": port}], "from": Vec::from_iter(brokers)}));
        }
        let selector = json!({"matchLabels": self.labels()});
        self.main(
            Kind::POLICY,
            json!({"podSelector": selector, "policyTypes": ["Ingress"], "ingress": rules}),
        )
    }

    fn template(&self, config: &Value) -> Value {
        // Variables and not flags, so that `kubectl exec` of `lofleet gateway` or `rad` sees them too.
        let mut env = vec![variable(CONFIG_VARIABLE, format!("{CONFIG_MOUNT}/{CONFIG_FILE}"))];
        let home = || variable("RAD_HOME", format!("{DATA_MOUNT}/{RADICLE_HOME}"));
        env.extend(self.spec.radicle.as_ref().map(|_| home()));
        let pod = Pod {
            config: self.config,
            overrides: &self.spec.pod,
            labels: self.labels(),
            image: self.spec.image.as_ref().unwrap_or(&self.config.gateway_image),
            args: vec!["gateway".into()],
            env,
            resources: self.spec.resources.as_ref(),
            claim: Some(self.names.volume()),
            volumes: vec![(self.files(), CONFIG_MOUNT)],
        };
        let mut template = pod.template();
        ask_for_scraping(&mut template, ADMIN_PORT);
        template["metadata"]["annotations"][CONFIG_ANNOTATION] = config.to_string().into();
        let pod = &mut template["spec"];
        pod["topologySpreadConstraints"] = json!(self.spec.pod.topology_spread_constraints);
        if let Some(radio) = &self.spec.radio {
            let groups = &mut pod["securityContext"]["supplementalGroups"];
            let added = radio.supplemental_groups.iter().map(|group| json!(group));
            *groups = items(groups).cloned().chain(added).collect();
            pod["containers"][0]["resources"]["limits"][&radio.resource] = "1".into();
        }
        let container = &mut pod["containers"][0];
        let (backbone, archive) =
            (self.spec.backbone.listener.as_ref(), self.spec.archive.as_ref());
        container["ports"] = json!([
            {"name": "admin", "containerPort": ADMIN_PORT},
            backbone.map(|_| json!({"name": "backbone", "containerPort": BACKBONE_PORT})),
            archive.map(|_| json!({"name": "archive", "containerPort": ARCHIVE_PORT})),
        ]);
        container["startupProbe"] = probe("/healthz", 1, MAX_STARTUP_SECONDS);
        container["readinessProbe"] = probe("/readyz", 2, 2);
        container["livenessProbe"] = probe("/healthz", 10, 6);
        without_nulls(template)
    }

    fn files(&self) -> Value {
        let secret = |(name, key): (&str, &str), path: &str| json!({"secret": {"name": name, "items": [{"key": key, "path": path}]}});
        let field = json!({"fieldPath": format!("metadata.annotations['{CONFIG_ANNOTATION}']")});
        let (made, given) = (self.names.identity(), self.spec.identity_from.as_ref());
        let mut sources = vec![
            json!({"downwardAPI": {"items": [{"path": CONFIG_FILE, "fieldRef": field}]}}),
            secret(given.map_or((&made, IDENTITY_KEY), |it| it.or_key(IDENTITY_KEY)), IDENTITY_KEY),
        ];
        let passphrases = passphrases(self.spec).into_iter();
        sources.extend(passphrases.map(|(part, from)| secret(from, &passphrase_file(part))));
        json!({"name": "config", "projected": {"defaultMode": 0o440, "sources": sources}})
    }

    /// A Service for the container's port of that `name`.
    fn exposed(&self, name: &str, port: i32, exposure: &Exposure) -> Value {
        let port = json!({"name": name, "port": port, "targetPort": name});
        let (mut metadata, mut spec) = (self.owned(), self.service_spec(json!([port])));
        metadata["annotations"] = json!(exposure.annotations);
        spec["type"] = json!(exposure.type_);
        json!({"metadata": metadata, "spec": spec})
    }

    /// A gateway whose radio is at fault is not ready, and still serves its backbone.
    fn service_spec(&self, ports: Value) -> Value {
        json!({"selector": self.labels(), "publishNotReadyAddresses": true, "ports": ports})
    }

    fn main(&self, kind: Kind, spec: Value) -> Wanted {
        Wanted::new(kind, self.names.main(), Some(json!({"metadata": self.owned(), "spec": spec})))
    }

    fn owned(&self) -> Value {
        let owner = json!({
            "apiVersion": Kind::GATEWAY.api_version(),
            "kind": Kind::GATEWAY.name,
            "name": self.names.gateway,
            "uid": self.gateway.metadata.uid,
            "controller": true,
        });
        json!({"labels": self.labels(), "ownerReferences": [owner]})
    }

    fn labels(&self) -> BTreeMap<String, String> {
        labels::of_gateway(self.names.gateway)
    }
}

#[cfg(test)]
mod tests {
    use super::super::config::tests::{gateway, some_routes, with_peers};
    use super::*;

    fn spec_of(gateway: &Gateway, part: impl Fn(&Desired<'_>) -> Wanted) -> Value {
        let (config, routes) = (Config::for_tests(), some_routes());
        part(&Desired::new(gateway, &config, &routes)).body.unwrap()["spec"].take()
    }

    fn pod(spec: Value) -> Value {
        spec_of(&gateway(spec), |it| it.workload(&Value::Null, "").1)["template"]["spec"].take()
    }

    #[test]
    fn only_a_radio_asks_for_a_plugins_resource_and_it_adds_to_what_the_spec_sets() {
        assert!(pod(json!({}))["containers"][0]["resources"]["limits"].is_null());
        let pod = pod(json!({
            "radio": {
                "region": "US915", "frequencyHz": 915_000_000, "txPowerDbm": 1, "resource": "a.org/b",
            },
            "resources": {"limits": {"memory": "1Gi"}},
            "pod": {"securityContext": {"supplementalGroups": [7]}},
        }));
        let limits = json!({"memory": "1Gi", "a.org/b": "1"});
        assert_eq!(pod["containers"][0]["resources"]["limits"], limits);
        assert_eq!(pod["securityContext"]["supplementalGroups"], json!([7, 20]));
    }

    #[test]
    fn a_tunnel_is_open_only_to_the_brokers_that_use_it() {
        let rules = spec_of(&with_peers(), |it| it.network_policy())["ingress"].take();
        let brokers = ["closed", "makers", "restored"]
            .map(|name| json!({"podSelector": {"matchLabels": labels::of(name, "broker")}}));
        let tunnel = json!({"ports": [{"port": 4101}], "from": brokers});
        assert_eq!(rules, json!([{"ports": [{"port": 3015}]}, tunnel]));
    }

    #[test]
    fn narrowing_the_metrics_leaves_the_operator_in() {
        let narrow = gateway(json!({"networkPolicy": {"metricsFrom": [{"podSelector": {}}]}}));
        let sources = spec_of(&narrow, |it| it.network_policy())["ingress"][0]["from"].take();
        assert_eq!(sources[1]["podSelector"]["matchLabels"][labels::COMPONENT], "operator");
    }
}
