//! Reads a repository's two logs into the replica.
//!
//! An event leaves the outbox only once the stored cursor is past it. So if the broker ever loses
//! it, the cursor stops matching, and it is sent again.

use lofleet_wire::{Cursor, Delivery, Digest, Event, Follow, OverlayOp, Raw, ResultCode, Wire};

use super::session::{Session, accepted_cursor, unasked};
use crate::replica::events;
use crate::replica::outbox::{self, Log};
use crate::{BrokerError, SyncError};

impl Session<'_> {
    /// Follows each log up to its head, and fetches what commits wait for. Decisions go first, so that
    /// nothing is shown of someone who is out.
    pub(super) async fn catch_up(&mut self) -> Result<(), SyncError> {
        for log in Log::BOTH {
            if !self.followed.contains_key(&log) {
                self.follow(log).await?;
            }
        }
        while self.fetch_awaited().await? {}
        Ok(())
    }

    /// Reads the decisions and stops following them, so that the connection can turn to another overlay.
    pub(super) async fn read_decisions_once(&mut self) -> Result<(), SyncError> {
        self.follow(Log::Decisions).await?;
        self.read_decisions_again().await
    }

    /// Takes deliveries until a followed log has reached `cursor`.
    pub(super) async fn reach(&mut self, log: Log, cursor: Cursor) -> Result<(), SyncError> {
        while self.followed.get(&log).is_some_and(|at| at.position < cursor.position) {
            let message = self.connection.receive().await?;
            self.handle_push(message).await?;
        }
        Ok(())
    }

    /// A log that no longer matches its cursor is read from its start.
    async fn follow(&mut self, log: Log) -> Result<(), SyncError> {
        let (replica, host, topic) = (self.repository.replica(), self.host.row, log.topic());
        let mut after = replica.read(move |db| outbox::cursor(db, host, log)).await?;
        let mut answer = self.request(OverlayOp::Follow(Follow { topic, after })).await?;
        if answer.result == ResultCode::CURSOR_MISMATCH && after != Cursor::START {
            tracing::warn!("the broker's log was restored or replaced; comparing all of it");
            replica.write(move |tx| outbox::forget_log(tx.db, host, log)).await?;
            after = Cursor::START;
            answer = self.request(OverlayOp::Follow(Follow { topic, after })).await?;
        }
        let head = accepted_cursor(answer)?;
        self.followed.insert(log, after);
        self.reach(log, head).await
    }

    pub(super) async fn handle_delivery(&mut self, delivery: Delivery) -> Result<(), SyncError> {
        let Delivery { topic, cursor, events } = delivery;
        let (&log, &from) =
            self.followed.iter().find(|it| it.0.topic() == topic).ok_or_else(unasked)?;
        let (host, overlay) = (self.host.row, self.overlay);
        let store = self.repository.write(move |work| {
            if work.repo.overlay != overlay {
                return Err(super::rival::moved());
            }
            let stored = outbox::cursor(work.db, host, log)?;
            if stored.position < from.position {
                let why = "another process is reading the log from its start";
                return Err(BrokerError::Disconnected(why.into()).into());
            }
            let decoded = events.into_iter().map(Raw::<Event>::from_bytes);
            let events = decoded.flat_map(|it| {
                it.inspect_err(|error| tracing::warn!("ignoring an event: {error}"))
            });
            let applied = work.receive(&Vec::from_iter(events), host)?;
            // Another process may be further on.
            if cursor.position > stored.position {
                outbox::set_cursor(work.db, host, log, &cursor)?;
            }
            Ok::<_, SyncError>(applied)
        });
        self.tally.received += store.await?;
        self.followed.insert(log, cursor);
        Ok(())
    }

    /// Downloads the objects that commits wait for, and says whether there were any to try.
    async fn fetch_awaited(&mut self) -> Result<bool, SyncError> {
        let repo = self.repository.stored.row;
        let mut awaited =
            self.repository.replica().read(move |db| events::awaited_objects(db, repo)).await?;
        awaited.retain(|object| !self.lacking.contains(object));
        for &object in &awaited {
            self.fetch_object(object).await?;
        }
        Ok(!awaited.is_empty())
    }

    /// A commit whose body has expired is applied without it.
    async fn fetch_object(&mut self, object: Digest) -> Result<(), SyncError> {
        let missing = self.tally.downloaded.missing_blocks;
        self.download_trees(vec![object]).await?;
        self.tally.downloaded.missing_blocks = missing;
        let apply = self.repository.write(move |work| {
            let applied = work.receive_object(object)?;
            Ok::<_, SyncError>((
                applied,
                events::awaited_objects(work.db, work.repo.row)?.contains(&object),
            ))
        });
        let (applied, is_awaited) = apply.await?;
        self.tally.received += applied;
        if is_awaited {
            // In a federation, objects follow their events.
            tracing::debug!(
                "a commit waits for object {object}, which the broker does not have yet"
            );
            self.lacking.insert(object);
        }
        Ok(())
    }
}
