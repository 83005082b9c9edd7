//! The archive's status and its [`Metrics`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use lofleet_api::gateway::archive::{Part, Problem, Status};
use parking_lot::Mutex;
use prometheus::{
    IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry,
    register_int_counter_vec_with_registry as counters,
    register_int_counter_with_registry as counter, register_int_gauge_vec_with_registry as gauges,
    register_int_gauge_with_registry as gauge,
};

use crate::records::now;
use crate::{Archive, Failure};

/// Counting takes the store for a moment, so a busy archive does it no more often.
const LEAST_PAUSE: Duration = Duration::from_millis(500);

/// What became of a signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Followed,
    /// The repository has been read at that revision, or a later one.
    Stale,
    /// The PDS never reached that revision.
    Early,
    Unlisted,
    /// The repository has no binding for the gateway that sent it.
    Unbound,
    Malformed,
}

pub(crate) type Problems = Mutex<BTreeMap<Part, String>>;

pub(crate) struct Metrics {
    pub(crate) refreshes: IntCounter,
    pub(crate) logins: IntCounterVec,
    pub(crate) pins: IntCounterVec,
    signals: IntCounterVec,
    catch_ups: IntCounter,
    caught_up: IntGauge,
    items: IntGaugeVec,
    problems: IntGaugeVec,
    outbox: IntGauge,
    pinned: IntGauge,
    quota: IntGauge,
}

impl Metrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        Self::register(registry).expect("the names are valid and distinct")
    }

    fn register(r: &Registry) -> prometheus::Result<Self> {
        let metrics = Self {
            refreshes: counter!("archive_token_refreshes_total", "OAuth tokens renewed", r)?,
            logins: counters!(
                "archive_logins_total",
                "Sign-ins that came back: accepted or refused",
                &["result"],
                r
            )?,
            pins: counters!(
                "archive_pins_total",
                "Changes to Kubo's pins: made, removed or failed",
                &["result"],
                r
            )?,
            signals: counters!(
                "archive_signals_total",
                "Signals of other instances: followed, stale, early, unlisted, unbound or malformed",
                &["result"],
                r
            )?,
            catch_ups: counter!("archive_catch_ups_total", "Readings of all publishers", r)?,
            caught_up: gauge!(
                "archive_caught_up_timestamp_seconds",
                "When every publisher had last been read",
                r
            )?,
            items: gauges!(
                "archive_items",
                "Items that are known: held, waiting or expired",
                &["state"],
                r
            )?,
            problems: gauges!("archive_problem", "Whether a part has a problem", &["part"], r)?,
            outbox: gauge!("archive_outbox_changes", "Changes that wait for a PDS", r)?,
            pinned: gauge!("archive_pinned_bytes", "What counts against the quota", r)?,
            quota: gauge!("archive_quota_bytes", "The most that is pinned", r)?,
        };
        for (counters, outcomes) in [
            (&metrics.logins, "accepted refused"),
            (&metrics.pins, "made removed failed"),
            (&metrics.signals, "followed stale early unlisted unbound malformed"),
        ] {
            outcomes.split(' ').for_each(|outcome| drop(counters.with_label_values(&[outcome])));
        }
        Ok(metrics)
    }

    pub(crate) fn count_signal(&self, verdict: Verdict) {
        self.signals.with_label_values(&[format!("{verdict:?}").to_lowercase()]).inc();
    }

    fn measure(&self, status: &Status) {
        let expired = status.items.saturating_sub(status.held + status.waiting);
        for (state, count) in
            [("held", status.held), ("waiting", status.waiting), ("expired", expired)]
        {
            self.items.with_label_values(&[state]).set(count as i64);
        }
        for part in Part::ALL {
            let has_one = status.problems.iter().any(|problem| problem.part == part);
            self.problems.with_label_values(&[part.label()]).set(has_one.into());
        }
        self.outbox.set(status.outbox as i64);
        self.pinned.set(status.pinned_bytes as i64);
        self.quota.set(status.quota_bytes as i64);
    }
}

impl Archive {
    /// Sets or clears a part's problem, and logs it if it is news.
    pub(crate) fn note(&self, part: Part, problem: Option<String>) {
        let mut problems = self.problems.lock();
        if problems.get(&part) == problem.as_ref() {
            return;
        }
        match problem {
            Some(problem) => {
                tracing::warn!(part = part.label(), ?problem, "the archive has a problem");
                problems.insert(part, problem);
            }
            None => {
                tracing::info!(part = part.label(), "a problem of the archive has passed");
                problems.remove(&part);
            }
        }
        self.wake.report.notify_one();
    }

    pub(crate) fn caught_up(&self) {
        self.metrics.caught_up.set(now().as_second());
        self.metrics.catch_ups.inc();
        self.wake.report.notify_one();
    }

    pub(crate) async fn keep_reporting(self: Arc<Self>) {
        loop {
            match self.status() {
                Ok(status) => {
                    self.metrics.measure(&status);
                    self.mesh.report_archive(status).await;
                }
                Err(failure) => tracing::warn!("{}", failure.describe()),
            }
            tokio::time::sleep(LEAST_PAUSE).await;
            self.wake.report.notified().await;
        }
    }

    fn status(&self) -> Result<Status, Failure> {
        let caught_up = Some(self.metrics.caught_up.get()).filter(|seconds| *seconds > 0);
        let caught_up = caught_up.and_then(|seconds| Timestamp::from_second(seconds).ok());
        self.note(Part::Outbox, self.store.outbox_problem()?);
        self.note(Part::Pins, self.store.pin_problem()?);
        let ([items, held, waiting], problems) =
            (self.store.item_counts()?, self.problems.lock().clone());
        Ok(Status {
            url: self.settings.site.to_string(),
            publishers: self.store.count_publishers()?,
            outbox: self.store.count_changes()?,
            pinned_bytes: self.store.pinned_bytes()?,
            quota_bytes: self.settings.quota_bytes,
            last_catch_up_time: caught_up.map(|time| time.to_string()),
            problems: problems
                .into_iter()
                .map(|(part, message)| Problem { part, message })
                .collect(),
            items,
            held,
            waiting,
        })
    }
}
