//! The metrics of links and the swarm. None names a peer or an overlay.

use prometheus::{
    IntCounter, IntGauge, Registry, register_int_counter_vec_with_registry as counters,
    register_int_gauge_with_registry as gauge,
};

pub(super) struct Metrics {
    pub(super) links: IntGauge,
    pub(super) overlays: IntGauge,
    pub(super) backlog: IntGauge,
    pub(super) stored: IntCounter,
    pub(super) forged: IntCounter,
    pub(super) refused: IntCounter,
    pub(super) fetched_by_link: IntCounter,
    pub(super) fetched_by_swarm: IntCounter,
    pub(super) served_by_link: IntCounter,
    pub(super) served_by_swarm: IntCounter,
}

impl Metrics {
    pub(super) fn new(registry: &Registry) -> Self {
        Self::register(registry).expect("the names are valid and distinct")
    }

    fn register(r: &Registry) -> prometheus::Result<Self> {
        let events = counters!(
            "lofleet_peer_events_total",
            "Events from peers: stored, forged, or refused for lack of room",
            &["result"],
            r
        )?;
        let fetched = counters!(
            "lofleet_peer_fetched_bytes_total",
            "Blocks from peers, by swarm or link",
            &["way"],
            r
        )?;
        let served = counters!(
            "lofleet_peer_served_bytes_total",
            "Blocks to peers, by swarm or link",
            &["way"],
            r
        )?;
        Ok(Self {
            links: gauge!("lofleet_peer_links", "Links on which a secret has been proved", r)?,
            overlays: gauge!("lofleet_hosted_overlays", "Overlays that are federated", r)?,
            backlog: gauge!("lofleet_peer_backlog_events", "Events yet to cross a link", r)?,
            stored: events.with_label_values(&["stored"]),
            forged: events.with_label_values(&["forged"]),
            refused: events.with_label_values(&["refused"]),
            fetched_by_link: fetched.with_label_values(&["link"]),
            fetched_by_swarm: fetched.with_label_values(&["swarm"]),
            served_by_link: served.with_label_values(&["link"]),
            served_by_swarm: served.with_label_values(&["swarm"]),
        })
    }
}
