//! The sending side of a subscription: a [`Feed`] of our log, one unacknowledged page at a time.

use std::collections::BTreeSet;

use lofleet_wire::{Bloom, COMMITS, Cursor, DECISIONS, Digest, Event, PubKey, Raw, Wire};

use super::{LinkId, Router, access};
use crate::message::{Ack, InStep, Item, Next, Page, Stream, Subscribe, Supply, Want};
use crate::{EventId, Log, Message};

/// No further page is sent on a link while this much of earlier ones is unacknowledged.
const WINDOW_BYTES: usize = 4 * 1024 * 1024;
const PAGE_BYTES: usize = 512 * 1024;
/// Both of those on a radio link, so that little waits in the gateway or is lost with the link.
const RADIO_PAGE_BYTES: usize = 4096;

pub(super) struct Feed {
    stream: Stream,
    pub(super) distance: u8,
    /// How far the neighbour has acknowledged, and how far it has been sent.
    acknowledged: Cursor,
    sent: Cursor,
    /// The last cursor that it knows. Passing over its own events moves only `sent`.
    told: Cursor,
    /// The page that is out, less the events that have gone whole.
    out: Option<Vec<Raw<Event>>>,
    out_bytes: usize,
    /// Whether it has once reached the log's end. Until then events are only named, since a new
    /// neighbour may be getting them from others.
    is_live: bool,
    /// Whether the subscriber began with nothing, so that naming events would only cost airtime.
    is_first: bool,
    /// A filter of the subscriber's events, and the commits that its heads do not reach.
    known: Option<(Bloom, BTreeSet<Digest>)>,
}

impl Feed {
    pub(super) fn backlog(&self, end: u64) -> u64 {
        end.saturating_sub(self.acknowledged.position)
    }

    /// Before it is live, its cursor may be one of another log.
    pub(super) fn confirmed(&self) -> Option<u64> {
        self.is_live.then_some(self.acknowledged.position)
    }

    /// A filter can be wrong and a log can have a gap, so it takes both to leave an event out.
    fn is_known(&self, id: &EventId) -> bool {
        self.known.as_ref().is_some_and(|(filter, beyond)| {
            filter.contains(&id.hash) && !beyond.contains(&id.commit)
        })
    }
}

impl Router {
    fn feed(&mut self, link: LinkId, stream: Stream) -> Option<&mut Feed> {
        self.edge(link, &stream.topic)?.feed.as_mut().filter(|feed| feed.stream == stream)
    }

    pub(super) async fn handle_subscribe<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        subscribe: Subscribe,
    ) -> Result<(), L::Error> {
        let Subscribe { stream: stream @ Stream { topic, .. }, distance, after, known } = subscribe;
        if !self.edge(link, &topic).is_some_and(|edge| edge.has_told) {
            self.close(link, "it subscribed to a topic that it was not told of");
            return Ok(());
        }
        self.stale.insert(topic);
        if let Some(feed) = self.feed(link, stream) {
            feed.distance = distance;
            return Ok(());
        }
        let is_first = known.as_ref().is_some_and(|known| known.events.bits.is_empty());
        let known = match known.filter(|_| !is_first) {
            Some(known) => log
                .beyond(topic, &known.heads)
                .await?
                .map(|it| (known.events, BTreeSet::from_iter(it))),
            None => None,
        };
        let feed = Feed {
            stream,
            distance,
            acknowledged: after,
            sent: after,
            told: after,
            out: None,
            out_bytes: 0,
            is_live: false,
            is_first,
            known,
        };
        if let Some(edge) = self.edge(link, &topic) {
            edge.feed = Some(feed);
            edge.theirs.clear();
        }
        Ok(())
    }

    pub(super) fn handle_unsubscribe(&mut self, link: LinkId, stream: Stream) {
        self.edge(link, &stream.topic)
            .and_then(|edge| edge.feed.take_if(|feed| feed.stream == stream));
        self.reconsider_feeds(link, stream.topic);
    }

    pub(super) fn handle_want(&mut self, link: LinkId, Want { stream, hashes }: Want) {
        let Some(out) = self.feed(link, stream).and_then(|feed| feed.out.as_mut()) else { return };
        let wanted = BTreeSet::from_iter(hashes);
        let events = out.extract_if(.., |event| wanted.contains(&event.id())).collect();
        self.send(link, Message::Supply(Supply { stream, events }));
    }

    pub(super) fn handle_ack(&mut self, link: LinkId, Ack { serial, is_eager, in_step }: Ack) {
        if let Some(in_step) = in_step {
            self.handle_in_step(link, in_step);
        }
        let edges = self.neighbours.get(&link).into_iter().flat_map(|it| it.edges.values());
        let mut streams = edges.filter_map(|edge| Some(edge.feed.as_ref()?.stream));
        let Some(stream) = streams.find(|stream| stream.serial == serial) else { return };
        let Some(feed) = self.feed(link, stream) else { return };
        (feed.acknowledged, feed.out, feed.out_bytes) = (feed.sent, None, 0);
        if let (Some(is_eager), Some(edge)) = (is_eager, self.edge(link, &stream.topic)) {
            edge.is_lazy = !is_eager;
        }
        self.reconsider_feeds(link, stream.topic);
    }

    /// Sends an acknowledgement that is due. It follows [`Self::pump`], which has passed over the
    /// events that the neighbour sent.
    pub(super) fn acknowledge(&mut self, link: LinkId, topic: PubKey) {
        let Some(edge) = self.edge(link, &topic) else { return };
        let Some(ack) = edge.unsent_ack.take() else { return };
        let idle = edge.feed.as_mut().filter(|feed| feed.is_live && feed.out.is_none());
        let in_step = idle.map(|feed| {
            feed.told = feed.sent;
            InStep { serial: feed.stream.serial, after: feed.told }
        });
        self.send(link, Message::Ack(Ack { in_step, ..ack }));
    }

    /// Room in the link's window may let other feeds go on.
    fn reconsider_feeds(&mut self, link: LinkId, topic: PubKey) {
        let edges = self.neighbours.get(&link).into_iter().flat_map(|neighbour| &neighbour.edges);
        let is_due = |key, feed: &Feed| {
            feed.out.is_none()
                && (!feed.is_live || self.topics.get(key).is_some_and(|it| it.end != feed.sent))
        };
        let due =
            edges.filter(|(key, edge)| edge.feed.as_ref().is_some_and(|feed| is_due(*key, feed)));
        let due = Vec::from_iter(due.map(|(key, _)| *key));
        self.stale.extend(due.into_iter().chain(self.topics.contains_key(&topic).then_some(topic)));
    }

    /// Whether the neighbour has acknowledged all of every log that it subscribes to.
    pub(super) fn is_fed(&self, link: LinkId) -> bool {
        let edges = self.neighbours.get(&link).into_iter().flat_map(|neighbour| &neighbour.edges);
        let mut feeds =
            edges.filter_map(|(key, edge)| Some((self.topics.get(key)?, edge.feed.as_ref()?)));
        feeds.all(|(topic, feed)| feed.is_live && feed.backlog(topic.end.position) == 0)
    }

    /// Sends the next page, if one is due and there is room.
    pub(super) async fn pump<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        key: PubKey,
    ) -> Result<(), L::Error> {
        loop {
            let (Some(topic), Some(neighbour)) =
                (self.topics.get(&key), self.neighbours.get(&link))
            else {
                return Ok(());
            };
            let feed = neighbour.edges.get(&key).and_then(|edge| edge.feed.as_ref());
            let is_due =
                |feed: &&Feed| feed.out.is_none() && (!feed.is_live || feed.sent != topic.end);
            let Some(&Feed { stream, sent, .. }) = feed.filter(is_due) else { return Ok(()) };
            let out =
                neighbour.edges.values().filter_map(|edge| Some(edge.feed.as_ref()?.out_bytes));
            let (window_bytes, page_bytes) = match neighbour.path.is_radio() {
                true => (RADIO_PAGE_BYTES, RADIO_PAGE_BYTES),
                false => (WINDOW_BYTES, PAGE_BYTES),
            };
            let limit = neighbour.access.limit(key);
            if (key != DECISIONS && out.sum::<usize>() >= window_bytes)
                || (key == COMMITS && !self.has_decisions(neighbour))
                || sent.position >= limit
            {
                return Ok(());
            }
            let end = topic.end.position.min(limit);
            let Some(page) = log.read(key, sent, page_bytes).await? else {
                self.edge(link, &key).into_iter().for_each(|edge| edge.feed = None);
                self.send(link, Message::Mismatch(stream));
                return Ok(());
            };
            let page = access::cut(page, sent, limit);
            if !log.may_send(key, page.after).await? || !self.send_page(link, stream, page, end) {
                return Ok(());
            }
        }
    }

    /// Says whether the feed moved on with nothing to send.
    fn send_page(
        &mut self,
        link: LinkId,
        stream: Stream,
        crate::Page { events, after }: crate::Page,
        end: u64,
    ) -> bool {
        let Some(edge) = self.edge(link, &stream.topic) else { return false };
        let Some(feed) = &mut edge.feed else { return false };
        let is_whole = (feed.is_live || feed.is_first) && !edge.is_lazy;
        let (mut events_out, mut ids) = (Vec::new(), Vec::new());
        for event in events.into_iter().flat_map(Raw::<Event>::from_bytes) {
            let id = EventId::of(&event);
            if !edge.theirs.remove(&id.hash) && !feed.is_known(&id) {
                feed.out_bytes += event.bytes().len();
                events_out.push(event);
                ids.push(id);
            }
        }
        let (backlog, has_moved) = (end.saturating_sub(after.position), after != feed.sent);
        let is_at_end = backlog == 0 || !has_moved;
        let must_say_so = is_at_end && !feed.is_live;
        feed.sent = after;
        if is_at_end {
            (feed.is_live, feed.known) = (true, None);
        }
        if ids.is_empty() && !must_say_so {
            feed.acknowledged = after;
            return has_moved;
        }
        feed.out = Some(if is_whole { Vec::new() } else { events_out.clone() });
        let from = std::mem::replace(&mut feed.told, after);
        let has_no_gap = || ids.iter().fold(from, |cursor, id| cursor.after(&id.hash)) == after;
        let backlog = if is_at_end { 0 } else { backlog };
        let page = |items| Message::Page(Page { stream, after, backlog, items });
        let message = match is_whole {
            true if is_at_end && has_no_gap() => {
                Message::Next(Next { serial: stream.serial, events: events_out })
            }
            true => page(events_out.into_iter().map(Item::Whole).collect()),
            false => page(ids.into_iter().map(Item::Named).collect()),
        };
        self.send(link, message);
        false
    }
}
