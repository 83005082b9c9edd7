//! Keeps the store's items equal to the publishers' repositories: after a signal, at start, and on a
//! timer.

use std::collections::BTreeSet;
use std::sync::Arc;

use lofleet_api::gateway::Did;
use lofleet_api::gateway::archive::Part;
use lofleet_mesh::{Heard, Kind};
use lofleet_wire::Wire;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::atproto::{AtError, Repository};
use crate::hint::Hint;
use crate::names::{ItemId, RecordKey, Revision};
use crate::records::{Binding, Item, MAX_RECORDS, Record};
use crate::report::Verdict;
use crate::schedule::{Job, Signalled};
use crate::{Archive, Failure};

const MAX_JOBS: usize = 8;
/// For a signal that is ahead of the PDS. They span about two minutes.
const MAX_TRIES: u32 = 7;

fn whole() -> Job {
    Job { reads_whole: true, ..Job::default() }
}

impl Archive {
    pub(crate) fn plan(&self, did: &Did, job: Job) {
        self.schedule.lock().add(Instant::now(), did.clone(), job);
        self.wake.follow.notify_one();
    }

    pub(crate) fn plan_for_new_publishers(&self) -> Result<(), Failure> {
        let new = self.store.publishers()?.into_iter().filter(|it| !it.is_read);
        new.for_each(|publisher| self.plan(&publisher.did, whole()));
        Ok(())
    }

    pub(crate) async fn keep_following(self: Arc<Self>, mut signals: Receiver<Heard>) {
        let (mut jobs, mut catch_up, mut is_behind) = (JoinSet::new(), Instant::now(), true);
        loop {
            let now = Instant::now();
            if catch_up <= now {
                (catch_up, is_behind) = (now + self.settings.catch_up_interval, true);
                if let Err(failure) = self.plan_catch_up() {
                    tracing::warn!("cannot catch up: {}", failure.describe());
                }
            }
            let is_applied = self.rosters.is_applied();
            let (due, problem) = {
                let mut schedule = self.schedule.lock();
                while jobs.len() < MAX_JOBS
                    && let Some((did, job)) = schedule.poll_job(now)
                {
                    jobs.spawn(self.clone().run_job(did, job));
                }
                if is_behind && is_applied && schedule.is_caught_up() {
                    is_behind = false;
                    self.caught_up();
                }
                (schedule.next_due().filter(|_| jobs.len() < MAX_JOBS), schedule.problem())
            };
            self.note(Part::Publishers, problem);
            tokio::select! {
                heard = signals.recv() => match heard {
                    Ok(heard) => self.handle_heard(heard),
                    Err(RecvError::Lagged(_)) => catch_up = now,
                    Err(RecvError::Closed) => return,
                },
                Some(_) = jobs.join_next() => self.claims_changed(),
                () = self.wake.follow.notified() => {}
                () = sleep_until(due.map_or(catch_up, |due| due.min(catch_up))) => {}
            }
        }
    }

    fn plan_catch_up(&self) -> Result<(), Failure> {
        self.store.publishers()?.iter().for_each(|publisher| self.plan(&publisher.did, whole()));
        self.store.hasten(None)?;
        self.claims_changed();
        Ok(())
    }

    /// Someone who is allowed later is read whole then, so nothing is lost by going by the store.
    fn handle_heard(&self, Heard { from, kind, body }: Heard) {
        match Hint::from_bytes(body) {
            _ if kind != Kind::ARCHIVE => {}
            Err(_) => self.metrics.count_signal(Verdict::Malformed),
            Ok(hint) if self.store.is_publisher(&hint.did).is_ok_and(|is| !is) => {
                self.metrics.count_signal(Verdict::Unlisted);
            }
            Ok(hint) => {
                let did = hint.did.clone();
                self.plan(
                    &did,
                    Job { hints: vec![Signalled { from, hint, tries: 0 }], ..Job::default() },
                );
            }
        }
    }

    async fn run_job(self: Arc<Self>, did: Did, mut job: Job) {
        let (rest, problem) = match self.roster().await {
            // The allowlist has a problem of its own.
            Err(_) => (Some(job), None),
            Ok(roster) if roster.require(&did).is_err() => {
                job.hints.iter().for_each(|_| self.metrics.count_signal(Verdict::Unlisted));
                (None, None)
            }
            Ok(_) => {
                let is_sent = self.send_outbox(&did).await;
                let problem = self.read(&did, &mut job).await.err().map(|it| it.describe());
                let is_done = is_sent && problem.is_none() && job.hints.is_empty();
                ((!is_done).then_some(job), problem)
            }
        };
        self.schedule.lock().handle_end(Instant::now(), &did, rest, problem);
    }

    /// Takes from `job` what has been done.
    async fn read(&self, did: &Did, job: &mut Job) -> Result<(), Failure> {
        if job.hints.is_empty() && !job.reads_whole {
            return Ok(());
        }
        let repository = self.network.repository(did).await?;
        let (revision, confirmed) = (repository.revision().await?, self.store.revision(did)?);
        if confirmed > Some(revision) {
            return Err(AtError::Rewound(did.clone()).into());
        }
        for at in (0..job.hints.len()).rev() {
            let signalled = &mut job.hints[at];
            let verdict = self.judge(&repository, signalled, (revision, confirmed)).await?;
            signalled.tries += 1;
            if verdict == Verdict::Early && signalled.tries < MAX_TRIES {
                continue;
            }
            if verdict == Verdict::Followed {
                job.reads_whole |= !self.follow(&repository, &signalled.hint).await?;
            }
            self.metrics.count_signal(verdict);
            job.hints.remove(at);
        }
        if job.reads_whole && confirmed != Some(revision) {
            self.read_whole(&repository, did).await?;
            self.store.set_revision(did, revision.or_now())?;
        }
        job.reads_whole = false;
        Ok(())
    }

    async fn judge(
        &self,
        repository: &Repository<'_>,
        Signalled { from, hint, .. }: &Signalled,
        (revision, confirmed): (Revision, Option<Revision>),
    ) -> Result<Verdict, Failure> {
        if Some(hint.revision) <= confirmed {
            return Ok(Verdict::Stale);
        }
        let binding = repository.get(&RecordKey::of_gateway(*from), Binding::read).await?;
        Ok(match binding.filter(|binding| binding.record.gateway == *from) {
            None => Verdict::Unbound,
            Some(_) if hint.revision > revision => Verdict::Early,
            Some(_) => Verdict::Followed,
        })
    }

    /// Says whether that settled it. Another program may have given the item a key of its own.
    async fn follow(&self, repository: &Repository<'_>, hint: &Hint) -> Result<bool, Failure> {
        let mut keys = BTreeSet::from_iter(self.store.keys(&hint.did, Some(hint.cids))?);
        keys.insert(RecordKey::of_item(hint.cids));
        let mut is_there = false;
        for key in keys {
            is_there |= self.read_one(repository, ItemId { did: hint.did.clone(), key }).await?;
        }
        hint.cids.iter().try_for_each(|cid| self.store.hasten(Some(*cid)))?;
        self.claims_changed();
        Ok(is_there || !hint.is_pin)
    }

    /// What was listed counts even if the listing breaks off, but then nothing is removed.
    async fn read_whole(&self, repository: &Repository<'_>, did: &Did) -> Result<(), Failure> {
        let listing = repository.list(MAX_RECORDS, Item::original).await;
        let room = MAX_RECORDS.saturating_sub(self.store.count_items(did)?);
        let taken = if listing.end.is_ok() { MAX_RECORDS } else { room };
        self.store.put_items(did, &listing.records[..taken.min(listing.records.len())])?;
        self.claims_changed();
        let listed = BTreeSet::from_iter(listing.whole()?.into_iter().map(|it| it.key));
        for key in self.store.keys(did, None)?.into_iter().filter(|key| !listed.contains(key)) {
            self.read_one(repository, ItemId { did: did.clone(), key }).await?;
        }
        Ok(())
    }

    /// Says whether it is there.
    async fn read_one(&self, repository: &Repository<'_>, id: ItemId) -> Result<bool, Failure> {
        match repository.get(&id.key, Item::original).await? {
            Some(found) => Ok(self.store.put_items(&id.did, &[found]).map(|()| true)?),
            None => Ok(self.store.remove_item(&id).map(|()| false)?),
        }
    }
}
