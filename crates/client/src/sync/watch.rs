//! A [`Watch`]: a standing connection, and the changes that reach the replica by any way.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};

use super::{Retry, Session, Tally};
use crate::{Change, Position, Repository, SyncError};

/// How often to look for changes that another process applied.
const REPLICA_POLL: Duration = Duration::from_millis(250);
/// How often to send what another process queued and did not send.
const OUTBOX_POLL: Duration = Duration::from_secs(30);
/// A connection that lasted this long was no part of a run of failures.
const STEADY_AFTER: Duration = Duration::from_secs(10);
/// Beyond this many unread reports of going on and off line, newer ones are dropped.
const MAX_REPORTS: usize = 16;

/// What a [`Watch`] saw.
#[derive(Debug)]
#[non_exhaustive]
pub enum Update {
    Change(Change),
    /// The replica and the broker have exchanged all their commits, and stay in step.
    Online,
    /// The broker is away. The watch keeps trying, with at most ten seconds between attempts.
    Offline(SyncError),
}

/// Keeps a repository in sync until it is dropped, whether or not it is read.
pub struct Watch {
    repository: Repository,
    after: Position,
    unread: VecDeque<Change>,
    applied: watch::Receiver<()>,
    reports: mpsc::Receiver<Update>,
    /// `None` once its error has been reported.
    task: Option<JoinHandle<SyncError>>,
}

impl Repository {
    /// Stays connected, sends commits as they are made, and gives every change after `after`.
    /// It must be called within a Tokio runtime.
    pub fn watch(&self, after: Position) -> Watch {
        let (sender, reports) = mpsc::channel(MAX_REPORTS);
        let task = Some(tokio::spawn(stay_connected(self.clone(), sender)));
        let (applied, unread) = (self.client.0.applied.subscribe(), VecDeque::new());
        Watch { repository: self.clone(), after, unread, applied, reports, task }
    }
}

impl Watch {
    /// Waits for the next update, and loses nothing if it is cancelled. An error, such as a refused
    /// login, ends the connection for good.
    pub async fn next(&mut self) -> Result<Update, SyncError> {
        loop {
            if let Some(change) = self.unread.pop_front() {
                self.after = change.position;
                return Ok(Update::Change(change));
            }
            self.applied.mark_unchanged();
            self.unread = self.repository.changes(self.after).await?.into();
            if !self.unread.is_empty() {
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

async fn stay_connected(repository: Repository, reports: mpsc::Sender<Update>) -> SyncError {
    let (mut retry, mut said_offline) = (Retry::new(), false);
    loop {
        let mut online_since = None;
        let Err(error) = serve(&repository, &reports, &mut online_since).await;
        if !error.is_temporary() {
            return error;
        }
        if online_since.is_some_and(|since| since.elapsed() >= STEADY_AFTER) {
            retry.handle_progress();
        }
        if online_since.is_some() || !said_offline {
            said_offline = reports.try_send(Update::Offline(error)).is_ok();
        }
        retry.pause().await;
    }
}

async fn serve(
    repository: &Repository,
    reports: &mpsc::Sender<Update>,
    online_since: &mut Option<Instant>,
) -> Result<Infallible, SyncError> {
    let (mut queued, mut tally) = (repository.client.0.queued.subscribe(), Tally::default());
    let mut session = Session::open(repository, &mut tally).await?;
    session.exchange().await?;
    *online_since = Some(Instant::now());
    let _ = reports.try_send(Update::Online);
    let mut next_poll = Instant::now() + OUTBOX_POLL;
    loop {
        tokio::select! {
            message = session.connection.receive() => session.handle_push(message?).await?,
            _ = queued.changed() => session.publish().await?,
            () = sleep_until(next_poll) => {
                session.publish().await?;
                next_poll = Instant::now() + OUTBOX_POLL;
            }
        }
        session.catch_up().await?;
    }
}
