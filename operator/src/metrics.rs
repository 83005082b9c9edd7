//! The operator's Prometheus metrics. No label names a Community, so their number is fixed.

use std::time::Duration;

use prometheus::{
    Histogram, IntCounter, IntCounterVec, IntGaugeVec, Registry, TextEncoder, histogram_opts, opts,
};

pub(crate) struct Metrics {
    registry: Registry,
    reconciles: IntCounterVec,
    reconcile_seconds: Histogram,
    communities: IntGaugeVec,
    pub(crate) status_writes: IntCounter,
    pub(crate) errors: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("lofleet_operator".into()), None)?;
        let reconciles = IntCounterVec::new(
            opts!("reconciles_total", "Reconciles, by the reason of the Ready condition."),
            &["reason"],
        )?;
        let reconcile_seconds = Histogram::with_opts(histogram_opts!(
            "reconcile_duration_seconds",
            "Time taken by one reconcile."
        ))?;
        let communities =
            IntGaugeVec::new(opts!("communities", "Communities, by readiness."), &["ready"])?;
        let status_writes = IntCounter::new("status_writes_total", "Writes of a status.")?;
        let errors = IntCounter::new("errors_total", "Failed watches and failed status writes.")?;
        registry.register(Box::new(reconciles.clone()))?;
        registry.register(Box::new(reconcile_seconds.clone()))?;
        registry.register(Box::new(communities.clone()))?;
        registry.register(Box::new(status_writes.clone()))?;
        registry.register(Box::new(errors.clone()))?;
        Ok(Self { registry, reconciles, reconcile_seconds, communities, status_writes, errors })
    }

    pub(crate) fn reconciled(&self, reason: &'static str, took: Duration) {
        self.reconciles.with_label_values(&[reason]).inc();
        self.reconcile_seconds.observe(took.as_secs_f64());
    }

    /// The text format, given the present count of Communities.
    pub(crate) fn encode(&self, ready: usize, not_ready: usize) -> prometheus::Result<String> {
        self.communities.with_label_values(&["true"]).set(ready as i64);
        self.communities.with_label_values(&["false"]).set(not_ready as i64);
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
