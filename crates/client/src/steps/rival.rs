//! Joins up a repository of version 1 whose members upgraded it from different logs.
//!
//! Each such group has an overlay of its own, a *rival* of the others. Any past member can make one,
//! so a member moves only to one in which a longer-serving owner has signed than any in their own.

use std::collections::BTreeSet;

use lofleet_membership::{Ledger, Standing};
use lofleet_repo::{OverlayKeys, change_mark, unix_millis};
use lofleet_wire::{Act, Digest, Event, PubKey, Raw, Role};
use rusqlite::params;

use super::Work;
use crate::replica::changes::{self, Source};
use crate::replica::intents::{self, Intent};
use crate::replica::repos::{self, Base, Column};
use crate::replica::{Stored, Tx};

const FORGET_LOGS: [&str; 6] = [
    "DELETE FROM commits WHERE repo = ?",
    "DELETE FROM heads WHERE repo = ?",
    "DELETE FROM events WHERE repo = ?",
    "DELETE FROM learned WHERE repo = ?",
    "UPDATE hosts SET decisions = NULL, commits = NULL, has_inherited = 0 WHERE repo = ?",
    "UPDATE repos SET refusal = NULL, counted = NULL, served = NULL WHERE row = ?",
];

impl Work<'_, '_> {
    /// The old overlay, for as long as a rival could prevail.
    pub(crate) fn contested_predecessor(&self) -> Stored<Option<OverlayKeys>> {
        let old = repos::base(self.db, self.repo.row)?.predecessor;
        Ok(old.filter(|_| !self.silent_seniors().is_empty()).map(|old| old.ticket.overlay))
    }

    /// Whether one of the silent seniors has signed any of a rival's decisions.
    pub(crate) fn yields_to(&self, rival: Digest, decisions: &[Raw<Event>]) -> bool {
        let (mut ledger, removed) = (Ledger::new(rival), &self.state.group.roster.removed_devices);
        decisions.iter().for_each(|event| _ = ledger.insert(event));
        self.silent_seniors().into_iter().any(|(&owner, standing)| {
            // The rival's founding can list any key as a device.
            let mut signers = BTreeSet::from_iter(standing.devices.iter().copied().chain([owner]));
            ledger.after(1).filter(|it| it.1.member == owner).any(|(_, decision)| {
                if let Act::Devices(voucher) = &decision.act {
                    signers.extend(voucher.pseudonyms().kept);
                }
                signers.contains(&decision.signer) && !removed.contains(&(owner, decision.signer))
            })
        })
    }

    /// The owners who rank above all that have signed a decision here.
    fn silent_seniors(&self) -> Vec<(&PubKey, &Standing)> {
        let group = &self.state.group;
        let mut owners =
            Vec::from_iter(group.roster.members.iter().filter(|it| it.1.role == Role::Owner));
        owners.sort_by_key(|(_, standing)| standing.rank);
        let is_silent =
            |it: &(&PubKey, _)| group.ledger.after(1).all(|(_, decision)| decision.member != *it.0);
        owners.into_iter().take_while(is_silent).collect()
    }
}

/// What this device has shown becomes what the repository starts with there, as after an upgrade.
/// Removals carry over. Invitations do not, since the rival's logs may have ended them.
pub(crate) fn move_to(
    tx: &mut Tx,
    row: i64,
    rival: OverlayKeys,
    decisions: &[Raw<Event>],
    host: i64,
) -> Stored<()> {
    let (db, repo) = (tx.db, repos::at(tx.db, row)?);
    let Some(secret) = repo.secret else { return Ok(()) };
    let (policies, before) = tx.on(row, |work| {
        Stored::Ok((work.state.rights.policies.clone(), work.state.summary.clone()))
    })?;
    loosen_changes(tx, row)?;
    FORGET_LOGS.into_iter().try_for_each(|sql| db.run(sql, [row]).map(drop))?;
    for pending in
        intents::all(db, row)?.iter().filter(|it| matches!(it.intent, Intent::Compact(_)))
    {
        intents::remove(db, pending.row)?;
    }
    let base = Base { policies, revoked: before.former, ..repos::base(db, row)? };
    Column::Base.set(db, row, Some(&base))?;
    repos::set_overlay(db, row, &rival, &secret)?;
    tx.on(row, |work| {
        work.receive(decisions, host)?;
        for seat in before.members.iter().filter(|it| work.state.summary.role(&it.user) != Some(it.role)) {
            let (user, role) = (seat.user, format!("{:?}", seat.role).to_lowercase());
            let reason = format!(
                "{user} is no longer a {role}, since an owner upgraded the repository from another history; \
                 an owner can give them that role again"
            );
            intents::note_abandoned(db, row, &reason, work.tx.now)?;
        }
        Ok(())
    })
}

/// Parts the changes from their commits.
fn loosen_changes(tx: &Tx, repo: i64) -> Stored<()> {
    let sql =
        "SELECT change FROM branches JOIN views ON views.branch = branches.row WHERE repo = ?";
    let (db, shown) = (tx.db, BTreeSet::from_iter(tx.db.column::<i64>(sql, [repo])?));
    for entry in changes::entries(db, repo)? {
        let Some(change) = changes::get(db, entry.row)? else { continue };
        let source = match (shown.contains(&entry.row), entry.source) {
            (true, Source::Commit | Source::Owed) if change.author == tx.keys.user() => {
                Source::Owed
            }
            (true, _) => Source::Base,
            (false, _) => Source::Former,
        };
        let dropped = (source == Source::Former).then(|| unix_millis(tx.now) as i64);
        let sql =
            "UPDATE changes SET source = ?, commit_row = NULL, dropped = ?, mark = ? WHERE row = ?";
        db.run(sql, params![source, dropped, change_mark(&change.author, &change.id), entry.row])?;
    }
    Ok(())
}
