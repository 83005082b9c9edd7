//! Tells a broker who must agree before it drops a topic, and when they do.

use lofleet_wire::limits::MAX_GUARDS_PER_REQUEST;
use lofleet_wire::{Guard, Guards, Keypair, OverlayOp};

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
        let guards = unguarded.topics_by_key.iter().flat_map(|(&key, topics)| {
            topics.iter().map(move |&topic| Guard::standing(topic, key))
        });
        self.send_guards(OverlayOp::Guard, guards.collect()).await?;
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
        let overlay = self.repository.stored.overlay.id;
        for key in &keys {
            let guards =
                dropped.iter().map(|segment| Guard::retired(&overlay, segment.keys.topic, key));
            self.send_guards(OverlayOp::Retire, guards.collect()).await?;
        }
        let mark = replica.write(move |tx| {
            dropped.iter().try_for_each(|it| outbox::mark_retired(tx.db, host, it))
        });
        Ok(mark.await?)
    }

    async fn send_guards(
        &mut self,
        op: fn(Guards) -> OverlayOp,
        guards: Vec<Guard>,
    ) -> Result<(), SyncError> {
        for guards in guards.chunks(MAX_GUARDS_PER_REQUEST) {
            accepted(self.request(op(Guards { guards: guards.to_vec() })).await?)?;
        }
        Ok(())
    }
}
