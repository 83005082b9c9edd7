//! The admin's word on who may publish and which gateways are instances: the [`Roster`].
//!
//! One that is older than its time to live is never used. While none can be read nobody signs in,
//! nothing is published, and nothing is unpinned.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::gateway::archive::Part;
use lofleet_api::gateway::{Did, MAX_PEERS};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::atproto::{AtError, Listed, Repository};
use crate::names::{RecordKey, Revision};
use crate::records::{Entry, Instance, Record};
use crate::retry::Backoff;
use crate::{Archive, Failure};

pub(crate) const MAX_ENTRIES: usize = 10_000;
/// Those who waited for a reading that failed share its failure.
const FAILURE_LASTS: Duration = Duration::from_secs(1);
const BACKOFF: Backoff = Backoff::new(2, 300);

pub(crate) struct Roster {
    pub(crate) allowed: BTreeMap<Did, Entry>,
    pub(crate) instances: Vec<Instance>,
    revision: Revision,
}

#[derive(Default)]
pub(crate) struct Rosters {
    state: Mutex<Readings>,
    /// However old it is.
    applied: parking_lot::Mutex<Option<Arc<Roster>>>,
}

#[derive(Default)]
struct Readings {
    last: Option<(Instant, Arc<Roster>)>,
    failure: Option<(Instant, String)>,
}

impl Rosters {
    /// Until then, the store may lack publishers.
    pub(crate) fn is_applied(&self) -> bool {
        self.applied.lock().is_some()
    }

    /// For showing, never for deciding.
    pub(crate) fn last(&self) -> Option<Arc<Roster>> {
        self.applied.lock().clone()
    }
}

impl Roster {
    pub(crate) fn require(&self, did: &Did) -> Result<&Entry, Failure> {
        self.allowed.get(did).ok_or_else(|| Failure::Unlisted(did.clone()))
    }
}

impl Archive {
    pub(crate) async fn roster(&self) -> Result<Arc<Roster>, Failure> {
        self.roster_within(self.settings.allowlist_ttl).await
    }

    /// One that was read no longer ago than `age`.
    pub(crate) async fn roster_within(&self, age: Duration) -> Result<Arc<Roster>, Failure> {
        let mut state = self.rosters.state.lock().await;
        if let Some((_, roster)) = state.last.as_ref().filter(|it| it.0.elapsed() < age) {
            return Ok(roster.clone());
        }
        if let Some((_, why)) = state.failure.as_ref().filter(|it| it.0.elapsed() < FAILURE_LASTS) {
            return Err(Failure::NoAllowlist(why.clone()));
        }
        let (started, last) = (Instant::now(), state.last.as_ref().map(|it| it.1.clone()));
        let outcome = self.read_roster(last).await.map_err(|failure| failure.describe());
        match &outcome {
            Ok(roster) => state.last = Some((started, roster.clone())),
            Err(why) => state.failure = Some((Instant::now(), why.clone())),
        }
        let outcome = outcome.map_err(Failure::NoAllowlist);
        self.note(Part::Allowlist, outcome.as_ref().err().map(Failure::describe));
        outcome
    }

    /// Also does what only needs a clock: retention, and the end of sessions.
    pub(crate) async fn keep_roster(self: Arc<Self>) {
        let mut failures = 0;
        loop {
            let ttl = self.settings.allowlist_ttl;
            let is_read = self.roster_within(Duration::ZERO).await.is_ok();
            let tidied = self.store.apply_retention().map_err(Failure::from);
            if let Err(failure) = tidied.and(self.drop_idle_grants().await) {
                tracing::warn!("{}", failure.describe());
            }
            self.claims_changed();
            sleep(if is_read { ttl } else { ttl.min(BACKOFF.after(failures)) }).await;
            failures = if is_read { 0 } else { failures.saturating_add(1) };
        }
    }

    async fn read_roster(&self, last: Option<Arc<Roster>>) -> Result<Arc<Roster>, Failure> {
        let repository = self.network.repository(&self.settings.admin).await?;
        let revision = repository.revision().await?;
        match last {
            Some(last) if last.revision == revision => return Ok(last),
            Some(last) if last.revision > revision => {
                return Err(AtError::Rewound(self.settings.admin.clone()).into());
            }
            _ => {}
        }
        let mut entries = repository.list(MAX_ENTRIES, Entry::read).await.whole()?;
        let instances = repository.list(MAX_ENTRIES, Instance::read).await.whole()?;
        let denied = self.confirm_denials(&repository, &mut entries).await?;
        self.store.set_publishers(&entries, &denied)?;
        self.plan_for_new_publishers()?;
        let instances = instances.into_iter().map(|it| (it.record.gateway, it.record));
        let instances =
            Vec::from_iter(BTreeMap::from_iter(instances).into_values().take(MAX_PEERS));
        self.mesh.vouch_for(instances.iter().map(|it| it.gateway).collect()).await;
        // Of several records for one account, the one that `allow` writes counts.
        entries.sort_by_key(|it| it.key == RecordKey::of_account(&it.record.did));
        let allowed = entries.into_iter().map(|it| (it.record.did.clone(), it.record)).collect();
        let roster = Arc::new(Roster { allowed, instances, revision: revision.or_now() });
        *self.rosters.applied.lock() = Some(roster.clone());
        self.wake.follow.notify_one();
        self.claims_changed();
        Ok(roster)
    }

    /// A listing is several requests, between which a record can be missed.
    async fn confirm_denials(
        &self,
        repository: &Repository<'_>,
        entries: &mut Vec<Listed<Entry>>,
    ) -> Result<Vec<Did>, Failure> {
        let listed = BTreeSet::from_iter(entries.iter().map(|it| it.record.did.clone()));
        let mut denied = Vec::new();
        for known in self.store.publishers()?.into_iter().filter(|it| !listed.contains(&it.did)) {
            let found = repository.get(&known.entry, Entry::read).await?;
            match found.filter(|found| found.record.did == known.did) {
                Some(found) => entries.push(found),
                None => denied.push(known.did),
            }
        }
        Ok(denied)
    }
}
