//! What a device does unasked, once it has caught up with a broker. None of it waits for an owner.

use std::time::SystemTime;

use lofleet_repo::{BranchChange, BranchNote, Kind, Names, Policies, Subject, from_unix_millis};
use lofleet_wire::{Act, BrokerChoice, BrokerUse, Digest, Role};
use rand::RngExt;
use rusqlite::params;

use super::append::Draft;
use super::decide::Motion;
use super::{Work, Written};
use crate::replica::changes::{self, Source};
use crate::replica::{Stored, blob, brokers, commits, repos};
use crate::{SyncError, WriteError};

/// The most lists of devices that are told at once. What is left stays due.
const MAX_DEVICE_LISTS: usize = 64;

#[derive(Default)]
pub(crate) struct Tended {
    /// When an acknowledgement may next be due.
    pub(crate) next: Option<SystemTime>,
    /// Why intents were given up.
    pub(crate) abandoned: Vec<String>,
}

impl Work<'_, '_> {
    /// After this, the outbox holds all that this device may send.
    pub(crate) fn tend(&mut self) -> Result<Tended, SyncError> {
        let (db, repo, mut tended) = (self.db, self.repo.row, Tended::default());
        self.end_replay()?;
        let has_intents =
            db.value::<i64>("SELECT 1 FROM intents WHERE repo = ?", [repo])?.is_some();
        let has_password = self.state.summary.needs_password && self.tx.keys.own.is_some();
        let is_due = repos::set_due(db, repo, false)? || has_intents || has_password;
        if is_due {
            self.settle()?;
        }
        if self.role().is_err() || self.standing().is_none() {
            repos::set_due(db, repo, is_due)?;
            return Ok(tended);
        }
        if is_due {
            tended.abandoned = match self.perform() {
                Ok(abandoned) => abandoned,
                Err(WriteError::Storage(error)) => return Err(error.into()),
                Err(WriteError::Locked) => return Err(SyncError::Locked),
                Err(error) => return Err(SyncError::Upkeep(error.into())),
            };
            self.finish()?;
            repos::set_due(db, repo, false)?;
        }
        for (branch, quorum) in
            Vec::from_iter(self.state.rights.policies.iter().map(|(id, it)| (*id, it.quorum)))
        {
            let due = self.complete_quorum(branch, quorum)?;
            tended.next = tended.next.into_iter().chain(due).min();
        }
        self.seal_queue()?;
        Ok(tended)
    }

    /// Removals go first, and the key that follows them last.
    fn perform(&mut self) -> Written<Vec<String>> {
        for _ in 0..MAX_DEVICE_LISTS {
            if !self.update_devices()? {
                break;
            }
        }
        if self.identity().signer(&self.state.group.roster).is_none() || self.is_exposed()? {
            return Err(WriteError::Locked);
        }
        self.complete_removals()?;
        self.name_brokers()?;
        let abandoned = self.carry_out_intents()?;
        self.provide_key()?;
        self.finish()?;
        self.unseal()?;
        self.publish_base()?;
        Ok(abandoned)
    }

    /// An owner removes those who were removed elsewhere, and cuts off the
    /// owners whose removal turned out void.
    fn complete_removals(&mut self) -> Written<()> {
        let Some(me) = self.standing().filter(|it| it.role == Role::Owner).map(|it| it.rank) else {
            return Ok(());
        };
        let (roster, excluded) = (&self.state.group.roster, &self.state.rights.excluded);
        let ranks_below = |member| {
            roster.members.get(member).is_some_and(|it| it.role < Role::Owner || it.rank > me)
        };
        let mut due =
            Vec::from_iter(excluded.iter().filter(|it| ranks_below(it)).map(|&it| (it, None)));
        let uncut = roster.uncut_owners.iter().filter(|&(_, &rank)| rank > me);
        due.extend(
            uncut.map(|(member, _)| (*member, roster.members.get(member).map(|it| it.role))),
        );
        for (member, role) in due {
            let nonce = self.tx.rng.random();
            self.restrict(member, role, nonce)?;
        }
        Ok(())
    }

    /// Tells the other members of the brokers that this device has reached the repository on.
    fn name_brokers(&mut self) -> Written<()> {
        let sql = "SELECT row FROM hosts WHERE repo = ? AND decisions NOTNULL";
        let reached = self.db.column::<i64>(sql, [self.repo.row])?;
        for host in brokers::in_use(self.db, self.repo.row)? {
            let key = host.broker.key;
            if !self.repo.is_users()
                && reached.contains(&host.row)
                && !self.state.group.roster.brokers.contains_key(&key)
            {
                let mut motion = Motion::new(
                    Act::Broker(BrokerChoice { key, usage: BrokerUse::Use }),
                    self.tx.rng,
                );
                motion.names = Some(Names::Broker(host.broker.into()));
                self.decide(motion)?;
            }
        }
        Ok(())
    }

    /// Gives the others what an upgraded or copied repository started with here. Each device commits its
    /// own changes that no broker had, and an owner's vouches for the rest.
    fn publish_base(&mut self) -> Written<()> {
        let (db, repo) = (self.db, self.repo.row);
        let sql = "SELECT row FROM changes INDEXED BY loose_changes
            WHERE repo = ? AND commit_row ISNULL AND source = ? AND dropped ISNULL ORDER BY row";
        let is_owner = self.standing().is_some_and(|it| it.role == Role::Owner);
        let mut rows: Vec<i64> = db.column(sql, params![repo, Source::Owed])?;
        // What an owner has not vouched for by now was on no broker that they read.
        if !is_owner && !self.state.snapshots.current.is_empty() {
            rows.extend(db.column::<i64>(sql, params![repo, Source::Base])?);
            rows.sort_unstable();
        }
        for row in rows {
            let change = changes::get(db, row)?.filter(|it| it.author == self.user);
            if let Some(change) =
                change.filter(|it| self.state.rights.allow(&self.user, &it.branch, Kind::Change))
            {
                commits::repeat(db, repo, (row, self.user), change, self.tx.now, self.tx.rng)?;
            }
        }
        if is_owner {
            self.publish_branches()?;
            self.import(db.column(sql, params![repo, Source::Base])?)?;
        }
        Ok(())
    }

    fn publish_branches(&mut self) -> Written<()> {
        let (base, mut published) =
            (repos::base(self.db, self.repo.row)?.policies, Policies::default());
        if base == published {
            return Ok(());
        }
        self.state.group.apply_notes(&mut published);
        let is_unsaid =
            |id: &Digest| published.branches.get(id) == Policies::default().branches.get(id);
        for (&branch, _) in base.iter().filter(|(id, _)| is_unsaid(id)) {
            let policy = self.state.rights.policies.get(&branch).cloned();
            if let Some(policy) = policy.filter(|it| published.get(&branch) != Some(it)) {
                let mut motion = Motion::new(Act::Note, self.tx.rng);
                motion.subject =
                    Subject::Branch(BranchNote { branch, change: BranchChange::Define(policy) });
                self.decide(motion)?;
            }
        }
        Ok(())
    }

    /// Acknowledges the others' changes if one has lacked its quorum for the branch's delay. Otherwise
    /// gives the time when one will have.
    fn complete_quorum(
        &mut self,
        branch: Digest,
        quorum: lofleet_repo::Quorum,
    ) -> Stored<Option<SystemTime>> {
        if quorum.members == 0 || !self.state.rights.allow(&self.user, &branch, Kind::Ack) {
            return Ok(None);
        }
        // This device's latest commit follows all that came before it.
        let sql = "SELECT row, received FROM commits WHERE repo = ?1 AND branch = ?2 AND author != ?3 AND kind = ?4
            AND counts AND dropped ISNULL
            AND row > (SELECT coalesce(max(row), 0) FROM commits WHERE repo = ?1 AND branch = ?2 AND is_own)
            ORDER BY row";
        let values = params![self.repo.row, blob(&branch), blob(&self.user), blob(&Kind::Change)];
        for (row, received) in self.db.all::<(i64, i64)>(sql, values)? {
            let users =
                commits::acknowledgers(self.db, self.repo.row, row, quorum.members as usize)?;
            if users.len() >= quorum.members as usize || users.contains(&self.user) {
                continue;
            }
            let due = from_unix_millis(received as u64) + quorum.ack_delay.to_duration();
            if due > self.tx.now {
                return Ok(Some(due));
            }
            let heads = commits::heads(self.db, self.repo.row, &branch)?;
            return self.acknowledge(Draft::ack(branch, self.tx.now), heads).map(|()| None);
        }
        Ok(None)
    }
}
