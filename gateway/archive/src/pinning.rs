//! Keeps Kubo's pins equal to the claims, within the quota.
//!
//! Content is fetched with no pin, counting its bytes, and pinned only once it is whole and known to
//! fit. A pin that the operator made is never touched.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use lofleet_api::gateway::archive::Part;
use tokio::sync::MutexGuard;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::kubo::{KuboError, Pinner};
use crate::names::Cid;
use crate::retry::Backoff;
use crate::store::Origin;
use crate::{Archive, Failure};

const MAX_FETCHES: usize = 4;
const BACKOFF: Backoff = Backoff::new(2, 60);
/// Between two looks at whether Kubo is there, and still has the operator's pins that items rest on.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A file's blocks and their names take a little more than the file: this share, and these bytes.
const OVERHEAD: (u64, u64) = (64, 4096);

impl Archive {
    pub(crate) async fn keep_pins(self: Arc<Self>) {
        let (mut fetches, mut fetching) = (JoinSet::new(), HashSet::new());
        let (mut audited, mut rechecked, mut failures) = (None::<Instant>, Instant::now(), 0_u32);
        loop {
            let outcome = self.tend(&mut audited, &mut rechecked).await;
            self.note(Part::Kubo, outcome.as_ref().err().map(Failure::describe));
            let pause = match outcome {
                Ok((wanted, pause)) => {
                    for cid in wanted {
                        if fetching.len() < MAX_FETCHES && fetching.insert(cid) {
                            fetches.spawn(self.clone().try_to_acquire(cid));
                        }
                    }
                    failures = 0;
                    pause.map_or(LONGEST_PAUSE, |pause| pause.min(LONGEST_PAUSE))
                }
                Err(_) => {
                    // It may come back with other pins.
                    (audited, failures) = (None, failures.saturating_add(1));
                    BACKOFF.after(failures - 1)
                }
            };
            self.wake.mirrors.notify_one();
            self.wake.report.notify_one();
            tokio::select! {
                Some(Ok(cid)) = fetches.join_next() => drop(fetching.remove(&cid)),
                () = self.wake.pins.notified() => {}
                () = sleep(pause) => {}
            }
        }
    }

    /// Pins what Kubo has whole.
    pub(crate) async fn pin(
        &self,
        _turn: &MutexGuard<'_, ()>,
        cid: Cid,
        size: u64,
    ) -> Result<(), Failure> {
        let (pinner, is_known) = (self.kubo.pinner(cid).await?, self.store.has_pin(cid)?);
        match pinner {
            Some(Pinner::Operator) => return Ok(self.store.set_pin(cid, Origin::Operator, 0)?),
            Some(Pinner::OperatorDirectly) => return Err(Failure::PinnedDirectly),
            Some(Pinner::Archive) if is_known => return Ok(()),
            Some(Pinner::Archive) => return Ok(self.store.set_pin(cid, Origin::Found, size)?),
            None => self.store.remove_pin(cid)?,
        }
        if size > self.room()? {
            return Err(Failure::OverQuota(self.settings.quota_bytes));
        }
        self.kubo.pin(cid).await?;
        self.metrics.pins.with_label_values(&["made"]).inc();
        Ok(self.store.set_pin(cid, Origin::Made, size)?)
    }

    /// Has a CID pinned again, if Kubo has lost its pin.
    pub(crate) async fn recheck(&self, cid: Cid) -> Result<(), Failure> {
        let _turn = self.pin_turn.lock().await;
        if matches!(self.kubo.pinner(cid).await?, None | Some(Pinner::OperatorDirectly)) {
            self.store.remove_pin(cid)?;
            self.claims_changed();
        }
        Ok(())
    }

    fn room(&self) -> Result<u64, Failure> {
        Ok(self.settings.quota_bytes.saturating_sub(self.store.pinned_bytes()?))
    }

    /// Gives what to fetch, and how long until more is due.
    async fn tend(
        &self,
        audited: &mut Option<Instant>,
        rechecked: &mut Instant,
    ) -> Result<(Vec<Cid>, Option<Duration>), Failure> {
        self.kubo.ping().await?;
        if audited.is_none_or(|at| at.elapsed() >= self.settings.catch_up_interval) {
            self.audit().await?;
            *audited = Some(Instant::now());
            self.store.hasten(None)?;
            self.has_audited.store(true, Ordering::SeqCst);
        }
        if rechecked.elapsed() >= LONGEST_PAUSE {
            let borrowed = self.store.pins()?.into_iter().filter(|it| it.1 == Origin::Operator);
            for (cid, _) in borrowed {
                self.recheck(cid).await?;
            }
            *rechecked = Instant::now();
        }
        let knows_all_claims =
            self.rosters.is_applied() && self.store.has_read_every_publisher()?;
        let unclaimed = self.store.unclaimed(knows_all_claims)?;
        for cid in &unclaimed {
            self.release(*cid).await?;
        }
        if !unclaimed.is_empty() {
            // There may be room now.
            self.store.hasten(None)?;
        }
        Ok((self.store.wanted(2 * MAX_FETCHES)?, self.store.until_next_try()?))
    }

    /// Makes the store's pins those that Kubo has.
    async fn audit(&self) -> Result<(), Failure> {
        let _turn = self.pin_turn.lock().await;
        let mut own = self.kubo.own_pins().await?;
        for (cid, origin) in self.store.pins()? {
            let is_right = match origin {
                Origin::Operator => self.kubo.pinner(cid).await? == Some(Pinner::Operator),
                Origin::Made | Origin::Found => own.remove(&cid),
            };
            if !is_right {
                self.store.remove_pin(cid)?;
            }
        }
        for cid in own {
            let size = self.kubo.claimed_size(cid, self.settings.pin_timeout).await?;
            let size = size.unwrap_or_default().min(self.settings.max_file_bytes);
            self.store.set_pin(cid, Origin::Found, size)?;
        }
        Ok(())
    }

    async fn release(&self, cid: Cid) -> Result<(), Failure> {
        let _turn = self.pin_turn.lock().await;
        let is_ours = self.kubo.pinner(cid).await? == Some(Pinner::Archive);
        if self.store.is_claimed(cid)? {
            return Ok(());
        }
        if is_ours {
            self.kubo.unpin(cid).await?;
            self.metrics.pins.with_label_values(&["removed"]).inc();
        }
        Ok(self.store.remove_pin(cid)?)
    }

    async fn acquire(&self, cid: Cid) -> Result<(), Failure> {
        let size = match self.kubo.pinner(cid).await? {
            Some(Pinner::Operator) => 0,
            _ => self.fetch(cid).await?,
        };
        let turn = self.pin_turn.lock().await;
        if self.store.is_claimed(cid)? { self.pin(&turn, cid, size).await } else { Ok(()) }
    }

    /// The size that a root block claims spares a fetch that is bound to fail, and is not trusted.
    async fn fetch(&self, cid: Cid) -> Result<u64, Failure> {
        let (file, patience) = (self.settings.max_file_bytes, self.settings.pin_timeout);
        let (largest, room) = (file + file / OVERHEAD.0 + OVERHEAD.1, self.room()?);
        let fitting = |size| match size {
            size if size > largest => Err(Failure::TooLarge(file)),
            size if size > room => Err(Failure::OverQuota(self.settings.quota_bytes)),
            size => Ok(size),
        };
        // No node sends another a block of no bytes.
        if cid.is_of_no_bytes() {
            self.kubo.add(futures::stream::empty::<std::io::Result<_>>()).await?;
        }
        fitting(self.kubo.claimed_size(cid, patience).await?.unwrap_or_default())?;
        fitting(self.kubo.fetch(cid, largest.min(room), patience).await?)
    }

    async fn try_to_acquire(self: Arc<Self>, cid: Cid) -> Cid {
        let problem = match self.acquire(cid).await {
            Ok(()) => return cid,
            // Anyone can read this, and Kubo's address is the operator's own affair.
            Err(Failure::Kubo(KuboError::Web(_))) => "Kubo does not answer".into(),
            Err(failure) => failure.describe(),
        };
        self.metrics.pins.with_label_values(&["failed"]).inc();
        if self.store.set_back(cid, &problem).is_err() {
            sleep(LONGEST_PAUSE).await;
        }
        cid
    }
}
