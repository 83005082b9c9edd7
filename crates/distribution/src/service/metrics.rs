//! The [`Metrics`] of public data. Every label comes from a fixed set.

use axum::http::StatusCode;
use parking_lot::Mutex;
use prometheus::{
    IntCounter, IntCounterVec, IntGaugeVec, Registry,
    register_int_counter_vec_with_registry as counters,
    register_int_gauge_vec_with_registry as gauges,
};

pub(super) struct Metrics {
    requests: IntCounterVec,
    fetched: Mutex<[IntCounter; 2]>,
    pub(super) served_by_http: IntCounter,
    pub(super) served_by_swarm: IntCounter,
    /// These two are labelled with a relay's place in the configuration, from 0.
    pub(super) relay_up: IntGaugeVec,
    pub(super) relay_backlog: IntGaugeVec,
}

impl Metrics {
    pub(super) fn new(registry: &Registry) -> Self {
        Self::register(registry).expect("the names are valid and distinct")
    }

    fn register(r: &Registry) -> prometheus::Result<Self> {
        let fetched = counters!(
            "lofleet_public_fetched_bytes_total",
            "Public data from the swarm or an origin",
            &["way"],
            r
        )?;
        let served = counters!(
            "lofleet_public_served_bytes_total",
            "Public data served, by swarm or http",
            &["way"],
            r
        )?;
        Ok(Self {
            requests: counters!(
                "lofleet_public_requests_total",
                "Requests for blossom, releases, images or video: ok, refused or failed",
                &["service", "result"],
                r
            )?,
            fetched: ["swarm", "origin"].map(|source| fetched.with_label_values(&[source])).into(),
            served_by_http: served.with_label_values(&["http"]),
            served_by_swarm: served.with_label_values(&["swarm"]),
            relay_up: gauges!(
                "lofleet_nostr_relay_up",
                "Whether a relay is connected. Relays are numbered from 0, as listed",
                &["relay"],
                r
            )?,
            relay_backlog: gauges!(
                "lofleet_nostr_relay_backlog_events",
                "Events that a relay has not taken",
                &["relay"],
                r
            )?,
        })
    }

    pub(super) fn answered(&self, path: &str, status: StatusCode) {
        let services = [("/v2", "images"), ("/v0/videos/", "video"), ("/v0/releases/", "releases")];
        let service =
            services.iter().find(|it| path.starts_with(it.0)).map_or("blossom", |it| it.1);
        let result = match status.as_u16() {
            ..400 => "ok",
            400..500 => "refused",
            _ => "failed",
        };
        self.requests.with_label_values(&[service, result]).inc();
    }

    pub(super) fn note_received(&self, totals: [u64; 2]) {
        for (counter, total) in self.fetched.lock().iter().zip(totals) {
            counter.inc_by(total.saturating_sub(counter.get()));
        }
    }
}
