//! Fetches objects over radio links, a range at a time, and tells clients which ones wait.
//!
//! Small files go first, then commits' bodies, then what members asked for. The order is looked at
//! again after each range. No client's read ever starts a transfer.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use lofleet_api::RadioLink;
use lofleet_overlay::Allowance;
use lofleet_overlay::frames::{RangeAnswer, Slice};
use lofleet_store::{Author, CLAIM, Crossing, Failure, Overlay, RadioOutcome, RadioWant};
use lofleet_wire::limits::{MAX_BLOCK_BYTES, MAX_IDS_PER_REQUEST};
use lofleet_wire::{Digest, MAX_UNASKED_RADIO_BYTES, Pace, Raw, Waiting, WaitingReq, Wire};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::link::Channel;
use super::{Federation, Host, Link};
use crate::refusal::{Outcome, within};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Direction {
    In,
    Out,
}

/// Those that are not full, by gateway. They outlast its links.
#[derive(Default)]
pub(super) struct Allowances(Mutex<HashMap<(IpAddr, Direction), Allowance>>);

impl Federation {
    pub(super) async fn await_allowance(&self, link: &Link, direction: Direction, bytes: u32) {
        let wait = || {
            let allowance = *self.allowances.0.lock().get(&(link.remote.ip(), direction))?;
            Some(allowance.wait_for(bytes, link.path.pace()?, self.now()))
        };
        while let Some(wait) = wait().filter(|wait| !wait.is_zero()) {
            sleep(wait).await;
        }
    }

    pub(super) fn spend_allowance(&self, link: &Link, direction: Direction, bytes: u32) {
        let Some(pace) = link.path.pace() else { return };
        let (mut all, now) = (self.allowances.0.lock(), self.now());
        all.retain(|_, allowance| !allowance.is_full(now));
        all.entry((link.remote.ip(), direction)).or_default().spend(bytes, pace, now);
    }

    /// Answers a client.
    pub(crate) async fn waiting(&self, overlay: Overlay, request: WaitingReq) -> Outcome<Waiting> {
        within(request.ids.len(), MAX_IDS_PER_REQUEST, "ids in a request")?;
        let Some(host) = self.hosts.get(overlay) else { return Ok(Waiting::default()) };
        if request.is_asking {
            self.store.ask_by_radio(overlay, &request.ids).await?;
        }
        let mut peers = self.peers_elsewhere(&host).await?;
        peers.extend(host.status.lock().iter().cloned());
        let radio = peers.iter().filter_map(|it| it.radio).max_by_key(|it| it.bytes_per_hour);
        let pace = radio.map(|RadioLink { bytes_per_second, bytes_per_hour }| Pace {
            bytes_per_second,
            bytes_per_hour,
        });
        let has_fast = peers.iter().any(|peer| peer.linked && peer.radio.is_none());
        let is_catching_up =
            peers.iter().any(|it| it.mesh && if it.linked { it.backlog > 0 } else { !has_fast });
        let objects = self.store.waiting_for_radio(overlay, &request.ids, has_fast, pace.is_some());
        Ok(Waiting { pace, is_catching_up, objects: objects.await? })
    }
}

pub(super) async fn run(federation: Arc<Federation>, host: Arc<Host>) {
    let fetcher = Fetcher { federation: &federation, host: &host };
    loop {
        match fetcher.step().await {
            Ok(true) => {}
            Ok(false) if host.radio_channels().is_empty() => host.wanted_by_radio.notified().await,
            Ok(false) => drop(timeout(POLL_INTERVAL, host.wanted_by_radio.notified()).await),
            Err(failure) => {
                tracing::warn!(error = &failure as &dyn std::error::Error, "cannot fetch by radio");
                sleep(CLAIM).await;
            }
        }
    }
}

struct Fetcher<'a> {
    federation: &'a Federation,
    host: &'a Host,
}

impl Fetcher<'_> {
    /// Says whether to go on at once.
    async fn step(&self) -> Result<bool, Failure> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        let mut channels = self.host.radio_channels();
        if channels.is_empty() {
            return Ok(false);
        }
        let Some(want) = store.next_radio_want(overlay, self.host.has_fast_link()).await? else {
            return Ok(false);
        };
        channels.sort_by_key(|channel| channel.link.peer != want.origin);
        let channel = &channels[want.failures as usize % channels.len()];
        let author = self.host.author(store, want.origin);
        let outcome = match self.next_block(want.root).await? {
            None => Some(RadioOutcome::Whole),
            Some(at) if at.block != want.root && !want.is_any_size => Some(RadioOutcome::TooLarge),
            Some(at) if !store.has_room_for(&author, at.bytes.into()).await? => {
                Some(RadioOutcome::Failed)
            }
            Some(at) => match self.ask(channel, want, at).await {
                Some(RangeAnswer::Slice(slice)) => self.keep(author, want, at, slice).await?,
                Some(RangeAnswer::Large) if !want.is_any_size => Some(RadioOutcome::TooLarge),
                Some(_) => Some(RadioOutcome::Failed),
                None => return Ok(false),
            },
        };
        if let Some(outcome) = outcome {
            store.settle_radio_want(overlay, want, outcome).await?;
        }
        Ok(true)
    }

    /// The block that was begun, or else any that the tree lacks.
    async fn next_block(&self, root: Digest) -> Result<Option<Crossing>, Failure> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        while let Some(block) = store.begun_below(overlay, root).await? {
            if !store.missing(overlay, &[block]).await?.is_empty() {
                return store.crossing(overlay, block).await.map(Some);
            }
            store.drop_ranges(overlay, block).await?;
        }
        match store.absent_below(overlay, root).await?.unwrap_or_default().first() {
            Some(&block) => store.crossing(overlay, block).await.map(Some),
            None => Ok(None),
        }
    }

    /// `None` if the channel has gone, which is no fault of the object.
    async fn ask(&self, channel: &Channel, want: RadioWant, at: Crossing) -> Option<RangeAnswer> {
        let answer = channel.get_range(self.federation, at, want.is_any_size).await?;
        let is_open = || self.host.radio_channels().iter().any(|it| it.id == channel.id);
        (answer != RangeAnswer::Absent || is_open()).then_some(answer)
    }

    /// Stores a range, and the block if that was its last. `None` while the object is on its way.
    async fn keep(
        &self,
        author: Author,
        want: RadioWant,
        at: Crossing,
        Slice { block_bytes, bytes }: Slice,
    ) -> Result<Option<RadioOutcome>, Failure> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        let (size, end) = (block_bytes as usize, at.bytes as usize + bytes.len());
        if size > MAX_UNASKED_RADIO_BYTES && !want.is_any_size {
            return Ok(Some(RadioOutcome::TooLarge));
        }
        // Ranges of a few bytes would fill the table with rows.
        let is_short = end < size && bytes.len() < lofleet_overlay::MIN_RANGE_BYTES as usize;
        if size > MAX_BLOCK_BYTES || is_short || !store.has_room_for(&author, size as u64).await? {
            return Ok(Some(RadioOutcome::Failed));
        }
        self.federation.metrics.fetched_by_link.inc_by(bytes.len() as u64);
        if !bytes.is_empty() {
            store.add_range(overlay, want.root, at, &bytes).await?;
        }
        if end < size {
            return Ok(None);
        }
        // The ranges may have come from several peers, so a wrong hash does not tell who lied.
        let whole = Some(store.read_ranges(overlay, at.block).await?);
        let block = whole.filter(|bytes| Digest::of(bytes) == at.block).map(Raw::from_bytes);
        let is_stored = match block {
            Some(Ok(block)) => match store.put(author, block).await {
                // One that has expired is not kept.
                Ok(id) => store.missing(overlay, &[id]).await?.is_empty(),
                Err(_) => return Ok(Some(RadioOutcome::Failed)),
            },
            _ => false,
        };
        store.drop_ranges(overlay, at.block).await?;
        Ok((!is_stored).then_some(RadioOutcome::Failed))
    }
}
