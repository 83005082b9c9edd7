//! The broker's Prometheus metrics. Every label comes from a fixed set.

use lofleet_wire::ResultCode;
use prometheus::{
    IntCounter, IntCounterVec, IntGauge, Registry, TextEncoder,
    register_int_counter_vec_with_registry as counters,
    register_int_counter_with_registry as counter, register_int_gauge_with_registry as gauge,
};

pub(crate) struct Metrics {
    registry: Registry,
    pub(crate) connections: IntGauge,
    pub(crate) members: IntGauge,
    pub(crate) logins: IntCounterVec,
    pub(crate) received_bytes: IntCounter,
    pub(crate) sent_bytes: IntCounter,
    pub(crate) catch_up_pages: IntCounter,
    pub(crate) turned_away: IntCounter,
    requests: IntCounterVec,
}

impl Metrics {
    pub(crate) fn new(registry: Registry) -> Self {
        Self::register(registry).expect("the names are valid and distinct")
    }

    fn register(r: Registry) -> prometheus::Result<Self> {
        #[cfg(target_os = "linux")]
        r.register(Box::new(prometheus::process_collector::ProcessCollector::new(
            std::process::id() as _,
            "lofleet",
        )))?;
        Ok(Self {
            connections: gauge!("lofleet_connections", "WebSockets that have logged in", r)?,
            members: gauge!("lofleet_members", "Accounts, admins included", r)?,
            logins: counters!("lofleet_logins_total", "Logins, by how they ended", &["result"], r)?,
            received_bytes: counter!("lofleet_received_bytes_total", "Bytes from clients", r)?,
            sent_bytes: counter!("lofleet_sent_bytes_total", "Bytes to clients", r)?,
            catch_up_pages: counter!(
                "lofleet_catch_up_pages_total",
                "Pages of a log read for a subscriber that was behind",
                r
            )?,
            turned_away: counter!(
                "lofleet_connections_refused_total",
                "Connections over the limit",
                r
            )?,
            requests: counters!(
                "lofleet_requests_total",
                "Requests of clients, by their kind and how they ended",
                &["op", "result"],
                r
            )?,
            registry: r,
        })
    }

    pub(crate) fn request(&self, op: &'static str, result: ResultCode) {
        self.requests.with_label_values(&[op, result.label()]).inc();
    }

    pub(crate) fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
