//! Asks a broker for its time, its room and what it lacks, and gives it what this device has of that.
//!
//! So a file follows its commit once there is room, and any member mends a broker that was restored
//! or damaged.

use std::collections::HashSet;
use std::time::{Duration, UNIX_EPOCH};

use lofleet_wire::limits::MAX_IDS_PER_REQUEST;
use lofleet_wire::{BrokerOverlayResponse, BrokerOverlayResult, Empty, OverlayOp, Timestamp};

use super::session::{Session, accepted, unasked};
use crate::replica::{brokers, held};
use crate::{Hold, Stage, StorageError, SyncError};

pub(super) const SURVEY: OverlayOp = OverlayOp::Survey(Empty {});

impl Session<'_> {
    pub(super) async fn survey(&mut self) -> Result<(), SyncError> {
        let answer = self.request(SURVEY).await?;
        self.handle_survey(answer).await
    }

    pub(super) async fn handle_survey(
        &mut self,
        answer: BrokerOverlayResponse,
    ) -> Result<(), SyncError> {
        let Some(BrokerOverlayResult::Survey(survey)) = accepted(answer)? else {
            return Err(unasked());
        };
        let (replica, repo, host) =
            (self.repository.replica(), self.repository.stored.row, self.host.row);
        let latest = Timestamp(u32::MAX).to_time();
        let time = UNIX_EPOCH.checked_add(Duration::from_secs(survey.unix_seconds));
        let time = time.map_or(latest, |time| time.min(latest));
        let skew = replica.clock().handle_broker_time(self.host.broker.key, time);
        (self.room_bytes, self.full) = (survey.room_bytes.unwrap_or(u64::MAX), None);
        self.offered.clear();
        let lacking = HashSet::from_iter(survey.lacking.into_iter().take(MAX_IDS_PER_REQUEST));
        let note = replica.write(move |tx| {
            brokers::set_time(tx.db, host, Timestamp::at(time), skew)?;
            held::expire(tx.db, repo, Timestamp::at(time.min(tx.now)))?;
            if held::lacking(tx.db, host)? != lacking {
                held::set_lacking(tx.db, host, &lacking)?;
            }
            Ok(())
        });
        match note.await {
            // What is here can still be read and sent.
            Err(StorageError::Full) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// Frees what cancelled uploads left on the broker.
    pub(super) async fn release_strays(&mut self) -> Result<(), SyncError> {
        let (replica, host) = (self.repository.replica(), self.host.row);
        loop {
            let strays =
                replica.read(move |db| held::strays(db, host, MAX_IDS_PER_REQUEST)).await?;
            if strays.is_empty() {
                return Ok(());
            }
            let all = HashSet::from_iter(strays);
            let missing = self.blocks_missing(all.clone()).await?;
            self.release(&all - &missing).await?;
            replica
                .write(move |tx| all.iter().try_for_each(|id| held::remove_stray(tx.db, host, id)))
                .await?;
            self.survey().await?;
        }
    }

    /// Each object is tried once between two surveys. Says whether there were any.
    pub(super) async fn supply(&mut self) -> Result<bool, SyncError> {
        let (replica, repo, host) =
            (self.repository.replica(), self.repository.stored.row, self.host.row);
        let mut roots = replica.read(move |db| held::to_supply(db, repo, host)).await?;
        roots.retain(|&root| self.offered.insert(root));
        if roots.is_empty() {
            return Ok(false);
        }
        let meter = self.repository.client.progress().start(Stage::Sending, None);
        let short = self.upload_objects(roots.clone(), None, &meter).await?.short;
        roots.retain(|root| !short.contains_key(root));
        self.note_no_room(short.values());
        self.release(roots.iter().copied().collect()).await?;
        let note = replica.write(move |tx| {
            roots.iter().try_for_each(|root| held::mark_supplied(tx.db, repo, host, root))?;
            short.iter().try_for_each(|(root, &hold)| held::update(tx.db, repo, root, hold))
        });
        Ok(note.await.map(|()| true)?)
    }

    pub(super) fn note_no_room<'h>(&mut self, mut holds: impl Iterator<Item = &'h Hold>) {
        if self.full.is_none() && holds.any(|&hold| hold == Hold::NoRoom) {
            self.full = Some(SyncError::NoRoom { bytes_left: self.room_bytes });
        }
    }

    /// Downloads what other brokers lack and this one has.
    pub(super) async fn download_for_others(&mut self) -> Result<(), SyncError> {
        let (replica, repo, host) =
            (self.repository.replica(), self.repository.stored.row, self.host.row);
        self.download_history(true).await?;
        let before = self.tally.downloaded.bytes;
        for root in replica.read(move |db| held::to_relay(db, repo, host)).await? {
            if !self.lacking.contains(&root) && !self.download_trees(vec![root]).await? {
                self.lacking.insert(root);
            }
        }
        if self.tally.downloaded.bytes > before {
            replica.wake_senders();
        }
        Ok(())
    }
}
