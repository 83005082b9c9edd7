//! Builds the objects that a Community should have: what is [`Desired`]. No I/O.
//!
//! Brokers that keep nothing are a Deployment, so that a new one serves before an old one stops. One
//! with a volume is a StatefulSet, because a Deployment would start a second pod on the same files
//! while a deleted one drains. Its volume is a plain claim, because claim templates are immutable.

mod distribution;
mod jobs;
mod network;
mod pod;

use lofleet_wire::PubKey;
use serde_json::{Value, json};

pub(super) use self::jobs::Task;
pub(super) use self::pod::{AWS_KEYS, RESERVED_VARIABLES, SECRET_KEY};
use super::names::Names;
use crate::Config;
use crate::kinds::Kind;
use crate::labels::{self, BROKER};
use crate::objects::{Wanted, hash};
use crate::pods::TEMPLATE;
use crate::resources::{Community, CommunitySpec, CommunityStatus, DeletionPolicy};

pub(super) struct Desired<'a> {
    community: &'a Community,
    spec: &'a CommunitySpec,
    config: &'a Config,
    names: Names<'a>,
    /// Changes with the Secrets that pods read only when they start.
    stamp: String,
    pub(super) broker_key: Option<PubKey>,
    /// The hosts that load balancers have given to the Services for clients and for peers.
    client_hosts: Vec<String>,
    peer_hosts: Vec<String>,
}

impl<'a> Desired<'a> {
    pub(super) fn new(community: &'a Community, config: &'a Config, stamp: String) -> Self {
        let (spec, names) = (&community.spec, Names::of(&community.metadata));
        Self {
            community,
            spec,
            config,
            names,
            stamp,
            broker_key: None,
            client_hosts: Vec::new(),
            peer_hosts: Vec::new(),
        }
    }

    pub(super) fn describe(&self, status: &mut CommunityStatus) {
        let Names { namespace, community } = self.names;
        status.address = self.public_urls().into_iter().next();
        status.peer_address = self.peer_addresses().into_iter().next();
        status.broker_key = self.broker_key.map(|key| key.to_string());
        status.invite_command = Some(format!(
            "kubectl exec -n {namespace} service/{community} -- lofleet admin invite founder \
             --admin"
        ));
    }

    pub(super) fn volume(&self) -> Wanted {
        let volume = &self.spec.storage.volume;
        let spec = json!({
            "accessModes": ["ReadWriteOnce"],
            "storageClassName": volume.storage_class_name,
            "resources": {"requests": {"storage": volume.size}},
        });
        Wanted::new(
            Kind::VOLUME,
            self.names.volume(),
            Some(json!({"metadata": self.kept(), "spec": spec})),
        )
    }

    /// The name of the pods' template, the kind of workload that must not exist, and the one that must.
    pub(super) fn workloads(&self) -> (String, [Wanted; 2]) {
        let mut template = self.broker_template();
        let name = hash(&json!([template, self.stamp, self.broker_key]));
        template["metadata"]["annotations"][TEMPLATE] = name.as_str().into();
        let mut spec = json!({
            "replicas": self.spec.replicas,
            "selector": self.selector(),
            "template": template,
        });
        let [other, kind] = if self.spec.layout().needs_volume() {
            spec["serviceName"] = self.names.admin_service().into();
            // Under the default policy, a pod that never became ready is never replaced.
            spec["podManagementPolicy"] = "Parallel".into();
            [Kind::DEPLOYMENT, Kind::STATEFUL_SET]
        } else {
            spec["strategy"] = json!({
                "type": "RollingUpdate",
                "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0},
            });
            spec["revisionHistoryLimit"] = 2.into();
            [Kind::STATEFUL_SET, Kind::DEPLOYMENT]
        };
        (name, [self.sole(other, None), self.sole(kind, Some(spec))])
    }

    /// What the brokers can run without.
    pub(super) fn extras(&self) -> [Wanted; 5] {
        // A lone broker gets no budget, which could only block a drain or allow everything.
        let budget = (self.spec.replicas > 1).then(|| {
            json!({
                "maxUnavailable": 1,
                "selector": self.selector(),
                "unhealthyPodEvictionPolicy": "AlwaysAllow",
            })
        });
        [
            self.network_policy(),
            self.sole(Kind::BUDGET, budget),
            self.ingress(),
            self.route(),
            self.backup(),
        ]
    }

    /// Metadata for an object that outlives the Community, unless its policy says otherwise.
    pub(super) fn kept(&self) -> Value {
        match self.spec.deletion_policy {
            DeletionPolicy::Retain => json!({"labels": self.labels(BROKER)}),
            DeletionPolicy::Delete => self.owned(BROKER),
        }
    }

    /// Metadata for an object that is deleted with the Community.
    fn owned(&self, component: &str) -> Value {
        let owner = json!({
            "apiVersion": Kind::COMMUNITY.api_version(),
            "kind": Kind::COMMUNITY.name,
            "name": self.names.community,
            "uid": self.community.metadata.uid,
            "controller": true,
        });
        json!({"labels": self.labels(component), "ownerReferences": [owner]})
    }

    /// The Community's only object of this kind.
    fn sole(&self, kind: Kind, spec: Option<Value>) -> Wanted {
        let body = spec.map(|spec| json!({"metadata": self.owned(BROKER), "spec": spec}));
        Wanted::new(kind, self.names.community.into(), body)
    }

    fn labels(&self, component: &str) -> Value {
        json!(labels::of(self.names.community, component))
    }

    fn selector(&self) -> Value {
        json!({"matchLabels": self.labels(BROKER)})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build<T>(spec: Value, part: impl Fn(&mut Desired<'_>) -> T) -> T {
        let config = Config::for_tests();
        let metadata = json!({"name": "makers", "namespace": "town", "uid": "u"});
        let community =
            serde_json::from_value(json!({"metadata": metadata, "spec": spec})).unwrap();
        part(&mut Desired::new(&community, &config, String::new()))
    }

    fn fleet(replicas: u32) -> Value {
        json!({
            "replicas": replicas,
            "database": {"urlFrom": {"name": "pg"}},
            "storage": {"s3": {"bucket": "b"}},
        })
    }

    #[test]
    fn the_volume_outlives_the_community_unless_the_policy_is_delete() {
        let is_owned = |spec| {
            build(spec, |it| it.volume().body.unwrap()["metadata"].get("ownerReferences").is_some())
        };
        assert_eq!([json!({}), json!({"deletionPolicy": "Delete"})].map(is_owned), [false, true]);
    }

    #[test]
    fn members_backups_and_scaling_restart_no_broker_but_a_changed_secret_does() {
        let mut changed = fleet(3);
        changed["members"] = json!([{"name": "ada", "key": "00"}]);
        changed["backup"] = json!({"s3": {"bucket": "elsewhere"}});
        let template = build(fleet(1), |it| it.workloads().0);
        assert_eq!(build(changed, |it| it.workloads().0), template);
        let with_other_secret = |desired: &mut Desired<'_>| {
            desired.stamp.push('x');
            desired.workloads().0
        };
        assert_ne!(build(fleet(1), with_other_secret), template);
    }

    #[test]
    fn only_two_or_more_replicas_get_a_budget() {
        assert_eq!(
            [0, 1, 2].map(|count| build(fleet(count), |it| it.extras()[1].body.is_some())),
            [false, false, true]
        );
    }

    #[test]
    fn outside_addresses_come_first_and_the_services_names_stay() {
        let ingress = json!({"host": "in.example.org", "certificateFrom": {"name": "tls"}});
        let urls =
            build(json!({"publicUrls": ["wss://example.org"], "ingress": ingress}), |desired| {
                desired.note_services(
                    &json!({"status": {"loadBalancer": {"ingress": [{"ip": "fd00::1"}]}}}),
                    &Value::Null,
                );
                desired.public_urls()
            });
        assert_eq!(urls[..3], ["wss://example.org", "wss://in.example.org", "ws://[fd00::1]:3012"]);
        assert!(urls.contains(&"ws://makers.town.svc.example.internal:3012".into()), "{urls:?}");
    }

    #[test]
    fn every_variable_of_a_broker_is_reserved_or_may_be_replaced() {
        let mut spec = fleet(1);
        spec["tls"] = json!({"certificateFrom": {"name": "tls"}});
        spec["peers"] = json!({"allow": ["public"]});
        spec["distribution"] = json!({
            "blossomUploaders": ["a"], "releases": [{"channel": "a"}], "registries": [{"name": "a"}], "trustedBrokers": ["a"],
            "videoPublishers": ["a"], "nostrRelays": ["a"], "fetchAllow": ["a"], "quota": "1Gi", "retention": "1d",
        });
        spec["pod"] = json!({"env": [{"name": "LOFLEET_SWARM_CACHE_SIZE", "value": "1"}]});
        let template = build(spec, |desired| desired.broker_template());
        let variables = crate::kinds::items(&template["spec"]["containers"][0]["env"]);
        let free = Vec::from_iter(
            variables.filter(|it| RESERVED_VARIABLES.iter().all(|name| it["name"] != *name)),
        );
        assert_eq!(free, [&json!({"name": "LOFLEET_SWARM_CACHE_SIZE", "value": "1"})]);
    }
}
