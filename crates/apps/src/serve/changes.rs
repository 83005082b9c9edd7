//! The stream of a repository's changes, as server-sent events.
//!
//! Each stream reads the replica at its caller's pace, so a slow one loses nothing and holds up nobody.

use std::collections::VecDeque;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use lofleet_client::{Change, Position, StorageError};
use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::documents;
use super::node::{Connection, Kept, MAX_STREAMS, Node};
use super::problem::{Answer, Problem};
use crate::files::Entry;
use crate::{docs, files, rfc3339};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Start {
    after: Option<u64>,
}

struct Reader {
    kept: Kept,
    after: Position,
    connection: watch::Receiver<Connection>,
    told: Option<Connection>,
    unsent: VecDeque<Event>,
    /// The rest of a page. A patch can be large, so each is worked out when it is due.
    unread: VecDeque<Change>,
    _turn: OwnedSemaphorePermit,
}

pub(super) async fn stream(
    State(node): State<Arc<Node>>,
    kept: Kept,
    Query(Start { after }): Query<Start>,
    headers: HeaderMap,
) -> Answer<impl IntoResponse> {
    let full = format!("there are {MAX_STREAMS} streams already");
    let _turn = node
        .streams
        .clone()
        .try_acquire_owned()
        .map_err(|_| Problem(StatusCode::TOO_MANY_REQUESTS, full))?;
    let resumed = headers.get("last-event-id").map(|id| id.to_str().unwrap_or_default().parse());
    let resumed =
        resumed.transpose().map_err(|_| Problem::bad("Last-Event-ID is no id of an event"))?;
    let (branch, connection) = (kept.repository.main(), kept.connection.subscribe());
    let after = match resumed.or(after) {
        Some(after) => Position(after),
        None => branch.position().await?,
    };
    let unsent = [event("ready", json!({"position": after.0})).id(after.0.to_string())].into();
    let reader =
        Reader { kept, after, connection, told: None, unsent, unread: VecDeque::new(), _turn };
    let events = futures::stream::try_unfold(reader, async |mut reader| {
        Ok::<_, StorageError>(reader.next().await?.map(|event| (event, reader)))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()))
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Event>, StorageError> {
        while self.unsent.is_empty() {
            if let Some(change) = self.unread.pop_front() {
                self.unsent.extend(events(&change, &self.kept).await?);
                continue;
            }
            let connection = self.connection.borrow_and_update().clone();
            let page = self.kept.repository.main().changes(self.after).await?;
            self.after = page.next;
            self.unsent.extend(page.starts_over.then(|| event("start-over", json!({})).id("0")));
            self.unread = page.list.into();
            if self.told.replace(connection.clone()).as_ref() != Some(&connection) {
                self.unsent.push_back(event("connection", json!(connection)));
            }
            if self.unsent.is_empty()
                && self.unread.is_empty()
                && !page.has_more
                && self.connection.changed().await.is_err()
            {
                break;
            }
        }
        Ok(self.unsent.pop_front())
    }
}

/// Only the last has an id, so a caller who resumes misses no part of a change.
async fn events(change: &Change, kept: &Kept) -> Result<Vec<Event>, StorageError> {
    let listing = kept.listing().await?;
    let file = |entry: &Entry| {
        let mut data = entry.to_json();
        data["current"] = listing.get(&entry.name).map(Entry::to_json).into();
        event("file", data)
    };
    let mut all = Vec::from_iter(files::entries(change).iter().map(file));
    drop(listing);
    let mut about =
        json!({"author": change.author, "commit": change.id, "time": rfc3339(change.time)});
    let last = match (all.pop(), docs::edited_by(change)) {
        (Some(file), _) => file,
        (None, None) => event("other", about),
        (None, Some(name)) => {
            let position = change.position;
            let step =
                documents::read(kept.clone(), name.clone(), move |it| Ok(it.step(position)?));
            about["name"] = name.into();
            match step.await {
                Ok(step) => {
                    about["previous"] = step.before.to_string().into();
                    about["version"] = step.after.to_string().into();
                    about["patch"] = json!(step.patch);
                }
                Err(Problem(_, why)) => about["error"] = why.into(),
            }
            event("document", about)
        }
    };
    all.push(last.id(change.position.0.to_string()));
    Ok(all)
}

fn event(kind: &str, data: Value) -> Event {
    Event::default().event(kind).data(data.to_string())
}
