//! What routing between brokers reads and keeps: topics, places in peers' logs, and known peers.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use lofleet_wire::{Bytes, COMMITS, Cursor, Digest, Guard, PubKey, Sig};

use crate::lookups::select_events;
use crate::sql::{query, values};
use crate::{Failure, Overlay, Store, Topic, compaction};

/// The places of the peers that were heard from longest ago are forgotten first.
const MAX_PLACES_PER_TOPIC: i64 = 128;
/// Each may be read whole.
const EVENTS_PER_LOOK: usize = 64;

/// A topic that has events, guards or standing subscriptions.
#[derive(Default)]
pub struct TopicRow {
    pub end: Cursor,
    pub guards: Vec<Guard>,
    pub has_subscribers: bool,
}

impl Store {
    /// These topics of an overlay, or all.
    pub async fn topics(
        &self,
        overlay: Overlay,
        only: Option<&[PubKey]>,
    ) -> Result<BTreeMap<PubKey, TopicRow>, Failure> {
        let select = |text: &str, id: &str| match only {
            None => query!(text.to_owned(), overlay.id),
            Some(keys) => query!(format!("{text} AND {id} IN {{list}}"), overlay.id)
                .list(keys.iter().map(|&key| self.topic(overlay, key).id)),
        };
        let (mut rows, sql) = (BTreeMap::<PubKey, TopicRow>::new(), &self.0.sql);
        // Guards are written before events and read after them, so no event is seen without its own.
        let ends = select("SELECT key, position, chain FROM topics WHERE overlay = $1", "id");
        for (key, position, hash) in sql.all(ends).await? {
            rows.entry(key).or_default().end = Cursor { position, hash };
        }
        let guards = "SELECT topic_key, key, retirement FROM guards WHERE overlay = $1";
        for (topic, key, sig) in sql.all::<(_, _, Bytes)>(select(guards, "topic")).await? {
            let retirement = sig[..].try_into().ok().map(Sig);
            rows.entry(topic).or_default().guards.push(Guard { topic, key, retirement });
        }
        let subscribed = "SELECT DISTINCT topic FROM subscriptions WHERE overlay = $1";
        let subscribed = match only {
            None => query!(subscribed, overlay.id),
            Some(keys) => query!(format!("{subscribed} AND topic IN {{list}}"), overlay.id)
                .list(keys.iter().copied()),
        };
        for key in sql.all(subscribed).await? {
            rows.entry(key).or_default().has_subscribers = true;
        }
        Ok(rows)
    }

    /// The hashes of those events that the log has, or that a compaction has replaced, given each
    /// one's first block and hash.
    pub async fn known_events(
        &self,
        topic: Topic,
        events: &[(Digest, Digest)],
    ) -> Result<HashSet<Digest>, Failure> {
        let mut known = HashSet::new();
        for events in events.chunks(EVENTS_PER_LOOK) {
            let lookup = |(block, hash): &_| self.0.ids.lookup(topic, block, hash);
            let select = select_events!("body", "l.lookup IN {list} AND l.topic = $1");
            let select = query!(select, topic.id).list(events.iter().map(lookup));
            known.extend(self.0.sql.all::<Bytes>(select).await?.iter().map(|it| Digest::of(it)));
            if topic.key == COMMITS {
                let select =
                    query!(compaction::REPLACED, topic.overlay.id).list(events.iter().map(lookup));
                let replaced: Vec<i64> = self.0.sql.all(select).await?;
                known.extend(
                    events.iter().filter(|it| replaced.contains(&lookup(it))).map(|it| it.1),
                );
            }
        }
        Ok(known)
    }

    pub async fn place(&self, topic: Topic, peer: PubKey) -> Result<Option<Bytes>, Failure> {
        let select = "SELECT place FROM places WHERE topic = $1 AND peer = $2";
        self.0.sql.first(query!(select, topic.id, peer)).await
    }

    /// Makes every peer's log of a topic be read from its start.
    pub async fn forget_places(&self, topic: Topic) -> Result<(), Failure> {
        self.0.sql.write(query!("DELETE FROM places WHERE topic = $1", topic.id)).await
    }

    /// A place only saves work, so backups leave it out.
    pub async fn save_places(&self, places: Vec<(Topic, PubKey, Bytes)>) -> Result<(), Failure> {
        let places = BTreeMap::from_iter(places.into_iter().map(|it| ((it.0.id, it.1), it.2)));
        let (mut transaction, now) = (self.0.sql.begin().await?, self.0.clock.now());
        let rows = places.iter().map(|(&(topic, peer), place)| values![topic, peer, now, place]);
        let upsert = "INSERT INTO places {rows} ON CONFLICT (topic, peer) \
                      DO UPDATE SET saved = excluded.saved, place = excluded.place";
        transaction.run(query!(upsert).rows(rows)).await?;
        for topic in BTreeSet::from_iter(places.keys().map(|key| key.0)) {
            let trim = "DELETE FROM places WHERE topic = $1 AND peer NOT IN \
                        (SELECT peer FROM places WHERE topic = $1 ORDER BY saved DESC LIMIT $2)";
            transaction.run(query!(trim, topic, MAX_PLACES_PER_TOPIC)).await?;
        }
        transaction.commit().await
    }

    pub async fn neighbours(&self, overlay: Overlay) -> Result<Option<Bytes>, Failure> {
        self.0
            .sql
            .first(query!("SELECT peers FROM neighbours WHERE overlay = $1", overlay.id))
            .await
    }

    pub async fn save_neighbours(&self, overlay: Overlay, peers: Bytes) -> Result<(), Failure> {
        let upsert = "INSERT INTO neighbours VALUES ($1, $2) \
                      ON CONFLICT (overlay) DO UPDATE SET peers = $2";
        self.0.sql.write(query!(upsert, overlay.id, &peers)).await
    }
}
