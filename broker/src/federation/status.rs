//! What admins and Prometheus see of the hosted overlays, from any replica of a fleet.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lofleet_api::{Hosted, PeerStatus};
use lofleet_store::{Failure, REPORT_LIFETIME};
use lofleet_wire::{Digest, PubKey};
use tokio::time::{Instant, sleep};

use super::{Federation, Host};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// One replica's peers, by each overlay's scope.
type Report = BTreeMap<Digest, Vec<PeerStatus>>;

impl Federation {
    pub(crate) async fn hosted(self: &Arc<Self>) -> Result<Vec<Hosted>, Failure> {
        let directory = self.store.fresh_directory().await?;
        self.apply_directory();
        let wanted = HashMap::<_, _>::from_iter(self.store.want_counts().await?);
        let mut reports = self.others_reports().await?;
        reports.push(self.own_report());
        let hosted = directory.hostings().filter_map(|hosting| {
            let scope = self.hosts.get(hosting.overlay)?.scope;
            let mut peers = BTreeMap::<PubKey, &PeerStatus>::new();
            for row in reports.iter().filter_map(|report| report.get(&scope)).flatten() {
                let rank = |row: &PeerStatus| (row.linked, row.problem.is_some(), row.backlog);
                let known = peers.entry(row.key).or_insert(row);
                *known = std::cmp::max_by_key(*known, row, |row| rank(row));
            }
            Some(Hosted {
                id: hosting.overlay.name,
                asked_by: hosting.payer(),
                revision: hosting.listing().map(|listing| listing.revision),
                wanted_objects: wanted.get(&hosting.overlay).copied().unwrap_or(0),
                peers: peers.into_values().cloned().collect(),
            })
        });
        let mut hosted = Vec::from_iter(hosted);
        hosted.sort_by_key(|hosted| hosted.id);
        Ok(hosted)
    }

    /// Brings up to date the metrics that are not counted as things happen.
    pub(crate) fn measure(&self) {
        let (metrics, report) = (&self.metrics, self.own_report());
        metrics.overlays.set(self.hosts.0.read().len() as i64);
        let backlog = report.values().flatten().map(|row| row.backlog).fold(0, u64::saturating_add);
        metrics.backlog.set(backlog.try_into().unwrap_or(i64::MAX));
        if let Some(swarm) = self.swarm.as_ref().map(lofleet_swarm::Swarm::counters) {
            for (metric, count) in [
                (&metrics.fetched_by_swarm, &swarm.from_peers),
                (&metrics.served_by_swarm, &swarm.served),
            ] {
                metric.inc_by(count.swap(0, Relaxed));
            }
        }
    }

    /// What the other replicas say of an overlay's peers.
    pub(super) async fn peers_elsewhere(&self, host: &Host) -> Result<Vec<PeerStatus>, Failure> {
        let reports = self.others_reports().await?.into_iter();
        Ok(reports.filter_map(|mut report| report.remove(&host.scope)).flatten().collect())
    }

    fn own_report(&self) -> Report {
        let rows =
            self.hosts.all().into_iter().map(|host| (host.scope, host.status.lock().clone()));
        rows.filter(|(_, peers)| !peers.is_empty()).collect()
    }

    async fn others_reports(&self) -> Result<Vec<Report>, Failure> {
        let reports = self.store.others_reports().await?;
        Ok(reports.iter().flat_map(|report| serde_json::from_str(report)).collect())
    }
}

/// Keeps this replica's report in the store. An empty one is left to expire.
pub(super) async fn report(federation: Arc<Federation>) {
    let (mut last, mut written) = (Report::new(), Instant::now());
    loop {
        sleep(REPORT_INTERVAL).await;
        let report = federation.own_report();
        let is_stale = !report.is_empty() && written.elapsed() > REPORT_LIFETIME / 3;
        if (report != last || is_stale)
            && let Ok(text) = serde_json::to_string(&report)
            && federation.store.report(&text).await.is_ok()
        {
            (last, written) = (report, Instant::now());
        }
    }
}
