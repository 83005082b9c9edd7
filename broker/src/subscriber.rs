//! One connection's place in each topic that it follows.
//!
//! Events are queued only if they continue exactly from the cursor, so each arrives once and in
//! order. Anything else, a full outbox included, marks the topic as behind, and the connection then
//! reads the log at its own pace. A slow subscriber so costs one outbox, and delays nobody.
//!
//! Each batch is checked against the overlay's rules. A connection that they shut out is closed, and
//! one that they do not know yet is sent nothing until they do.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lofleet_store::{ReadError, Store, Topic};
use lofleet_wire::{COMMITS, Cursor, DECISIONS};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::access::{Access, Standing};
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
    access: Arc<Access>,
    is_behind: bool,
    /// Whether it has been denied a batch, and must catch up once it is admitted.
    is_withheld: bool,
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
    /// Why the connection must close.
    exclusion: OnceLock<String>,
    excluded: Notify,
}

impl Subscriber {
    pub(crate) fn new(outbox: Arc<Outbox>) -> Arc<Self> {
        let (state, fell_behind, exclusion, excluded) = Default::default();
        Arc::new(Self { outbox, state, fell_behind, exclusion, excluded })
    }

    pub(crate) fn topics(&self) -> Vec<Topic> {
        self.state.lock().topics.keys().copied().collect()
    }

    pub(crate) fn topic_count(&self) -> usize {
        self.state.lock().topics.len()
    }

    /// Starts from the log, which covers whatever the hub offered before this call.
    pub(crate) fn start(&self, topic: Topic, cursor: Cursor, style: Style, access: &Arc<Access>) {
        let (is_behind, is_withheld) = (false, false);
        let subscription =
            Subscription { cursor, style, access: access.clone(), is_behind, is_withheld };
        self.state.lock().topics.insert(topic, subscription);
        self.fall_behind(topic);
        if !access.standing().is_in() {
            self.review(access);
        }
    }

    /// Acts on a change of an overlay's rules, or of the connection's pass.
    pub(crate) fn review(&self, access: &Arc<Access>) {
        let mut state = self.state.lock();
        let standing = access.standing();
        let mut own = state.topics.iter_mut().filter(|(_, it)| Arc::ptr_eq(&it.access, access));
        match standing.check() {
            Ok(()) => {
                let withheld = own.filter_map(|(topic, it)| {
                    std::mem::take(&mut it.is_withheld).then_some(*topic)
                });
                let withheld = Vec::from_iter(withheld);
                drop(state);
                withheld.into_iter().for_each(|topic| self.fall_behind(topic));
            }
            Err(_) if standing == Standing::Unknown => {}
            Err(refusal) if standing == Standing::Frozen || own.next().is_some() => {
                let _ = self.exclusion.set(refusal.detail);
                self.excluded.notify_one();
            }
            Err(_) => {}
        }
    }

    /// Ends when an overlay's rules have shut the connection out.
    pub(crate) async fn exclusion(&self) -> Close {
        loop {
            match self.exclusion.get() {
                Some(why) => return Close::new(CloseCode::Policy, why),
                None => self.excluded.notified().await,
            }
        }
    }

    pub(crate) fn stop(&self, topic: Topic) {
        let mut state = self.state.lock();
        if state.topics.remove(&topic).is_some_and(|subscription| subscription.is_behind) {
            state.behind.retain(|behind| *behind != topic);
        }
    }

    /// Says whether the connection may read on in this topic.
    pub(crate) fn offer(&self, batch: &Batch) -> bool {
        let mut state = self.state.lock();
        let Some(subscription) = state.topics.get_mut(&batch.run.topic) else { return false };
        let access = &subscription.access;
        let Some(rules) = access.governance.known().filter(|it| access.under(it).is_in()) else {
            subscription.is_withheld = true;
            return false;
        };
        // Decisions that the rules have yet to take in may be the ones that remove it.
        let is_judged = batch.run.topic.key != DECISIONS
            || batch.run.after.position <= rules.decisions.position;
        if subscription.cursor == batch.run.before && is_judged && self.outbox.is_roomy() {
            subscription.cursor = batch.run.after;
            let frames = batch.frames(subscription.style);
            if !frames.is_empty() {
                self.outbox.push(frames);
            }
        } else if subscription.cursor != batch.run.after {
            drop(state);
            self.fall_behind(batch.run.topic);
        }
        true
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
            match Box::pin(read(&context.store, topic, cursor)).await {
                Ok(None) => failures = 0,
                Ok(Some(batch)) => {
                    failures = 0;
                    context.metrics.catch_up_pages.inc();
                    if self.offer(&batch) {
                        self.fall_behind(topic);
                    }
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

/// The next page of a log. The overlay's rules are then at least as new as the page.
async fn read(store: &Store, topic: Topic, cursor: Cursor) -> Result<Option<Batch>, ReadError> {
    let batch = Batch::read(store, topic, cursor).await?;
    match topic.key {
        _ if batch.is_none() => {}
        DECISIONS => drop(store.governance(topic.overlay).fresh().await?),
        COMMITS => drop(store.governance(topic.overlay).current().await?),
        _ => {}
    }
    Ok(batch)
}
