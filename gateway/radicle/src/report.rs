//! The bridge's status and its [`Metrics`].

use std::sync::Arc;

use lofleet_api::gateway::radicle::{
    BridgeState, BridgeStatus, MAX_LISTED_WAITING, Status, Waiting,
};
use prometheus::{
    IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry,
    register_int_counter_vec_with_registry as counters,
    register_int_counter_with_registry as counter, register_int_gauge_vec_with_registry as gauges,
    register_int_gauge_with_registry as gauge,
};

use crate::Service;
use crate::offers::Outcome;

pub(crate) struct Metrics {
    pub(crate) node_restarts: IntCounter,
    fetches: IntCounterVec,
    bytes: IntCounterVec,
    refusals: IntCounterVec,
    node_up: IntGauge,
    repositories: IntGauge,
    waiting: IntGauge,
    bridges: IntGaugeVec,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self::register(registry).expect("the names are valid and distinct")
    }

    fn register(r: &Registry) -> prometheus::Result<Self> {
        let metrics = Self {
            node_restarts: counter!(
                "radicle_node_restarts_total",
                "Times that a seed's node ended",
                r
            )?,
            fetches: counters!(
                "radicle_fetches_total",
                "Fetches that the bridge began, by session or bundle: done, declined or failed",
                &["way", "result"],
                r
            )?,
            bytes: counters!(
                "radicle_bundle_bytes_total",
                "Bytes of bundles that were made or received",
                &["stage"],
                r
            )?,
            refusals: counters!(
                "radicle_refusals_total",
                "Bridges and calls that were refused: proof, unlisted or limit",
                &["reason"],
                r
            )?,
            node_up: gauge!("radicle_node_up", "Whether the Radicle node answers", r)?,
            repositories: gauge!("radicle_repositories", "Public ones that the node seeds", r)?,
            waiting: gauge!(
                "radicle_waiting_changes",
                "Changes of other nodes that have not been taken",
                r
            )?,
            bridges: gauges!(
                "radicle_bridges",
                "Other bridges: connected, radio, reachable with no session, or away",
                &["state"],
                r
            )?,
        };
        for way in ["session", "bundle"] {
            for outcome in ["done", "declined", "failed"] {
                metrics.fetches.with_label_values(&[way, outcome]);
            }
        }
        for (counters, values) in
            [(&metrics.bytes, "made received"), (&metrics.refusals, "proof unlisted limit")]
        {
            values.split(' ').for_each(|value| drop(counters.with_label_values(&[value])));
        }
        Ok(metrics)
    }

    pub(crate) fn count_fetch(&self, way: &str, outcome: &Outcome) {
        let outcome = match outcome {
            Outcome::Done => "done",
            Outcome::Declined(_) => "declined",
            Outcome::Failed(_) => "failed",
        };
        self.fetches.with_label_values(&[way, outcome]).inc();
    }

    pub(crate) fn count_bytes(&self, stage: &str, count: usize) {
        self.bytes.with_label_values(&[stage]).inc_by(count as u64);
    }

    pub(crate) fn count_refusal(&self, reason: &str) {
        self.refusals.with_label_values(&[reason]).inc();
    }

    fn measure(&self, status: &Status) {
        use BridgeState::{Away, Connected, Radio, Reachable};
        self.node_up.set(status.problem.is_none().into());
        self.repositories.set(status.repositories as i64);
        self.waiting.set(status.waiting.len() as i64);
        for state in [Away, Reachable, Connected, Radio] {
            let count = status.bridges.iter().filter(|it| it.state == state).count();
            self.bridges
                .with_label_values(&[format!("{state:?}").to_lowercase()])
                .set(count as i64);
        }
    }
}

impl Service {
    /// After each look at the node.
    pub(crate) async fn keep_reporting(self: Arc<Self>) {
        loop {
            self.changed.notified().await;
            let mut status = self.status();
            self.metrics.measure(&status);
            status.waiting.truncate(MAX_LISTED_WAITING);
            self.mesh.report_radicle(status).await;
        }
    }

    fn status(&self) -> Status {
        let (holdings, mut bridges, mut waiting) =
            (self.holdings.borrow().clone(), Vec::new(), Vec::new());
        for (bridge, known) in self.bridges.all_known() {
            let (state, node) = (bridge.state.lock(), known.node);
            let offers = state.offers.waiting(|repo| self.need(&holdings, node, repo));
            waiting.extend(offers.map(|(repo, why)| Waiting { repo, node, why: why.into() }));
            bridges.push(BridgeStatus {
                address: bridge.address,
                port: known.port,
                problem: state.problem.clone(),
                state: match state.speed {
                    None => BridgeState::Away,
                    Some(_) if !state.is_fast() => BridgeState::Radio,
                    Some(_) if state.has_session => BridgeState::Connected,
                    Some(_) => BridgeState::Reachable,
                },
                node,
            });
        }
        let (problem, repositories) =
            (self.node.borrow().problem.clone(), holdings.catalogue().len());
        Status {
            node: self.node_id(),
            problem,
            repositories: repositories as u64,
            bridges,
            waiting,
        }
    }
}
