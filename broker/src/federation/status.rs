//! What admins, members and Prometheus see of the hosted overlays, from any replica of a fleet.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lofleet_api::{Hosted, PeerStatus};
use lofleet_store::{Failure, Overlay, REPORT_LIFETIME};
use lofleet_wire::limits::MAX_TOPICS_PER_CONNECTION;
use lofleet_wire::{Digest, Follow, PubKey, Reached};
use tokio::time::{Instant, sleep};

use super::host::Confirmed;
use super::{Federation, Host};
use crate::refusal::{Outcome, within};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// One replica's peers, by each overlay's scope.
type Report = BTreeMap<Digest, (Vec<PeerStatus>, Confirmed)>;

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
            for row in reports.iter().filter_map(|report| report.get(&scope)).flat_map(|it| &it.0) {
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
        let backlog = report
            .values()
            .flat_map(|it| &it.0)
            .map(|row| row.backlog)
            .fold(0, u64::saturating_add);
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
        Ok(reports
            .filter_map(|mut report| report.remove(&host.scope))
            .flat_map(|it| it.0)
            .collect())
    }

    /// Which peers have acknowledged the logs up to these cursors. It may lag by two seconds.
    pub(crate) async fn reach(&self, overlay: Overlay, logs: &[Follow]) -> Outcome<Vec<Reached>> {
        within(logs.len(), MAX_TOPICS_PER_CONNECTION, "topics in a request")?;
        let Some(host) = self.hosts.get(overlay) else { return Ok(Vec::new()) };
        let directory = self.store.directory();
        let told = directory.hosting(overlay).into_iter();
        let told = Vec::from_iter(told.flat_map(|it| [self.named(it), it.peers(false)].concat()));
        let others = self.others_reports().await?.into_iter();
        let reports = others.filter_map(|mut report| report.remove(&host.scope));
        let mut peers = BTreeMap::new();
        for (rows, confirmed) in reports.chain([host.report()]) {
            for PeerStatus { key, linked, .. } in rows {
                let address = told.iter().find(|it| it.key == key && it.address.is_shareable());
                let address = address.map(|peer| peer.address.clone());
                let new = Reached { key, address, is_linked: false, has_all: false };
                let (peer, has) = (peers.entry(key).or_insert(new), confirmed.get(&key));
                let at = |log: &Follow| has.and_then(|it| it.get(&log.topic)).map_or(0, |at| *at);
                peer.is_linked |= linked;
                peer.has_all |= logs.iter().all(|log| at(log) >= log.after.position);
            }
        }
        Ok(peers.into_values().collect())
    }

    fn own_report(&self) -> Report {
        let rows = self.hosts.all().into_iter().map(|host| (host.scope, host.report()));
        rows.filter(|(_, (peers, _))| !peers.is_empty()).collect()
    }

    async fn others_reports(&self) -> Result<Vec<Report>, Failure> {
        let reports = self.store.others_reports().await?;
        Ok(reports.iter().flat_map(|report| serde_json::from_str(report)).collect())
    }
}

impl Host {
    fn report(&self) -> (Vec<PeerStatus>, Confirmed) {
        let peers = self.status.lock().clone();
        (peers, self.confirmed.lock().clone())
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
