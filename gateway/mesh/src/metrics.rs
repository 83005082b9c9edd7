//! The gateway's Prometheus metrics. Labels come from a fixed set, or from its peers' names.

use std::collections::HashMap;
use std::time::Duration;

use lofleet_api::gateway::{RadioState, Status};
use lofleet_radio::Class;
use prometheus::{
    CounterVec, Gauge, GaugeVec, IntCounter, IntCounterVec, Registry, TextEncoder,
    register_counter_vec_with_registry as sums, register_gauge_vec_with_registry as gauges,
    register_gauge_with_registry as gauge, register_int_counter_vec_with_registry as counters,
    register_int_counter_with_registry as counter,
};

pub(crate) struct Metrics {
    pub(crate) registry: Registry,
    pub(crate) radio: RadioMetrics,
    pub(crate) stack_restarts: IntCounter,
    pub(crate) tunnel_bytes: IntCounterVec,
    pub(crate) signals: IntCounterVec,
    pub(crate) resent: IntCounter,
    pub(crate) strangers: IntCounter,
    stack_up: Gauge,
    backbone_peers: Gauge,
    backbone_connected: Gauge,
    linked: GaugeVec,
    streams: Gauge,
}

pub(crate) struct RadioMetrics {
    pub(crate) received: IntCounter,
    airtime: CounterVec,
    sent: IntCounterVec,
    dropped: IntCounterVec,
    up: Gauge,
    limit: Gauge,
    left: Gauge,
    queued: Gauge,
    /// With no labels, so that they are absent until a packet has been heard.
    rssi: GaugeVec,
    snr: GaugeVec,
}

impl Metrics {
    pub(crate) fn new(has_radio: bool) -> Self {
        Self::register(has_radio).expect("the names are valid and distinct")
    }

    fn register(has_radio: bool) -> prometheus::Result<Self> {
        let r = Registry::new_custom(Some("lofleet_gateway".into()), None)?;
        #[cfg(target_os = "linux")]
        r.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let metrics = Self {
            radio: RadioMetrics::register(&if has_radio { r.clone() } else { Registry::new() })?,
            stack_restarts: counter!("stack_restarts_total", "Times that Reticulum ended", r)?,
            tunnel_bytes: counters!(
                "tunnel_bytes_total",
                "Bytes of streams, sent or received",
                &["direction"],
                r
            )?,
            signals: counters!(
                "signals_total",
                "Signals that were made here, and new ones of peers",
                &["direction"],
                r
            )?,
            resent: counter!("segments_resent_total", "Segments that were sent again", r)?,
            strangers: counter!("strangers_refused_total", "Links from unlisted gateways", r)?,
            stack_up: gauge!("stack_up", "Whether Reticulum is running", r)?,
            backbone_peers: gauge!("backbone_peers", "Backbone peers to connect to", r)?,
            backbone_connected: gauge!(
                "backbone_peers_connected",
                "Backbone peers that are connected",
                r
            )?,
            linked: gauges!("peer_linked", "Whether there is a link to a peer", &["peer"], r)?,
            streams: gauge!("streams", "Open streams", r)?,
            registry: r,
        };
        for direction in ["sent", "received"] {
            metrics.tunnel_bytes.with_label_values(&[direction]);
            metrics.signals.with_label_values(&[direction]);
        }
        Ok(metrics)
    }

    pub(crate) fn measure(&self, status: &Status, queued_packets: usize) {
        self.stack_up.set(status.stack_problem.is_none().into());
        self.backbone_peers.set(status.backbone.len() as f64);
        self.backbone_connected
            .set(status.backbone.iter().filter(|it| it.connected).count() as f64);
        self.streams.set(status.peers.iter().map(|peer| peer.streams as f64).sum());
        self.linked.reset();
        for peer in &status.peers {
            self.linked.with_label_values(&[&peer.name]).set(peer.linked.into());
        }
        let (Some(status), radio) = (&status.radio, &self.radio) else { return };
        radio.up.set((status.state == RadioState::Online).into());
        radio.limit.set(status.airtime_limit_seconds);
        radio.left.set(status.airtime_left_seconds);
        radio.queued.set(queued_packets as f64);
        for (gauge, value) in
            [(&radio.rssi, status.rssi_dbm.map(f64::from)), (&radio.snr, status.snr_db)]
        {
            value.inspect(|value| gauge.with(&HashMap::<&str, &str>::new()).set(*value));
        }
    }

    pub(crate) fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

impl RadioMetrics {
    fn register(r: &Registry) -> prometheus::Result<Self> {
        let metrics = Self {
            received: counter!("radio_packets_received_total", "Packets that were heard", r)?,
            airtime: sums!(
                "radio_airtime_seconds_total",
                "Time spent sending: signal, tunnel, or stack for what is relayed",
                &["class"],
                r
            )?,
            sent: counters!("radio_packets_sent_total", "Packets that were sent", &["class"], r)?,
            dropped: counters!(
                "radio_packets_dropped_total",
                "Packets that were given up unsent",
                &["class"],
                r
            )?,
            up: gauge!("radio_up", "Whether the radio is online", r)?,
            limit: gauge!("radio_airtime_limit_seconds", "The airtime of an hour", r)?,
            left: gauge!("radio_airtime_left_seconds", "What is left of the hour's airtime", r)?,
            queued: gauge!("radio_queued_packets", "Packets that wait for the radio", r)?,
            rssi: gauges!("radio_rssi_dbm", "The strength of the last packet", &[], r)?,
            snr: gauges!("radio_snr_db", "The signal-to-noise ratio of the last packet", &[], r)?,
        };
        for class in Class::ALL.map(|class| [class.label()]) {
            metrics.airtime.with_label_values(&class);
            metrics.sent.with_label_values(&class);
            metrics.dropped.with_label_values(&class);
        }
        Ok(metrics)
    }

    /// A packet with no airtime was dropped.
    pub(crate) fn count(&self, class: Class, airtime: Option<Duration>) {
        let (class, packets) = ([class.label()], airtime.map_or(&self.dropped, |_| &self.sent));
        packets.with_label_values(&class).inc();
        self.airtime.with_label_values(&class).inc_by(airtime.unwrap_or_default().as_secs_f64());
    }
}
