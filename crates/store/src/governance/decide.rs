//! Appends to an overlay's log of decisions.
//!
//! A batch is checked against a copy of the ledger, with no transaction open, and stored only if the
//! log still ends where the copy did. Decisions are charged to nobody.

use std::sync::Arc;

use lofleet_membership::{Admission, Ledger, Roster};
use lofleet_wire::{Act, Cursor, Event, Pass, Raw};

use super::{Governance, Rules, Stamp, best_of, state};
use crate::clock::NEVER;
use crate::commit::{self, Appended};
use crate::ledger::{self, UNCHARGED};
use crate::sql::{Connection, query, values};
use crate::{DecideError, Failure, blocking, compaction, lookups, notices};

/// Each attempt that fails has lost to another replica's batch.
const MAX_ATTEMPTS: u32 = 16;
/// Decisions leave one part in this many of the disk's reserve, for the work of deleting.
const RESERVE_PARTS: u64 = 2;
/// The same for those that only take something away.
const RESERVE_PARTS_FOR_REMOVALS: u64 = 4;

/// A ledger with a batch in it.
struct Checked {
    ledger: Ledger,
    roster: Roster,
    new: Vec<Raw<Event>>,
}

impl Governance {
    /// Stores all of the decisions that are new, or none, and gives the log's end. `carrier` holds
    /// the passes of whoever brought them, which the caller has checked.
    pub async fn decide(
        &self,
        carrier: Vec<Pass>,
        decisions: Vec<Raw<Event>>,
    ) -> Result<Cursor, DecideError> {
        let this = self.clone();
        // The cache must follow the commit even if the caller goes away.
        let deciding = tokio::spawn(async move {
            let (end, is_changed) = this.append(carrier.into(), decisions.into()).await?;
            if is_changed {
                this.store.keep_up(this.overlay()).await;
            }
            Ok(end)
        });
        deciding.await.map_err(|_| Failure::Stopped)?
    }

    async fn append(
        &self,
        carrier: Arc<[Pass]>,
        decisions: Arc<[Raw<Event>]>,
    ) -> Result<(Cursor, bool), DecideError> {
        let mut held = self.entry.ledger.lock().await;
        for _ in 0..MAX_ATTEMPTS {
            let before = self.catch_up(&mut held).await?;
            let (ledger, rules, carrier, decisions) =
                (held.clone(), before.clone(), carrier.clone(), decisions.clone());
            let checked = blocking(move || check(&ledger, &rules.roster, &carrier, &decisions));
            let Some(checked) = checked.await?? else { return Ok((before.decisions, false)) };
            match self.commit(&before, &checked).await {
                Ok(Some((stamp, appended))) => {
                    self.set(&mut held, checked.ledger, checked.roster, stamp);
                    self.store.0.metrics.events.inc_by(checked.new.len() as u64);
                    commit::announce(&self.store.0, vec![appended]);
                    return Ok((stamp.decisions, true));
                }
                Ok(None) => {}
                Err(failure) => {
                    // It may have been stored all the same.
                    let _ = self.catch_up(&mut held).await;
                    return Err(failure.into());
                }
            }
        }
        Err(Failure::Contended.into())
    }

    /// `None` if the log has changed since `before`.
    async fn commit(
        &self,
        before: &Rules,
        checked: &Checked,
    ) -> Result<Option<(Stamp, Appended)>, Failure> {
        let (store, topic) = (&self.store.0, self.entry.decisions);
        let bytes = checked.new.iter().map(|event| event.bytes().len() as u64).sum();
        let parts = match checked.new.iter().all(|event| takes_away(event)) {
            true => RESERVE_PARTS_FOR_REMOVALS,
            false => RESERVE_PARTS,
        };
        if !store.disks.have_room_within(bytes, parts) {
            return Err(Failure::Full);
        }
        let mut transaction = store.sql.begin().await?;
        ledger::Ledger::lock_overlay(&mut transaction, topic.overlay).await?;
        let head =
            transaction.first::<(i64, _, _)>(query!(crate::log::HEADS).list([topic.id])).await?;
        if head.map_or(Cursor::START, |(_, position, hash)| Cursor { position, hash })
            != before.decisions
        {
            return transaction.roll_back().await.map(|()| None);
        }
        let appended = self.add_events(&mut transaction, before.decisions, &checked.new).await?;
        let rosters = [&before.roster, &checked.roster];
        let must_refill = compaction::note(store, &mut transaction, topic.overlay, rosters).await?;
        let upsert = "INSERT INTO overlays VALUES ($1, $2, $3, $4) ON CONFLICT (overlay) DO UPDATE \
            SET state = $2, members_changed_at = $3, refills = overlays.refills + $4 RETURNING refills";
        let state = if checked.roster.is_deleted { state::DELETING } else { state::IN_USE };
        let (changed_at, refills) = (checked.ledger.members_changed_at(), i64::from(must_refill));
        let upsert = query!(upsert, topic.overlay.id, state, changed_at, refills);
        let refills = transaction.first(upsert).await?.ok_or(Failure::BadRow)?;
        transaction.commit().await?;
        Ok(Some((Stamp { decisions: appended.after, is_frozen: false, refills }, appended)))
    }

    async fn add_events(
        &self,
        transaction: &mut Connection,
        before: Cursor,
        new: &[Raw<Event>],
    ) -> Result<Appended, Failure> {
        let (store, topic) = (&self.store.0, self.entry.decisions);
        let (mut after, mut rows, mut entries) = (before, Vec::new(), Vec::new());
        for event in new {
            let id = event.id();
            let lookup = store.ids.lookup(topic, &id, &id);
            after = after.after(&id);
            rows.push(values![
                topic.id,
                after.position,
                after.hash,
                lookup,
                NEVER,
                UNCHARGED,
                event.bytes()
            ]);
            entries.push((lookup, topic.id, after.position));
        }
        transaction.run(query!("INSERT INTO events {rows}").rows(rows)).await?;
        lookups::add(store, transaction, entries).await?;
        let events = new.iter().map(|event| event.bytes().clone()).collect();
        let appended = [Appended { topic, before, after, events }];
        commit::events::save_heads(transaction, &appended).await?;
        notices::logs_grew(store, transaction, &appended).await?;
        let [appended] = appended;
        Ok(appended)
    }
}

/// `None` if the ledger has them all.
///
/// Whoever is admitted before the batch or after it may bring any. Others may bring none by a signer
/// who is out, since that one may have backdated it.
fn check(
    ledger: &Ledger,
    before: &Roster,
    carrier: &[Pass],
    decisions: &[Raw<Event>],
) -> Result<Option<Checked>, DecideError> {
    if decisions.iter().all(|event| ledger.get(&event.id()).is_some()) {
        return Ok(None);
    }
    let (mut ledger, mut new) = (ledger.clone(), Vec::new());
    for event in decisions {
        new.extend(ledger.insert(event)?.then(|| event.clone()));
    }
    let roster = ledger.roster();
    let mut made = new.iter().filter_map(|event| event.as_decision());
    if made.any(|it| before.admission(&it.member, &it.signer) == Admission::Removed) {
        match [best_of(before, carrier), best_of(&roster, carrier)] {
            [Admission::Member(_), _] | [_, Admission::Member(_)] => {}
            [Admission::Removed, _] => return Err(DecideError::Removed),
            [Admission::Unknown, _] => return Err(DecideError::NotMember),
        }
    }
    Ok(Some(Checked { ledger, roster, new }))
}

fn takes_away(event: &Event) -> bool {
    event.as_decision().is_some_and(|decision| match &decision.act {
        Act::Devices(voucher) => !voucher.devices.removed.is_empty(),
        act => matches!(act, Act::Restrict(_) | Act::Withdraw(_) | Act::Delete),
    })
}
