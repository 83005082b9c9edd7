//! A [`Watch`]: standing connections, and the changes that reach the replica by any way.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Retry, Session, Tally};
use crate::replica::brokers::Host;
use crate::replica::purge;
use crate::{Branch, Change, Position, Repository, SyncError};

/// How often to look for changes that another process applied.
const REPLICA_POLL: Duration = Duration::from_millis(250);
/// How often to send what another process queued, and to hear from the user's other devices.
const OUTBOX_POLL: Duration = Duration::from_secs(30);
/// How often to look for brokers that were added, removed or moved.
const HOSTS_POLL: Duration = Duration::from_secs(2);
/// A connection that lasted this long was no part of a run of failures.
const STEADY_AFTER: Duration = Duration::from_secs(10);
/// Beyond this many unread reports of going on and off line, newer ones are dropped.
const MAX_REPORTS: usize = 16;

/// What a [`Watch`] saw.
#[derive(Debug)]
#[non_exhaustive]
pub enum Update {
    Change(Change),
    /// A compaction, or for a reader a removal, has taken away changes that were given before. Forget them all:
    /// those that still count follow.
    StartOver,
    /// The replica and a broker have exchanged all their commits, and stay in step.
    Online,
    /// No broker is connected. The watch keeps trying, with at most ten seconds between attempts.
    Offline(SyncError),
    /// A broker has no room for some of what is queued. The watch keeps receiving and sending the rest,
    /// and tries again every half minute. [`Self::Online`] follows once the queue is sent.
    Full(SyncError),
}

/// Keeps a repository in sync until it is dropped, whether or not it is read.
pub struct Watch {
    branch: Branch,
    after: Position,
    unread: VecDeque<Update>,
    applied: watch::Receiver<()>,
    reports: mpsc::Receiver<Update>,
    /// `None` once its error has been reported.
    task: Option<JoinHandle<SyncError>>,
}

impl Branch {
    /// Stays connected, sends commits as they are made, and gives every change after `after`.
    /// It must be called within a Tokio runtime.
    pub fn watch(&self, after: Position) -> Watch {
        let (sender, reports) = mpsc::channel(MAX_REPORTS);
        let task = Some(tokio::spawn(connect_all(self.repository.clone(), sender)));
        let (applied, unread) = (self.repository.replica().applied(), VecDeque::new());
        Watch { branch: self.clone(), after, unread, applied, reports, task }
    }
}

impl Watch {
    /// Waits for the next update, and loses nothing if it is cancelled. An error, such as a refused
    /// login or a revocation, ends the connections for good.
    pub async fn next(&mut self) -> Result<Update, SyncError> {
        loop {
            if let Some(update) = self.unread.pop_front() {
                return Ok(update);
            }
            self.applied.mark_unchanged();
            let page = self.branch.changes(self.after).await?;
            self.after = page.next;
            self.unread.extend(page.starts_over.then_some(Update::StartOver));
            self.unread.extend(page.list.into_iter().map(Update::Change));
            if page.has_more || !self.unread.is_empty() {
                continue;
            }
            tokio::select! {
                biased;
                _ = self.applied.changed() => {}
                report = self.reports.recv(), if self.task.is_some() => match report {
                    Some(update) => return Ok(update),
                    None => self.end().await?,
                },
                () = sleep(REPLICA_POLL) => {}
            }
        }
    }

    async fn end(&mut self) -> Result<(), SyncError> {
        let Some(task) = &mut self.task else { return Ok(()) };
        let outcome = task.await;
        self.task = None;
        match outcome {
            Ok(error) => Err(error),
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down.
            Err(_) => Ok(()),
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.task.iter().for_each(JoinHandle::abort);
    }
}

/// Ends when no broker is left that might work.
async fn connect_all(repository: Repository, reports: mpsc::Sender<Update>) -> SyncError {
    loop {
        let hosts = match repository.hosts().await {
            Ok(hosts) => hosts,
            Err(error) => return error,
        };
        let have_changed = async || repository.hosts().await.is_ok_and(|latest| latest != hosts);
        let links =
            Links { repository: &repository, reports: &reports, online: AtomicUsize::new(0) };
        tokio::select! {
            error = links.connect(&hosts) => if !have_changed().await {
                return error;
            },
            () = async { while !have_changed().await { sleep(HOSTS_POLL).await } } => {}
        }
    }
}

/// The connections to one list of brokers.
struct Links<'a> {
    repository: &'a Repository,
    reports: &'a mpsc::Sender<Update>,
    online: AtomicUsize,
}

/// What one of them has been through, across its attempts.
#[derive(Default)]
struct History {
    online_since: Option<Instant>,
    /// While the broker is full, when to send again.
    send_at: Option<Instant>,
}

impl Links<'_> {
    async fn connect(&self, hosts: &[Host]) -> SyncError {
        if hosts.len() != 1 {
            // This reads all of them before any is sent to. What else fails is reported below.
            if let Err(moved @ SyncError::Moved(_)) = self.repository.exchange().await {
                return moved;
            }
        }
        let mut connections: FuturesUnordered<_> =
            hosts.iter().map(|host| self.stay_connected(host, hosts.len() > 1)).collect();
        while let Some(error) = connections.next().await {
            if connections.is_empty() || !matches!(error, SyncError::Broker(_)) {
                return error;
            }
            tracing::warn!(
                error = &error as &dyn std::error::Error,
                "giving up one of the brokers"
            );
            self.report_offline(error);
        }
        SyncError::NoBroker
    }

    /// Says whether it did.
    fn report_offline(&self, error: SyncError) -> bool {
        self.online.load(Relaxed) == 0 && self.reports.try_send(Update::Offline(error)).is_ok()
    }

    async fn stay_connected(&self, host: &Host, is_relay: bool) -> SyncError {
        let (mut retry, mut said_offline, mut history) = (Retry::new(), false, History::default());
        loop {
            let Err(error) = self.serve(host, is_relay, &mut history).await;
            let online_since = history.online_since.take();
            self.online.fetch_sub(online_since.iter().len(), Relaxed);
            if error.is_full() {
                if history.send_at.replace(Instant::now() + OUTBOX_POLL).is_none() {
                    let _ = self.reports.try_send(Update::Full(error));
                }
            } else if !error.is_temporary() {
                return error;
            } else if online_since.is_some() || !said_offline {
                (said_offline, history.send_at) = (self.report_offline(error), None);
            }
            if online_since.is_some_and(|since| since.elapsed() >= STEADY_AFTER) {
                retry.handle_progress();
            }
            retry.pause().await;
        }
    }

    async fn serve(
        &self,
        host: &Host,
        is_relay: bool,
        history: &mut History,
    ) -> Result<Infallible, SyncError> {
        let (repository, mut tally) = (self.repository, Tally::default());
        let mut queued = repository.replica().queued();
        while !repository.upgrade().await? {
            sleep(HOSTS_POLL).await;
        }
        let mut session = Session::open(repository, host, &mut tally).await?;
        while !session.is_admitted {
            sleep(HOSTS_POLL).await;
            session.enter().await?;
        }
        let (mut next_poll, mut was_short) = (Instant::now(), None);
        loop {
            if Instant::now() >= next_poll {
                repository.sync_surroundings().await?;
                session.lacking.clear();
                if history.online_since.is_some() {
                    session.survey().await?;
                }
                purge::run(repository.replica()).await;
                next_poll = Instant::now() + OUTBOX_POLL;
            }
            queued.mark_unchanged();
            let is_full = history.send_at.is_some_and(|time| Instant::now() < time);
            let due = if is_full {
                session.catch_up().await.map(|()| None)?
            } else {
                session.exchange().await?
            };
            session.tally.abandoned.drain(..).for_each(|reason| tracing::warn!("{reason}"));
            if repository.has_retired_due().await? {
                repository.exchange().await?;
            }
            if is_relay {
                session.download_for_others().await?;
            }
            let is_new = history.online_since.is_none();
            if is_new {
                history.online_since = Some(Instant::now());
                self.online.fetch_add(1, Relaxed);
            }
            // A file that is held is told of once, and is no reason to stop sending.
            let short = session.full.is_some().then_some(session.offered.len());
            let is_news = std::mem::replace(&mut was_short, short) != short;
            if !is_full && (history.send_at.take().is_some() || is_new || is_news) {
                let no_room = SyncError::NoRoom { bytes_left: session.room_bytes };
                let _ =
                    self.reports.try_send(short.map_or(Update::Online, |_| Update::Full(no_room)));
            }
            let wait =
                due.map(|due| due.duration_since(repository.client.now()).unwrap_or_default());
            tokio::select! {
                message = session.connection.listen() => session.handle_push(message?).await?,
                _ = queued.changed() => {}
                () = sleep_until(next_poll.min(Instant::now() + wait.unwrap_or(OUTBOX_POLL).min(OUTBOX_POLL))) => {}
            }
        }
    }
}
