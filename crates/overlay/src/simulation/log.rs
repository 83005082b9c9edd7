//! A [`Log`] in memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::convert::Infallible;

use lofleet_wire::{Bloom, Cursor, Digest, Event, Guard, PubKey, Raw};

use super::network::OVERLAY;
use crate::{EventId, Known, Log, Page, Place, Refused, TopicState};

/// Small, so that catching up takes several pages.
const PAGE_EVENTS: usize = 16;

type Sure<T> = Result<T, Infallible>;

#[derive(Default)]
pub(super) struct MemoryLog {
    topics: BTreeMap<PubKey, Vec<(Raw<Event>, Cursor)>>,
    guards: BTreeMap<PubKey, BTreeMap<PubKey, Guard>>,
    places: BTreeMap<(PubKey, PubKey), Place>,
    /// For each event, the peer that it came from.
    pub(super) origins: HashMap<Digest, Option<PubKey>>,
    pub(super) is_full: bool,
    pub(super) is_fetching: bool,
}

impl MemoryLog {
    pub(super) fn len(&self) -> usize {
        self.topics.values().map(Vec::len).sum()
    }

    pub(super) fn append(&mut self, origin: Option<PubKey>, event: Raw<Event>) {
        if !self.origins.contains_key(&event.id()) {
            let cursor = self.end(event.topic()).after(&event.id());
            self.origins.insert(event.id(), origin);
            self.topics.entry(*event.topic()).or_default().push((event, cursor));
        }
    }

    /// Keeps the places, which is the worst that a restore can do.
    pub(super) fn truncate(&mut self, length: usize) {
        for (event, _) in self.topics.values_mut().flat_map(|log| log.split_off(length)) {
            self.origins.remove(&event.id());
        }
    }

    fn events(&self, topic: &PubKey) -> &[(Raw<Event>, Cursor)] {
        self.topics.get(topic).map_or(&[], Vec::as_slice)
    }

    fn end(&self, topic: &PubKey) -> Cursor {
        self.events(topic).last().map_or(Cursor::START, |it| it.1)
    }

    fn commits(&self, topic: &PubKey) -> impl Iterator<Item = Digest> {
        self.events(topic).iter().map(|(event, _)| EventId::of(event).commit)
    }
}

impl Log for MemoryLog {
    type Error = Infallible;

    async fn topics(&mut self, only: Option<&[PubKey]>) -> Sure<Vec<TopicState>> {
        let mut keys = BTreeSet::from_iter(self.topics.keys().chain(self.guards.keys()));
        keys.retain(|key| only.is_none_or(|only| only.contains(key)));
        let guards =
            |key| self.guards.get(key).iter().flat_map(|it| it.values().copied()).collect();
        let state = |key| TopicState {
            guards: guards(key),
            key: *key,
            end: self.end(key),
            is_wanted: false,
        };
        Ok(keys.into_iter().map(state).collect())
    }

    async fn has_place(&mut self, topic: PubKey, cursor: Cursor) -> Sure<bool> {
        let last = (cursor.position as usize).checked_sub(1);
        Ok(last.map_or(Some(Cursor::START), |index| Some(self.events(&topic).get(index)?.1))
            == Some(cursor))
    }

    async fn read(
        &mut self,
        topic: PubKey,
        mut after: Cursor,
        most_bytes: usize,
    ) -> Sure<Option<Page>> {
        if !self.has_place(topic, after).await? {
            return Ok(None);
        }
        let (mut events, mut bytes) = (Vec::new(), 0);
        for (event, cursor) in
            self.events(&topic)[after.position as usize..].iter().take(PAGE_EVENTS)
        {
            bytes += event.bytes().len();
            if bytes > most_bytes && !events.is_empty() {
                break;
            }
            events.push(event.bytes().clone());
            after = *cursor;
        }
        Ok(Some(Page { events, after }))
    }

    async fn lacking(&mut self, _: PubKey, ids: &[EventId]) -> Sure<Vec<EventId>> {
        Ok(ids.iter().filter(|id| !self.origins.contains_key(&id.hash)).copied().collect())
    }

    async fn store(
        &mut self,
        origin: PubKey,
        events: Vec<Raw<Event>>,
    ) -> Sure<Result<(), Refused>> {
        Ok(match events.iter().all(|event| event.has_valid_signature()) {
            false => Err(Refused::Forged),
            true if self.is_full => Err(Refused::Full),
            true => {
                events.into_iter().for_each(|event| self.append(Some(origin), event));
                Ok(())
            }
        })
    }

    async fn guard(&mut self, guards: Vec<Guard>) -> Sure<Result<(), Refused>> {
        if guards.iter().any(|it| it.retirement.is_some() && !it.is_retired_in(&OVERLAY)) {
            return Ok(Err(Refused::Forged));
        }
        if self.is_full && guards.iter().any(|it| it.retirement.is_none()) {
            return Ok(Err(Refused::Full));
        }
        for guard in guards {
            let all = self.guards.entry(guard.topic).or_default();
            let known = all.entry(guard.key).or_insert(guard);
            known.retirement = known.retirement.or(guard.retirement);
            if all.values().all(|guard| guard.retirement.is_some()) {
                for (event, _) in self.topics.remove(&guard.topic).unwrap_or_default() {
                    self.origins.remove(&event.id());
                }
            }
        }
        Ok(Ok(()))
    }

    async fn is_fetching(&mut self) -> Sure<bool> {
        Ok(self.is_fetching)
    }

    /// No commit here follows another, so all are heads.
    async fn summarize(&mut self, topic: PubKey) -> Sure<Option<Known>> {
        let hashes = Vec::from_iter(self.events(&topic).iter().map(|(event, _)| event.id()));
        Ok(Some(Known {
            heads: self.commits(&topic).collect(),
            events: Bloom::new(&hashes, hashes.len(), 0.1),
        }))
    }

    async fn beyond(&mut self, topic: PubKey, heads: &[Digest]) -> Sure<Option<Vec<Digest>>> {
        Ok(Some(self.commits(&topic).filter(|commit| !heads.contains(commit)).collect()))
    }

    async fn place(&mut self, peer: PubKey, topic: PubKey) -> Sure<Option<Place>> {
        Ok(self.places.get(&(peer, topic)).copied())
    }

    async fn save_places(&mut self, places: Vec<(PubKey, PubKey, Place)>) -> Sure<()> {
        self.places.extend(places.into_iter().map(|(peer, topic, place)| ((peer, topic), place)));
        Ok(())
    }
}
