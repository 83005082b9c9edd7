//! What replicas tell one another through PostgreSQL, and the watch that each keeps on the rest.
//!
//! A notice is only a hint to read the database sooner. Any may be lost, since everything is polled.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::sql::{Connection, Server};
use crate::store::Inner;
use crate::{Appended, Failure, Store, TopicId};

const DIRECTORY: &str = "directory";
/// A notice holds 8,000 bytes.
const TOPICS_PER_NOTICE: usize = 400;
/// Silence may mean that the connection is dead, so it is then made anew.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const WAIT_AFTER_FAILURE: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) async fn directory_changed(transaction: &mut Connection) -> Result<(), Failure> {
    transaction.notify(DIRECTORY).await
}

/// The notice is the sender's number and then the topics', in hexadecimal.
pub(crate) async fn logs_grew(
    store: &Inner,
    transaction: &mut Connection,
    logs: &[Appended],
) -> Result<(), Failure> {
    for logs in logs.chunks(TOPICS_PER_NOTICE).filter(|_| store.sql.server().is_some()) {
        let numbers = [store.replica].into_iter().chain(logs.iter().map(|log| log.topic.id));
        let words: Vec<_> = numbers.map(|number| format!("{number:x}")).collect();
        transaction.notify(&words.join(" ")).await?;
    }
    Ok(())
}

pub(crate) async fn listen(store: Store) {
    while let Some(server) = store.0.sql.server() {
        if let Err(failure) = hear(&store, server).await {
            tracing::debug!(%failure, "cannot hear the other replicas");
            sleep(WAIT_AFTER_FAILURE).await;
        }
    }
}

async fn hear(store: &Store, server: &Server) -> Result<(), Failure> {
    let listener = timeout(LONGEST_SILENCE, server.listen()).await;
    let mut listener = listener.map_err(|_| Failure::DatabaseTimeout)??;
    while let Ok(heard) = timeout(LONGEST_SILENCE, listener.try_recv()).await {
        let Some(notice) = heard? else { break };
        let mut numbers =
            notice.payload().split(' ').flat_map(|word| i64::from_str_radix(word, 16));
        if notice.payload() == DIRECTORY {
            store.fresh_directory().await?;
        } else if numbers.next() != Some(store.0.replica) {
            numbers.for_each(|id| store.0.observer.grew(TopicId(id)));
        }
    }
    Ok(())
}

pub(crate) async fn poll(store: Store) {
    while let Some(server) = store.0.sql.server() {
        sleep(POLL_INTERVAL).await;
        if let Err(failure) = store.fresh_directory().await.and(server.end_stuck_sessions().await) {
            store.0.metrics.failed("poll the database", &failure);
        }
    }
}
