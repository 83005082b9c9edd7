//! What a device does unasked: it announces its working key, acknowledges commits, and, for an
//! owner, joins concurrent forks and carries over what they left behind.

use std::time::SystemTime;

use lofleet_repo::{Admission, Government, Roster, from_unix_millis};
use lofleet_wire::{CommitBody, CommitType, Empty, Wire};
use rusqlite::params;

use super::append::{Written, append_body, may};
use super::branches;
use super::fork::{Opening, fork, root};
use super::members::{adding, admit, envelopes, full_access};
use super::settle::settle;
use crate::WriteError;
use crate::replica::epochs::Records;
use crate::replica::repos::{self, Repo};
use crate::replica::segments::{self, Segment};
use crate::replica::{Stored, Tx, commits, views};

/// The most root commits in one go. What is left stays due.
const MAX_STEPS: usize = 64;

/// Does what is due, and gives the time when an acknowledgement next may be.
pub(crate) fn tend(tx: &mut Tx, repo: &Repo) -> Stored<Option<SystemTime>> {
    if repos::set_due(tx.db, repo.row, false)? {
        perform(tx, repo)?;
    }
    let mut next = None;
    for view in views::all(tx.db, repo.row)?.into_iter().filter(|view| !view.is_stale) {
        let Some(segment) = view.segment else { continue };
        let due = acknowledge(tx, repo, &segments::at(tx.db, segment)?)?;
        next = next.into_iter().chain(due).min();
    }
    Ok(next)
}

pub(crate) fn perform(tx: &mut Tx, repo: &Repo) -> Stored<()> {
    for _ in 0..MAX_STEPS {
        let records = Records::load(tx.db, repo)?;
        let Some(government) = records.government() else { return Ok(()) };
        // A step that cannot be taken yet leaves no trace. What it waits for makes it due again.
        tx.db.run("SAVEPOINT step", [])?;
        let outcome = step(tx, repo, &records, &government);
        match &outcome {
            Err(WriteError::Storage(_)) | Ok(_) => {}
            Err(error) => {
                tracing::debug!("a duty in {:?} waits: {error}", repo.name);
                tx.db.run("ROLLBACK TO step", [])?;
            }
        }
        match outcome {
            Err(WriteError::Storage(error)) => return Err(error),
            Ok(true) => tx.db.run("RELEASE step", [])?,
            _ => {
                tx.db.run("RELEASE step", [])?;
                return repos::set_due(tx.db, repo.row, false).map(drop);
            }
        };
    }
    Ok(())
}

/// Says whether there was anything to do.
fn step(tx: &mut Tx, repo: &Repo, records: &Records, government: &Government) -> Written<bool> {
    let me = tx.keys.governor(repo);
    let Some(seat) = government.seats.get(&me.user()) else { return Ok(false) };
    if announce(tx, repo, records, government)? {
        return Ok(true);
    }
    if !seat.empowers(me.generation()) {
        return Ok(false);
    }
    let mut removed = repos::revoked_in_parent(tx.db, repo)?;
    removed.retain(|user| government.seats.contains_key(user) && *user != me.user());
    if government.needs_fork() || !removed.is_empty() {
        return fork(tx, repo, government, &removed, None).map(|()| true);
    }
    Ok(seat_members(tx, repo, government)? || carry_branches(tx, repo, government)?)
}

/// Tells the others of this user's latest working key, in the latest epoch that it can.
fn announce(tx: &mut Tx, repo: &Repo, records: &Records, government: &Government) -> Written<bool> {
    let Some(own) = tx.keys.governor(repo).delegation else { return Ok(false) };
    if government.working_keys.get(&own.user).is_some_and(|known| known.recency() >= own.recency())
    {
        return Ok(false);
    }
    let permits = |roster: &Roster| roster.permits(&own.user, own.generation, CommitType::Ack);
    let epochs =
        records.rosters.iter().filter(|(_, roster)| permits(roster)).map(|(epoch, _)| epoch);
    let current = government.current();
    let latest =
        epochs.max_by_key(|&it| (*it == current, government.stands(it), government.depth(it)));
    let Some(epoch) = latest.filter(|it| !government.is_revoked_since(&own.user, it)) else {
        return Ok(false);
    };
    append_body(tx, repo, &root(tx, repo, epoch)?, CommitBody::Ack(Empty {}))?;
    settle(tx, repo)?;
    Ok(true)
}

/// Makes sure that each member has a place in the current epoch, and a way to its secret.
fn seat_members(tx: &mut Tx, repo: &Repo, government: &Government) -> Written<bool> {
    let current = government.current();
    let (present, access) = (government.members_of(&current), full_access(tx, repo, &current)?);
    for (user, seat) in &government.seats {
        let is_absent = present.get(user).is_none_or(|it| it.role < seat.role);
        let Some(epoch) = is_absent.then_some(current).or_else(|| government.stranded_in(user))
        else {
            continue;
        };
        let Some(root) = segments::find(tx.db, repo.row, &epoch)? else { continue };
        let sealed = envelopes(tx, government, &access, user, seat);
        let wanted = government.working_keys.get(user).map_or(*user, |it| it.key);
        let helps = is_absent || sealed.iter().any(|envelope| envelope.to == wanted);
        if helps && may(tx, repo, &root, CommitType::AddMembers)? {
            admit(tx, repo, &epoch, Admission::to_root(*user, seat, false, sealed))?;
            return Ok(true);
        }
    }
    Ok(false)
}

fn carry_branches(tx: &mut Tx, repo: &Repo, government: &Government) -> Written<bool> {
    let current = government.branches().ok_or(WriteError::NotArrived)?;
    if let Some(branch) = government.branches_to_remove().first() {
        return branches::remove(tx, repo, government, branch).map(|()| true);
    }
    if let Some(late) = government.branches_to_add().first() {
        let mut opening = Opening::empty(late.policy().clone(), Roster::of(&late.branch));
        if current.contains_key(&late.policy().id) {
            let lineage = Opening::continuing(tx, repo, &late.policy().id)?.lineage;
            (opening.lineage.previous, opening.lineage.heads) = (lineage.previous, lineage.heads);
        }
        return branches::add(tx, repo, government, opening).map(|()| true);
    }
    for definition in current.values() {
        let Some(segment) = segments::find(tx.db, repo.row, &definition.object.id)? else {
            continue;
        };
        let Some(roster) = commits::whole_roster(tx.db, &segment)? else { continue };
        let lacking = definition.policy().lacking(&government.seats, &roster);
        if !lacking.is_empty() && may(tx, repo, &segment, CommitType::AddMembers)? {
            append_body(tx, repo, &segment, adding(lacking))?;
        }
    }
    Ok(false)
}

/// Acknowledges the others' commits if one has lacked its quorum for the branch's delay. Otherwise
/// gives the time when one will have.
fn acknowledge(tx: &mut Tx, repo: &Repo, segment: &Segment) -> Stored<Option<SystemTime>> {
    let rules = commits::whole_roster(tx.db, segment)?.unwrap_or_default().rules;
    if rules.quorum.values().all(|&count| count == 0) || !may(tx, repo, segment, CommitType::Ack)? {
        return Ok(None);
    }
    // This device's latest commit follows all that came before it.
    let after = commits::last_own(tx.db, segment)?.map_or(0, |(row, _)| row);
    let sql = "SELECT row, type, received FROM commits
               WHERE segment = ? AND row > ? AND user != ? AND type != ? ORDER BY row";
    let values = params![segment.row, after, &tx.keys.user().to_bytes()[..], CommitType::Ack as u8];
    for (row, kind, received) in tx.db.all::<(i64, u8, i64)>(sql, values)? {
        let quorum =
            rules.quorum.iter().find(|(it, _)| **it as u8 == kind).map_or(0, |it| *it.1 as usize);
        let users = if quorum > 0 {
            commits::acknowledgers(tx.db, row, segment, quorum)?
        } else {
            continue;
        };
        if users.len() >= quorum || users.contains(&tx.keys.user()) {
            continue;
        }
        let due = from_unix_millis(received as u64) + rules.ack_delay.to_duration();
        if due > tx.now {
            return Ok(Some(due));
        }
        return match append_body(tx, repo, segment, CommitBody::Ack(Empty {})) {
            Err(WriteError::Storage(error)) => Err(error),
            _ => Ok(None),
        };
    }
    Ok(None)
}
