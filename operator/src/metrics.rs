//! The operator's Prometheus metrics. No label names a resource, so their number is fixed.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use prometheus::{
    Histogram, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry, TextEncoder,
    register_histogram_with_registry as histogram,
    register_int_counter_vec_with_registry as counters,
    register_int_counter_with_registry as counter, register_int_gauge_vec_with_registry as gauges,
    register_int_gauge_with_registry as gauge,
};

use crate::cache::Cache;
use crate::kinds::Kind;

pub(crate) struct Metrics {
    registry: Registry,
    reconciles: IntCounterVec,
    reconcile_seconds: Histogram,
    /// Locked, since each scrape counts anew.
    conditions: parking_lot::Mutex<IntGaugeVec>,
    pub(crate) leader: IntGauge,
    pub(crate) status_writes: IntCounter,
    pub(crate) errors: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let r = Registry::new_custom(Some("lofleet_operator".into()), None)?;
        #[cfg(target_os = "linux")]
        r.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        Ok(Self {
            reconciles: counters!(
                "reconciles_total",
                "Reconciles, by the reason that they ended with",
                &["kind", "reason"],
                r
            )?,
            reconcile_seconds: histogram!("reconcile_seconds", "One reconcile", r)?,
            conditions: gauges!(
                "resources",
                "Communities, Overlays and Gateways, by their conditions",
                &["kind", "condition", "status", "reason"],
                r
            )?
            .into(),
            leader: gauge!("leader", "1 in the operator that acts", r)?,
            status_writes: counter!(
                "status_writes_total",
                "Writes of a status. It is flat while nothing happens",
                r
            )?,
            errors: counter!(
                "errors_total",
                "Failed watches and status writes, and work that a full queue dropped",
                r
            )?,
            registry: r,
        })
    }

    pub(crate) fn reconciled(&self, kind: Kind, reason: &'static str, took: Duration) {
        self.reconciles.with_label_values(&[kind.name, reason]).inc();
        self.reconcile_seconds.observe(took.as_secs_f64());
    }

    pub(crate) fn encode(&self, cache: &Cache) -> prometheus::Result<String> {
        let gauges = self.conditions.lock();
        gauges.reset();
        let count = |kind: Kind, conditions: Result<Option<&Vec<Condition>>, ()>| match conditions {
            Ok(conditions) => conditions.into_iter().flatten().for_each(|it| {
                gauges.with_label_values(&[kind.name, &it.type_, &it.status, &it.reason]).inc();
            }),
            Err(()) => {
                gauges.with_label_values(&[kind.name, "Ready", "False", "InvalidSpec"]).inc()
            }
        };
        for scope in &cache.scopes {
            for watched in scope.communities.state() {
                let readable = watched.0.as_ref().map_err(drop);
                count(Kind::COMMUNITY, readable.map(|it| Some(&it.status.as_ref()?.conditions)));
            }
            for watched in scope.overlays.state() {
                let readable = watched.0.as_ref().map_err(drop);
                count(Kind::OVERLAY, readable.map(|it| Some(&it.status.as_ref()?.conditions)));
            }
            for watched in scope.gateways.state() {
                let readable = watched.0.as_ref().map_err(drop);
                count(Kind::GATEWAY, readable.map(|it| Some(&it.status.as_ref()?.conditions)));
            }
        }
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
