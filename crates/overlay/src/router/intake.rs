//! The receiving side of a subscription: an [`Intake`], which acknowledges a page once all of its
//! events are stored, whichever link brought them.

use std::collections::BTreeSet;
use std::time::Duration;

use lofleet_wire::{Cursor, DECISIONS, Digest, Event, PubKey, Raw};

use super::{LinkId, Router};
use crate::message::{Ack, InStep, Item, Next, Page, Stream, Subscribe, Supply, Want};
use crate::{EventId, Known, Log, Message, Place, Refused};

/// How long an event that was only named may take to come along the tree.
const PATIENCE: Duration = Duration::from_millis(500);
/// How long a neighbour has to supply an event, before another that named it is asked.
const SUPPLY_DEADLINE: Duration = Duration::from_secs(5);
const RADIO_SUPPLY_DEADLINE: Duration = Duration::from_secs(600);
pub(super) const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(10);
/// Each new try costs airtime.
const RADIO_PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(900);
const PAUSE_WHEN_UNTIMELY: Duration = Duration::from_secs(1);
const MAX_PAGE_ITEMS: usize = 1024;
const MAX_REMEMBERED_HASHES: usize = 2048;

pub(super) struct Intake {
    stream: Stream,
    distance: u8,
    /// Whether it has once reached the end of the neighbour's log.
    is_live: bool,
    backlog: u64,
    /// The last cursor that the neighbour gave.
    told: Cursor,
    page: Option<OpenPage>,
}

/// An event that a neighbour has been asked for.
pub(super) struct Asked {
    /// When another neighbour may be asked.
    pub(super) until: Duration,
    is_by_radio: bool,
}

struct OpenPage {
    after: Cursor,
    lacking: Vec<EventId>,
    asked: BTreeSet<Digest>,
    ask_at: Duration,
    is_eager: Option<bool>,
}

impl Intake {
    pub(super) fn backlog(&self) -> u64 {
        self.backlog.saturating_add(self.page.as_ref().map_or(0, |page| page.lacking.len() as u64))
    }

    pub(super) fn is_caught_up(&self) -> bool {
        self.is_live && self.backlog() == 0
    }
}

impl Router {
    fn intake(&mut self, link: LinkId, stream: Stream) -> Option<&mut Intake> {
        self.edge(link, &stream.topic)?.intake.as_mut().filter(|intake| intake.stream == stream)
    }

    fn numbered(&mut self, link: LinkId, serial: u32) -> Option<&mut Intake> {
        let edges = self.neighbours.get_mut(&link)?.edges.values_mut();
        edges.flat_map(|edge| &mut edge.intake).find(|intake| intake.stream.serial == serial)
    }

    /// Starts a subscription from the last place, or tells a running one's new distance.
    pub(super) async fn subscribe<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        topic: PubKey,
        distance: u8,
    ) -> Result<(), L::Error> {
        if let Some(intake) = self.edge(link, &topic).and_then(|edge| edge.intake.as_mut()) {
            if std::mem::replace(&mut intake.distance, distance) != distance {
                let subscribe = Subscribe {
                    stream: intake.stream,
                    distance,
                    after: Cursor::START,
                    known: None,
                };
                self.send(link, Message::Subscribe(subscribe));
            }
            return Ok(());
        }
        let Some(peer) = self.neighbours.get(&link).map(|neighbour| neighbour.peer) else {
            return Ok(());
        };
        let place = match self.unsaved.get(&(peer, topic)) {
            Some(&place) => place,
            None => log.place(peer, topic).await?.unwrap_or_default(),
        };
        let is_lost =
            self.edge(link, &topic).is_some_and(|it| std::mem::take(&mut it.has_lost_place));
        let holds = !is_lost && log.has_place(topic, place.ours).await?;
        let after = if holds { place.theirs } else { Cursor::START };
        self.subscribe_from(log, link, topic, distance, after).await
    }

    async fn subscribe_from<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        topic: PubKey,
        distance: u8,
        after: Cursor,
    ) -> Result<(), L::Error> {
        let has_events = self.topics.get(&topic).is_some_and(|it| it.end != Cursor::START);
        let known = match after == Cursor::START {
            true if has_events => log.summarize(topic).await?,
            true => self.is_radio(link).then(Known::default),
            false => None,
        };
        self.serial = self.serial.wrapping_add(1);
        let stream = Stream { topic, serial: self.serial };
        if let Some(edge) = self.edge(link, &topic) {
            edge.intake = Some(Intake {
                stream,
                distance,
                is_live: false,
                backlog: 0,
                told: after,
                page: None,
            });
            self.send(link, Message::Subscribe(Subscribe { stream, distance, after, known }));
        }
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, link: LinkId, topic: PubKey) {
        if let Some(Intake { stream, .. }) =
            self.edge(link, &topic).and_then(|edge| edge.intake.take())
        {
            self.waiting.remove(&(link, topic));
            self.send(link, Message::Unsubscribe(stream));
        }
    }

    pub(super) async fn handle_mismatch<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        stream: Stream,
    ) -> Result<(), L::Error> {
        let Some(&mut Intake { distance, .. }) = self.intake(link, stream) else { return Ok(()) };
        self.waiting.remove(&(link, stream.topic));
        self.subscribe_from(log, link, stream.topic, distance, Cursor::START).await
    }

    pub(super) async fn handle_next<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        Next { serial, events }: Next,
    ) -> Result<(), L::Error> {
        let Some(&mut Intake { stream, told, .. }) = self.numbered(link, serial) else {
            return Ok(());
        };
        let after = events.iter().fold(told, |cursor, event| cursor.after(&event.id()));
        let items = events.into_iter().map(Item::Whole).collect();
        self.handle_page(log, link, Page { stream, after, backlog: 0, items }).await
    }

    pub(super) async fn handle_page<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        page: Page,
    ) -> Result<(), L::Error> {
        let (Page { stream, after, backlog, items }, now) = (page, self.now);
        let Some(intake) = self.intake(link, stream) else { return Ok(()) };
        if intake.page.is_some() || items.len() > MAX_PAGE_ITEMS {
            self.close(link, "it sent more than was acknowledged");
            return Ok(());
        }
        let (was_live, mut whole, mut ids) = (intake.is_live, Vec::new(), Vec::new());
        (intake.backlog, intake.told) = (backlog, after);
        for item in items {
            match item {
                Item::Named(id) => ids.push(id),
                Item::Whole(event) => {
                    ids.push(EventId::of(&event));
                    whole.push(event);
                }
            }
        }
        let lacking =
            if ids.is_empty() { Vec::new() } else { log.lacking(stream.topic, &ids).await? };
        let (count, new) = (whole.len(), BTreeSet::from_iter(lacking.iter().map(|id| id.hash)));
        whole.retain(|event| new.contains(&event.id()));
        // With no other way for an event to come, there is nothing to wait for.
        let mut others = self.neighbours.iter().filter(|(other, _)| **other != link);
        let has_tree = others.any(|(_, it)| {
            it.edges.get(&stream.topic).is_some_and(|it| it.intake.is_some() && !it.is_lazy)
        });
        let ask_at =
            if (was_live || self.is_radio(link)) && has_tree { now + PATIENCE } else { now };
        let is_eager = (count > 0).then_some(!whole.is_empty());
        let Some(edge) = self.edge(link, &stream.topic) else { return Ok(()) };
        if edge.theirs.len() + ids.len() > MAX_REMEMBERED_HASHES {
            edge.theirs.clear();
        }
        edge.theirs.extend(ids.iter().map(|id| id.hash).filter(|hash| new.contains(hash)));
        if let Some(intake) = &mut edge.intake {
            intake.page =
                Some(OpenPage { after, lacking, asked: BTreeSet::new(), ask_at, is_eager });
        }
        self.waiting.insert((link, stream.topic));
        self.take_in(log, link, stream.topic, whole).await
    }

    pub(super) async fn handle_supply<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        Supply { stream, mut events }: Supply,
    ) -> Result<(), L::Error> {
        let Some(Intake { page: Some(page), is_live, .. }) = self.intake(link, stream) else {
            return Ok(());
        };
        events.retain(|event| page.lacking.contains(&EventId::of(event)));
        if *is_live && !events.is_empty() {
            page.is_eager = Some(true);
        }
        if let Some(edge) = self.edge(link, &stream.topic) {
            edge.theirs.extend(events.iter().map(|event| event.id()));
        }
        self.take_in(log, link, stream.topic, events).await
    }

    /// Stores events, and goes on with every page of the topic that waited for them.
    async fn take_in<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        topic: PubKey,
        events: Vec<Raw<Event>>,
    ) -> Result<(), L::Error> {
        let Some(origin) = self.neighbours.get(&link).map(|neighbour| neighbour.peer) else {
            return Ok(());
        };
        let stored = BTreeSet::from_iter(events.iter().map(EventId::of));
        let outcome = match events.iter().all(|event| *event.topic() == topic) {
            _ if events.is_empty() => Ok(()),
            true => log.store(origin, events).await?,
            false => Err(Refused::Forged),
        };
        if !stored.is_empty() {
            self.refresh(log, Some(&[topic])).await?;
        }
        match outcome {
            Ok(()) => self.handle_stored(topic, &stored),
            Err(Refused::Forged) => self.close(link, "it sent a forged event"),
            Err(refused) => {
                let again = self.now
                    + match (refused, self.is_radio(link)) {
                        (Refused::Untimely, false) => PAUSE_WHEN_UNTIMELY,
                        (Refused::Untimely, true) | (_, false) => PAUSE_AFTER_REFUSAL,
                        (_, true) => RADIO_PAUSE_AFTER_REFUSAL,
                    };
                if let Some(edge) = self.edge(link, &topic) {
                    edge.not_before = Some(again);
                    edge.has_lost_place |= refused == Refused::Orphaned;
                }
                self.unsubscribe(link, topic);
            }
        }
        Ok(())
    }

    pub(super) fn handle_in_step(&mut self, link: LinkId, InStep { serial, after }: InStep) {
        let Some(intake) = self.numbered(link, serial).filter(|it| it.page.is_none()) else {
            return;
        };
        intake.told = after;
        let topic = intake.stream.topic;
        if let (Some(neighbour), Some(ours)) = (self.neighbours.get(&link), self.topics.get(&topic))
        {
            self.unsaved.insert((neighbour.peer, topic), Place { theirs: after, ours: ours.end });
        }
    }

    fn handle_stored(&mut self, topic: PubKey, stored: &BTreeSet<EventId>) {
        for (link, _) in Vec::from_iter(self.waiting.iter().copied().filter(|it| it.1 == topic)) {
            let page = self.edge(link, &topic).and_then(|edge| edge.intake.as_mut()?.page.as_mut());
            page.into_iter().for_each(|page| page.lacking.retain(|id| !stored.contains(id)));
            self.go_on(link, topic);
        }
    }

    /// Looks at the log again before it asks, since another replica or a member may have been first.
    pub(super) async fn pursue<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        topic: PubKey,
    ) -> Result<(), L::Error> {
        let now = self.now;
        let page = self.edge(link, &topic).and_then(|edge| edge.intake.as_mut()?.page.as_mut());
        if let Some(page) = page.filter(|page| page.ask_at <= now) {
            page.lacking = log.lacking(topic, &page.lacking).await?;
            self.go_on(link, topic);
        }
        Ok(())
    }

    /// Acknowledges a page that is complete, or asks for what it lacks once that is due.
    fn go_on(&mut self, link: LinkId, topic: PubKey) {
        let Some(neighbour) = self.neighbours.get_mut(&link) else { return };
        let Some(edge) = neighbour.edges.get_mut(&topic) else { return };
        let Some(intake) = &mut edge.intake else { return };
        let stream = intake.stream;
        if let Some(OpenPage { after, is_eager, .. }) =
            intake.page.take_if(|page| page.lacking.is_empty())
        {
            intake.is_live |= intake.backlog == 0;
            edge.is_lazy = is_eager.map_or(edge.is_lazy, |is_eager| !is_eager);
            let ours = self.topics.get(&topic).map_or(Cursor::START, |it| it.end);
            self.unsaved.insert((neighbour.peer, topic), Place { theirs: after, ours });
            self.waiting.remove(&(link, topic));
            edge.unsent_ack = Some(Ack { serial: stream.serial, is_eager, in_step: None });
            self.stale.insert(topic);
            return;
        }
        let Some(page) = intake.page.as_mut().filter(|page| page.ask_at <= self.now) else {
            return;
        };
        let mut hashes = Vec::from_iter(page.lacking.iter().map(|id| id.hash));
        // A fast link does not wait for what a radio link was asked. A page's decisions come together,
        // since none can be stored before its parents.
        let is_radio = neighbour.path.is_radio();
        let is_free = |hash: &Digest| {
            topic == DECISIONS || self.asked.get(hash).is_none_or(|it| it.is_by_radio && !is_radio)
        };
        hashes.retain(|hash| is_free(hash) && page.asked.insert(*hash));
        let until = self.now + if is_radio { RADIO_SUPPLY_DEADLINE } else { SUPPLY_DEADLINE };
        self.asked
            .extend(hashes.iter().map(|&hash| (hash, Asked { until, is_by_radio: is_radio })));
        page.ask_at = self.now + PATIENCE;
        if !hashes.is_empty() {
            self.send(link, Message::Want(Want { stream, hashes }));
        }
    }
}
