//! Tells a broker who must agree before it drops a topic, and when they do.

use lofleet_wire::limits::MAX_GUARDED_TOPICS;
use lofleet_wire::{Guard, Keypair, OverlayOp, PubKey, Retirement};

use super::session::{Session, accepted};
use crate::SyncError;
use crate::replica::outbox::{self, Unguarded};
use crate::replica::{epochs, repos, segments};

impl Session<'_> {
    /// This comes before any event, so a fork never reaches a broker ahead of its protection.
    pub(super) async fn guard(&mut self, unguarded: Unguarded) -> Result<(), SyncError> {
        if unguarded.topics_by_key.is_empty() {
            return Ok(());
        }
        for (&key, topics) in &unguarded.topics_by_key {
            for topics in topics.chunks(MAX_GUARDED_TOPICS) {
                accepted(
                    self.request(OverlayOp::Guard(Guard { key, topics: topics.to_vec() })).await?,
                )?;
            }
        }
        let host = self.host;
        Ok(self.repository.replica().write(move |tx| unguarded.mark_sent(tx.db, host)).await?)
    }

    /// Retires what compactions dropped, with the steward keys from before the latest one.
    pub(super) async fn retire(&mut self) -> Result<(), SyncError> {
        let (replica, repo, host) =
            (self.repository.replica(), self.repository.stored.row, self.host);
        let due = replica.read(move |db| {
            let mut dropped = outbox::unretired(db, repo, host)?;
            if dropped.is_empty() {
                return Ok(None);
            }
            // A revoked owner can define an old segment that names a live topic.
            let live = segments::followed(db, repo)?;
            dropped.retain(|it| live.iter().all(|live| live.keys.topic != it.keys.topic));
            let kept = repos::summary(db, repo)?.stewards;
            let keys = epochs::stewards(db, repo)?.into_iter().map(|seed| Keypair::new(&seed));
            Ok(Some((dropped, Vec::from_iter(keys.filter(|key| !kept.contains(&key.public()))))))
        });
        let Some((dropped, keys)) = due.await?.filter(|(_, keys)| !keys.is_empty()) else {
            return Ok(());
        };
        let topics: Vec<PubKey> = dropped.iter().map(|segment| segment.keys.topic).collect();
        for key in &keys {
            for topics in topics.chunks(MAX_GUARDED_TOPICS) {
                let retirement =
                    Retirement::new(&self.repository.stored.overlay.id, key, topics.to_vec());
                accepted(self.request(OverlayOp::Retire(retirement)).await?)?;
            }
        }
        let mark = replica.write(move |tx| {
            dropped.iter().try_for_each(|it| outbox::mark_retired(tx.db, host, it))
        });
        Ok(mark.await?)
    }
}
