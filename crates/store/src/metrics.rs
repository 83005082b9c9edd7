//! The store's Prometheus metrics.

use std::error::Error;

use prometheus::{
    Histogram, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry, exponential_buckets,
    register_histogram_with_registry as histogram,
    register_int_counter_vec_with_registry as counters,
    register_int_counter_with_registry as counter, register_int_gauge_vec_with_registry as gauges,
    register_int_gauge_with_registry as gauge,
};

pub(crate) struct Metrics {
    pub(crate) events: IntCounter,
    pub(crate) uploaded_bytes: IntCounter,
    pub(crate) commit_seconds: Histogram,
    pub(crate) upload_seconds: Histogram,
    pub(crate) damaged: IntCounterVec,
    pub(crate) s3_requests: IntCounterVec,
    pub(crate) collected: IntCounterVec,
    pub(crate) stored_bytes: IntGauge,
    pub(crate) live_bytes: IntGauge,
    /// Free and all. As vectors, they have no sample in a broker that has no disk.
    pub(crate) disk_bytes: [IntGaugeVec; 2],
    failures: IntCounter,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self::register(registry).expect("the names are valid and distinct")
    }

    fn register(r: &Registry) -> prometheus::Result<Self> {
        let steps = exponential_buckets(0.000_25, 2.5, 12)?;
        let damaged = counters!(
            "lofleet_damaged_total",
            "Failed checks of a block, an event or a pack. Alert on any rise",
            &["kind"],
            r
        )?;
        // An alert on a rise needs the zero before it.
        for kind in ["block", "event", "pack"] {
            damaged.with_label_values(&[kind]);
        }
        let collected = counters!(
            "lofleet_collected_packs_total",
            "Packs that were compacted or deleted",
            &["action"],
            r
        )?;
        for action in ["compacted", "deleted"] {
            collected.with_label_values(&[action]);
        }
        Ok(Self {
            events: counter!("lofleet_events_total", "Events appended to logs", r)?,
            uploaded_bytes: counter!("lofleet_pack_written_bytes_total", "Packs written", r)?,
            commit_seconds: histogram!(
                "lofleet_store_transaction_seconds",
                "Transactions that commit writes",
                steps.clone(),
                r
            )?,
            upload_seconds: histogram!("lofleet_pack_write_seconds", "Writes of packs", steps, r)?,
            damaged,
            s3_requests: counters!(
                "lofleet_s3_requests_total",
                "Attempts at the object store",
                &["action", "result"],
                r
            )?,
            collected,
            stored_bytes: gauge!("lofleet_stored_bytes", "All packs", r)?,
            live_bytes: gauge!(
                "lofleet_stored_live_bytes",
                "The part of the packs that is in use",
                r
            )?,
            disk_bytes: [
                gauges!(
                    "lofleet_disk_free_bytes",
                    "What is free of the data folder's disk",
                    &[],
                    r
                )?,
                gauges!("lofleet_disk_size_bytes", "The size of the data folder's disk", &[], r)?,
            ],
            failures: counter!(
                "lofleet_store_failures_total",
                "Failed storage operations. The log has the cause",
                r
            )?,
        })
    }

    /// Counts requests for a job that has no metrics port.
    pub(crate) fn unregistered() -> Self {
        Self::new(&Registry::new())
    }

    /// Counts and logs a failure.
    pub(crate) fn failed(&self, action: &str, error: &(dyn Error + 'static)) {
        self.failures.inc();
        tracing::warn!(error, "could not {action}");
    }
}
