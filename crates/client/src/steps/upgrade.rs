//! Takes a repository of version 1 into its new overlay.
//!
//! Every member works out the first decision from the brokers' frozen logs, and the overlay is named
//! after it. So nobody's word decides who the members are. Where the logs differ, see [`super::rival`].

use std::collections::{BTreeMap, HashMap, HashSet};

use lofleet_repo::v1::Outcome;
use lofleet_repo::{FirstMember, unix_millis};
use lofleet_wire::{DeviceList, Digest, Mark, PubKey, Role};
use rusqlite::params;

use super::Work;
use crate::SyncError;
use crate::replica::changes::{self, Source};
use crate::replica::intents::{self, Intent, RoleChange};
use crate::replica::repos::{self, Base, Column, Predecessor, Repo, Upgrade};
use crate::replica::{Stored, Tx, blob};

/// What the logs say.
pub(crate) struct Reading {
    pub(crate) on_brokers: Option<Outcome>,
    /// With the root branches' commits that this device has, sent or not.
    pub(crate) with_own: Option<Outcome>,
}

/// It leaves the repository as it is while its logs have not arrived, or if this user is out.
pub(crate) fn finish(
    tx: &mut Tx,
    row: i64,
    Reading { on_brokers, with_own }: Reading,
) -> Result<(), SyncError> {
    let (repo, Some(mut upgrade)) = (repos::at(tx.db, row)?, repos::upgrade(tx.db, row)?) else {
        return Ok(());
    };
    let me = if repo.is_users() { tx.keys.device_key().public() } else { tx.keys.user() };
    let is_revoked = on_brokers.as_ref().is_some_and(|it| it.revoked.contains(&me));
    let is_absent = on_brokers.is_none() && with_own.is_none();
    let is_seated = with_own.as_ref().is_some_and(|it| it.members.iter().any(|it| it.user == me));
    let [on_brokers, with_own] =
        [on_brokers, with_own].map(|it| it.filter(|it| it.is_current && !is_revoked));
    let start = on_brokers.as_ref().or(with_own.as_ref());
    let successor = upgrade.successor.clone().filter(|_| upgrade.is_vouched_for || start.is_none());
    let derived = match start {
        Some(start) => start
            .ticket
            .secret()
            .map(|it| (it, it.found(members(&repo, start), start.allows_sharing))),
        None if repo.is_users() && is_absent => {
            let user = FirstMember {
                user: tx.keys.user(),
                role: Role::Owner,
                devices: DeviceList::default(),
            };
            upgrade.ticket.secret().map(|secret| (secret, secret.found(vec![user], true)))
        }
        None => None,
    };
    let (overlay, secret) = match (&successor, &derived) {
        (Some(ticket), _) => (ticket.overlay, ticket.secret),
        (None, Some((secret, founding))) => (repo.overlay.successor(founding.id()), *secret),
        (None, None) => {
            (upgrade.known.is_revoked, upgrade.known.needs_password) = (is_revoked, is_seated);
            Column::Upgrade.set(tx.db, row, Some(&upgrade))?;
            return Ok(tx.on(row, |work| work.settle())?);
        }
    };
    if let Some((on_brokers, with_own)) = on_brokers.as_ref().zip(with_own.as_ref()) {
        carry_over(tx, &repo, on_brokers, with_own)?;
    }
    set_base(tx, &repo, on_brokers.as_ref(), with_own.as_ref())?;
    repos::set_overlay(tx.db, row, &overlay, &secret)?;
    Column::Upgrade.set::<Upgrade>(tx.db, row, None)?;
    tx.db.run("DELETE FROM root_events WHERE repo = ?", [row])?;
    Ok(tx.on(row, |work| {
        successor.iter().flat_map(|it| &it.keys).for_each(|&key| work.state.group.learn_key(key));
        if let Some((_, founding)) = derived.filter(|(_, founding)| founding.id() == overlay.id) {
            work.add_decision(&founding, None)?
                .map_err(|error| crate::StorageError::Damaged(error.into()))?;
        }
        work.needs_counting = true;
        work.settle()
    })?)
}

/// In the user repository the devices were members, and the user's own key the only owner.
fn members(repo: &Repo, outcome: &Outcome) -> Vec<FirstMember> {
    if !repo.is_users() {
        return outcome.members.clone();
    }
    let (mut owners, others): (Vec<_>, Vec<_>) =
        outcome.members.iter().cloned().partition(|it| it.role == Role::Owner);
    let kept = Vec::from_iter(others.iter().map(|it| it.user));
    let devices = DeviceList { kept, removed: outcome.revoked.iter().copied().collect() };
    owners.iter_mut().for_each(|user| user.devices = devices.clone());
    owners
}

/// Turns the decisions that this device has, and that the brokers lack, into intents.
fn carry_over(tx: &mut Tx, repo: &Repo, on_brokers: &Outcome, with_own: &Outcome) -> Stored<()> {
    let roles = |of: &Outcome| {
        BTreeMap::<PubKey, Role>::from_iter(of.members.iter().map(|it| (it.user, it.role)))
    };
    let (before, after) = (roles(on_brokers), roles(with_own));
    if repo.is_users() || before.get(&tx.keys.user()) != Some(&Role::Owner) {
        return Ok(());
    }
    let mut due = Vec::from_iter(
        (on_brokers.allows_sharing != with_own.allows_sharing)
            .then_some(Intent::Sharing(with_own.allows_sharing)),
    );
    for &user in after.keys().chain(&with_own.revoked) {
        let (from, to) = (before.get(&user).copied(), after.get(&user).copied());
        due.extend((from != to).then_some(Intent::Role(RoleChange {
            user,
            from,
            to,
            restrictions: 0,
        })));
    }
    // A home that is restored from before the upgrade must find that it has made these already.
    let nonce = |intent| u64::from_le_bytes(Digest::of(&blob(intent)).mark());
    due.iter().try_for_each(|intent| intents::push_front(tx.db, repo.row, nonce(intent), intent))
}

fn set_base(
    tx: &mut Tx,
    repo: &Repo,
    on_brokers: Option<&Outcome>,
    with_own: Option<&Outcome>,
) -> Stored<()> {
    let mut base = repos::base(tx.db, repo.row)?;
    base.revoked = with_own.map_or(base.revoked, |it| it.revoked.iter().copied().collect());
    if let Some(outcome) = on_brokers {
        let mut policies = with_own.unwrap_or(outcome).policies.clone();
        policies.branches.extend(outcome.policies.branches.clone());
        let predecessor =
            Some(Predecessor { ticket: outcome.ticket.clone(), topics: outcome.topics.clone() });
        base = Base { policies, covered: outcome.covered.clone(), predecessor, ..base };
        merge_changes(tx, repo, outcome)?;
    }
    Column::Base.set(tx.db, repo.row, Some(&base)).map(drop)
}

/// Adds the brokers' changes to those that this device had. Of the rest, its user's are to be committed
/// again, other members' stay, and what a compaction or a revocation took away is set aside.
fn merge_changes(tx: &mut Tx, repo: &Repo, outcome: &Outcome) -> Stored<()> {
    let (db, user) = (tx.db, tx.keys.user());
    let essence = |change| Digest::of(&blob(change));
    let mut lacking: HashMap<_, _> =
        outcome.changes.iter().map(|it| (essence(it), it.mark)).collect();
    let known = HashSet::<Mark>::from_iter(outcome.covered.iter().chain(lacking.values()).copied());
    for entry in changes::entries(db, repo.row)? {
        let Some(change) = changes::get(db, entry.row)?.filter(|_| entry.source != Source::Export)
        else {
            continue;
        };
        let is_own = change.is_local || (change.author == user && entry.source == Source::Base);
        let is_seated = outcome.members.iter().any(|it| it.user == change.author);
        let is_theirs = entry.source != Source::Former
            && lacking.remove(&Digest::of(&blob(&change.into_retained()))).is_some();
        let source = match entry.source {
            Source::Commit => continue,
            Source::Base if is_theirs => Source::Base,
            _ if known.contains(&entry.mark) => Source::Former,
            _ if is_own => Source::Owed,
            Source::Base if is_seated => Source::Base,
            _ => Source::Former,
        };
        let dropped = (source == Source::Former).then(|| unix_millis(tx.now) as i64);
        db.run(
            "UPDATE changes SET source = ?, dropped = ? WHERE row = ?",
            params![source, dropped, entry.row],
        )?;
    }
    for change in outcome.changes.iter().filter(|it| lacking.contains_key(&essence(it))) {
        changes::insert(db, repo.row, Source::Base, None, change)?;
    }
    Ok(())
}

impl Work<'_, '_> {
    /// Takes the changes of a broker that the upgrade did not read, for an owner to vouch for. Whoever has
    /// been removed since could have gone on writing there, and so could their removed devices.
    ///
    /// Gives the files that no owner has vouched for yet, which only the old overlay may have.
    pub(crate) fn take_late_changes(&mut self, outcome: &Outcome) -> Stored<Vec<Digest>> {
        let (db, repo, state) = (self.db, self.repo.row, &self.state);
        let mut known = HashSet::<Mark>::from_iter(repos::base(db, repo)?.covered);
        known.extend(changes::entries(db, repo)?.iter().map(|entry| entry.mark));
        let is_trusted = |author: &PubKey| {
            let place = state
                .rights
                .members
                .get(author)
                .filter(|it| it.role > Role::Reader && it.invitation.is_none());
            let is_removed =
                |member| state.group.roster.removed_devices.iter().any(|it| it.0 == member);
            place.is_some_and(|it| {
                !state.rights.excluded.contains(&it.member) && !is_removed(it.member)
            })
        };
        let mut files = Vec::new();
        for change in &outcome.changes {
            if !state.snapshots.cover(&change.mark) && is_trusted(&change.author) {
                files.extend(change.attachments.iter().map(|file| file.root.id));
                if !known.contains(&change.mark) {
                    changes::insert(db, repo, Source::Base, None, change)?;
                    self.needs_counting = true;
                }
            }
        }
        repos::set_due(db, repo, true).map(|_| files)
    }
}
