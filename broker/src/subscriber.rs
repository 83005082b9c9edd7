//! One connection's place in each topic that it follows.
//!
//! Events are queued only if they continue exactly from the cursor, so each arrives once and in
//! order. Anything else, a full outbox included, marks the topic as behind, and the connection then
//! reads the log at its own pace. A slow subscriber so costs one outbox, and delays nobody.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use lofleet_store::{ReadError, Topic};
use lofleet_wire::Cursor;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::context::Context;
use crate::hub::Batch;
use crate::outbox::Outbox;
use crate::socket::{Close, CloseCode};

const MAX_FAILED_READS: u32 = 20;
const WAIT_AFTER_FAILURE: Duration = Duration::from_millis(500);

/// How events are sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Style {
    Deliveries,
    Events,
    Version0Events,
}

struct Subscription {
    cursor: Cursor,
    style: Style,
    is_behind: bool,
}

#[derive(Default)]
struct State {
    topics: HashMap<Topic, Subscription>,
    /// The topics that are behind, in the order of their turns.
    behind: VecDeque<Topic>,
}

pub(crate) struct Subscriber {
    outbox: Arc<Outbox>,
    state: Mutex<State>,
    fell_behind: Notify,
}

impl Subscriber {
    pub(crate) fn new(outbox: Arc<Outbox>) -> Arc<Self> {
        Arc::new(Self { outbox, state: Mutex::default(), fell_behind: Notify::new() })
    }

    pub(crate) fn topics(&self) -> Vec<Topic> {
        self.state.lock().topics.keys().copied().collect()
    }

    pub(crate) fn topic_count(&self) -> usize {
        self.state.lock().topics.len()
    }

    /// Starts from the log, which covers whatever the hub offered before this call.
    pub(crate) fn start(&self, topic: Topic, cursor: Cursor, style: Style) {
        self.state.lock().topics.insert(topic, Subscription { cursor, style, is_behind: false });
        self.fall_behind(topic);
    }

    pub(crate) fn stop(&self, topic: Topic) {
        let mut state = self.state.lock();
        if state.topics.remove(&topic).is_some_and(|subscription| subscription.is_behind) {
            state.behind.retain(|behind| *behind != topic);
        }
    }

    pub(crate) fn offer(&self, batch: &Batch) {
        let mut state = self.state.lock();
        let Some(subscription) = state.topics.get_mut(&batch.run.topic) else { return };
        if subscription.cursor == batch.run.before && self.outbox.is_roomy() {
            subscription.cursor = batch.run.after;
            let frames = batch.frames(subscription.style);
            if !frames.is_empty() {
                self.outbox.push(frames);
            }
        } else if subscription.cursor != batch.run.after {
            drop(state);
            self.fall_behind(batch.run.topic);
        }
    }

    pub(crate) fn fall_behind(&self, topic: Topic) {
        let mut state = self.state.lock();
        let Some(subscription) = state.topics.get_mut(&topic) else { return };
        if !std::mem::replace(&mut subscription.is_behind, true) {
            state.behind.push_back(topic);
            self.fell_behind.notify_one();
        }
    }

    /// The mark is cleared before the log is read, so an event that comes meanwhile sets it again.
    fn next_behind(&self) -> Option<(Topic, Cursor)> {
        let mut state = self.state.lock();
        let topic = state.behind.pop_front()?;
        let subscription = state.topics.get_mut(&topic)?;
        subscription.is_behind = false;
        Some((topic, subscription.cursor))
    }

    /// Reads the log for the topics that are behind. Returns only if the connection must close.
    pub(crate) async fn catch_up(&self, context: &Context) -> Close {
        let mut failures = 0;
        loop {
            self.outbox.has_room().await;
            let Some((topic, cursor)) = self.next_behind() else {
                self.fell_behind.notified().await;
                continue;
            };
            match Box::pin(Batch::read(&context.store, topic, cursor)).await {
                Ok(None) => failures = 0,
                Ok(Some(batch)) => {
                    failures = 0;
                    context.metrics.catch_up_pages.inc();
                    self.offer(&batch);
                    self.fall_behind(topic);
                }
                Err(ReadError::Failed(_)) if failures < MAX_FAILED_READS => {
                    failures += 1;
                    self.fall_behind(topic);
                    Box::pin(tokio::time::sleep(WAIT_AFTER_FAILURE)).await;
                }
                Err(ReadError::Failed(_)) => {
                    return Close::new(CloseCode::Again, "the broker's storage failed");
                }
                Err(error) => return Close::new(CloseCode::Error, error),
            }
        }
    }
}
