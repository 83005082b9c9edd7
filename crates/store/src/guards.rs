//! Guarding topics, and dropping those whose guards have all been retired.
//!
//! A topic is dropped in steps: its events from the last to the first, then its holds, then its
//! guards. Each step looks at the guards again under the overlay's lock, so a new one stops it.
//! A hosted overlay keeps the retired guards, or a peer that was away would bring the topic back.

use std::collections::BTreeSet;

use lofleet_wire::limits::MAX_GUARDS;
use lofleet_wire::{Digest, Guard, PERMANENT_GUARD, PubKey};

use crate::erase::{STEP_ROWS, shorten};
use crate::ledger::Ledger;
use crate::sql::{Connection, query, values};
use crate::sweep::sweep;
use crate::trees::hold;
use crate::{Author, Failure, Overlay, Store, Topic, WriteError, notices};

/// Over quota, one more than this makes a topic permanent.
const MAX_GUARDS_OVER_QUOTA: usize = 32;
const STATES: &str = "SELECT key, CAST(length(retirement) AS BIGINT) FROM guards \
                      WHERE overlay = $1 AND topic = $2";

impl Store {
    /// A topic that has events is guarded even over quota, so that filling an overlay cannot stop
    /// a revocation from protecting it.
    pub async fn guard(&self, author: Author, guards: &[Guard]) -> Result<(), WriteError> {
        let (mut transaction, overlay) = (self.0.sql.begin().await?, author.overlay);
        let mut ledger = Ledger::lock(&mut transaction, [author]).await?;
        for guard in guards {
            let topic = self.topic(overlay, guard.topic);
            // Only its decisions may drop anything of a repository's two logs.
            if topic.is_reserved() {
                continue;
            }
            let known: Vec<(PubKey, i64)> =
                transaction.all(query!(STATES, overlay.id, topic.id)).await?;
            let has_events = has_events(&mut transaction, topic).await?;
            let is_permanent = known.len() >= MAX_GUARDS || (has_events && known.is_empty());
            let mut key = if is_permanent { PERMANENT_GUARD } else { guard.key };
            let is_known = |key| known.iter().any(|(known, _)| *known == key);
            if is_known(key) || is_known(guard.key) {
                continue;
            }
            if let Err(refusal) = ledger.charge(&author, 0, &self.0.limits()) {
                has_events.then_some(()).ok_or(refusal)?;
                key = if known.len() < MAX_GUARDS_OVER_QUOTA { key } else { PERMANENT_GUARD };
                if is_known(key) {
                    continue;
                }
                ledger.charge_anyway(&author, 0);
            }
            let row = values![overlay.id, topic.id, key, topic.key, [], author.account];
            transaction.run(query!("INSERT INTO guards {rows}").rows([row])).await?;
        }
        ledger.save(&mut transaction, self.0.clock).await?;
        Ok(notices::commit_overlay_change(&self.0, transaction, overlay.id).await?)
    }

    /// The caller has checked that the guards' keys agree. If this is cut short, a second call
    /// finishes it.
    pub async fn retire(&self, overlay: Overlay, guards: &[Guard]) -> Result<(), Failure> {
        let (mut transaction, mut guarded) = (self.0.sql.begin().await?, BTreeSet::new());
        Ledger::lock_overlay(&mut transaction, overlay).await?;
        let retire = "UPDATE guards SET retirement = $4 \
                      WHERE overlay = $1 AND topic = $2 AND key = $3 RETURNING topic";
        for (guard, sig) in guards.iter().filter_map(|it| Some((it, it.retirement?))) {
            let topic = self.topic(overlay, guard.topic).id;
            let retire = query!(retire, overlay.id, topic, guard.key, sig.0);
            guarded.extend(transaction.first::<i64>(retire).await?.map(|_| guard.topic));
        }
        notices::commit_overlay_change(&self.0, transaction, overlay.id).await?;
        for topic in guarded.into_iter().map(|key| self.topic(overlay, key)) {
            let mut place = Some(Digest([0; 32]));
            while let Some(after) = place {
                place = self.drop_some(topic, after).await?;
            }
        }
        Ok(())
    }

    /// One step, which looks at holds on the blocks after `after`. Gives where the next one starts.
    async fn drop_some(&self, topic: Topic, after: Digest) -> Result<Option<Digest>, Failure> {
        let (mut transaction, overlay) = (self.0.sql.begin().await?, topic.overlay.id);
        let mut ledger = Ledger::lock_overlay(&mut transaction, topic.overlay).await?;
        let guards: Vec<(PubKey, i64)> = transaction.all(query!(STATES, overlay, topic.id)).await?;
        if guards.is_empty() || guards.iter().any(|&(_, signature_bytes)| signature_bytes == 0) {
            return transaction.roll_back().await.map(|()| None);
        }
        let next = if has_events(&mut transaction, topic).await? {
            shorten(&mut transaction, &mut ledger, overlay, topic.id).await?;
            Some(Digest([0; 32]))
        } else {
            let select = "SELECT block FROM holds WHERE overlay = $1 AND block > $2 \
                          ORDER BY block LIMIT $3";
            let blocks: Vec<Digest> =
                transaction.all(query!(select, overlay, after, STEP_ROWS)).await?;
            let release = "DELETE FROM holds WHERE overlay = $1 AND block IN {list} \
                           AND kind = $2 AND holder = $3 RETURNING block";
            let release = query!(release, overlay, hold::TOPIC, topic.id);
            let released = transaction.all(release.list(blocks.iter().copied())).await?;
            sweep(&mut transaction, &mut ledger, overlay, released, self.0.clock.now()).await?;
            blocks.last().copied()
        };
        if next.is_none() && self.directory().hosting(topic.overlay).is_none() {
            forget(&mut transaction, &mut ledger, overlay, topic.id).await?;
        }
        ledger.save(&mut transaction, self.0.clock).await?;
        transaction.commit().await.map(|()| next)
    }
}

async fn has_events(transaction: &mut Connection, topic: Topic) -> Result<bool, Failure> {
    let select = query!("SELECT position FROM topics WHERE id = $1", topic.id);
    Ok(transaction.first::<i64>(select).await?.is_some())
}

pub(crate) async fn forget(
    transaction: &mut Connection,
    ledger: &mut Ledger,
    overlay: i64,
    topic: i64,
) -> Result<(), Failure> {
    let delete = "DELETE FROM guards WHERE overlay = $1 AND topic = $2 RETURNING payer";
    for payer in transaction.all(query!(delete, overlay, topic)).await? {
        ledger.refund(overlay, payer, 0);
    }
    Ok(())
}
