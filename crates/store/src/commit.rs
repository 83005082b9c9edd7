//! The one task that commits puts, events and joins.
//!
//! Whatever arrives during a transaction goes into the next, so concurrent writes share a flush.
//! Nobody is answered, and no subscriber hears of an event, before the commit has returned. Every
//! step is idempotent, so a transaction whose outcome is unknown is simply run again.

pub(crate) mod events;
pub(crate) mod packs;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lofleet_wire::{Block, Bytes, Cursor, Digest, Event, PubKey, Raw, limits};
use tokio::sync::{mpsc, oneshot};

use crate::governance::Fences;
use crate::joins::{self, Join};
use crate::ledger::Ledger;
use crate::packer::Uploaded;
use crate::store::Inner;
use crate::{Author, Failure, Overlay, Sender, Topic, TopicId, WriteError, notices};

const MAX_BATCH_WEIGHT: usize = limits::MAX_IDS_PER_REQUEST;
/// A lone small write is committed on this task's own thread, if the last one took no longer.
const QUICK_COMMIT: Duration = Duration::from_millis(1);
const ATTEMPTS: u32 = 3;
const RETRY_WAIT: Duration = Duration::from_millis(200);

type Outcome<T> = Result<T, WriteError>;
pub(crate) type Done<T> = oneshot::Sender<Outcome<T>>;

/// Events that follow one another in a topic's log.
#[derive(Debug)]
pub struct Appended {
    pub topic: Topic,
    pub before: Cursor,
    pub after: Cursor,
    pub events: Vec<Bytes>,
}

/// Hears of new events after their commit. It must not block, and it may miss some: the log is the
/// truth.
pub trait Observer: Send + Sync {
    fn appended(&self, appended: Appended);

    /// Another replica has appended to this topic's log.
    fn grew(&self, topic: TopicId);

    /// Any replica has changed the logs of these topics of a hosted overlay, or else its guards,
    /// subscriptions or wants.
    fn changed(&self, overlay: Overlay, topics: Option<&[PubKey]>);
}

pub(crate) struct Put {
    pub(crate) author: Author,
    pub(crate) id: Digest,
    pub(crate) block: Raw<Block>,
    pub(crate) done: Done<()>,
}

pub(crate) struct StoredPack {
    pub(crate) pack: Uploaded,
    pub(crate) puts: Vec<Put>,
}

pub(crate) struct Publish {
    pub(crate) author: Author,
    pub(crate) topic: Topic,
    pub(crate) hash: Digest,
    pub(crate) lookup: i64,
    pub(crate) event: Raw<Event>,
    pub(crate) sender: Sender,
    pub(crate) done: Done<Published>,
}

#[derive(Clone, Copy)]
pub(crate) struct Published {
    pub(crate) cursor: Cursor,
    /// Whether a compaction was waiting for this event.
    pub(crate) was_awaited: bool,
}

#[allow(clippy::large_enum_variant)]
pub(crate) enum Job {
    Pack(StoredPack),
    Publish(Publish),
    Join(Join),
}

#[derive(Default)]
struct Batch {
    packs: Vec<StoredPack>,
    events: Vec<Publish>,
    joins: Vec<Join>,
    weight: usize,
}

struct Committed {
    puts: Vec<Outcome<()>>,
    events: Vec<Outcome<Published>>,
    appended: Vec<Appended>,
}

pub(crate) async fn run(store: Arc<Inner>, mut queue: mpsc::UnboundedReceiver<Job>) {
    let mut was_quick = false;
    while let Some(job) = queue.recv().await {
        let mut batch = Batch::default();
        batch.add(job);
        while batch.weight < MAX_BATCH_WEIGHT
            && let Ok(job) = queue.try_recv()
        {
            batch.add(job);
        }
        let (is_lone, start) = (batch.weight == 1, Instant::now());
        let work = batch.finish(store.clone());
        if is_lone && was_quick {
            store.sql.in_place(work).await;
            tokio::task::yield_now().await;
        } else if store.sql.in_one_go(work).await.is_err() {
            return;
        }
        was_quick = is_lone && start.elapsed() < QUICK_COMMIT;
    }
}

impl Batch {
    fn add(&mut self, job: Job) {
        self.weight += match &job {
            Job::Pack(pack) => pack.puts.iter().map(|put| 1 + put.block.children.len()).sum(),
            Job::Publish(Publish { event, .. }) => {
                1 + event.bytes().len() / 1024 + 16 * event.needs().len()
            }
            Job::Join(_) => 1,
        };
        match job {
            Job::Pack(pack) => self.packs.push(pack),
            Job::Publish(publish) => self.events.push(publish),
            Job::Join(join) => self.joins.push(join),
        }
    }

    async fn finish(self, store: Arc<Inner>) {
        let mut result = self.commit(&store).await;
        for attempt in 1..ATTEMPTS {
            let Err(failure) = &result else { break };
            store.metrics.failed("commit", failure);
            if matches!(failure, Failure::Full) {
                break;
            }
            tokio::time::sleep(RETRY_WAIT * (attempt - 1)).await;
            result = self.commit(&store).await;
        }
        self.answer(&store, result);
    }

    async fn commit(&self, store: &Inner) -> Result<Committed, Failure> {
        let _timer = store.metrics.commit_seconds.start_timer();
        let putters = self.packs.iter().flat_map(|pack| &pack.puts).map(|put| put.author);
        let authors: Vec<_> = putters.chain(self.events.iter().map(|event| event.author)).collect();
        let mut transaction = store.sql.begin().await?;
        let overlays = BTreeSet::from_iter(authors.iter().map(|author| author.overlay.id));
        let mut ledger = Ledger::lock(&mut transaction, authors).await?;
        let fences = Fences::read(&mut transaction, overlays).await?;
        let puts = packs::index(store, &mut transaction, &mut ledger, &fences, &self.packs).await?;
        let (events, appended) =
            events::append(store, &mut transaction, &mut ledger, &fences, &self.events).await?;
        notices::logs_grew(store, &mut transaction, &appended).await?;
        joins::record(&mut transaction, &self.joins).await?;
        ledger.save(&mut transaction, store.clock).await?;
        transaction.commit().await?;
        Ok(Committed { puts, events, appended })
    }

    fn answer(self, store: &Inner, result: Result<Committed, Failure>) {
        let puts = self.packs.into_iter().flat_map(|pack| pack.puts).map(|put| put.done);
        let events = self.events.into_iter().map(|event| event.done);
        let joins = self.joins.into_iter().map(|join| join.done);
        match result {
            Ok(committed) => {
                let count = committed.appended.iter().map(|log| log.events.len() as u64).sum();
                store.metrics.events.inc_by(count);
                send(puts, committed.puts);
                send(events, committed.events);
                send(joins, std::iter::repeat(Ok(())));
                announce(store, committed.appended);
            }
            Err(failure) => {
                send(puts.chain(joins), std::iter::repeat(Err(failure.clone().into())));
                send(events, std::iter::repeat(Err(failure.into())));
            }
        }
    }
}

/// Tells this replica's observer of events that have been committed.
pub(crate) fn announce(store: &Inner, appended: Vec<Appended>) {
    for (overlay, topics) in notices::hosted_topics(store, &appended) {
        store.observer.changed(overlay, Some(&topics));
    }
    // The task that was woken last runs first.
    appended.into_iter().for_each(|log| store.observer.appended(log));
}

fn send<T>(to: impl Iterator<Item = Done<T>>, outcomes: impl IntoIterator<Item = Outcome<T>>) {
    // Whoever has stopped waiting needs no answer.
    to.zip(outcomes).for_each(|(done, outcome)| drop(done.send(outcome)));
}

/// A place for an answer, and the answer.
pub(crate) fn pending<T>() -> (Done<T>, impl Future<Output = Outcome<T>>) {
    let (done, outcome) = oneshot::channel();
    (done, async { outcome.await.unwrap_or(Err(Failure::Stopped.into())) })
}
