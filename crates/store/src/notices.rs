//! What replicas tell one another through PostgreSQL, and the watch that each keeps on the rest.
//!
//! A notice is only a hint to read the database sooner. Any may be lost, since everything is polled.

use std::collections::HashMap;
use std::time::Duration;

use lofleet_wire::PubKey;
use tokio::time::{sleep, timeout};

use crate::sql::{Connection, Server};
use crate::store::Inner;
use crate::{Appended, Failure, Overlay, Store, TopicId};

const DIRECTORY: &str = "directory";
/// The sender's number, the overlay's and any topics' keys follow it.
const OVERLAY: &str = "overlay ";
/// A notice holds 8,000 bytes.
const TOPICS_PER_NOTICE: usize = 400;
const KEYS_PER_NOTICE: usize = 100;
/// Silence may mean that the connection is dead, so it is then made anew.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const WAIT_AFTER_FAILURE: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) async fn directory_changed(transaction: &mut Connection) -> Result<(), Failure> {
    transaction.notify(DIRECTORY).await
}

/// Has the other replicas read an overlay's rules again. `decisions` is its log of them.
pub(crate) async fn rules_changed(
    store: &Inner,
    transaction: &mut Connection,
    decisions: TopicId,
) -> Result<(), Failure> {
    transaction.notify(&format!("{:x} {:x}", store.replica, decisions.0)).await
}

/// The notice is the sender's number and then the topics', in hexadecimal.
pub(crate) async fn logs_grew(
    store: &Inner,
    transaction: &mut Connection,
    logs: &[Appended],
) -> Result<(), Failure> {
    if store.sql.server().is_none() {
        return Ok(());
    }
    for (overlay, topics) in hosted_topics(store, logs) {
        for keys in topics.chunks(KEYS_PER_NOTICE) {
            transaction.notify(&of_overlay(store, overlay.id, keys)).await?;
        }
    }
    for logs in logs.chunks(TOPICS_PER_NOTICE) {
        let numbers = [store.replica].into_iter().chain(logs.iter().map(|log| log.topic.id));
        let words: Vec<_> = numbers.map(|number| format!("{number:x}")).collect();
        transaction.notify(&words.join(" ")).await?;
    }
    Ok(())
}

pub(crate) fn hosted_topics(store: &Inner, logs: &[Appended]) -> HashMap<Overlay, Vec<PubKey>> {
    let (directory, mut topics) = (store.directory.borrow(), HashMap::<_, Vec<_>>::new());
    for log in logs.iter().filter(|log| directory.hosting(log.topic.overlay).is_some()) {
        topics.entry(log.topic.overlay).or_default().push(log.topic.key);
    }
    topics
}

/// Commits, and tells every replica's observer if the overlay is hosted.
pub(crate) async fn commit_overlay_change(
    store: &Inner,
    mut transaction: Connection,
    overlay: i64,
) -> Result<(), Failure> {
    let Some(overlay) = hosted(store, overlay) else { return transaction.commit().await };
    transaction.notify(&of_overlay(store, overlay.id, &[])).await?;
    transaction.commit().await.map(|()| store.observer.changed(overlay, None))
}

fn hosted(store: &Inner, overlay: i64) -> Option<Overlay> {
    store.directory.borrow().hostings.get(&overlay).map(|hosting| hosting.overlay)
}

fn of_overlay(store: &Inner, overlay: i64, topics: &[PubKey]) -> String {
    let keys: String = topics.iter().map(|key| format!(" {key}")).collect();
    format!("{OVERLAY}{} {overlay}{keys}", store.replica)
}

fn hear_of_overlay(store: &Inner, notice: &str) -> Option<()> {
    let mut words = notice.split(' ');
    words.next()?.parse().ok().filter(|sender: &i64| *sender != store.replica)?;
    let overlay = hosted(store, words.next()?.parse().ok()?)?;
    let topics: Vec<PubKey> = words.flat_map(str::parse).collect();
    store.observer.changed(overlay, (!topics.is_empty()).then_some(&topics));
    Some(())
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
        } else if let Some(rest) = notice.payload().strip_prefix(OVERLAY) {
            hear_of_overlay(&store.0, rest);
        } else if numbers.next() != Some(store.0.replica) {
            for topic in numbers.map(TopicId) {
                store.hear_of_rules(topic).await;
                store.0.observer.grew(topic);
            }
        }
    }
    Ok(())
}

pub(crate) async fn poll(store: Store) {
    while let Some(server) = store.0.sql.server() {
        sleep(POLL_INTERVAL).await;
        let polled = store.fresh_directory().await.and(store.poll_rules().await);
        if let Err(failure) = polled.and(server.end_stuck_sessions().await) {
            store.0.metrics.failed("poll the database", &failure);
        }
    }
}
