//! The store, as one overlay's router needs it: [`StoreLog`].

mod decisions;

use std::sync::Arc;

use futures::future::join_all;
use lofleet_overlay::{EventId, Known, Log, Page, Place, Refused, TopicState};
use lofleet_store::{Failure, PEERS, ReadError, Sender, Store, Topic, TopicRow, WriteError};
use lofleet_wire::limits::{MAX_HISTORY_COMMITS, MAX_IDS_PER_REQUEST};
use lofleet_wire::{
    Bloom, BranchSyncReq, Cursor, DECISIONS, Digest, Event, Guard, PubKey, Raw, ResultCode, Wire,
    versioned,
};

pub(super) use self::decisions::Carriers;
use super::{Federation, Host};
use crate::refusal::{Outcome, Refusal};
use crate::verifier::check_shape;

const FILTER_ERROR_RATE: f64 = 0.01;

versioned! {
    struct SavedPlace {
        place: Place,
    }
}

pub(super) struct StoreLog {
    pub(super) federation: Arc<Federation>,
    pub(super) host: Arc<Host>,
    /// The end of the log of decisions when the peers were last judged.
    pub(super) judged: Cursor,
    pub(super) carriers: Carriers,
}

impl StoreLog {
    pub(super) fn new(federation: Arc<Federation>, host: Arc<Host>) -> Self {
        Self { federation, host, judged: Cursor::START, carriers: Carriers::default() }
    }

    fn topic(&self, key: PubKey) -> (&Store, Topic) {
        (&self.federation.store, self.federation.store.topic(self.host.overlay, key))
    }

    fn refuse(&self, refused: Refused, count: usize) -> Outcome<Result<(), Refused>> {
        let metrics = &self.federation.metrics;
        let counter = if refused == Refused::Forged { &metrics.forged } else { &metrics.refused };
        counter.inc_by(count as u64);
        Ok(Err(refused))
    }
}

/// A history that cannot be worked out only costs a longer exchange.
fn if_possible<T>(outcome: Result<T, ReadError>) -> Outcome<Option<T>> {
    match outcome {
        Err(ReadError::Failed(failure)) => Err(failure.into()),
        outcome => Ok(outcome.ok()),
    }
}

fn fits(outcome: Result<(), WriteError>) -> Outcome<bool> {
    match outcome {
        Err(WriteError::OverQuota(..) | WriteError::Failed(Failure::Full)) => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    }
}

impl Log for StoreLog {
    type Error = Refusal;

    async fn topics(&mut self, only: Option<&[PubKey]>) -> Outcome<Vec<TopicState>> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        let mut states = Vec::new();
        for (key, TopicRow { mut end, guards, has_subscribers }) in
            store.topics(overlay, only).await?
        {
            // A drop that was cut short is finished here, since no peer will ask for it again.
            let is_dropped = !guards.is_empty() && guards.iter().all(|it| it.retirement.is_some());
            if is_dropped && end != Cursor::START && only.is_none() {
                store.retire(overlay, &guards[..1]).await?;
                end = store.log_ends(&[store.topic(overlay, key)]).await?[0];
            }
            states.push(TopicState { key, end, guards, is_wanted: has_subscribers });
        }
        Ok(states)
    }

    async fn has_place(&mut self, topic: PubKey, cursor: Cursor) -> Outcome<bool> {
        let (store, topic) = self.topic(topic);
        Ok(store.log_has(topic, cursor).await?)
    }

    async fn read(
        &mut self,
        topic: PubKey,
        after: Cursor,
        most_bytes: usize,
    ) -> Outcome<Option<Page>> {
        let (store, topic) = self.topic(topic);
        match store.read_log_within(topic, after, most_bytes).await {
            Ok(page) => Ok(Some(Page { events: page.events, after: page.after })),
            Err(ReadError::CursorMismatch) => Ok(None),
            // The store has reported it. This topic stops there, and the others go on.
            Err(ReadError::EventDamaged(_)) => Ok(Some(Page { events: Vec::new(), after })),
            Err(error) => Err(error.into()),
        }
    }

    async fn may_send(&mut self, topic: PubKey, after: Cursor) -> Outcome<bool> {
        if !self.topic(topic).1.is_reserved() {
            return Ok(true);
        }
        let is_judged = topic != DECISIONS || after.position <= self.judged.position;
        Ok(self.host.governance.current().await?.decisions == self.judged && is_judged)
    }

    async fn lacking(&mut self, topic: PubKey, ids: &[EventId]) -> Outcome<Vec<EventId>> {
        let (store, topic) = self.topic(topic);
        let pairs = Vec::from_iter(ids.iter().map(|id| (id.commit, id.hash)));
        let known = store.known_events(topic, &pairs).await?;
        Ok(ids.iter().filter(|id| !known.contains(&id.hash)).copied().collect())
    }

    async fn store(
        &mut self,
        origin: PubKey,
        events: Vec<Raw<Event>>,
    ) -> Outcome<Result<(), Refused>> {
        if events.iter().all(|event| event.as_decision().is_some()) {
            return self.store_decisions(origin, events).await;
        }
        let misshapen = events.iter().filter(|event| check_shape(event).is_err()).count();
        if misshapen > 0 {
            return self.refuse(Refused::Forged, misshapen);
        }
        let Federation { store, verifier, metrics, .. } = &*self.federation;
        let author = self.host.author(store, origin);
        let sender = Sender { known_decisions: self.judged.position, lacks_files: true };
        let publish = |event| verifier.publish(author, event, sender);
        let publishing = Vec::from_iter(events.into_iter().map(publish));
        let (mut forged, mut full, mut is_untimely) = (0, 0, false);
        for outcome in join_all(publishing).await {
            match outcome.as_ref().map_err(|refusal| refusal.code) {
                Ok(_) => metrics.stored.inc(),
                // It has expired on the way or been replaced, or the overlay has no use for it.
                Err(ResultCode::BAD_VALUE | ResultCode::DELETED) => {}
                Err(ResultCode::STALE | ResultCode::NOT_MEMBER) => is_untimely = true,
                Err(ResultCode::BAD_SIGNATURE) => forged += 1,
                Err(ResultCode::QUOTA_EXCEEDED | ResultCode::STORAGE_FULL) => full += 1,
                Err(_) => outcome.map(drop)?,
            }
        }
        match (forged, full) {
            (0, 0) if is_untimely => {
                self.host.governance.current().await?;
                Ok(Err(Refused::Untimely))
            }
            (0, 0) => Ok(Ok(())),
            (0, _) => self.refuse(Refused::Full, full),
            _ => self.refuse(Refused::Forged, forged),
        }
    }

    async fn guard(&mut self, guards: Vec<Guard>) -> Outcome<Result<(), Refused>> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        let (retired, standing): (Vec<_>, Vec<_>) =
            guards.into_iter().partition(|guard| guard.retirement.is_some());
        if !retired.iter().all(|guard| guard.is_retired_in(&overlay.name)) {
            return Ok(Err(Refused::Forged));
        }
        let (author, mut outcome) = (self.host.author(store, PEERS), Ok(()));
        if !standing.is_empty() && !fits(store.guard(author, &standing).await)? {
            // A topic that has events is guarded even over quota.
            for guards in standing.chunk_by(|a, b| a.topic == b.topic) {
                if !fits(store.guard(author, guards).await)? {
                    outcome = Err(Refused::Full);
                }
            }
        }
        if !retired.is_empty() {
            store.retire(overlay, &retired).await?;
        }
        Ok(outcome)
    }

    async fn is_fetching(&mut self) -> Outcome<bool> {
        let (store, overlay) = (&self.federation.store, self.host.overlay);
        let has_radio = !self.host.radio_channels().is_empty();
        let has_fast = !has_radio || self.host.has_fast_link();
        Ok((has_fast && store.is_fetching(overlay).await?)
            || (has_radio && store.is_fetching_by_radio(overlay).await?))
    }

    async fn summarize(&mut self, topic: PubKey) -> Outcome<Option<Known>> {
        let (store, topic) = self.topic(topic);
        let end = store.log_ends(&[topic]).await?[0].position;
        // A repository's two logs show no heads, and a filter alone would leave some events out.
        if end > MAX_HISTORY_COMMITS as u64 || topic.is_reserved() {
            return Ok(None);
        }
        let heads = if_possible(store.heads(topic).await)?;
        let Some(heads) = heads.filter(|heads| heads.len() <= MAX_IDS_PER_REQUEST) else {
            return Ok(None);
        };
        let (mut hashes, mut cursor) = (Vec::new(), Cursor::START);
        while cursor.position < end {
            let page = if_possible(store.read_log(topic, cursor).await)?;
            let Some(page) = page.filter(|page| page.after != cursor) else { return Ok(None) };
            hashes.extend(page.events.iter().map(|event| Digest::of(event)));
            cursor = page.after;
        }
        let events = Bloom::new(&hashes, hashes.len(), FILTER_ERROR_RATE);
        Ok(Some(Known { heads: Vec::from_iter(heads), events }))
    }

    async fn beyond(&mut self, topic: PubKey, known: &[Digest]) -> Outcome<Option<Vec<Digest>>> {
        let (store, topic) = self.topic(topic);
        if topic.is_reserved() {
            return Ok(None);
        }
        let heads = if_possible(store.heads(topic).await)?;
        let Some(heads) = heads.filter(|_| known.len() <= MAX_IDS_PER_REQUEST) else {
            return Ok(None);
        };
        let (heads, known_heads) = (Vec::from_iter(heads), known.to_vec());
        let request = BranchSyncReq { heads, known_heads, known_commits: Bloom::default() };
        if_possible(store.lacking(topic.overlay, Some(topic), &request).await)
    }

    async fn place(&mut self, peer: PubKey, topic: PubKey) -> Outcome<Option<Place>> {
        let (store, topic) = self.topic(topic);
        let saved = store.place(topic, peer).await?;
        Ok(saved.and_then(|saved| SavedPlace::from_bytes(saved).ok()).map(|saved| saved.place))
    }

    async fn save_places(&mut self, mut places: Vec<(PubKey, PubKey, Place)>) -> Outcome<()> {
        // A topic with no events is not charged for, so it gets no rows.
        places.retain(|(.., place)| place.ours != Cursor::START);
        let row =
            |(peer, topic, place)| (self.topic(topic).1, peer, SavedPlace { place }.to_bytes());
        let rows = Vec::from_iter(places.into_iter().map(row));
        match self.federation.store.save_places(rows).await {
            Err(Failure::Full) => Ok(()),
            outcome => Ok(outcome?),
        }
    }
}
