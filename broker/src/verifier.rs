//! Checks events' signatures in batches, and passes the good ones to the store in their order.

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesOrdered;
use lofleet_store::{Author, Sender, Store, WriteError};
use lofleet_wire::limits::{MAX_BLOCK_BYTES, MAX_EVENT_BYTES, MAX_IDS_PER_REQUEST};
use lofleet_wire::{Cursor, Event, Raw, ResultCode, SignatureBatch};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use crate::refusal::{Outcome, Refusal, within};

/// A larger batch is hardly cheaper for each signature, and keeps the store waiting.
const MAX_BATCH: usize = 128;
/// Up to this many are checked in place, which is quicker than waking a thread.
const MAX_INLINE_BATCH: usize = 4;

type Committing = BoxFuture<'static, Result<Cursor, WriteError>>;

struct Job {
    author: Author,
    event: Raw<Event>,
    sender: Sender,
    /// `None` stands for a bad signature.
    queued: oneshot::Sender<Option<Committing>>,
}

/// Its queue is bounded by the budgets for incoming messages.
#[derive(Clone)]
pub(crate) struct Verifier(mpsc::UnboundedSender<Job>);

impl Verifier {
    pub(crate) fn start(store: Store, tasks: &mut JoinSet<()>) -> Self {
        let (jobs, queue) = mpsc::unbounded_channel();
        tasks.spawn(run(store, queue));
        Self(jobs)
    }

    /// Queues the event at once. The future gives its place in the log.
    pub(crate) fn publish(
        &self,
        author: Author,
        event: Raw<Event>,
        sender: Sender,
    ) -> impl Future<Output = Outcome<Cursor>> + use<> {
        let (queued, committing) = oneshot::channel();
        let shape =
            check_shape(&event).map(|()| drop(self.0.send(Job { author, event, sender, queued })));
        async {
            shape?;
            let committing = committing.await.map_err(|_| Refusal::closing())?;
            let forged =
                || Refusal::new(ResultCode::BAD_SIGNATURE, "the event's signer did not sign it");
            Ok(committing.ok_or_else(forged)?.await?)
        }
    }
}

/// Batches are checked side by side, one for each core, and handed on in turn.
async fn run(store: Store, mut queue: mpsc::UnboundedReceiver<Job>) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let (mut checking, mut jobs) = (FuturesOrdered::new(), Vec::new());
    loop {
        let checked = tokio::select! {
            biased;
            Some(checked) = checking.next() => checked,
            1.. = queue.recv_many(&mut jobs, MAX_BATCH), if checking.len() < cores => {
                let jobs = std::mem::take(&mut jobs);
                if jobs.len() > MAX_INLINE_BATCH || !checking.is_empty() {
                    checking.push_back(lofleet_store::blocking(|| verify(jobs)));
                    continue;
                }
                Ok(verify(jobs))
            }
            else => return,
        };
        let Ok(checked) = checked else { return };
        for (job, holds) in checked {
            let committing =
                holds.then(|| Box::pin(store.publish(job.author, job.event, job.sender)) as _);
            let _ = job.queued.send(committing);
        }
    }
}

fn verify(jobs: Vec<Job>) -> impl Iterator<Item = (Job, bool)> {
    let mut batch = SignatureBatch::default();
    for Job { event, .. } in &jobs {
        let (message, sig) = event.signed();
        batch.push(event.signer(), &message, sig);
    }
    jobs.into_iter().zip(batch.verify(&mut rand::rng()))
}

pub(crate) fn check_shape(event: &Raw<Event>) -> Outcome<()> {
    if let Event::V0(_) = &**event {
        let size = event.first_block().map_or(0, |block| block.bytes().len());
        return within(size, MAX_BLOCK_BYTES, "bytes in a block");
    }
    within(event.bytes().len(), MAX_EVENT_BYTES, "bytes in an event")?;
    within(event.needs().len(), MAX_IDS_PER_REQUEST, "objects for an event")?;
    let blocks = match &**event {
        Event::V1(signed) => &signed.content.blocks,
        Event::Decision(_) => {
            return Err(Refusal::bad_value("a decision goes in a `Decide` request"));
        }
        Event::V0(_) | Event::V2(_) => return Ok(()),
    };
    if blocks.is_empty() || blocks.iter().any(|block| block.expiry.is_some()) {
        return Err(Refusal::bad_value(
            "an event carries at least one block, and none that expires",
        ));
    }
    Ok(())
}
