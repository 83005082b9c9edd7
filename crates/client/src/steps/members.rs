//! An owner's decisions on who is a member.

use lofleet_repo::{Access, Admission, Envelope, Government, MAX_MEMBERS, Role, Seat};
use lofleet_wire::{AddMembers, CommitBody, Digest, Member, PubKey};

use super::append::{Written, append_body};
use super::duties;
use super::fork::{fork, root};
use super::settle::settle;
use crate::WriteError;
use crate::replica::Tx;
use crate::replica::epochs::{self, Records};
use crate::replica::repos::{self, Repo};

/// Runs `work` if this device may decide for the repository, once it has done what was due.
pub(crate) fn as_owner<T>(
    tx: &mut Tx,
    repo: &Repo,
    work: impl FnOnce(&mut Tx, &Government) -> Written<T>,
) -> Written<T> {
    duties::perform(tx, repo)?;
    let (records, me) = (Records::load(tx.db, repo)?, tx.keys.governor(repo));
    let government = records.government().ok_or(WriteError::NotArrived)?;
    match government.seats.get(&me.user()) {
        Some(seat) if seat.empowers(me.generation()) => {}
        Some(_) => return Err(WriteError::NotOwner),
        None if government.revoked().contains(&me.user()) => return Err(WriteError::Revoked),
        None => return Err(WriteError::NotArrived),
    }
    if government.needs_fork() || government.branches().is_none() {
        return Err(WriteError::NotArrived);
    }
    let output = work(tx, &government)?;
    duties::perform(tx, repo)?;
    Ok(output)
}

/// Gives `user` at least this role, and gives their secrets.
pub(crate) fn invite(tx: &mut Tx, repo: &Repo, user: PubKey, role: Role) -> Written<Access> {
    if let Some(parent) =
        repos::family(tx.db, repo)?.first().filter(|it| Some(it.id) == repo.parent)
        && !repos::summary(tx.db, parent.row)?.seats.contains_key(&user)
    {
        return Err(WriteError::NotMember(user));
    }
    as_owner(tx, repo, |tx, government| {
        let (current, known) = (government.current(), government.seats.get(&user));
        if known.is_none() && government.seats.len() >= MAX_MEMBERS {
            return Err(WriteError::TooLarge(format!("the limit is {MAX_MEMBERS} members").into()));
        }
        let seat = Seat { role, rank: 0, floor: known.map_or(0, |seat| seat.floor) };
        if known.is_none_or(|known| known.role < role) {
            let sealed = envelopes(tx, government, &full_access(tx, repo, &current)?, &user, &seat);
            if sealed.is_empty() {
                return Err(WriteError::UnusableKey(user));
            }
            admit(tx, repo, &current, Admission::to_root(user, &seat, true, sealed))?;
        }
        Ok(())
    })?;
    as_owner(tx, repo, |tx, government| {
        let seat = government.seats.get(&user).ok_or(WriteError::NotMember(user))?;
        Ok(full_access(tx, repo, &government.current())?.limited_to(seat.role))
    })
}

pub(crate) fn revoke(tx: &mut Tx, repo: &Repo, users: &[PubKey]) -> Written<()> {
    as_owner(tx, repo, |tx, government| {
        if users.contains(&tx.keys.user()) {
            return Err(WriteError::OwnRevocation);
        }
        match users.iter().find(|user| !government.seats.contains_key(user)) {
            Some(&stranger) => Err(WriteError::NotMember(stranger)),
            None => fork(tx, repo, government, users, None),
        }
    })
}

pub(super) fn admit(tx: &mut Tx, repo: &Repo, epoch: &Digest, member: Member) -> Written<()> {
    append_body(tx, repo, &root(tx, repo, epoch)?, adding(vec![member]))?;
    Ok(settle(tx, repo)?)
}

pub(crate) fn adding(members: Vec<Member>) -> CommitBody {
    CommitBody::AddMembers(AddMembers { members, quorum: None, ack_delay: None })
}

pub(super) fn full_access(tx: &Tx, repo: &Repo, epoch: &Digest) -> Written<Access> {
    let access = epochs::access(tx.db, repo.row, epoch)?.filter(|access| access.writer.is_some());
    Ok(Access {
        stewards: epochs::stewards(tx.db, repo.row)?,
        ..access.ok_or(WriteError::NotArrived)?
    })
}

/// Seals to a member's own key, which their recovery phrase gives, and to their working key.
pub(super) fn envelopes(
    tx: &mut Tx,
    government: &Government,
    access: &Access,
    user: &PubKey,
    seat: &Seat,
) -> Vec<Envelope> {
    let working = government.working_keys.get(user).filter(|it| it.generation >= seat.floor);
    let (keys, access) =
        ([*user].into_iter().chain(working.map(|it| it.key)), access.limited_to(seat.role));
    keys.filter_map(|key| access.seal(key, tx.rng).ok()).collect()
}
