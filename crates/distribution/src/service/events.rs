//! The named Nostr events that a broker keeps: its own, and the newest that it has heard of others'.
//!
//! What was once heard is kept, so a relay that is down or withholds an event brings no older one back.

use std::time::Duration;

use lofleet_api::distribution::NostrKey;
use lofleet_store::{Note, NoteKind};

use super::{Context, Outcome};
use crate::events::{Event, Fields, Query};
use crate::now;

fn note_name(kind: u16, author: NostrKey, name: &str) -> String {
    format!("{kind}:{author}:{name}")
}

impl Context {
    /// Keeps it on the relays, unless a later one is kept.
    pub(super) async fn announce(&self, event: &Event) -> Outcome<()> {
        self.keep_event(NoteKind::Announced, event).await?;
        self.library.changed.notify_one();
        Ok(())
    }

    /// Of those in the store. The query must name its authors.
    pub(super) async fn known_event(&self, query: &Query) -> Outcome<Option<Event>> {
        let (name, mut events) = (query.tag.as_ref().map_or("", |tag| &tag.1), Vec::<Event>::new());
        for &author in &query.authors {
            for kind in [NoteKind::Heard, NoteKind::Announced] {
                let note = self.store.note(kind, &note_name(query.kind, author, name)).await?;
                events.extend(note.and_then(|note| serde_json::from_slice(&note.body).ok()));
            }
        }
        Ok(events.into_iter().max_by_key(Fields::time))
    }

    /// Of those in the store and on the relays.
    pub(super) async fn newest_event(&self, query: Query) -> Outcome<Option<Event>> {
        let known = self.known_event(&query).await?;
        let heard = self.library.downloader.relays.query(&[query]).await.events.into_iter().next();
        match heard.filter(|heard| known.as_ref().is_none_or(|known| known.time() < heard.time())) {
            Some(heard) => {
                // It is good whether or not there is room to keep it.
                let _ = self.keep_event(NoteKind::Heard, &heard).await;
                Ok(Some(heard))
            }
            None => Ok(known),
        }
    }

    async fn keep_event(&self, kind: NoteKind, event: &Event) -> Outcome<()> {
        let name =
            note_name(event.kind.as_u16(), event.author(), event.value("d").unwrap_or_default());
        let lifetime =
            event.expiry().map(|expiry| Duration::from_secs(expiry.saturating_sub(now())));
        let note = Note { sequence: event.time(), body: event.to_json().into() };
        Ok(self.store.put_note(kind, &name, note, lifetime).await.map(drop)?)
    }
}
