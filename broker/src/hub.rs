//! Hands new events to the subscribers on this replica.
//!
//! The [`Hub`] remembers where each followed log ended. Events that continue from there are encoded
//! once and offered to every subscriber. After any gap, it reads the log.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use lofleet_store::{Appended, Failure, ReadError, Store, Topic, TopicId};
use lofleet_wire::{BrokerMessage, BrokerOverlayPayload, Cursor, Delivery, Event, Raw, Wire};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::socket;
use crate::subscriber::{Style, Subscriber};

/// Catches whatever no notice told of.
const POLL_INTERVAL: Duration = Duration::from_secs(3);
const WAIT_AFTER_FAILURE: Duration = Duration::from_millis(250);
/// Several events share one message up to this size.
const MAX_DELIVERY_BYTES: usize = 1024 * 1024;

/// Consecutive events, and their frames in each style.
pub(crate) struct Batch {
    pub(crate) run: Appended,
    frames: [OnceLock<Bytes>; 3],
}

impl Batch {
    pub(crate) fn new(run: Appended) -> Self {
        Self { run, frames: Default::default() }
    }

    /// The next page of a log, or `None` at its end.
    pub(crate) async fn read(
        store: &Store,
        topic: Topic,
        before: Cursor,
    ) -> Result<Option<Self>, ReadError> {
        let page = store.read_log(topic, before).await?;
        let run = Appended { topic, before, after: page.after, events: page.events };
        Ok((run.after != before).then(|| Self::new(run)))
    }

    pub(crate) fn frames(&self, style: Style) -> Bytes {
        let Appended { topic, after, events, .. } = &self.run;
        let frame = |payload| socket::message(&BrokerMessage::overlay(topic.overlay.name, payload));
        let encode = || match style {
            Style::Deliveries => {
                let delivery =
                    Delivery { topic: topic.key, cursor: *after, events: events.clone() };
                frame(BrokerOverlayPayload::Delivery(delivery))
            }
            Style::Events | Style::Version0Events => {
                let events = events.iter().flat_map(|event| Raw::from_bytes(event.clone()));
                events
                    .filter(|event| style == Style::Events || matches!(**event, Event::V0(_)))
                    .flat_map(|event| frame(BrokerOverlayPayload::Event(event)))
                    .collect()
            }
        };
        self.frames[style as usize].get_or_init(encode).clone()
    }
}

struct Followed {
    topic: Topic,
    end: Cursor,
    subscribers: HashMap<usize, Arc<Subscriber>>,
}

#[derive(Default)]
pub(crate) struct Hub {
    topics: Mutex<HashMap<TopicId, Followed>>,
    /// Topics whose log may go on past `end`.
    stale: Mutex<HashSet<TopicId>>,
    work: Notify,
}

impl Hub {
    pub(crate) fn handle_appended(&self, run: Appended) {
        let bytes: usize = run.events.iter().map(Bytes::len).sum();
        if run.events.len() > 1 && bytes > MAX_DELIVERY_BYTES {
            return self.mark_stale(run.topic.id());
        }
        self.broadcast(&Batch::new(run));
    }

    pub(crate) fn handle_growth(&self, topic: TopicId) {
        if self.topics.lock().contains_key(&topic) {
            self.mark_stale(topic);
        }
    }

    /// `end` is where the log ended a moment ago.
    pub(crate) fn add(&self, topic: Topic, subscriber: &Arc<Subscriber>, end: Cursor) {
        let mut topics = self.topics.lock();
        let followed = topics.entry(topic.id()).or_insert(Followed {
            topic,
            end,
            subscribers: HashMap::new(),
        });
        followed.subscribers.insert(key_of(subscriber), subscriber.clone());
    }

    pub(crate) fn remove(&self, topic: Topic, subscriber: &Arc<Subscriber>) {
        let mut topics = self.topics.lock();
        if let Some(followed) = topics.get_mut(&topic.id()) {
            followed.subscribers.remove(&key_of(subscriber));
            if followed.subscribers.is_empty() {
                topics.remove(&topic.id());
            }
        }
    }

    fn mark_stale(&self, topic: TopicId) {
        self.stale.lock().insert(topic);
        self.work.notify_one();
    }

    fn broadcast(&self, batch: &Batch) {
        let Appended { topic, before, after, .. } = batch.run;
        let mut topics = self.topics.lock();
        let Some(followed) = topics.get_mut(&topic.id()) else { return };
        if followed.end != before {
            return self.mark_stale(topic.id());
        }
        followed.end = after;
        followed.subscribers.values().for_each(|subscriber| _ = subscriber.offer(batch));
    }

    fn end_of(&self, topic: TopicId) -> Option<(Topic, Cursor)> {
        self.topics.lock().get(&topic).map(|followed| (followed.topic, followed.end))
    }

    /// Reads the logs that have grown without this replica's knowledge.
    pub(crate) async fn pump(self: Arc<Self>, store: Store) {
        let mut poll = tokio::time::interval(POLL_INTERVAL);
        poll.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let result = tokio::select! {
                _ = poll.tick() => self.find_stale(&store).await,
                () = self.work.notified() => self.read_stale(&store).await,
            };
            if let Err(failure) = result {
                tracing::warn!(error = &failure as &dyn std::error::Error, "cannot read the logs");
                tokio::time::sleep(WAIT_AFTER_FAILURE).await;
            }
        }
    }

    async fn find_stale(&self, store: &Store) -> Result<(), Failure> {
        let topics: Vec<_> = self.topics.lock().values().map(|followed| followed.topic).collect();
        for (topic, end) in topics.iter().zip(store.log_ends(&topics).await?) {
            if self.end_of(topic.id()) != Some((*topic, end)) {
                self.mark_stale(topic.id());
            }
        }
        Ok(())
    }

    /// Reads one page of each, so that a busy topic holds up no other.
    async fn read_stale(&self, store: &Store) -> Result<(), Failure> {
        let stale = std::mem::take(&mut *self.stale.lock());
        for topic in stale {
            let Some((topic, end)) = self.end_of(topic) else { continue };
            match Batch::read(store, topic, end).await {
                Ok(None) => {}
                Ok(Some(batch)) => {
                    // Another replica may have removed a subscriber before these events came.
                    // If that cannot be told, the next poll comes back to this topic.
                    if topic.is_reserved()
                        && store.governance(topic.overlay).current().await.is_err()
                    {
                        continue;
                    }
                    self.broadcast(&batch);
                    self.mark_stale(topic.id());
                }
                Err(ReadError::Failed(failure)) => return Err(failure),
                // Each subscriber finds out whether its own cursor is affected.
                Err(_) => {
                    let end = store.log_ends(&[topic]).await?[0];
                    if let Some(followed) = self.topics.lock().get_mut(&topic.id()) {
                        followed.end = end;
                        followed.subscribers.values().for_each(|each| each.fall_behind(topic));
                    }
                }
            }
        }
        Ok(())
    }
}

fn key_of(subscriber: &Arc<Subscriber>) -> usize {
    Arc::as_ptr(subscriber).addr()
}
