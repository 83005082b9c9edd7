//! Reads the logs of a repository's segments into the replica.
//!
//! An event leaves the outbox only once the stored cursor is past it. So if the broker ever loses
//! it, the cursor stops matching, and it is sent again.

use std::collections::HashMap;

use lofleet_wire::{
    Cursor, Delivery, Digest, Event, Follow, OverlayOp, PubKey, Raw, ResultCode, TopicOnly, Wire,
};

use super::session::{Session, accepted, accepted_cursor, unasked};
use crate::replica::ingest::waiting;
use crate::replica::outbox;
use crate::replica::segments::{self, Segment};
use crate::steps::settle;
use crate::{BrokerError, SyncError};

/// The most logs that are asked for at once.
const MAX_FOLLOWS: usize = 64;

impl Session<'_> {
    /// Follows each segment up to its head, and fetches what their commits wait for. Root branches
    /// go first, since they say which other segments count.
    pub(super) async fn catch_up(&mut self) -> Result<(), SyncError> {
        let repo = self.repository.stored.row;
        loop {
            let state =
                move |db: &_| Ok((segments::followed(db, repo)?, waiting::objects(db, repo, 0)?));
            let (mut wanted, awaited) = self.repository.replica().read(state).await?;
            if !awaited.is_empty() && self.fetch_awaited().await? {
                continue;
            }
            let is_wanted = |topic: &PubKey| wanted.iter().any(|it| it.keys.topic == *topic);
            for topic in Vec::from_iter(self.followed.keys().copied().filter(|it| !is_wanted(it))) {
                self.stop_following(topic).await?;
            }
            wanted.retain(|segment| !self.followed.contains_key(&segment.keys.topic));
            let Some(is_root) = wanted.first().map(|first| first.keys.is_root()) else {
                return Ok(());
            };
            wanted.retain(|segment| segment.keys.is_root() == is_root);
            wanted.truncate(MAX_FOLLOWS);
            self.follow(wanted).await?;
        }
    }

    /// Takes deliveries until a followed topic has reached `cursor`.
    pub(super) async fn reach(&mut self, topic: &PubKey, cursor: Cursor) -> Result<(), SyncError> {
        while self.followed.get(topic).is_some_and(|(_, at)| at.position < cursor.position) {
            let message = self.connection.receive().await?;
            self.handle_push(message).await?;
        }
        Ok(())
    }

    /// A log that no longer matches its cursor is left for the next round, to be read from its start.
    async fn follow(&mut self, segments: Vec<Segment>) -> Result<(), SyncError> {
        let (replica, host) = (self.repository.replica(), self.host);
        let cursors = move |db: &_| {
            segments.into_iter().map(|it| Ok((it, outbox::cursor(db, host, &it)?))).collect()
        };
        let (mut unanswered, mut heads, mut lost) = (HashMap::new(), Vec::new(), Vec::new());
        for (segment, after) in replica.read::<Vec<_>>(cursors).await? {
            let topic = segment.keys.topic;
            if self.followed.insert(topic, (segment, after)).is_none() {
                unanswered.insert(
                    self.start(OverlayOp::Follow(Follow { topic, after })),
                    (segment, after),
                );
            }
        }
        while !unanswered.is_empty() {
            let response = self.response().await?;
            let (segment, after) = unanswered.remove(&response.id).ok_or_else(unasked)?;
            if response.result == ResultCode::CURSOR_MISMATCH && after != Cursor::START {
                self.followed.remove(&segment.keys.topic);
                lost.push(segment);
            } else {
                heads.push((segment.keys.topic, accepted_cursor(response)?));
            }
        }
        for (topic, head) in heads {
            self.reach(&topic, head).await?;
        }
        if !lost.is_empty() {
            tracing::warn!("the broker's log was restored or replaced; comparing all of it");
            replica
                .write(move |tx| lost.iter().try_for_each(|it| outbox::forget_log(tx.db, host, it)))
                .await?;
            // A compaction may be the cause, so the root branches are read to their ends again.
            let roots = self.followed.iter().filter(|(_, (segment, _))| segment.keys.is_root());
            for topic in Vec::from_iter(roots.map(|(topic, _)| *topic)) {
                self.stop_following(topic).await?;
            }
        }
        Ok(())
    }

    async fn stop_following(&mut self, topic: PubKey) -> Result<(), SyncError> {
        accepted(self.request(OverlayOp::TopicDisconnect(TopicOnly { topic })).await?)?;
        self.followed.remove(&topic);
        Ok(())
    }

    pub(super) async fn handle_delivery(&mut self, delivery: Delivery) -> Result<(), SyncError> {
        let Delivery { topic, cursor, events } = delivery;
        let (&(segment, from), host) = (self.followed.get(&topic).ok_or_else(unasked)?, self.host);
        let store = self.repository.write(move |tx, repo| {
            let stored = outbox::cursor(tx.db, host, &segment)?;
            if stored.position < from.position {
                let why = "another process is reading the log from its start";
                return Err(BrokerError::Disconnected(why.into()).into());
            }
            let decoded = events.into_iter().map(Raw::<Event>::from_bytes);
            let events = decoded.flat_map(|it| {
                it.inspect_err(|error| tracing::warn!("ignoring an event: {error}"))
            });
            let applied = settle::receive(tx, repo, &segment, &Vec::from_iter(events), Some(host))?;
            // Another process may be further on.
            if cursor.position > stored.position {
                outbox::set_cursor(tx.db, host, &segment, &cursor)?;
            }
            Ok::<_, SyncError>(applied)
        });
        self.tally.received += store.await?;
        self.followed.insert(topic, (segment, cursor));
        Ok(())
    }

    /// Downloads the objects that commits wait for, and says whether it got any.
    async fn fetch_awaited(&mut self) -> Result<bool, SyncError> {
        let (repo, before, mut after) = (self.repository.stored.row, self.tally.progress(), 0);
        loop {
            let page =
                self.repository.replica().read(move |db| waiting::objects(db, repo, after)).await?;
            let Some(&(last, ..)) = page.last() else { return Ok(self.tally.progress() > before) };
            after = last;
            for (_, segment, object) in page {
                if !self.lacking.contains(&object) {
                    self.fetch_object(segment, object).await?;
                }
            }
        }
    }

    /// A commit whose body has expired is applied without it.
    async fn fetch_object(&mut self, segment: i64, object: Digest) -> Result<(), SyncError> {
        let missing = self.tally.downloaded.missing_blocks;
        let is_whole = self.download_trees(vec![object]).await?;
        self.tally.downloaded.missing_blocks = missing;
        let apply = self.repository.write(move |tx, repo| {
            settle::receive_object(tx, repo, &segments::at(tx.db, segment)?, object)
        });
        let applied = apply.await?;
        self.tally.received += applied;
        if !is_whole && applied == 0 {
            // In a federation, objects follow their events.
            let news =
                format!("a commit waits for object {object}, which the broker does not have yet");
            match self.repository.peers().await?.is_empty() {
                true => tracing::warn!("{news}"),
                false => tracing::debug!("{news}"),
            }
            self.lacking.insert(object);
        }
        Ok(())
    }
}
