//! Reads the logs of a repository's branches into the replica.
//!
//! An event leaves the outbox only in the transaction that moves the cursor past it. So if the
//! broker ever loses it, the cursor stops matching, and it is sent again.

use lofleet_wire::{
    Cursor, Delivery, Digest, Event, Follow, OverlayOp, PubKey, Raw, ResultCode, Wire,
};

use super::session::{Session, accepted_cursor, unasked};
use crate::replica::events;
use crate::replica::ingest::Ingest;
use crate::replica::repos::{self, Branch};
use crate::{BrokerError, SyncError};

impl Session<'_> {
    /// Follows each branch up to its head, root first, and fetches what their commits wait for.
    pub(super) async fn catch_up(&mut self) -> Result<(), SyncError> {
        // Reading the root branch may add to the list.
        let mut index = 0;
        while let Some(&branch) = self.repository.branches().await?.get(index) {
            if !self.followed.contains_key(&branch.keys.topic) {
                self.follow(branch).await?;
            }
            while self.fetch_awaited(&branch).await? {}
            index += 1;
        }
        Ok(())
    }

    /// Takes deliveries until a followed topic has reached `cursor`.
    pub(super) async fn reach(&mut self, topic: &PubKey, cursor: Cursor) -> Result<(), SyncError> {
        while self.followed.get(topic).is_some_and(|(_, at)| at.position < cursor.position) {
            let message = self.connection.receive().await?;
            self.handle_push(message).await?;
        }
        Ok(())
    }

    async fn follow(&mut self, branch: Branch) -> Result<(), SyncError> {
        let (replica, topic) = (self.repository.replica(), branch.keys.topic);
        let mut after = repos::cursor(&mut *replica.read().await?, &branch).await?;
        loop {
            self.followed.insert(topic, (branch, after));
            let response = self.request(OverlayOp::Follow(Follow { topic, after })).await?;
            if response.result != ResultCode::CURSOR_MISMATCH || after == Cursor::START {
                return self.reach(&topic, accepted_cursor(response)?).await;
            }
            tracing::warn!("the broker's log was restored or replaced; comparing all of it");
            let mut write = replica.write().await?;
            events::forget_log(write.db(), &branch).await?;
            write.commit().await?;
            after = Cursor::START;
        }
    }

    pub(super) async fn handle_delivery(&mut self, delivery: Delivery) -> Result<(), SyncError> {
        let &(branch, from) = self.followed.get(&delivery.topic).ok_or_else(unasked)?;
        let (shared, repo) = (&self.repository.client.0, &self.repository.stored);
        let mut write = shared.replica.write().await?;
        let stored = repos::cursor(write.db(), &branch).await?;
        if stored.position < from.position {
            let why = "another process is reading the log from its start";
            return Err(BrokerError::Disconnected(why.into()).into());
        }
        let mut ingest = Ingest::new(write.db(), &shared.user, repo, &branch);
        for bytes in delivery.events {
            match Raw::<Event>::from_bytes(bytes) {
                Ok(event) => ingest.handle_event(&event, true).await?,
                Err(error) => tracing::warn!("ignoring an event: {error}"),
            }
        }
        let applied = ingest.applied;
        // Another process may be further on.
        if delivery.cursor.position > stored.position {
            repos::set_cursor(write.db(), &branch, &delivery.cursor).await?;
        }
        write.commit().await?;
        self.followed.insert(delivery.topic, (branch, delivery.cursor));
        self.count_received(applied);
        Ok(())
    }

    /// Downloads the objects that commits wait for, and says whether that let any be applied.
    async fn fetch_awaited(&mut self, branch: &Branch) -> Result<bool, SyncError> {
        let (before, mut after) = (self.tally.synced.received, 0);
        loop {
            let mut db = self.repository.replica().read().await?;
            let next = events::next_awaited_object(&mut db, branch, after).await?;
            drop(db);
            let Some((row, object)) = next else { return Ok(self.tally.synced.received > before) };
            after = row;
            if self.download_trees(vec![object]).await? {
                self.handle_object(branch, object).await?;
            } else {
                tracing::warn!("a commit waits for object {object}, which the broker lacks");
            }
        }
    }

    async fn handle_object(&mut self, branch: &Branch, object: Digest) -> Result<(), SyncError> {
        let (shared, repo) = (&self.repository.client.0, &self.repository.stored);
        let mut write = shared.replica.write().await?;
        let mut ingest = Ingest::new(write.db(), &shared.user, repo, branch);
        ingest.handle_object(object).await?;
        let applied = ingest.applied;
        write.commit().await?;
        self.count_received(applied);
        Ok(())
    }

    fn count_received(&mut self, commits: u64) {
        if commits > 0 {
            self.tally.synced.received += commits;
            self.repository.client.0.applied.send_replace(());
        }
    }
}
