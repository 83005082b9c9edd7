//! Publishing to a topic's log, and reading it from a cursor.

use std::collections::HashMap;

use lofleet_wire::{Bytes, Cursor, Digest, Event, Raw};

use crate::commit::{self, Job, Publish, Published};
use crate::sql::query;
use crate::{Author, Failure, ReadError, Store, Topic, WriteError};

const MAX_PAGE_EVENTS: u64 = 256;
/// A page holds at most this, or else one event.
const MAX_PAGE_BYTES: usize = 512 * 1024;

pub(crate) const HEADS: &str = "SELECT id, position, chain FROM topics WHERE id IN {list}";

/// Reads the event at `$2`, to check the cursor against, and a page of those after it.
const PAGE: &str = "SELECT position, chain, expiry, body FROM events \
    WHERE topic = $1 AND position BETWEEN $2 AND ( \
        SELECT coalesce(max(position), $2) FROM ( \
            SELECT position, sum(length(body)) OVER (ORDER BY position) AS total FROM events \
            WHERE topic = $1 AND position > $2 AND position <= $3 \
        ) AS sizes WHERE total <= $4 OR position - 1 = $2 \
    ) ORDER BY position";

/// The next part of a log.
#[derive(Debug)]
pub struct Page {
    /// Those that have expired are left out.
    pub events: Vec<Bytes>,
    /// The place after them. At the log's end it is the cursor that was given.
    pub after: Cursor,
}

/// What the sender of one of a repository's commits knew and had.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sender {
    /// How many decisions were known to them, and to whoever admitted them.
    pub known_decisions: u64,
    /// Whether to take the event though objects that it needs are missing. Those are then wanted.
    pub lacks_files: bool,
}

impl Store {
    /// Queues an event whose signature the caller has checked. Events enter the log in the order of
    /// these calls. The future gives the place just after the event.
    pub fn publish(
        &self,
        author: Author,
        event: Raw<Event>,
        sender: Sender,
    ) -> impl Future<Output = Result<Cursor, WriteError>> + use<> {
        let (done, outcome) = commit::pending();
        let (topic, hash) = (self.topic(author.overlay, *event.topic()), event.id());
        let block = event.first_block().map_or(hash, |block| block.id());
        let lookup = self.0.ids.lookup(topic, &block, &hash);
        let publish = Publish { author, topic, hash, lookup, event, sender, done };
        self.0.submit(Job::Publish(publish));
        let store = self.clone();
        async move {
            let Published { cursor, was_awaited } = outcome.await?;
            if was_awaited {
                Box::pin(store.keep_up(author.overlay)).await;
            }
            Ok(cursor)
        }
    }

    /// The end of each topic's log.
    pub async fn log_ends(&self, topics: &[Topic]) -> Result<Vec<Cursor>, Failure> {
        let select = query!(HEADS).list(topics.iter().map(|topic| topic.id));
        let rows = self.0.sql.all::<(i64, _, _)>(select).await?.into_iter();
        let ends: HashMap<_, _> =
            rows.map(|(id, position, hash)| (id, Cursor { position, hash })).collect();
        Ok(topics.iter().map(|topic| ends.get(&topic.id).copied().unwrap_or_default()).collect())
    }

    /// Whether `cursor` is a place in this log.
    pub async fn log_has(&self, topic: Topic, cursor: Cursor) -> Result<bool, Failure> {
        if cursor.position == 0 {
            return Ok(cursor == Cursor::START);
        }
        let select = "SELECT chain FROM events WHERE topic = $1 AND position = $2";
        let chain = self.0.sql.first(query!(select, topic.id, cursor.position)).await?;
        Ok(chain == Some(cursor.hash))
    }

    /// Each event is checked against the running hash.
    pub async fn read_log(&self, topic: Topic, from: Cursor) -> Result<Page, ReadError> {
        self.read_log_within(topic, from, MAX_PAGE_BYTES).await
    }

    /// The same, with at most `most_bytes` of events or else one.
    pub async fn read_log_within(
        &self,
        topic: Topic,
        from: Cursor,
        most_bytes: usize,
    ) -> Result<Page, ReadError> {
        let last = from.position.saturating_add(MAX_PAGE_EVENTS);
        let select = query!(PAGE, topic.id, from.position, last, most_bytes.min(MAX_PAGE_BYTES));
        let rows = self.0.sql.all::<(u64, [u8; 32], i64, Bytes)>(select).await?;
        let mut rows = rows
            .into_iter()
            .map(|(position, hash, expiry, body)| (Cursor { position, hash }, expiry, body));
        if from != Cursor::START && rows.next().is_none_or(|(cursor, ..)| cursor != from) {
            return Err(ReadError::CursorMismatch);
        }
        let (now, mut page) = (self.0.clock.now(), Page { events: Vec::new(), after: from });
        for (cursor, expiry, body) in rows {
            let is_next = cursor.position == page.after.position + 1;
            // Another replica's clock may be ahead of this one's.
            let has_expired = expiry <= now || (body.is_empty() && expiry != crate::clock::NEVER);
            if is_next && !has_expired && page.after.after(&Digest::of(&body)) == cursor {
                page.events.push(body);
            } else if !(is_next && has_expired) {
                // What comes before the damage is still delivered.
                if page.after != from {
                    break;
                }
                self.0.metrics.damaged.with_label_values(&["event"]).inc();
                let position = from.position + 1;
                tracing::error!(topic = %topic.key, position, "a stored event is damaged");
                return Err(ReadError::EventDamaged(position));
            }
            page.after = cursor;
        }
        Ok(page)
    }
}
