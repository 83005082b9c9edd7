//! The server's state: the [`Node`], and each repository that it keeps in sync.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use lofleet_client::{Client, PubKey, Repository, StorageError, Update};
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, Semaphore, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout_at};

use super::files::Tickets;
use super::problem::{Answer, Problem};
use crate::describe;
use crate::docs::{self, Document};
use crate::files::{self, Listing};

/// How often to look for repositories that a command or another device has added.
const LIST_INTERVAL: Duration = Duration::from_secs(5);
/// A login or a new invitation may end a refusal.
const WAIT_AFTER_REFUSAL: Duration = Duration::from_secs(15);
/// Each holds about 16 MiB. Further ones wait.
const MAX_UPLOADS: usize = 8;
pub(super) const MAX_STREAMS: usize = 256;

pub(super) struct Node {
    pub(super) client: Client,
    pub(super) tickets: Tickets,
    pub(super) uploads: Semaphore,
    pub(super) streams: Arc<Semaphore>,
    kept: Mutex<(Syncing, JoinSet<Infallible>)>,
}

/// Each repository, with the task that keeps it in sync.
type Syncing = HashMap<PubKey, (Kept, AbortHandle)>;

/// The repository that a route names. Clones share everything.
#[derive(Clone)]
pub(super) struct Kept {
    pub(super) repository: Repository,
    pub(super) documents: Arc<tokio::sync::Mutex<HashMap<String, Document>>>,
    /// It is marked at each change, too.
    pub(super) connection: watch::Sender<Connection>,
    listing: Arc<tokio::sync::Mutex<Listing>>,
}

#[derive(Clone, Default, PartialEq, serde::Serialize)]
pub(super) struct Connection {
    online: bool,
    problem: Option<String>,
}

impl Node {
    pub(super) fn new(client: Client) -> Self {
        let (uploads, streams) = (Semaphore::new(MAX_UPLOADS), Semaphore::new(MAX_STREAMS).into());
        Self { client, tickets: Tickets::default(), uploads, streams, kept: Mutex::default() }
    }

    pub(super) async fn keep_all(&self) -> Infallible {
        loop {
            let known =
                Vec::from_iter(self.kept.lock().0.values().map(|it| it.0.repository.clone()));
            match self.client.repositories().await {
                Ok(all) => {
                    known.iter().filter(|it| !all.contains(it)).for_each(|left| self.release(left));
                    all.into_iter().for_each(|repository| drop(self.keep(repository)));
                }
                Err(error) => tracing::warn!("cannot list the repositories: {}", describe(&error)),
            }
            sleep(LIST_INTERVAL).await;
        }
    }

    pub(super) fn keep(&self, repository: Repository) -> Kept {
        let (all, tasks) = &mut *self.kept.lock();
        if let Some((kept, task)) = all.get(&repository.id()) {
            if kept.repository == repository {
                // It may have a new name.
                return Kept { repository, ..kept.clone() };
            }
            task.abort();
        }
        let (id, (documents, connection, listing)) = (repository.id(), Default::default());
        let kept = Kept { repository, documents, connection, listing };
        all.insert(id, (kept.clone(), tasks.spawn(kept.clone().stay_in_sync())));
        kept
    }

    fn release(&self, left: &Repository) {
        let (all, tasks) = &mut *self.kept.lock();
        all.extract_if(|_, it| it.0.repository == *left).for_each(|(_, (_, task))| task.abort());
        while tasks.try_join_next().is_some() {}
    }
}

impl Kept {
    /// As the replica has it now. Writes to files take turns by holding it.
    pub(super) async fn listing(&self) -> Result<MutexGuard<'_, Listing>, StorageError> {
        let mut listing = self.listing.lock().await;
        listing.refresh(&self.repository).await?;
        Ok(listing)
    }

    async fn stay_in_sync(self) -> Infallible {
        let main = self.repository.main();
        loop {
            let mut updates = main.watch(main.position().await.unwrap_or_default());
            let refusal = loop {
                match updates.next().await {
                    Ok(update) => self.handle_update(update).await,
                    Err(error) => break error,
                }
            };
            self.handle_update(Update::Offline(refusal)).await;
            // It still tells of what is written here.
            let again = Instant::now() + WAIT_AFTER_REFUSAL;
            while let Ok(Ok(update)) = timeout_at(again, updates.next()).await {
                self.handle_update(update).await;
            }
            tokio::time::sleep_until(again).await;
        }
    }

    async fn handle_update(&self, update: Update) {
        if let Update::StartOver = update {
            let _not_while_one_is_edited = self.documents.lock().await;
            docs::rework_or_warn(&self.repository.main()).await;
        }
        let is_of_files = matches!(&update, Update::Change(it) if !files::entries(it).is_empty());
        if (is_of_files || matches!(update, Update::Full(_) | Update::StartOver))
            && let Err(error) = files::held(&self.repository).await
        {
            tracing::warn!("cannot look at the files that are held: {}", describe(&error));
        }
        self.connection.send_modify(|connection| match update {
            Update::Online => *connection = Connection { online: true, problem: None },
            Update::Offline(error) => {
                *connection = Connection { online: false, problem: Some(describe(&error)) }
            }
            Update::Full(error) => {
                *connection = Connection { online: true, problem: Some(describe(&error)) }
            }
            _ => {}
        });
    }
}

impl FromRequestParts<Arc<Node>> for Kept {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, node: &Arc<Node>) -> Answer<Self> {
        let Path(all) = Path::<HashMap<String, String>>::from_request_parts(parts, node)
            .await
            .map_err(Problem::bad)?;
        Ok(node.keep(node.client.repository(all.get("repo").map_or("", String::as_str)).await?))
    }
}
