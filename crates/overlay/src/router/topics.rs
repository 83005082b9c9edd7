//! Which topics there are, who is told of them, and where this broker subscribes.
//!
//! Adverts flood the overlay. A broker subscribes at each neighbour that told it of a topic, if it
//! wants the topic or another neighbour subscribes through it. A subscription counts its relays, so
//! one that only a loop keeps up dies out.

use std::collections::{BTreeMap, BTreeSet};

use lofleet_wire::limits::{MAX_GUARDS, MAX_GUARDS_PER_REQUEST};
use lofleet_wire::{COMMITS, Cursor, DECISIONS, Guard, PubKey};

use super::intake::PAUSE_AFTER_REFUSAL;
use super::{Access, LinkId, Router};
use crate::message::Topics;
use crate::{Log, Message, Refused, TopicState};

/// The most topics of one overlay that are routed.
const MAX_TOPICS: usize = 65_536;
/// Of those, how many may be known by name alone. Naming one costs a peer nothing, so they must not
/// crowd out those with events or guards, which count against a quota.
const MAX_BARE_TOPICS: usize = 8192;
/// The most guards of one neighbour that wait for room.
const MAX_WAITING_GUARDS: usize = 16_384;
/// The most relays in a row that do not want a topic for themselves.
const MAX_DISTANCE: u8 = 8;

#[derive(Default)]
pub(super) struct Topic {
    pub(super) end: Cursor,
    guards: BTreeMap<PubKey, Guard>,
    is_wanted: bool,
}

impl Topic {
    pub(super) fn is_dropped(&self) -> bool {
        !self.guards.is_empty() && self.guards.values().all(|guard| guard.retirement.is_some())
    }

    fn is_here(&self) -> bool {
        self.end != Cursor::START || !self.guards.is_empty()
    }
}

impl Router {
    /// These topics, or any, may have changed in the log.
    pub async fn handle_change<L: Log>(
        &mut self,
        log: &mut L,
        only: Option<&[PubKey]>,
    ) -> Result<(), L::Error> {
        self.refresh(log, only).await?;
        self.settle(log).await
    }

    pub(super) async fn refresh<L: Log>(
        &mut self,
        log: &mut L,
        only: Option<&[PubKey]>,
    ) -> Result<(), L::Error> {
        let mut states: BTreeMap<_, _> =
            log.topics(only).await?.into_iter().map(|it| (it.key, it)).collect();
        for key in only.map_or_else(|| self.topics.keys().copied().collect(), <[_]>::to_vec) {
            states.entry(key).or_insert(TopicState {
                key,
                end: Cursor::START,
                guards: Vec::new(),
                is_wanted: false,
            });
        }
        for TopicState { key, end, guards, is_wanted } in states.into_values() {
            let Some(topic) = self.topic(key) else { continue };
            let guards = guards.into_iter().map(|guard| (guard.key, guard)).collect();
            let before = std::mem::replace(topic, Topic { end, guards, is_wanted });
            if (before.end, before.is_wanted, &before.guards) == (end, is_wanted, &topic.guards) {
                continue;
            }
            self.stale.insert(key);
            if ![end, Cursor::START].contains(&before.end)
                && !log.has_place(key, before.end).await?
            {
                self.start_over(key);
            }
        }
        Ok(())
    }

    /// Our own log has lost events, which any neighbour's place may count as taken in.
    pub(super) fn start_over(&mut self, topic: PubKey) {
        self.unsaved.retain(|(_, of), _| *of != topic);
        for link in Vec::from_iter(self.neighbours.keys().copied()) {
            self.unsubscribe(link, topic);
            self.edge(link, &topic).into_iter().for_each(|edge| edge.theirs.clear());
        }
    }

    fn topic(&mut self, key: PubKey) -> Option<&mut Topic> {
        let has_room = self.topics.len() < MAX_TOPICS || self.topics.contains_key(&key);
        has_room.then(|| self.topics.entry(key).or_default())
    }

    pub(super) fn carried(&self) -> Vec<PubKey> {
        let carried = self
            .topics
            .iter()
            .filter(|(_, it)| (it.is_wanted || self.settings.wants_all) && !it.is_dropped());
        carried.map(|(key, _)| *key).collect()
    }

    pub(super) async fn handle_topics<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        Topics { mut guards, mut topics }: Topics,
    ) -> Result<(), L::Error> {
        if guards.len().max(topics.len()) > MAX_GUARDS + MAX_GUARDS_PER_REQUEST {
            self.close(link, "it named too many topics at once");
            return Ok(());
        }
        let is_reserved = |key: &PubKey| [DECISIONS, COMMITS].contains(key);
        let is_admitted = self.neighbours.get(&link).is_some_and(|it| it.access == Access::Full);
        guards.retain(|guard| is_admitted && !is_reserved(&guard.topic));
        topics.retain(|key| is_admitted || is_reserved(key));
        let mut new = Vec::new();
        for guard in guards {
            if self.topics.len() >= MAX_TOPICS && !self.topics.contains_key(&guard.topic) {
                continue;
            }
            let topic = self.topics.get(&guard.topic);
            let known = topic.and_then(|topic| topic.guards.get(&guard.key).copied());
            let Some(neighbour) = self.neighbours.get_mut(&link) else { return Ok(()) };
            let edge = neighbour.edges.entry(guard.topic).or_default();
            if edge.guards.len() <= MAX_GUARDS {
                *edge.guards.entry(guard.key).or_default() |= guard.retirement.is_some();
                new.extend(known.is_none().then(|| Guard::standing(guard.topic, guard.key)));
                if guard.retirement.is_some()
                    && known.is_none_or(|known| known.retirement.is_none())
                {
                    neighbour.retirements.insert((guard.topic, guard.key), guard);
                }
            }
        }
        if !self.merge_guards(log, link, new).await? {
            return Ok(());
        }
        let mut bare = self.topics.values().filter(|topic| !topic.is_here()).count();
        for key in topics {
            let is_new = !self.topics.contains_key(&key);
            bare += usize::from(is_new);
            if (!is_new || bare <= MAX_BARE_TOPICS)
                && self.topic(key).is_some()
                && let Some(neighbour) = self.neighbours.get_mut(&link)
            {
                neighbour.edges.entry(key).or_default().has_heard = true;
                self.stale.insert(key);
            }
        }
        Ok(())
    }

    /// Says whether the link is still there.
    async fn merge_guards<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        guards: Vec<Guard>,
    ) -> Result<bool, L::Error> {
        let mut topics = Vec::from_iter(guards.iter().map(|guard| guard.topic));
        topics.dedup();
        match if guards.is_empty() { Ok(()) } else { log.guard(guards.clone()).await? } {
            Ok(()) if topics.is_empty() => {}
            Ok(()) => self.refresh(log, Some(&topics)).await?,
            Err(Refused::Forged) => self.close(link, "it sent a forged retirement"),
            Err(_) => {
                self.refresh(log, Some(&topics)).await?;
                self.hold_back(link, guards);
            }
        }
        Ok(self.neighbours.contains_key(&link))
    }

    /// Without its guards a topic could be dropped by the wrong keys, so it waits with them for room.
    fn hold_back(&mut self, link: LinkId, mut guards: Vec<Guard>) {
        guards.retain(|it| {
            !self.topics.get(&it.topic).is_some_and(|t| t.guards.contains_key(&it.key))
        });
        let Some(neighbour) = self.neighbours.get_mut(&link) else { return };
        for guard in guards {
            neighbour.unguarded.entry(guard.topic).or_default().insert(guard.key);
            self.stale.insert(guard.topic);
        }
        neighbour.guard_at = self.now + PAUSE_AFTER_REFUSAL;
        if neighbour.unguarded.values().map(BTreeSet::len).sum::<usize>() > MAX_WAITING_GUARDS {
            self.close(link, "the overlay's quota is used up");
        }
    }

    pub(super) async fn retry_guards<L: Log>(&mut self, log: &mut L) -> Result<(), L::Error> {
        for link in Vec::from_iter(self.neighbours.keys().copied()) {
            let due = self.neighbours.get_mut(&link).filter(|it| it.guard_at <= self.now);
            let waiting = due.map(|it| std::mem::take(&mut it.unguarded)).unwrap_or_default();
            self.stale.extend(waiting.keys());
            let guards = waiting.into_iter().flat_map(|(topic, keys)| {
                keys.into_iter().map(move |key| Guard::standing(topic, key))
            });
            self.merge_guards(log, link, guards.collect()).await?;
        }
        Ok(())
    }

    /// A compaction's old topics go only once all that replaces them is here, or cannot come: it
    /// may need the room that they take.
    pub(super) async fn apply_retirements<L: Log>(&mut self, log: &mut L) -> Result<(), L::Error> {
        let is_ready = |it: &super::Neighbour| {
            !it.retirements.is_empty()
                && it.edges.values().flat_map(|edge| &edge.intake).all(|it| it.is_caught_up())
        };
        let ready =
            Vec::from_iter(self.neighbours.iter().filter(|it| is_ready(it.1)).map(|it| *it.0));
        if ready.is_empty() || log.is_fetching().await? {
            return Ok(());
        }
        for link in ready {
            let Some(neighbour) = self.neighbours.get_mut(&link) else { continue };
            let is_guarded = |key: &(_, _), _: &mut _| !neighbour.unguarded.contains_key(&key.0);
            let guards = neighbour.retirements.extract_if(.., is_guarded).map(|it| it.1).collect();
            self.merge_guards(log, link, guards).await?;
        }
        Ok(())
    }

    /// Brings each link in line with the topics that changed.
    pub(super) async fn settle<L: Log>(&mut self, log: &mut L) -> Result<(), L::Error> {
        while !self.stale.is_empty() {
            // Decisions go first, and commits may have been waiting for them.
            let decisions = self.stale.take(&DECISIONS);
            self.stale.extend(decisions.map(|_| COMMITS));
            let stale =
                Vec::from_iter(decisions.into_iter().chain(std::mem::take(&mut self.stale)));
            for link in Vec::from_iter(self.neighbours.keys().copied()) {
                self.tell(link, &stale, false);
                for &topic in &stale {
                    self.choose_subscription(log, link, topic).await?;
                    self.pump(log, link, topic).await?;
                    self.acknowledge(link, topic);
                }
                if self.is_fed(link) {
                    let retired = self
                        .topics
                        .iter()
                        .filter(|it| it.1.guards.values().any(|it| it.retirement.is_some()));
                    self.tell(link, &Vec::from_iter(retired.map(|it| *it.0)), true);
                }
            }
        }
        Ok(())
    }

    /// Sends the adverts and guards that a neighbour lacks.
    fn tell(&mut self, link: LinkId, keys: &[PubKey], with_retirements: bool) {
        let mut message = Topics { guards: Vec::new(), topics: Vec::new() };
        for key in keys {
            let mut others = self.neighbours.iter().filter(|(other, _)| **other != link);
            let is_elsewhere =
                others.any(|(_, it)| it.edges.get(key).is_some_and(|edge| edge.has_heard));
            let topic = self.topics.get(key).filter(|topic| topic.is_here() || is_elsewhere);
            let (Some(topic), Some(neighbour)) = (topic, self.neighbours.get_mut(&link)) else {
                continue;
            };
            if neighbour.access.limit(*key) == 0 {
                continue;
            }
            let edge = neighbour.edges.entry(*key).or_default();
            for guard in topic.guards.values() {
                let retirement = guard.retirement.filter(|_| with_retirements);
                if edge
                    .guards
                    .get(&guard.key)
                    .is_none_or(|is_retired| !is_retired && retirement.is_some())
                {
                    edge.guards.insert(guard.key, retirement.is_some());
                    message.guards.push(Guard { retirement, ..*guard });
                }
            }
            if !topic.is_dropped() && !std::mem::replace(&mut edge.has_told, true) {
                message.topics.push(*key);
            }
            if message.guards.len().max(message.topics.len()) >= MAX_GUARDS_PER_REQUEST - 1 {
                let (guards, topics) =
                    (std::mem::take(&mut message.guards), std::mem::take(&mut message.topics));
                self.send(link, Message::Topics(Topics { guards, topics }));
            }
        }
        if !message.guards.is_empty() || !message.topics.is_empty() {
            self.send(link, Message::Topics(message));
        }
    }

    async fn choose_subscription<L: Log>(
        &mut self,
        log: &mut L,
        link: LinkId,
        key: PubKey,
    ) -> Result<(), L::Error> {
        let others = self.neighbours.iter().filter(|(other, _)| **other != link);
        let relayed = others.filter_map(|(_, it)| {
            Some(it.edges.get(&key)?.feed.as_ref()?.distance.saturating_add(1))
        });
        let distance = match self.topics.get(&key).filter(|topic| !topic.is_dropped()) {
            Some(topic) if topic.is_wanted || self.settings.wants_all || key == DECISIONS => {
                Some(0)
            }
            Some(_) => relayed.min().filter(|&distance| distance <= MAX_DISTANCE),
            None => None,
        };
        let may_take =
            |it: &super::Neighbour| it.access.takes(key) && !it.unguarded.contains_key(&key);
        let may_take = self.neighbours.get(&link).is_some_and(may_take);
        let (now, distance) = (self.now, distance.filter(|_| may_take));
        let Some(edge) = self.edge(link, &key).filter(|edge| edge.has_heard) else { return Ok(()) };
        edge.not_before.take_if(|at| *at <= now);
        match distance.filter(|_| edge.not_before.is_none()) {
            Some(distance) => self.subscribe(log, link, key, distance).await?,
            None => self.unsubscribe(link, key),
        }
        Ok(())
    }
}
