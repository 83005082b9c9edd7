//! Runs a round whenever the folder or the replica changes.
//!
//! The system's notices only say when to scan, so one that is lost delays a change and no more.

use std::convert::Infallible;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lofleet_client::{Role, SyncError, Update, Watch};
use notify::event::{AccessKind, AccessMode};
use notify::{Config, EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{FolderError, Outcome, STATE_FOLDER, SyncedFolder, resolve};
use crate::docs;
use crate::files::{self, Held};

/// A round waits until the folder has been quiet for this long, so that an editor has finished...
const QUIET: Duration = Duration::from_millis(300);
/// ...but for no longer than this.
const MAX_DELAY: Duration = Duration::from_secs(10);
const RESCAN_INTERVAL: Duration = Duration::from_secs(60);
/// After a round that failed or left something to do, and while the system gives no notices.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// How often to look for an answer about deletions, or for a reader's promotion.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// The first round waits this long for the broker, so that it starts from the latest state.
const FIRST_SYNC_WAIT: Duration = Duration::from_secs(20);

pub enum Event {
    Round(Outcome),
    /// A round failed. It is tried again.
    Paused(FolderError),
    Online,
    Offline(SyncError),
    /// A broker has no room for the queue. Changes still arrive.
    Full(SyncError),
    /// The files that cannot be sent now, which may be none. All else is.
    Held(Vec<Held>),
    /// The system gives no notices, so the folder is scanned every few seconds.
    Polling(String),
}

/// The system's notices, for as long as this lives.
struct Notices {
    _watcher: RecommendedWatcher,
    /// Why some are lacking, as for a new folder beyond inotify's limit.
    failure: Arc<OnceLock<String>>,
}

impl SyncedFolder {
    /// Ends only if the brokers refuse for good, or the replica cannot be used. It blocks as
    /// [`Self::reconcile`] does, so the runtime needs another thread.
    pub async fn watch(&mut self, mut tell: impl FnMut(Event)) -> Result<Infallible, FolderError> {
        let (main, changed) = (self.repository.main(), Arc::new(Notify::new()));
        let mut updates = main.watch(main.position().await?);
        let first = async {
            while self.handle_update(&mut updates, &mut tell).await? {}
            Ok::<_, FolderError>(())
        };
        timeout(FIRST_SYNC_WAIT, first).await.unwrap_or(Ok(()))?;
        // A round may meet a file that an editor has emptied and not yet filled. It leaves so fresh
        // an edit to the next, which takes it in any case, or a log might never be synced.
        let (mut watcher, mut may_leave) = (None, true);
        loop {
            if watcher.is_none() && self.path.join(STATE_FOLDER).exists() {
                let started =
                    start_watcher(&self.path, self.repository.client().home(), changed.clone());
                watcher = Some(started.map_err(|error| tell(Event::Polling(error.to_string()))));
            }
            if let Some(Ok(Notices { failure, .. })) = &watcher
                && let Some(why) = failure.get()
            {
                tell(Event::Polling(why.clone()));
                watcher = Some(Err(()));
            }
            let (started, mut has_left, mut is_holding) = (Instant::now(), false, false);
            let is_reader = self.is_reader().await?;
            let is_settled = match self.round(may_leave.then_some(QUIET)).await {
                Ok(outcome) => {
                    has_left = may_leave && !outcome.unsettled.is_empty();
                    is_holding = outcome.held.is_some();
                    // Another disk may be in the old one's place.
                    watcher.take_if(|_| outcome.has_started_over);
                    let is_settled = outcome.unsettled.is_empty() && outcome.waiting == 0;
                    tell(Event::Round(outcome));
                    tell(Event::Held(files::held(&self.repository).await?));
                    is_settled && matches!(watcher, Some(Ok(_)))
                }
                Err(error) => {
                    watcher = None;
                    tell(Event::Paused(error));
                    false
                }
            };
            let pause = match (is_settled, has_left) {
                (true, _) => RESCAN_INTERVAL,
                (false, true) => QUIET,
                (false, false) => RETRY_INTERVAL,
            };
            let (mut due, mut latest) = (Instant::now() + pause.max(started.elapsed()), None);
            loop {
                tokio::select! {
                    () = sleep_until(due) => break,
                    () = changed.notified() => {
                        due = (Instant::now() + QUIET).min(*latest.get_or_insert(Instant::now() + MAX_DELAY));
                    }
                    () = sleep(LOOK_INTERVAL), if is_holding || is_reader => {
                        if (is_holding && self.index.has_answer()) || is_reader != self.is_reader().await? {
                            break;
                        }
                    }
                    update = updates.next() => {
                        self.report(update?, &mut tell).await;
                        if latest.is_none() && !has_left && (!is_settled || self.is_behind().await?) {
                            due = due.min(Instant::now() + QUIET / 10);
                        }
                    }
                }
            }
            may_leave = !has_left && latest != Some(due);
        }
    }

    async fn is_reader(&self) -> Result<bool, FolderError> {
        Ok(self.repository.status().await?.role == Some(Role::Reader))
    }

    /// Says whether it is still unknown if a broker is there.
    async fn handle_update(
        &self,
        updates: &mut Watch,
        tell: &mut impl FnMut(Event),
    ) -> Result<bool, FolderError> {
        let update = updates.next().await?;
        let is_unknown = !matches!(update, Update::Online | Update::Offline(_) | Update::Full(_));
        self.report(update, tell).await;
        Ok(is_unknown)
    }

    async fn report(&self, update: Update, tell: &mut impl FnMut(Event)) {
        match update {
            Update::Online => tell(Event::Online),
            Update::Offline(error) => tell(Event::Offline(error)),
            Update::Full(error) => match files::held(&self.repository).await {
                Ok(held) if matches!(error, SyncError::NoRoom { .. }) && !held.is_empty() => {
                    tell(Event::Held(held))
                }
                _ => tell(Event::Full(error)),
            },
            Update::StartOver => docs::rework_or_warn(&self.repository.main()).await,
            _ => {}
        }
    }
}

fn start_watcher(path: &Path, home: &Path, changed: Arc<Notify>) -> notify::Result<Notices> {
    let ours = [path.join(STATE_FOLDER), resolve(home).unwrap_or_else(|_| home.into())];
    let failure = Arc::new(OnceLock::new());
    let failed = failure.clone();
    let handle = move |event: notify::Result<notify::Event>| {
        if let Err(error) = &event {
            failed.get_or_init(|| error.to_string());
        }
        let is_noise = event.is_ok_and(|event| match event.kind {
            EventKind::Access(kind) if kind != AccessKind::Close(AccessMode::Write) => true,
            _ if event.paths.is_empty() => false,
            _ => event.paths.iter().all(|path| ours.iter().any(|it| path.starts_with(it))),
        });
        if !is_noise {
            changed.notify_one();
        }
    };
    let mut watcher =
        RecommendedWatcher::new(handle, Config::default().with_follow_symlinks(false))?;
    watcher.watch(path, RecursiveMode::Recursive).map(|()| Notices { _watcher: watcher, failure })
}
